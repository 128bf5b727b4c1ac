"""nlpsol's own options, as distinct from the solver's."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, fields
from operator import is_
from typing import Any

from adaptive_tr.derivatives.evaluators import jit
from adaptive_tr.derivatives.evaluators.given import Given
from adaptive_tr.methods import SOLVER_NAMES
from adaptive_tr.settings.options import Options, is_option, parse_options
from adaptive_tr.settings.values import boolean, nearest
from casadi_tr.plugin import REALTIME

# What these ask for, we always do or do not need.
_FULFILLED = """
    bound_consistency calc_f calc_g calc_lam_x calc_multipliers clip_inactive_lam
    detect_simple_bounds equality gather_stats ignore_check_vec inactive_lam_strategy
    inactive_lam_value inputs_check min_lam no_nlp_grad record_time sens_force_equality
    show_eval_warnings verbose verbose_init warn_initial_bounds
""".split()
# These steer CasADi's or Ipopt's insides; the log lists those that are given.
_WITHOUT_EFFECT = """
    ad_weight ad_weight_sp always_inline con_integer_md con_numeric_md con_string_md
    convexify_margin convexify_strategy custom_jacobian der_options derivative_of
    detect_simple_bounds_is_simple detect_simple_bounds_parts detect_simple_bounds_target_x dump
    dump_dir dump_format dump_in dump_out enable_fd enable_forward enable_jacobian enable_reverse
    eval_errors_fatal external_transform fd_method fd_options forward_options is_diff_in is_diff_out
    jac_penalty jacobian_options max_io max_iter_eig max_num_dir monitor never_inline
    nonlinear_variables pass_nonlinear_variables post_expand post_expand_options postpone_expand
    print_canonical print_in print_out regularity_check reverse_options sens_linsol
    sens_linsol_options specific_options user_data var_integer_md var_numeric_md var_string_md
""".split()
# Dicts of further options. `cache` holds the user's own derivatives, under these names.
_NESTED = ("cache", "common_options", "oracle_options")
GIVEN_NAMES = {"nlp_grad_f": "grad_f", "nlp_jac_g": "jac_g", "nlp_hess_l": "hess_lag"}


@dataclass
class Settings:
    """All that the options of one `nlpsol` say."""

    options: Options
    jit: dict[str, Any]
    print_time: bool = False
    error_on_fail: bool = False
    expand: bool = False
    calc_lam_p: bool = True
    iteration_callback: Any = None
    iteration_callback_step: int = 1
    iteration_callback_ignore_errors: bool = False
    grad_f: Any = None
    jac_g: Any = None
    hess_lag: Any = None
    discrete: Any = ()

    @property
    def given(self) -> Given:
        return Given(self.grad_f, self.jac_g, self.hess_lag)

    def builds_like(self, other: Settings) -> bool:
        """Whether both lead to the same functions."""
        has_same_given = all(map(is_, self.given, other.given))
        return has_same_given and (self.expand, self.jit) == (other.expand, other.jit)


_OWN = {field.name: field.default for field in fields(Settings)[2:]}


def read_settings(plugin: str, given: Mapping[str, Any]) -> Settings:
    own: dict[str, Any] = {}
    compiling: dict[str, Any] = {}
    ignored: list[str] = []
    # Options under "ipopt" count too, so that a program changes only the plugin's name.
    sections: dict[str, dict[str, Any]] = {"ipopt": {}, "adaptive_tr": {}, plugin: {}}
    for key, value in given.items():
        section = max(
            (name for name in sections if f"{key}.".startswith(f"{name}.")), key=len, default=""
        )
        if section and key != section:
            sections[section][key[len(section) + 1 :]] = value
        elif section:
            sections[section] |= _dict(key, value)
        elif key in jit.OPTIONS:
            compiling[key] = value
        elif key in _OWN:
            own[key] = _parse(key, value)
        elif key in _NESTED:
            for inner, setting in _dict(key, value).items():
                if key == "cache" and inner in GIVEN_NAMES:
                    own.setdefault(GIVEN_NAMES[inner], _parse(GIVEN_NAMES[inner], setting))
                elif key != "cache" and inner in jit.OPTIONS:
                    compiling.setdefault(inner, setting)
                else:
                    ignored.append(f"{key}.{inner}")
        elif key in _WITHOUT_EFFECT:
            ignored.append(key)
        else:
            _check_other(key, value)
    methods = SOLVER_NAMES | {REALTIME: "auto"}
    if not (method := (methods | {"ipopt": "auto"}).get(plugin.lower())):
        raise ValueError(f"Unknown solver {plugin!r}; did you mean {nearest(plugin, methods)!r}?")
    options = parse_options(
        {"method": method},
        *sections.values(),
        as_ipopt=plugin == "ipopt",
        file_wins=False,
        ignored=ignored,
    )
    return Settings(options, compiling, **{"print_time": options.print_level > 0} | own)


def _dict(key: str, value: Any) -> Mapping[str, Any]:
    if not isinstance(value, Mapping):
        raise ValueError(f"Option {key!r} must be a dict of solver options, not {value!r}.")
    return value


def _parse(key: str, value: Any) -> Any:
    try:
        if isinstance(_OWN[key], bool):
            return boolean(value)
        if _OWN[key] is None and not (value is None or hasattr(value, "n_in")):
            raise ValueError("expected a casadi.Function")
        if key == "iteration_callback_step" and not (isinstance(value, int) and value > 0):
            raise ValueError("expected a whole number, 1 or more")
    except ValueError as error:
        raise ValueError(f"Option {key!r} cannot be {value!r}: {error}.") from None
    return value


def _check_other(key: str, value: Any) -> None:
    if key not in _FULFILLED:
        valid = [
            *_OWN,
            "adaptive_tr",
            "ipopt",
            *jit.OPTIONS,
            *_NESTED,
            *_FULFILLED,
            *_WITHOUT_EFFECT,
        ]
        meant = f"adaptive_tr.{key}" if is_option(key) else nearest(key, valid)
        raise ValueError(f"Unknown option {key!r}; did you mean {meant!r}?")

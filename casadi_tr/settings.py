"""nlpsol's own options, as distinct from the solver's."""

from __future__ import annotations

import warnings
from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from adaptive_tr.methods import SOLVER_NAMES
from adaptive_tr.problem.statement import listing
from adaptive_tr.settings.options import Options, boolean, is_option, nearest, parse_options
from casadi_tr.derivatives import jit

# What these ask for, we always do or do not need.
_WITHOUT_EFFECT = """
    bound_consistency calc_f calc_g calc_lam_x calc_multipliers clip_inactive_lam
    detect_simple_bounds equality eval_errors_fatal ignore_check_vec inactive_lam_strategy
    inactive_lam_value inputs_check min_lam
    no_nlp_grad record_time regularity_check show_eval_warnings
    verbose verbose_init warn_initial_bounds
""".split()
_IGNORED = """
    ad_weight ad_weight_sp common_options convexify_margin convexify_strategy grad_f jac_g
    max_num_dir monitor oracle_options
    pass_nonlinear_variables sens_linsol sens_linsol_options specific_options
""".split()


@dataclass
class Settings:
    options: Options
    jit: dict[str, Any]
    print_time: bool = False
    error_on_fail: bool = False
    expand: bool = False
    calc_lam_p: bool = True
    iteration_callback: Any = None
    iteration_callback_step: int = 1
    iteration_callback_ignore_errors: bool = False
    hess_lag: Any = None


_OWN = {field.name: field.default for field in fields(Settings)[2:]}


def is_ours(plugin: Any) -> bool:
    return isinstance(plugin, str) and plugin.lower().partition(".")[0] == "adaptive_tr"


def read_settings(plugin: str, given: Mapping[str, Any]) -> Settings:
    own: dict[str, Any] = {}
    compiling: dict[str, Any] = {}
    # Options under "ipopt" count too, so that a program changes only the plugin's name.
    sections: dict[str, dict[str, Any]] = {"ipopt": {}, "adaptive_tr": {}, plugin: {}}
    for key, value in given.items():
        section = max(
            (name for name in sections if f"{key}.".startswith(f"{name}.")), key=len, default=""
        )
        if section and key != section:
            sections[section][key[len(section) + 1 :]] = value
        elif section:
            if not isinstance(value, Mapping):
                raise ValueError(f"Option {key!r} must be a dict of solver options, not {value!r}.")
            sections[section] |= value
        elif key in jit.OPTIONS:
            compiling[key] = value
        elif key in _OWN:
            own[key] = _parse(key, value)
        else:
            _check_other(key, value)
    if plugin.lower() not in SOLVER_NAMES:
        raise ValueError(
            f"Unknown solver {plugin!r}; did you mean {nearest(plugin, SOLVER_NAMES)!r}?"
        )
    options = parse_options({"method": SOLVER_NAMES[plugin.lower()]}, *sections.values())
    return Settings(options, compiling, **{"print_time": options.print_level > 0} | own)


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
    if key == "discrete":
        if (integers := np.flatnonzero(value)).size:
            raise ValueError(
                f"Option 'discrete' marks {listing(integers, 'x[{}]'.format)} as integer, and "
                "adaptive_tr solves continuous problems. Relax or fix them, or use a MINLP solver."
            )
    elif key in _IGNORED:
        warnings.warn(f"Option {key!r} does not apply to adaptive_tr and is ignored.", stacklevel=5)
    elif key not in _WITHOUT_EFFECT:
        meant = f"adaptive_tr.{key}" if is_option(key) else nearest(key, [*_OWN, "adaptive_tr"])
        raise ValueError(f"Unknown option {key!r}; did you mean {meant!r}?")

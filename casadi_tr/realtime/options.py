"""Which options and models can be in a graph."""

from __future__ import annotations

from typing import Any

from adaptive_tr.barrier import Adaptive, Monotone
from adaptive_tr.hessian import ExactHessian, GaussNewton, SwitchingHessian
from adaptive_tr.methods import METHODS
from adaptive_tr.radius import RadiusRule
from adaptive_tr.settings.options import Options
from casadi_tr.realtime.formulas import TracedRadius
from casadi_tr.settings import GIVEN_NAMES, Settings

_AS_USUAL = """
    subproblem acceptance globalization kkt_solver time_limit stopping keep_best starts executor
    callback
""".split()


def refusal(what: str) -> ValueError:
    return ValueError(
        f'{what} cannot be in the graph of "adaptive_tr.realtime". Leave it out, or use the '
        'default method, "adaptive_tr".'
    )


def check_settings(settings: Settings) -> None:
    options, usual = settings.options, Options()
    method = options.method
    is_refused = {name: getattr(options, name) != getattr(usual, name) for name in _AS_USUAL} | {
        "method": method.name != METHODS["auto"].name,
        "hessian": type(method.hessian) not in (SwitchingHessian, ExactHessian, GaussNewton),
        "barrier": type(options.barrier) not in (Adaptive, Monotone),
        "obj_scaling_factor": options.ipopt.obj_scaling_factor < 0,
    }
    for name in ("iteration_callback", *GIVEN_NAMES.values()):
        is_refused[name] = getattr(settings, name) is not None
    for name in filter(is_refused.__getitem__, is_refused):
        raise refusal(f"This value of option {name!r}")


def check_model(graph: Any) -> None:
    for function in graph.find_functions():
        if function.class_name() == "CallbackInternal":
            raise refusal(f"The Python callback {function.name()!r}")


def radius_rule(rule: RadiusRule) -> TracedRadius:
    what = f"The radius rule {type(rule).__name__}"
    if rule.reads_model:
        raise refusal(f"{what}, which reads the model's gradient or matrix,")
    try:
        return TracedRadius(rule)
    except (AttributeError, TypeError) as error:
        raise refusal(f"{what} is no formula in a trial's numbers ({error}), so it") from None

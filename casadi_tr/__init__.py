"""Adaptive trust-region solvers for CasADi."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from casadi_tr import problems
    from casadi_tr.opti_analysis import covariance, reduced_hessian, report
    from casadi_tr.opti_problem import outcome
    from casadi_tr.solver import nlpsol
    from casadi_tr.studies import compare, multistart, sweep
    from casadi_tr.switch import install, register_as_ipopt

__all__ = [
    "compare",
    "covariance",
    "install",
    "multistart",
    "nlpsol",
    "outcome",
    "problems",
    "reduced_hessian",
    "register_as_ipopt",
    "report",
    "sweep",
]

_HOMES = {
    "install": "switch",
    "register_as_ipopt": "switch",
    "nlpsol": "solver",
    "outcome": "opti_problem",
    "problems": "problems",
    "report": "opti_analysis",
    "covariance": "opti_analysis",
    "reduced_hessian": "opti_analysis",
}


def __getattr__(name: str) -> Any:
    """Each name loads its own libraries, on first use."""
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    module = import_module(f"casadi_tr.{_HOMES.get(name, 'studies')}")
    return globals().setdefault(name, module if name == "problems" else getattr(module, name))


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})

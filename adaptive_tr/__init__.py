"""Adaptive trust-region algorithms on arrays. Use them through `pyomo_tr` or `casadi_tr`."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from adaptive_tr.old_names import forward_old_names

if TYPE_CHECKING:
    from adaptive_tr import (
        acceptance,
        barrier,
        globalization,
        hessian,
        kkt_solver,
        radius,
        subproblem,
    )
    from adaptive_tr.methods import METHODS, Method
    from adaptive_tr.model import Model, Trial
    from adaptive_tr.problem.result import Iterate
    from adaptive_tr.reporting.plots import plot_history

__version__ = "0.4.0"

__all__ = [
    "METHODS",
    "Iterate",
    "Method",
    "Model",
    "Trial",
    "acceptance",
    "barrier",
    "globalization",
    "hessian",
    "kkt_solver",
    "plot_history",
    "radius",
    "subproblem",
]

_HOMES = {
    "METHODS": "methods",
    "Method": "methods",
    "Model": "model",
    "Trial": "model",
    "Iterate": "problem.result",
    "plot_history": "reporting.plots",
}

forward_old_names()


def __getattr__(name: str) -> Any:
    """Each name loads on first use, so that asking for the version loads no library."""
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    module = import_module(f"adaptive_tr.{_HOMES.get(name, name)}")
    return globals().setdefault(name, getattr(module, name) if name in _HOMES else module)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})

"""Adaptive trust-region solvers for Pyomo. Importing this registers them."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import adaptive_tr  # noqa: F401 - it forwards the modules that old pickles name
from pyomo_tr.registration import register_as_ipopt, register_solvers

if TYPE_CHECKING:
    from pyomo_tr.analysis.studies import compare, multistart, sweep

__all__ = ["compare", "multistart", "register_as_ipopt", "sweep"]

register_solvers()


def __getattr__(name: str) -> Any:
    """Every Pyomo program imports this package, so the numerical libraries load on first use."""
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    from pyomo_tr.analysis import studies

    return getattr(studies, name)

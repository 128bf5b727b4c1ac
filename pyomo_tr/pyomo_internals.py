"""All that touches Pyomo's private names, or differs between its versions."""

from __future__ import annotations

from typing import Any

from pyomo.contrib.solver.common import solution_loader
from pyomo.opt import OptSolver

# Renamed in Pyomo 6.10.1.
SolutionLoader: Any = (
    getattr(solution_loader, "SolutionLoader", None) or solution_loader.SolutionLoaderBase
)


def attach_symbols(results: Any, symbols: Any) -> None:
    """Where `load_from` looks for the symbol map."""
    results._smap, results._smap_id = symbols, None


def parse_options(text: str) -> dict[str, Any]:
    return dict(OptSolver._options_string_to_dict(text))

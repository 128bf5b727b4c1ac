"""All that touches Pyomo's private names, or differs between its versions."""

from __future__ import annotations

from collections.abc import Sequence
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


def apply_operation(node: Any, arguments: Sequence[float]) -> Any:
    """The node's operation on these numbers, as `value` does it."""
    return node._apply_operation(arguments)


def store_values(model: Any, variables: Sequence[Any], values: Sequence[float]) -> None:
    """Enter values into the latest stored solution, without a label for each variable."""
    model.solutions[-1]._entry["variable"].update(
        (id(variable), (variable, {"Value": value}))
        for variable, value in zip(variables, values, strict=True)
    )


def computes_like(kind: type, base: type) -> bool:
    """Whether a subclass of an expression's class has kept its arithmetic."""
    return getattr(kind, "_apply_operation", None) is getattr(base, "_apply_operation", None)

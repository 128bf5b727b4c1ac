"""What `solver.report()` returns."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, fields
from typing import Any

from adaptive_tr.analysis import tables
from adaptive_tr.problem.result import Event


@dataclass(frozen=True, eq=False)
class Entry:
    """A constraint, or a variable with its bounds, at the answer."""

    name: str
    component: Any  # Pyomo's object; in CasADi, the index into g or x
    kind: str  # "constraint" or "variable"
    value: float
    lower: float
    upper: float
    amount: float  # of its violation
    multiplier: float  # in the front end's sign


@dataclass(frozen=True, eq=False)
class BadScale:
    """A variable whose value, or a constraint whose largest slope, is far from 1."""

    name: str
    component: Any
    kind: str
    size: float  # after the model's own scaling factors
    factor: float  # a scaling factor that would bring it near 1


@dataclass(frozen=True, eq=False, repr=False)
class Report:
    """How a solve has ended, in the user's names. It prints as short tables.

    The three errors are in the model's own units.
    """

    status: str
    message: str
    objective: float
    steps: int
    feasibility: float  # the largest violation
    stationarity: float  # the largest entry of the Lagrangian's gradient
    complementarity: float  # the largest product of a multiplier and the distance from its bound
    violated: list[Entry]  # the worst first
    active: list[Entry]  # the largest multiplier first
    dependent: list[list[Entry]]  # in each list, the gradients are linearly dependent
    badly_scaled: list[BadScale]  # the worst first
    events: list[Event]
    other_optima: Sequence[float] = ()  # the objectives at worse ones that the solve has found

    def to_dict(self) -> dict[str, Any]:
        """All of it, for `json.dumps`. A number that is not finite becomes None, and so does
        Pyomo's component."""
        return {field.name: _plain(getattr(self, field.name)) for field in fields(self)}

    def __repr__(self) -> str:
        return tables.as_text(self.message, self._tables())

    def _repr_html_(self) -> str:
        return tables.as_html(self.message, self._tables())

    def _tables(self) -> list[tables.Table]:
        def bound(entry: Entry) -> str:
            if entry.lower == entry.upper:
                return f"== {entry.lower:.6g}"
            is_lower = abs(entry.value - entry.lower) <= abs(entry.upper - entry.value)
            is_lower |= entry.upper == math.inf
            return f">= {entry.lower:.6g}" if is_lower else f"<= {entry.upper:.6g}"

        def members(group: list[Entry]) -> str:
            names = [each.name + " (bound)" * (each.kind == "variable") for each in group]
            return tables.first_few(names) if len(group) > 1 else f"{names[0]} (no slope)"

        errors = self.feasibility, self.stationarity, self.complementarity
        return [
            tables.table(
                self.status,
                ["objective", "steps", "feasibility", "stationarity", "complementarity"],
                [self],
                lambda _: [self.objective, self.steps, *(float(f"{each:.1e}") for each in errors)],
            ),
            tables.table(
                f"Violated constraints ({len(self.violated)})",
                ["name", "value", "should be", "amount"],
                self.violated,
                lambda each: [each.name, each.value, bound(each), each.amount],
            ),
            tables.table(
                f"Active bounds and inequalities ({len(self.active)})",
                ["name", "kind", "bound", "multiplier"],
                self.active,
                lambda each: [each.name, each.kind, bound(each), each.multiplier],
            ),
            tables.table(
                f"Sets of constraints with dependent gradients ({len(self.dependent)})",
                ["size", "members"],
                self.dependent,
                lambda group: [len(group), members(group)],
            ),
            tables.table(
                f"Badly scaled ({len(self.badly_scaled)})",
                ["name", "kind", "size", "suggested factor"],
                self.badly_scaled,
                lambda each: [each.name, each.kind, each.size, each.factor],
            ),
            tables.table(
                f"Other optima ({len(self.other_optima)})",
                ["objective"],
                self.other_optima,
                lambda each: [each],
            ),
            tables.table(
                f"Events ({len(self.events)})", ["step", "description"], self.events, list
            ),
        ]


def _plain(value: Any) -> Any:
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    if isinstance(value, (str, int)):
        return value
    if isinstance(value, Event):
        return value._asdict()
    if isinstance(value, (list, tuple)):
        return list(map(_plain, value))
    if isinstance(value, (Entry, BadScale)):
        return {name: _plain(each) for name, each in vars(value).items()}
    return None

"""Accepts a step that improves the violation or the barrier objective (Wächter and Biegler 2006)."""

from __future__ import annotations

from typing import NamedTuple

from adaptive_tr.arrays import EPSILON
from adaptive_tr.constrained.kkt import P

_MARGIN = 1e-5
_ARMIJO = 1e-8


class Merit(NamedTuple):
    violation: float
    objective: float


class Filter:
    def __init__(self, violation: float) -> None:
        self.ceiling, self.small = max(P('CE0', 1e4), P('CE', 1e4) * violation), 1e-4 * max(1.0, violation)
        self.entries: list[Merit] = []

    def add(self, merit: Merit) -> None:
        self.entries.append(merit)

    def admits(self, merit: Merit) -> bool:
        return merit.violation <= self.ceiling and all(_improves(merit, entry) for entry in self.entries)

    def accepts(self, old: Merit, new: Merit, slope: float, share: float) -> bool:
        """`slope` is the objective's along the whole step, of which `share` was taken."""
        if not self.admits(new) or new.violation > P('GR', 10) * max(old.violation, 1.0):
            return False
        is_objective_step = slope < 0 and share * min(-slope, 1e100) ** 2.3 > old.violation**1.1
        has_descended = new.objective - old.objective <= _ARMIJO * share * slope + _noise(old)
        if is_objective_step and old.violation <= self.small:
            return has_descended
        if not _improves(new, old):
            return False
        if not (is_objective_step and has_descended):
            self.add(old)
        return True


def _noise(merit: Merit) -> float:
    return 10 * EPSILON * abs(merit.objective)


def _improves(new: Merit, old: Merit) -> bool:
    return (
        new.violation <= (1 - _MARGIN) * old.violation
        or new.objective <= old.objective - _ARMIJO * old.violation + _noise(old)
    )

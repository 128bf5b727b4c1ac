"""Wächter and Biegler's filter: a step must improve the violation or the barrier objective."""

from __future__ import annotations

from typing import NamedTuple

from adaptive_tr.linalg.arrays import EPSILON

_MARGIN = 1e-5
_ARMIJO = 1e-8
_GROWTH = 10.0  # of the violation in one step, however much the objective gains


class Merit(NamedTuple):
    violation: float
    objective: float


class Filter:
    def __init__(self, violation: float) -> None:
        self.small = 1e-4 * max(1.0, violation)
        self.entries: list[Merit] = []

    def accepts(self, old: Merit, new: Merit, slope: float, share: float) -> bool:
        """`slope` is the objective's along the whole step, of which `share` was taken."""
        if new.violation > _GROWTH * max(old.violation, 1.0) or not all(
            _improves(new, entry) for entry in self.entries
        ):
            return False
        is_objective_step = slope < 0 and share * min(-slope, 1e100) ** 2.3 > old.violation**1.1
        has_descended = new.objective - old.objective <= _ARMIJO * share * slope + _noise(old)
        if is_objective_step and old.violation <= self.small:
            return has_descended
        if not _improves(new, old):
            return False
        if not (is_objective_step and has_descended):
            self.entries.append(old)
        return True


def _noise(merit: Merit) -> float:
    return 10 * EPSILON * abs(merit.objective)


def _improves(new: Merit, old: Merit) -> bool:
    return new.violation <= (
        1 - _MARGIN
    ) * old.violation or new.objective <= old.objective - _ARMIJO * old.violation + _noise(old)

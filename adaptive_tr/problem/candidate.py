"""The points that a method may return, and those of a solve that are worth keeping."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from adaptive_tr.linalg.arrays import Vector
from adaptive_tr.linalg.caching import cached_property
from adaptive_tr.problem.evaluation import Point
from adaptive_tr.problem.result import Outcome


@dataclass
class Candidate:
    """A point, with a way to the multipliers of the presolve's rows if the method has any."""

    point: Point
    infeasibility: float = 0.0
    find_multipliers: Callable[[], Vector] | None = None
    is_minimiser: bool = False  # whether the method has shown that, in a way that no units change
    is_on_active_set: bool = False  # whether all that has a multiplier lies exactly on its bound

    @cached_property
    def multipliers(self) -> Vector:
        assert self.find_multipliers
        return self.find_multipliers()

    def multipliers_or_zeros(self, rows: int) -> Vector:
        return self.multipliers if self.find_multipliers else np.zeros(rows)


Ending = tuple[Outcome, Candidate]


class Incumbent:
    """The last point of a solve, and the best."""

    def __init__(self, most_violation: float) -> None:
        self.most_violation = most_violation
        self.best: Candidate | None = None
        self.last: Candidate | None = None

    def rank(self, candidate: Candidate) -> tuple[float, float]:
        """The less violating point is the better, and of two that hardly violate, the lower."""
        if not candidate.point.has_values:
            return math.inf, math.inf
        return max(candidate.infeasibility, self.most_violation), candidate.point.objective

    def reach(self, candidate: Candidate) -> None:
        self.last = candidate
        if self.best is None or self.rank(candidate) <= self.rank(self.best):
            self.best = candidate

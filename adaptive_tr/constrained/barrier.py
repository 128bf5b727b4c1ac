"""The logarithmic barrier on the bounds of w, with one multiplier z for each finite side."""

from __future__ import annotations

import numpy as np

from adaptive_tr.constrained.formulation import Formulation
from adaptive_tr.linalg.arrays import Vector, sum_by
from adaptive_tr.problem.box import Box

_DRIFT = 1e-5  # a slope that keeps a variable with one bound from running off (Wächter and Biegler)


class Barrier:
    def __init__(self, form: Formulation, row_slack: Vector) -> None:
        """Inequalities widen by `row_slack`, which gives every feasible set an interior."""
        widening = np.where(form.fixed, 0.0, np.concatenate([np.zeros(form.n), row_slack]))
        self.box = Box(form.box.lower - widening, form.box.upper + widening)
        has_lower, has_upper = (
            np.isfinite(side) & ~form.fixed for side in (self.box.lower, self.box.upper)
        )
        self.index = np.concatenate([np.flatnonzero(has_lower), np.flatnonzero(has_upper)])
        self.signs = np.repeat([1.0, -1.0], [has_lower.sum(), has_upper.sum()])
        self.bounds = np.concatenate([self.box.lower[has_lower], self.box.upper[has_upper]])
        self.drift = _DRIFT * (has_lower != has_upper)[self.index]
        self.size = form.fixed.size
        self.least_gaps = np.maximum(np.spacing(np.abs(self.bounds)), 1e-150)

    def gaps(self, w: Vector) -> Vector:
        return np.maximum(self.signs * (w[self.index] - self.bounds), self.least_gaps)

    def value(self, gaps: Vector) -> float:
        return float(self.drift @ gaps - np.log(gaps).sum())

    def force(self, sides: Vector) -> Vector:
        """A multiplier for each side, as one signed multiplier for each variable."""
        return sum_by(self.index, -self.signs * sides, self.size)

    def gradient(self, gaps: Vector) -> Vector:
        return self.force(1 / gaps - self.drift)

    def curvature(self, gaps: Vector, sides: Vector) -> Vector:
        return sum_by(self.index, sides / gaps, self.size)

    def gap_changes(self, step: Vector) -> Vector:
        return self.signs * step[self.index]


def longest_share(positive: Vector, change: Vector, fraction: float) -> float:
    """The largest α ≤ 1 that keeps positive + α·change at (1 − fraction)·positive or above."""
    worst = float((change / positive).min(initial=0.0))
    return min(1.0, fraction / -worst) if worst < 0 else 1.0

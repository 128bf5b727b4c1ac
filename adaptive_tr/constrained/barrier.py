"""The logarithmic barrier on the bounds of w, and a point inside it with its multipliers."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from adaptive_tr.constrained.formulation import Formulation, Values
from adaptive_tr.linalg.arrays import (
    EPSILON,
    Vector,
    indices,
    lowest,
    norm,
    one_norm,
    sum_by,
)
from adaptive_tr.linalg.caching import cached_property
from adaptive_tr.problem.box import Box

# Both from Wächter and Biegler (2006).
_DRIFT = 1e-5  # a slope that keeps a variable with one bound from running off
_LARGE_MULTIPLIER = 100.0
_ROUNDING = 10 * EPSILON


class Barrier:
    """Each finite bound is a side, with a gap and a multiplier of its own."""

    def __init__(self, form: Formulation, row_slack: Vector) -> None:
        """Inequalities widen by `row_slack`, which gives them an interior."""
        widening = np.where(form.fixed, 0.0, np.concatenate([np.zeros(form.n), row_slack]))
        self.box = Box(form.box.lower - widening, form.box.upper + widening)
        has_lower, has_upper = (
            np.isfinite(side) & ~form.fixed for side in (self.box.lower, self.box.upper)
        )
        self.index = np.concatenate([lowers := indices(has_lower), indices(has_upper)])
        self.signs = np.ones(self.index.size)
        self.signs[lowers.size :] = -1.0
        self.outward = -self.signs
        self.bounds = np.concatenate([self.box.lower[has_lower], self.box.upper[has_upper]])
        self.drift = _DRIFT * (has_lower != has_upper)[self.index]
        self.size = form.fixed.size
        self.drift_force = self.force(self.drift)
        self.least_gaps = np.maximum(np.spacing(np.abs(self.bounds)), 1e-150)

    def gaps(self, w: Vector) -> Vector:
        return np.maximum(self.signs * (w[self.index] - self.bounds), self.least_gaps)

    def force(self, sides: Vector) -> Vector:
        """A multiplier for each side, as one signed multiplier for each variable."""
        return sum_by(self.index, self.outward * sides, self.size)

    def gap_changes(self, step: Vector) -> Vector:
        return self.signs * step[self.index]


def longest_share(positive: Vector, change: Vector, fraction: float) -> float:
    """The largest α ≤ 1 that keeps positive + α·change at (1 − fraction)·positive or above."""
    worst = lowest(change / positive)
    return min(1.0, fraction / -worst) if worst < 0 else 1.0


@dataclass(eq=False)
class State:
    """It never changes, so each derived quantity is computed once."""

    barrier: Barrier
    w: Vector
    values: Values
    multipliers: Vector
    sides: Vector

    @cached_property
    def gaps(self) -> Vector:
        return self.barrier.gaps(self.w)

    @cached_property
    def residual(self) -> Vector:
        return self.values.residual(self.w, self.multipliers)

    @cached_property
    def violation(self) -> float:
        return one_norm(self.residual) if self.values.has_values else math.inf

    @cached_property
    def lagrangian_gradient(self) -> Vector:
        gradient = self.values.lagrangian_gradient(self.multipliers)
        gradient[self.values.form.fixed] = 0.0
        return gradient

    @cached_property
    def imbalance(self) -> Vector:
        return self.lagrangian_gradient + self.barrier.force(self.sides)

    @cached_property
    def mean_product(self) -> float:
        return float(self.gaps.dot(self.sides)) / max(self.sides.size, 1)

    @cached_property
    def error(self) -> float:
        """The mean residual of the optimality conditions, by which progress is judged."""
        form = self.values.form
        dual = norm(self.imbalance) / math.sqrt(max(form.freedom, 1))
        return dual + norm(self.residual) / math.sqrt(max(form.m, 1)) + self.mean_product

    @cached_property
    def stiffness(self) -> Vector:
        return self.sides / self.gaps

    @property
    def curvature(self) -> Vector:
        return sum_by(self.barrier.index, self.stiffness, self.barrier.size)

    def objective(self, mu: float) -> float:
        """With the barrier."""
        if elasticity := self.values.form.elasticity:
            return elasticity * norm(self.multipliers) ** 2 / 2 + mu * self._barrier_value
        return self.values.objective + mu * self._barrier_value

    def distance(self, mu: float) -> float:
        """From the central path at μ, rounding apart (Wächter and Biegler, equation 5)."""
        rounding = 4 * self.barrier.least_gaps * self.sides
        # Unlike them we do not scale the products: large multipliers would let μ fall too early.
        return max(self._infeasibility, -lowest(rounding - abs(self.gaps * self.sides - mu)))

    def active_sides(self, stiff: float = 1.0) -> Vector:
        """−1 for a variable that seems to end on its lower bound, +1 for the upper, else 0."""
        stiffness, barrier = self.stiffness, self.barrier
        active = indices(stiffness > stiff)
        active = active[np.argsort(stiffness[active])]  # where both seem so, the stiffer wins
        sides = np.zeros(barrier.size)
        sides[barrier.index[active]] = -barrier.signs[active]
        return sides

    @cached_property
    def _barrier_value(self) -> float:
        return float(self.barrier.drift.dot(self.gaps) - np.add.reduce(np.log(self.gaps)))

    @cached_property
    def _infeasibility(self) -> float:
        n, slopes, multipliers = (
            self.values.form.n,
            abs(self.values.jacobian),
            np.abs(self.multipliers),
        )
        dual = np.abs(self.imbalance)
        dual[:n] -= 10 * _ROUNDING * slopes.transposed_dot(multipliers)
        primal = np.abs(self.residual) - _ROUNDING * slopes.dot(np.abs(self.w[:n]))
        mean = (one_norm(self.sides) + one_norm(multipliers)) / max(
            self.sides.size + multipliers.size, 1
        )
        scale = max(1.0, mean / _LARGE_MULTIPLIER)
        return -min(lowest(-dual) / scale, lowest(-primal))

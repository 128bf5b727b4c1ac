"""The logarithmic barrier on the bounds of w, and a point inside it with its multipliers."""

from __future__ import annotations

import math

import numpy as np

from adaptive_tr.constrained.formulation import Formulation, Values
from adaptive_tr.linalg.arrays import (
    EPSILON,
    Vector,
    filled,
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
        lower, upper, self.size = form.box.lower.copy(), form.box.upper.copy(), form.fixed.size
        widening = np.where(form.fixed[form.n :], 0.0, row_slack)
        lower[form.n :] -= widening
        upper[form.n :] += widening
        self.box = Box(lower, upper)
        has_lower, has_upper = np.isfinite(lower) > form.fixed, np.isfinite(upper) > form.fixed
        lowers, uppers = indices(has_lower), indices(has_upper)
        self.index = np.concatenate([lowers, uppers])
        self.signs = filled(self.index.size, 1.0)
        self.signs[lowers.size :] = -1.0
        self.outward = -self.signs
        self.bounds = np.concatenate([lower[lowers], upper[uppers]])
        self.drift = _DRIFT * (has_lower != has_upper)[self.index]
        self.drift_force = self.force(self.drift)
        self.least_gaps = np.maximum(np.spacing(abs(self.bounds)), 1e-150)

    def gaps(self, w: Vector) -> Vector:
        return np.maximum(self.signs * (w[self.index] - self.bounds), self.least_gaps)

    def force(self, sides: Vector) -> Vector:
        """A multiplier for each side, as one signed multiplier for each variable."""
        return sum_by(self.index, self.outward * sides, self.size)


class State:
    """It never changes, so each derived quantity is computed once."""

    def __init__(
        self,
        barrier: Barrier,
        w: Vector,
        values: Values,
        multipliers: Vector,
        sides: Vector,
        twin: State | None = None,
    ) -> None:
        """A `twin` has the same w and the same residual."""
        self.barrier, self.w, self.values = barrier, w, values
        self.multipliers, self.sides = multipliers, sides
        self.gaps: Vector = twin.gaps if twin else barrier.gaps(w)
        self.residual: Vector = twin.residual if twin else values.residual(w, multipliers)
        if twin:
            self.violation: float = twin.violation
            self._barrier_value: float = twin._barrier_value
        else:
            self.violation = one_norm(self.residual) if values.has_values else math.inf
            self._barrier_value = float(
                barrier.drift.dot(self.gaps) - np.add.reduce(np.log(self.gaps))
            )

    def with_duals(self, multipliers: Vector, sides: Vector) -> State:
        return State(self.barrier, self.w, self.values, multipliers, sides, self)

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

    @property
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
        active = active[stiffness[active].argsort()]  # where both seem so, the stiffer wins
        sides = np.zeros(barrier.size)
        sides[barrier.index[active]] = barrier.outward[active]
        return sides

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

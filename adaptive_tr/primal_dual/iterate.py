"""An iterate of the interior-point method, and its errors in the KKT conditions:

∇L(w, y) + z_U − z_L = 0,    c(x) − s = 0,    d·z = μ.
"""

from __future__ import annotations

import math

import numpy as np

from adaptive_tr.linalg.arrays import (
    ROUNDING,
    Vector,
    indices,
    min_or_zero,
    norm,
    one_norm,
)
from adaptive_tr.linalg.caching import cached_property
from adaptive_tr.nlp.scaled import PrimalDual, ScaledPoint
from adaptive_tr.primal_dual.problem import BarrierProblem


class BarrierIterate(PrimalDual):
    """w strictly inside its bounds, at the distances d, with the multipliers y and z > 0."""

    def __init__(
        self,
        problem: BarrierProblem,
        w: Vector,
        point: ScaledPoint,
        y: Vector,
        z: Vector,
        twin: BarrierIterate | None = None,
    ) -> None:
        """A `twin` has the same w and the same residual, and saves computing what follows."""
        super().__init__(w, point, y, twin.residual if twin else problem.residual(point, w, y))
        self.problem, self.barrier, self.z = problem, problem.barrier, z
        self.parameters = self.barrier.parameters
        if twin:
            self.d: Vector = twin.d
            self.theta: float = twin.theta
            self._barrier_value: float = twin._barrier_value
        else:
            self.d = self.barrier.distances(w)
            self.theta = one_norm(self.residual) if point.has_values else math.inf
            self._barrier_value = self.barrier.value(self.d)

    def with_multipliers(self, y: Vector, z: Vector) -> BarrierIterate:
        return BarrierIterate(self.problem, self.w, self.point, y, z, self)

    def for_mu(self, mu: float, is_last: bool) -> BarrierIterate:
        """The same point and multipliers, on the problem for this μ."""
        problem = self.problem.for_mu(mu, is_last)
        if problem is self.problem:
            return self
        w = problem.carried_over(self.w, self.point, self.problem)
        return BarrierIterate(problem, w, self.point, self.y, self.z)

    def phi(self, mu: float) -> float:
        """The barrier objective."""
        return self.problem.objective(self.point, self.y) + mu * self._barrier_value

    @property
    def sigma(self) -> Vector:
        return self.problem.sigma(self.d, self.z)

    @cached_property
    def lagrangian_gradient(self) -> Vector:
        gradient = self.problem.lagrangian_gradient(self.point, self.y)
        gradient[self.nlp.is_fixed] = 0.0
        return gradient

    @cached_property
    def dual_residual(self) -> Vector:
        return self.lagrangian_gradient + self.barrier.signed(self.z)

    @cached_property
    def mean_complementarity(self) -> float:
        """That of d·z."""
        return float(self.d.dot(self.z)) / max(self.z.size, 1)

    @cached_property
    def mean_error(self) -> float:
        """The three residuals' means for μ = 0, added up. Progress is judged by it."""
        dual = norm(self.dual_residual) / math.sqrt(max(self.nlp.free_count, 1))
        primal = norm(self.residual) / math.sqrt(max(self.nlp.m, 1))
        return dual + primal + self.mean_complementarity

    def optimality_error(self, mu: float) -> float:
        """E_μ, the largest of the residuals, rounding apart (Wächter and Biegler, equation 5)."""
        rounding = 4 * self.barrier.least_distances * self.z
        # Unlike them we do not scale d·z − μ: large multipliers would let μ fall too early.
        complementarity = -min_or_zero(rounding - abs(self.d * self.z - mu))
        return max(self._primal_dual_error, complementarity)

    def active_signs(self, threshold: float = 1.0) -> Vector:
        """For each of w: −1 if z/d exceeds `threshold` on its lower bound, +1 on its upper."""
        ratios = self.z / self.d
        active = indices(ratios > threshold)
        active = active[ratios[active].argsort()]  # where both do, the larger ratio wins
        signs = np.zeros(self.barrier.size)
        signs[self.barrier.index[active]] = self.barrier.outward[active]
        return signs

    @cached_property
    def _primal_dual_error(self) -> float:
        n = self.nlp.n
        slopes = abs(self.point.jacobian)
        y = abs(self.y)
        dual = abs(self.dual_residual)
        dual[:n] -= 10 * ROUNDING * slopes.transposed_dot(y)
        primal = abs(self.residual) - ROUNDING * slopes.dot(abs(self.w[:n]))
        mean_multiplier = (one_norm(self.z) + one_norm(y)) / max(self.z.size + y.size, 1)
        s_d = max(1.0, mean_multiplier / self.parameters.s_max)
        return -min(min_or_zero(-dual) / s_d, min_or_zero(-primal))

"""The barrier problem:  minimise φ(w) = f(x) − μ·Σ log d + μ·κ_d·Σ d  subject to  c(x) − s = 0.

The last sum runs over the variables with only one bound, which the logarithm would push away.
"""

from __future__ import annotations

import numpy as np

from adaptive_tr.linalg.arrays import Vector, filled, indices, sum_by
from adaptive_tr.nlp.scaled import ScaledNlp, ScaledPoint
from adaptive_tr.parameters import Parameters
from adaptive_tr.problem.box import Box


class Barrier:
    """The finite bounds of w, lower ones first. Each has a distance d and a multiplier z."""

    def __init__(self, nlp: ScaledNlp, relaxation: Vector, parameters: Parameters) -> None:
        """Inequalities widen by `relaxation`, which gives them an interior."""
        n, self.parameters = nlp.n, parameters
        is_free = ~nlp.is_fixed
        lower = nlp.box.lower.copy()
        upper = nlp.box.upper.copy()
        relaxation = np.where(is_free[n:], relaxation, 0.0)
        lower[n:] -= relaxation
        upper[n:] += relaxation
        self.box = Box(lower, upper)
        self.size = is_free.size

        has_lower = np.isfinite(lower) & is_free
        has_upper = np.isfinite(upper) & is_free
        lowers = indices(has_lower)
        uppers = indices(has_upper)
        self.index = np.concatenate([lowers, uppers])  # into w
        self.bounds = np.concatenate([lower[lowers], upper[uppers]])
        self.inward = filled(self.index.size, 1.0)  # ∂d/∂w
        self.inward[lowers.size :] = -1.0
        self.outward = -self.inward
        self.kappa_d = parameters.kappa_d * (has_lower != has_upper)[self.index]
        self.signed_kappa_d = self.signed(self.kappa_d)
        self.least_distances = np.maximum(np.spacing(abs(self.bounds)), 1e-150)

    def distances(self, w: Vector) -> Vector:
        return np.maximum(self.inward * (w[self.index] - self.bounds), self.least_distances)

    def value(self, d: Vector) -> float:
        """The factor of μ in φ."""
        return float(self.kappa_d.dot(d) - np.add.reduce(np.log(d)))

    def gradient(self, d: Vector) -> Vector:
        """Of `value`, in w."""
        return self.signed(np.reciprocal(d) - self.kappa_d)

    def signed(self, z: Vector) -> Vector:
        """z_U − z_L: one signed multiplier for each entry of w."""
        return sum_by(self.index, self.outward * z, self.size)


class BarrierProblem:
    """The objective and the rows that the method works on. Subclasses have others."""

    delta_c = 0.0  # the rows are c(x) − s − delta_c·y

    def __init__(self, nlp: ScaledNlp, barrier: Barrier) -> None:
        self.nlp = nlp
        self.barrier = barrier

    def for_mu(self, mu: float, is_last: bool = False) -> BarrierProblem:
        """A subclass may depend on μ."""
        return self

    def carried_over(self, w: Vector, point: ScaledPoint, old: BarrierProblem) -> Vector:
        """w, from this problem as it was for another μ."""
        return w

    def objective(self, point: ScaledPoint, y: Vector) -> float:
        return point.objective

    def lagrangian_gradient(self, point: ScaledPoint, y: Vector) -> Vector:
        return point.lagrangian_gradient(y)

    def sigma(self, d: Vector, z: Vector) -> Vector:
        """The diagonal of Σ: z/d, summed over the bounds of each entry of w."""
        return sum_by(self.barrier.index, z / d, self.barrier.size)

    def objective_slope(self, point: ScaledPoint, y: Vector, dw: Vector, dy: Vector) -> float:
        return point.gradient.dot(dw[: self.nlp.n])

    def residual(self, point: ScaledPoint, w: Vector, y: Vector) -> Vector:
        return point.residual(w)

    def residual_slope(self, point: ScaledPoint, dw: Vector, dy: Vector) -> Vector:
        n = self.nlp.n
        return point.jacobian.dot(dw[:n]) - dw[n:]

    def primal_part(self, dy: Vector) -> Vector:
        """As much of a step in y as belongs to a step in the problem's own unknowns."""
        return 0.0 * dy

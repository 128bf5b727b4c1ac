"""The step for a trust region that Newton's step does not fit: dw = v + t.

The normal step v lowers the linearised violation within ζ·Δ. The tangential step t keeps that gain,
and minimises the quadratic model of φ in what is left of the region (Byrd, Hribar and Nocedal
1999). Both come from the factorization that gave Newton's step.
"""

from __future__ import annotations

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from adaptive_tr.kkt.system import KktSolution
from adaptive_tr.linalg.arrays import (
    Vector,
    finite,
    generic_vector,
    norm,
    one_norm,
    sum_by,
)
from adaptive_tr.primal_dual.directions import Direction, NewtonSystem
from adaptive_tr.subproblem.exact import diagonalised

_VECTORS = 4, 2, 3  # from the tangential step, the normal step and a generic one; each is a solve
_INDEPENDENT = 1e-4  # the least new part of a vector; less would magnify the solves' errors
_TANGENTIAL = 0.01  # what it may change the constraints by, beside a normal step of its length


class Move(NamedTuple):
    """A change of w and y."""

    dw: Vector
    dy: Vector

    def times(self, factor: float) -> Move:
        return Move(factor * self.dw, factor * self.dy)

    def plus(self, other: Move, factor: float = 1.0) -> Move:
        return Move(self.dw + factor * other.dw, self.dy + factor * other.dy)


class CompositeSteps:
    """The steps from one iterate, for any radius."""

    def __init__(self, system: NewtonSystem, mu: float) -> None:
        self.system, self.mu, self.parameters = system, mu, system.parameters
        self.kkt, self.n = system.kkt, system.kkt.n
        self.dual_rhs = system.dual_rhs(mu, mu)
        self._build_subspace()

    def direction(self, radius: float) -> Direction:
        """With ‖dx‖ ≤ radius."""
        kkt, step = self.kkt, self._in_subspace(radius)
        dy = step.dy
        if not kkt.delta_c:  # the multipliers that best balance the model's gradient after the step
            dy = kkt.solve(self.dual_rhs - kkt.hessian_times(step.dw), np.zeros(kkt.m)).dy
        direction = self.system.completed(step.dw, dy, self.mu, self.system.tau)
        if direction.alpha_primal < self.parameters.halved_step:
            # The subspace is too coarse for variables that are very near their bounds.
            newton = self.system.direction(self.mu, self.mu)
            alpha = min(newton.alpha_primal, radius / (newton.length or radius))
            if alpha * newton.length > direction.alpha_primal * direction.length:
                direction = replace(newton, alpha_primal=alpha)
        direction.is_newtons = False
        return direction

    def _build_subspace(self) -> None:
        """Steps along the constraints, orthonormal in x, and the model's Hessian on them.

        Newton's normal and tangential steps start two Krylov sequences of the factored inverse.
        These nearly span the steps for every larger δ_w.
        """
        kkt, n, m = self.kkt, self.n, self.kkt.m
        self.basis = Move(np.zeros((0, n + m)), np.zeros((0, m)))
        normal = _solved(kkt.solve(np.zeros(n + m), self.system.primal_rhs))
        theta = self.system.iterate.theta
        least = self.parameters.least_violation
        self.most_change = _TANGENTIAL * theta / (norm(normal.dw[:n]) or 1e-300) + 10 * least
        of_tangential, of_normal, of_generic = _VECTORS
        tangential = _solved(kkt.solve(self.dual_rhs, np.zeros(m)))
        self._extend(tangential, of_tangential)
        if theta > least:
            self._extend(_solved(kkt.tangential_solve(normal.dw[:n])), of_normal)
        if kkt.delta_w:  # negative curvature, which the gradient may lack
            self._extend(_solved(kkt.tangential_solve(generic_vector(n))), of_generic)
        self.newton_normal = self._orthogonal(normal)
        self.cauchy_normal = self._orthogonal(_cauchy_step(self.system))

        dw, dy = self.basis
        self.images = np.array([kkt.hessian_times(each) for each in dw]).reshape(dw.shape)
        matrix = dw @ self.images.T + kkt.delta_c * dy @ dy.T
        self.matrix = finite((matrix + matrix.T) / 2)

    def _extend(self, vector: Move, count: int) -> None:
        """By this vector and its Krylov sequence, as far as rounding leaves them tangential."""
        for added in range(count):
            if added:
                vector = _solved(self.kkt.tangential_solve(self.basis.dw[-1, : self.n]))
            length = norm(vector.dw[: self.n])
            vector = self._orthogonal(self._orthogonal(vector))  # Gram-Schmidt twice is enough
            new_part = norm(vector.dw[: self.n])
            if not _INDEPENDENT * length < new_part < math.inf:
                return
            dw, dy = vector.times(1 / new_part)
            change = self.kkt.jacobian.dot(dw[: self.n]) - dw[self.n :] - self.kkt.delta_c * dy
            if not one_norm(change) <= self.most_change:
                return
            self.basis = Move(np.vstack([self.basis.dw, dw]), np.vstack([self.basis.dy, dy]))

    def _combination(self, weights: Vector) -> Move:
        return Move(weights @ self.basis.dw, weights @ self.basis.dy)

    def _orthogonal(self, vector: Move) -> Move:
        """Without its part in the subspace, which the linearised rows do not feel."""
        return vector.plus(self._combination(self.basis.dw[:, : self.n] @ vector.dw[: self.n]), -1)

    def _in_subspace(self, radius: float) -> Move:
        zeta = self.parameters.zeta
        normal = self._normal_step(zeta * radius)
        if not self.matrix.size:
            return normal
        gradient = self.images @ normal.dw - self.basis.dw @ self.dual_rhs
        gradient += self.kkt.delta_c * self.basis.dy @ normal.dy
        rest = radius * math.sqrt(1 - min(zeta, norm(normal.dw[: self.n]) / radius) ** 2)
        weights, _ = diagonalised(self.matrix, gradient)(rest)
        return normal.plus(self._combination(weights))

    def _normal_step(self, radius: float) -> Move:
        """Newton's on the rows if it fits. Else that step cut short, or the dogleg if better."""
        system, newton = self.system, self.newton_normal
        length = norm(newton.dw[: self.n])
        if not length > radius:
            return newton

        def violation_after(step: Move) -> float:
            alpha = system.completed(step.dw, step.dy, 0.0, system.tau).alpha_primal
            return one_norm(system.linearised_residual(*step.times(alpha)))

        dogleg = _dogleg(self.cauchy_normal, newton, radius, self.n)
        return min(newton.times(radius / length), dogleg, key=violation_after)


def _solved(solution: KktSolution) -> Move:
    return Move(solution.dw, solution.dy)


def _cauchy_step(system: NewtonSystem) -> Move:
    """The least ‖c − s + A·dw‖₂ along steepest descent, in units that shrink near a bound."""
    iterate = system.iterate
    barrier, residual = iterate.barrier, iterate.residual
    gradient = np.concatenate([iterate.point.jacobian.transposed_dot(residual), -residual])
    gradient[iterate.nlp.is_fixed] = 0.0
    descent = -gradient / (1 + sum_by(barrier.index, iterate.d**-2, barrier.size))
    direction = Move(descent, np.zeros(residual.size))
    change = iterate.problem.residual_slope(iterate.point, *direction)
    return direction.times(-float(gradient @ descent) / (norm(change) ** 2 or 1.0))


def _dogleg(cauchy: Move, newton: Move, radius: float, n: int) -> Move:
    """Where the path from 0 through `cauchy` to `newton` has ‖dx‖ = radius (Powell 1970)."""
    first = cauchy.dw[:n]
    if not norm(first) < radius:
        return cauchy.times(radius / norm(first))
    leg = newton.plus(cauchy, -1.0)
    second = leg.dw[:n]
    a, b, c = second @ second, first @ second, radius**2 - first @ first
    return cauchy.plus(leg, c / (b + np.sqrt(b * b + a * c)))

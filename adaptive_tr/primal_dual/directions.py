"""Newton's directions for the KKT conditions, with d·z aimed at a target."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from adaptive_tr.kkt.inertia_correction import InertiaCorrection
from adaptive_tr.kkt.system import KktSolution, KktSystem
from adaptive_tr.linalg.arrays import Vector, inf_norm, min_or_zero, norm, one_norm, sum_by
from adaptive_tr.linalg.caching import cached_property
from adaptive_tr.linalg.matrices import SparseMatrix
from adaptive_tr.parameters import Parameters
from adaptive_tr.primal_dual.iterate import BarrierIterate

# What the next step corrects anyway: a solve's relative residual, and that in the constraints.
_ACCURATE_ENOUGH, _ACCURATE_IN_CONSTRAINTS = 1e-8, 1e-4


class NoDirection(Exception):
    """No regularization gives the KKT matrix the inertia of a minimisation."""


@dataclass
class Direction:
    """A step in all the unknowns, with the step lengths that keep d and z positive."""

    dw: Vector
    dy: Vector
    relative_dd: Vector  # dd / d
    relative_dz: Vector  # dz / z
    target: Vector | float  # for d·z: μ, or a vector that includes a corrector
    alpha_primal: float
    alpha_dual: float
    is_newtons: bool = True  # or else the trust region has turned it

    @property
    def length(self) -> float:
        """‖dx‖, the trust region's norm."""
        return norm(self.dw[: self.dw.size - self.dy.size])

    @property
    def has_corrector(self) -> bool:
        return not isinstance(self.target, float)

    @property
    def alpha_product(self) -> float:
        return self.alpha_primal * self.alpha_dual


def fraction_to_boundary(relative_step: Vector, tau: float, parameters: Parameters) -> float:
    """The largest α ≤ 1 with v + α·dv ≥ (1 − τ)·v, given dv / v (Wächter and Biegler, eq. 15)."""
    return step_length(-min_or_zero(relative_step), tau, parameters)


def tau_for(mu: float, parameters: Parameters) -> float:
    """Their equation 8, and short of 1 by more than rounding."""
    return min(max(parameters.tau_min, 1 - mu), 1 - 1e-10)


def step_length(steepest_fall: float, tau: float, parameters: Parameters) -> float:
    """α for the largest −dv / v. A step that is cut is far from a solution, and keeps a margin."""
    if parameters.long_step * steepest_fall > 1 and tau < 1:  # a predictor has τ = 1
        tau = min(tau, parameters.tau_min)
    return tau / steepest_fall if steepest_fall > tau else 1.0


class NewtonSystem:
    """The KKT system at an iterate. The first direction factors it, and each other costs a solve.

    `mu` is that of the last step, and `least_mu` the least that the tolerance calls for.
    """

    def __init__(
        self,
        iterate: BarrierIterate,
        hessian_at: Callable[[BarrierIterate], SparseMatrix],
        correction: InertiaCorrection,
        mu: float,
        least_mu: float,
        may_unblock: bool = False,
    ) -> None:
        self.iterate, self.mu, self.least_mu = iterate, mu, least_mu
        self.parameters = iterate.parameters
        self.primal_rhs = -iterate.residual
        self.complementarity = iterate.d * iterate.z
        self.tau = 0.0  # until it is factored
        self._hessian_at, self._correction, self._may_unblock = hessian_at, correction, may_unblock
        self._inward_over_d = iterate.barrier.inward / iterate.d
        self._kept_mu = 0.0
        self._kept_rhs = -iterate.lagrangian_gradient

    @cached_property
    def kkt(self) -> KktSystem:
        iterate, nlp = self.iterate, self.iterate.nlp
        hessian = self._hessian_at(iterate)
        kkt = KktSystem(nlp, hessian, iterate.point.jacobian, iterate.sigma, nlp.is_fixed)
        kkt.accuracy = _ACCURATE_ENOUGH
        violation = max(inf_norm(iterate.residual), _ACCURATE_ENOUGH)
        kkt.row_tolerance = _ACCURATE_IN_CONSTRAINTS * violation
        return kkt

    @cached_property
    def predictor(self) -> Direction:
        """The affine-scaling direction: for μ = 0, and all the way to the bounds."""
        dw, dy, _ = self._solve(0.0, 0.0)
        return self.completed(dw, dy, 0.0, tau=1.0)

    def direction(self, target: Vector | float, mu: float) -> Direction:
        """With d·z aimed at `target`, which is μ unless it includes a corrector."""
        dw, dy, _ = self._solve(target, mu)
        return self.completed(dw, dy, target, self.tau)

    def _solve(self, target: Vector | float, mu: float) -> KktSolution:
        kkt, dual_rhs = self.kkt, self.dual_rhs(target, mu)
        if self.tau:
            return kkt.solve(dual_rhs, self.primal_rhs)
        iterate = self.iterate
        mu = mu or iterate.mean_complementarity
        self.tau = tau_for(mu, self.parameters)
        first = self._correction.solve(kkt, dual_rhs, self.primal_rhs, iterate.problem.delta_c)
        if not first:
            raise NoDirection
        if self._may_unblock and not kkt.delta_c and self._unblock(first, mu):
            return kkt.solve(dual_rhs, self.primal_rhs)
        return first

    def _unblock(self, first: KktSolution, mu: float) -> bool:
        """If the bounds leave almost nothing of Newton's step, turn it by a δ_c > 0.

        That is Levenberg and Marquardt's step: it meets the constraints that are easy to meet, puts
        off the rest, and keeps y from growing. It is used if it removes more of the violation.
        """
        kkt, violation, blocked = self.kkt, self.primal_rhs, self.parameters.blocked_step
        relative_dd = first.dw[self.iterate.barrier.index] * self._inward_over_d
        if fraction_to_boundary(relative_dd, self.tau, self.parameters) >= blocked:
            return False
        if (alpha := self.direction(mu, mu).alpha_primal) >= blocked:
            return False
        delta_w = kkt.delta_w
        unit = norm(violation) / (norm(kkt.solve(0.0 * first.dw, violation).dy) or 1.0)
        for decade in range(3):
            if kkt.factor(delta_w, 10.0**decade * unit) != 0:
                break
            relaxed = self.direction(mu, mu)
            gain = 1 - kkt.delta_c * one_norm(relaxed.dy) / one_norm(violation)
            if relaxed.alpha_primal * gain > alpha:
                return True
            if gain < alpha:
                break
        kkt.factor(delta_w, 0.0)
        return False

    def dual_rhs(self, target: Vector | float, mu: float) -> Vector:
        """−∇L + Σ (target / d − μ·κ_d)·∂d/∂w. With μ = 0 the target must be 0 too."""
        iterate = self.iterate
        barrier = iterate.barrier
        if not (mu and iterate.z.size):
            return -iterate.lagrangian_gradient if self._kept_mu else self._kept_rhs
        if mu != self._kept_mu:
            self._kept_mu = mu
            self._kept_rhs = mu * barrier.signed_kappa_d - iterate.lagrangian_gradient
        return self._kept_rhs + sum_by(barrier.index, target * self._inward_over_d, barrier.size)

    def corrected(self, direction: Direction, residual: Vector) -> Direction:
        """The direction, plus a step that cancels `residual` in the linearised rows."""
        dw, dy, _ = self.kkt.solve(np.zeros(direction.dw.size), -residual)
        corrected = self.completed(direction.dw + dw, direction.dy + dy, direction.target, self.tau)
        corrected.is_newtons = direction.is_newtons
        return corrected

    def linearised_residual(self, dw: Vector, dy: Vector) -> Vector:
        """c − s + A·dw."""
        iterate = self.iterate
        return iterate.residual + iterate.problem.residual_slope(iterate.point, dw, dy)

    def slope_and_curvature(self, dw: Vector, dy: Vector, mu: float) -> tuple[float, float]:
        """∇φᵀdw and dwᵀ(W + Σ)·dw, the two terms of the model of φ."""
        iterate = self.iterate
        problem, barrier = iterate.problem, iterate.barrier
        slope = problem.objective_slope(iterate.point, iterate.y, dw, dy)
        slope -= mu * (self._inward_over_d.dot(dw[barrier.index]) + barrier.signed_kappa_d.dot(dw))
        curvature = dw.dot(self.kkt.hessian_times(dw))
        if problem.delta_c:
            curvature += problem.delta_c * dy.dot(dy)
        return float(slope), float(curvature)

    def completed(self, dw: Vector, dy: Vector, target: Vector | float, tau: float) -> Direction:
        """With dz from d·z = target, linearised:  dd/d + dz/z = (target − d·z) / (d·z)."""
        relative_dd = dw[self.iterate.barrier.index] * self._inward_over_d
        relative_dz = (target - self.complementarity) / self.complementarity - relative_dd
        alpha_primal = fraction_to_boundary(relative_dd, tau, self.parameters)
        alpha_dual = fraction_to_boundary(relative_dz, tau, self.parameters)
        return Direction(dw, dy, relative_dd, relative_dz, target, alpha_primal, alpha_dual)

    def complementarity_after(
        self, direction: Direction, alpha_primal: float, alpha_dual: float
    ) -> Vector:
        """(d + α_primal·dd)·(z + α_dual·dz)."""
        now = self.complementarity
        after_primal = now + (alpha_primal * direction.relative_dd) * now
        return after_primal + (alpha_dual * direction.relative_dz) * after_primal

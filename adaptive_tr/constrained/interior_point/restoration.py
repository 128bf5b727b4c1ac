"""Feasibility restoration: the same interior-point steps, on a problem of its own."""

from __future__ import annotations

import copy
from collections import deque
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from adaptive_tr.constrained.interior_point.initial_point import with_interior_slacks
from adaptive_tr.constrained.interior_point.loop import BarrierLoop
from adaptive_tr.linalg.arrays import Vector, inf_norm, norm
from adaptive_tr.nlp.scaled import ScaledPoint
from adaptive_tr.primal_dual.iterate import BarrierIterate
from adaptive_tr.primal_dual.problem import BarrierProblem

_STATIONARY = 1e-7  # the violation's gradient, relative to the violation
_NEARLY_STATIONARY = 1e-4  # likewise, if no step is acceptable
_RESCALE = 0.01  # ‖c − s‖∞ over ρ starts at 1; here ρ is chosen anew
_LEAST_MU = 1e-10  # times ρ


class FeasibilityProblem(BarrierProblem):
    """Minimise ½ρ‖y‖² + ½ζ‖D·(x − x_R)‖² subject to c(x) − s − ρ·y = 0.

    The first term is ‖c(x) − s‖² / 2ρ. The rows' multipliers are y itself, so there are no new
    variables, and the KKT matrix is the barrier problem's with δ_c = ρ. The second term keeps the
    barrier from pushing x away from the start x_R. It has ζ = √μ and D = 1 / max(1, ρ, |x_R|),
    after Wächter and Biegler's equation 29, and vanishes in the last barrier problem.
    """

    def __init__(self, original: BarrierProblem, rho: float, x_r: Vector) -> None:
        super().__init__(original.nlp.without_objective(), original.barrier)
        self.rho = self.delta_c = rho
        self.x_r, self.zeta = x_r, 0.0
        self.weights = 0.0 * x_r  # ζ·D²

    def for_mu(self, mu: float, is_last: bool = False) -> BarrierProblem:
        zeta = 0.0 if is_last else mu**0.5
        if zeta == self.zeta:
            return self
        problem = copy.copy(self)
        problem.zeta, problem.weights = (
            zeta,
            zeta / np.maximum(max(1.0, self.rho), abs(self.x_r)) ** 2,
        )
        return problem

    def objective(self, point: ScaledPoint, y: Vector) -> float:
        return (self.rho * norm(y) ** 2 + float(self.weights @ self._moved(point) ** 2)) / 2

    def lagrangian_gradient(self, point: ScaledPoint, y: Vector) -> Vector:
        gradient = point.lagrangian_gradient(y)
        gradient[: self.nlp.n] += self.weights * self._moved(point)
        return gradient

    def sigma(self, d: Vector, z: Vector) -> Vector:
        """With the proximity term's curvature."""
        return super().sigma(d, z) + np.concatenate([self.weights, np.zeros(self.nlp.m)])

    def objective_slope(self, point: ScaledPoint, y: Vector, dw: Vector, dy: Vector) -> float:
        return self.rho * y.dot(dy) + (self.weights * self._moved(point)).dot(dw[: self.nlp.n])

    def _moved(self, point: ScaledPoint) -> Vector:
        return point.unscaled.x / self.nlp.units - self.x_r

    def residual(self, point: ScaledPoint, w: Vector, y: Vector) -> Vector:
        return point.residual(w) - self.rho * y

    def residual_slope(self, point: ScaledPoint, dw: Vector, dy: Vector) -> Vector:
        return super().residual_slope(point, dw, dy) - self.rho * dy

    def primal_part(self, dy: Vector) -> Vector:
        return dy


class Restored(NamedTuple):
    """Where a restoration has ended."""

    point: ScaledPoint
    is_stationary: bool  # whether the violation seems locally least there


class Restoration:
    """Lowers the violation from the main loop's iterate, until that `is_enough`."""

    def __init__(
        self, main: BarrierLoop, is_enough: Callable[[ScaledPoint], bool], is_hasty: bool
    ) -> None:
        """One that `is_hasty` gives up soon, since the next attempt may go round this place."""
        self.main, self.is_enough, self.point = main, is_enough, main.iterate.point
        self.parameters = parameters = main.method.parameters
        slowness = 1 if is_hasty else 10
        self.violations: deque[float] = deque(maxlen=slowness * parameters.restoration_steps)
        self.least_progress = 1 - parameters.restored / slowness

    def run(self) -> Restored:
        """A stall, or a violation that has fallen far, starts the loop afresh."""
        failures = 0
        while failures < self.parameters.restoration_stalls:
            loop, steps = self._loop(), self.main.monitor.steps
            ending = loop.run(partial(self._check, loop))
            if isinstance(ending, Restored):
                return ending
            if not ending and _relative_gradient(loop) <= _NEARLY_STATIONARY:
                return Restored(self.point, True)
            failures += not ending or steps == self.main.monitor.steps
        return Restored(self.point, False)

    def _check(self, loop: BarrierLoop) -> Restored | bool:
        """True if ρ is out of date."""
        while True:
            iterate, violations = loop.iterate, self.violations
            if iterate.point.unscaled is not self.point.unscaled:
                self.point = ScaledPoint(self.main.nlp, iterate.point.unscaled)
                violations.append(self.point.total_violation)
                is_slow = len(violations) == violations.maxlen and (
                    violations[-1] > self.least_progress * violations[0]
                )
                if self.is_enough(self.point) or is_slow:
                    return Restored(self.point, False)
            if not inf_norm(self.point.residual(iterate.w)) > _RESCALE * iterate.problem.delta_c:
                return True
            if _relative_gradient(loop) > _STATIONARY:
                return False
            if not loop.follow_negative_curvature():
                return Restored(self.point, True)

    def _loop(self) -> BarrierLoop:
        """With ρ = ‖c(x) − s‖∞, so that ‖y‖∞ = 1."""
        main, point, parameters = self.main, self.point, self.parameters
        original = main.iterate.problem.for_mu(main.least_mu)
        barrier = original.barrier
        push = min(parameters.bound_push, inf_norm(point.violations) / 10)
        w = with_interior_slacks(barrier, point, push)
        residual = point.residual(w)
        rho = inf_norm(residual) or 1.0
        problem = FeasibilityProblem(original, rho, point.unscaled.x / main.nlp.units)
        mu = parameters.restart_mu * rho
        z = np.minimum(mu / barrier.distances(w), 1.0)
        point = ScaledPoint(problem.nlp, point.unscaled)
        start = BarrierIterate(problem, w, point, residual / rho, z)
        method, hessian = main.method.for_restoration(), main.hessian.for_problem(problem.nlp)
        return BarrierLoop(method, start, hessian, main.monitor, mu, _LEAST_MU * min(1.0, rho))


def _relative_gradient(loop: BarrierLoop) -> float:
    """Of the violation; 1 for as long as the barrier distorts it."""
    iterate = loop.iterate
    if iterate.z.size and loop.mu > loop.least_mu:
        return 1.0
    return iterate.optimality_error(0.0) / inf_norm(iterate.y)

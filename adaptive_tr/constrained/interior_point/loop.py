"""The one loop of the interior-point method. It solves the model's problem, and restoration's."""

from __future__ import annotations

import copy
from collections.abc import Callable
from typing import TypeVar

import numpy as np

from adaptive_tr.constrained.interior_point.method import InteriorPoint
from adaptive_tr.constrained.interior_point.negative_curvature import along_negative_curvature
from adaptive_tr.constrained.interior_point.progress import Progress
from adaptive_tr.globalization.base import Found
from adaptive_tr.globalization.reduced_model import ReducedModel
from adaptive_tr.kkt.inertia_correction import InertiaCorrection
from adaptive_tr.kkt.multipliers import least_squares_multipliers
from adaptive_tr.kkt.system import KktSystem
from adaptive_tr.linalg.arrays import NOISE, Vector, inf_norm, norm
from adaptive_tr.linalg.matrices import SparseMatrix
from adaptive_tr.model import Trial
from adaptive_tr.nlp.lagrangian_hessian import LagrangianHessian
from adaptive_tr.primal_dual.directions import NewtonSystem, NoDirection
from adaptive_tr.primal_dual.iterate import BarrierIterate
from adaptive_tr.primal_dual.step import Accepted, Step
from adaptive_tr.problem.result import BarrierStep
from adaptive_tr.reporting.monitor import Monitor

T = TypeVar("T")


class BarrierLoop:
    """One run of a method: its parts, its iterate and μ. A restart makes a new one."""

    def __init__(
        self,
        method: InteriorPoint,
        start: BarrierIterate,
        hessian: LagrangianHessian,
        monitor: Monitor,
        mu: float,
        least_mu: float,
        is_restart: bool = False,
    ) -> None:
        self.method, self.hessian, self.monitor = method, hessian, monitor
        self.iterate, self.nlp, self.mu, self.least_mu = start, start.nlp, mu, least_mu
        self.correction = InertiaCorrection(method.parameters)
        self.progress = Progress(start, self.nlp.presolve.is_linear)
        self._hessian_at = _LatestHessian(hessian)
        self.barrier, self.globalization = (
            copy.copy(method.barrier),
            copy.copy(method.globalization),
        )
        self.barrier.start(start, is_restart)
        self.globalization.start(start, method.radius, self.model())

    @property
    def is_nearly_feasible(self) -> bool:
        return self.iterate.theta <= self.globalization.filter.theta_min

    def run(self, check: Callable[[], T | None]) -> T | None:
        """Until `check` gives something; None if no step is acceptable or worth trying."""
        progress = self.progress
        while not (result := check()):
            self.monitor.before_step()
            if progress.is_stalled:
                return None
            is_hard_case = progress.may_be_hard_case and self.is_nearly_feasible
            if not ((is_hard_case and self.follow_negative_curvature()) or self.step()):
                return None
        return result

    def step(self) -> bool:
        """Choose μ, and take a step if one is acceptable."""
        barrier, search = self.barrier, self.globalization.search
        try:
            system = self.system()
            has_bounds = self.iterate.z.size > 0
            self.set_mu(barrier.next_mu(self.iterate, system) if has_bounds else 0.0)
            self.iterate = self.iterate.for_mu(self.mu, is_last=self.mu <= self.least_mu)
            if self.iterate is not system.iterate:  # its problem depends on μ
                system = self.system()
            if has_bounds:
                directions = barrier.directions(system, self.mu)
            else:
                directions = [system.direction(self.mu, self.mu)]
            radius = self.globalization.radius
            found = search(system, directions, self.mu, self.model())
        except NoDirection:
            return False
        if not found and has_bounds and (mu := barrier.fall_back(self.iterate)):
            self.set_mu(mu)
            self.globalization.radius = radius
            found = search(system, [system.direction(self.mu, self.mu)], self.mu, self.model())
        return not (found and self._runs_off(*found)) and self._take(found, system)

    def _runs_off(self, step: Step, trial: Trial) -> bool:
        """A huge step that leaves the violation as it is would only bury that in rounding."""
        parameters = self.method.parameters
        if self.is_nearly_feasible or step.linear_gain > parameters.no_gain:
            return False
        return trial.step_norm > parameters.huge_step * max(1.0, norm(self.iterate.w[: self.nlp.n]))

    def follow_negative_curvature(self, event: str = "") -> bool:
        """Take a step along it, if there is any."""
        system = self.system(may_unblock=False)
        if found := along_negative_curvature(system, self.mu, self.globalization.radius):
            self.monitor.before_step()
            if event:
                self.monitor.event(event)
            self.globalization.filter.clear()
        return self._take(found, system)

    def set_mu(self, mu: float) -> None:
        if mu < 0:
            raise ValueError(f"The barrier rule returned {mu}; mu must be a positive number.")
        if (mu := max(self.least_mu, float(mu))) != self.mu:
            self.mu = mu
            self.globalization.filter.clear()

    def system(self, may_unblock: bool = True) -> NewtonSystem:
        may_unblock &= not (self.is_nearly_feasible or self.method.is_convex)
        return NewtonSystem(
            self.iterate, self._hessian_at, self.correction, self.mu, self.least_mu, may_unblock
        )

    def model(self) -> ReducedModel:
        return ReducedModel(self.iterate, self._hessian_at, self.mu)

    def _take(self, found: Found, system: NewtonSystem) -> bool:
        if not found:
            return False
        step, trial = found
        old, new, direction = self.iterate, step.iterate, step.direction
        y, z = new.y, old.z + (direction.alpha_dual * direction.relative_dz) * old.z
        if self.method.is_convex:
            y = _least_residual_multipliers(step, new.with_multipliers(old.y, z))
        else:
            z = np.maximum(z, self.mu / old.parameters.kappa_sigma / new.d)
        self.iterate = self._without_cancelling(new.with_multipliers(y, z), system.kkt)
        self.hessian.update(old.point, new.point, self.iterate.y)
        accepted = Accepted(old, self.iterate, self.mu, step, trial, system.kkt.delta_w)
        self.globalization.update(trial, self.model())
        if z.size:
            self.barrier.update(accepted)
        self.progress.observe(accepted, self.is_nearly_feasible)
        self.record(trial, step.alpha, direction.alpha_dual, accepted.delta_w)
        return True

    def _without_cancelling(self, iterate: BarrierIterate, kkt: KktSystem) -> BarrierIterate:
        """Where the step's constraints were dependent, only the regularization has set y, and it
        would spoil W. That of least squares takes its place if it balances the gradient better."""
        y, most = iterate.y, iterate.parameters.cancelling
        if not (size := inf_norm(y)) > most or self.method.is_convex or iterate.problem.delta_c:
            return iterate
        if not size > most * inf_norm(kkt.jacobian.transposed_dot(y)):
            return iterate
        y = least_squares_multipliers(iterate.point, kkt.hessian, iterate.barrier.signed(iterate.z))
        other = iterate.with_multipliers(y, iterate.z)
        uncertain = inf_norm(iterate.dual_residual) + NOISE * size
        return other if inf_norm(other.dual_residual) < uncertain else iterate

    def record(
        self,
        trial: Trial | None = None,
        alpha: float = 0,
        alpha_dual: float = 0,
        delta_w: float = 0,
    ) -> None:
        """A step, or the start."""
        iterate, weight = self.iterate, self.nlp.objective_weight
        barrier = BarrierStep(self.mu, alpha, alpha_dual, delta_w, is_restoration=not weight)
        self.monitor.record(
            iterate.candidate,
            inf_norm(iterate.dual_residual) / (weight or 1.0),
            self.globalization.radius,
            *((trial.step_norm, trial.ratio) if trial else (0.0, np.nan)),
            "" if weight else "restoring",
            barrier,
        )


class _LatestHessian:
    """It is kept for as long as y is the same array, since a radius rule may ask for it first."""

    def __init__(self, hessian: LagrangianHessian) -> None:
        self.hessian = hessian
        self.latest: tuple[Vector, SparseMatrix] | None = None

    def __call__(self, iterate: BarrierIterate) -> SparseMatrix:
        if not (self.latest and self.latest[0] is iterate.y):
            self.latest = iterate.y, self.hessian.matrix(iterate.point, iterate.y)
        return self.latest[1]


def _least_residual_multipliers(step: Step, with_old_y: BarrierIterate) -> Vector:
    """y + α·dy, for the α between α_primal and α_dual that leaves the least dual residual."""
    dy = step.direction.dy
    change = np.concatenate([with_old_y.point.jacobian.transposed_dot(dy), -dy])
    change[with_old_y.nlp.is_fixed] = 0.0
    shortest, longest = sorted((step.alpha, step.direction.alpha_dual))
    best = -with_old_y.dual_residual.dot(change) / (change.dot(change) or 1.0)
    return np.asarray(with_old_y.y + min(max(best, shortest), longest) * dy)

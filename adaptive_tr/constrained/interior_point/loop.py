"""The interior-point method's main loop, and its recoveries."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from adaptive_tr.certificate.conditions import Certificate
from adaptive_tr.certificate.unboundedness import Divergence
from adaptive_tr.constrained.interior_point import initial_point
from adaptive_tr.constrained.interior_point.barrier import Barrier, BarrierProblem
from adaptive_tr.constrained.interior_point.barrier_update import BarrierUpdate
from adaptive_tr.constrained.interior_point.complementarity import RelaxedProblem
from adaptive_tr.constrained.interior_point.initial_point import FIRST_MU
from adaptive_tr.constrained.interior_point.iterate import BarrierIterate
from adaptive_tr.constrained.interior_point.negative_curvature import follow_negative_curvature
from adaptive_tr.constrained.interior_point.progress import Progress, Stalls, Trouble
from adaptive_tr.constrained.interior_point.restoration import restore
from adaptive_tr.constrained.interior_point.step import InteriorPoint, StepReport
from adaptive_tr.constrained.interior_point.termination import Termination
from adaptive_tr.linalg.arrays import Vector, inf_norm
from adaptive_tr.nlp.lagrangian_hessian import LagrangianHessian
from adaptive_tr.nlp.preparation import infeasible_ending
from adaptive_tr.nlp.scaled import ScaledPoint, Scales
from adaptive_tr.nlp.scaling import own_scales, row_units
from adaptive_tr.problem.result import BarrierStep
from adaptive_tr.radius import RadiusRule
from adaptive_tr.reporting.monitor import Candidate, Ending, Monitor

# All our own.
_RELAXATION = 0.1  # of inequalities, times the tolerance; the rest of it is left for the method
_LEAST_MU = 5e-4  # times the tolerance, until the certificate says what it needs
_OUT_OF_SCALE = 1e6  # the factor by which a weight must be off for new scales to be chosen
_RESTORED = 0.1  # the part of the violation that a restoration may leave
_MU_RAISE = 1e3  # enough to lift the iterate off the boundary,
_LEAST_RAISED_MU = 1e-6  # from however small a μ,
_MU_PER_ERROR = 0.01  # and at least this part of the error E₀
_LEAST_MU_AT_BEST = 0.01  # on a return to the best point, which may lie on the boundary


class BarrierMethod:
    """One attempt, from one start, until a verdict."""

    def __init__(
        self,
        start: ScaledPoint,
        hessian: LagrangianHessian,
        certificate: Certificate,
        rule: RadiusRule,
        monitor: Monitor,
        is_monotone: bool,
        products: Vector | None = None,
    ) -> None:
        """If it `is_monotone`, μ falls only when its barrier problem is solved.

        `products` are the signs of the rows that state complementarity, if there are any.
        """
        self.start, self.hessian, self.rule = start, hessian, rule
        self.certificate, self.monitor = certificate, monitor
        self.nlp = nlp = start.nlp
        # With bounds alone, an adaptive μ makes the steps zigzag on sharply curved objectives.
        self.may_adapt = not is_monotone and nlp.m > 0 and products is None
        tolerance = min(certificate.tol, certificate.most_violation)
        sizes = row_units(start)
        relaxation = _RELAXATION * tolerance * np.minimum(sizes * nlp.row_weights, 1.0)
        self.problem = (
            BarrierProblem(nlp, Barrier(nlp, relaxation))
            if products is None
            else RelaxedProblem(nlp, relaxation, products)
        )
        self.first_hessian = hessian.matrix(start, np.zeros(nlp.m))
        objective_unit = min(1.0, nlp.objective_weight)
        self.least_mu = _LEAST_MU * certificate.tol * objective_unit
        self.divergence = Divergence(start.unscaled, nlp.presolve)
        self.stalls = Stalls()
        self.restoration_target = math.inf
        self.may_rescale = False
        self.better_scales: Scales | None = None  # set if it has ended for want of them

    def run(self, is_quadratic: bool, mu: float | None = None) -> Ending:
        """With a `mu`, the start is one that an earlier attempt has reached."""
        if mu is None:
            self.initialise(is_quadratic)
        else:
            self.restart(self.start, mu)
        ending = None
        while not ending:
            ending = self.check_divergence() or self.iterate()
        return ending

    def iterate(self) -> Ending | None:
        """End at a solution, or take a step, or recover."""
        method, progress = self.method, self.progress
        if solution := self.termination.solution(progress.idle_steps):
            if not (solution.may_be_saddle and self.leave_saddle()):
                return solution.ending
            return None

        if self.termination.lacks_digits and self.is_out_of_scale(has_rows=False):
            return self.failure()

        self.monitor.before_step()
        step = None
        if progress.may_be_hard_case and method.is_nearly_feasible and not progress.is_stalled:
            step = follow_negative_curvature(method)
        if not (step or progress.is_stalled):
            step = method.step()
        if step:
            self.record(step)
            return None

        if solution := self.termination.solution(is_stuck=True):
            return solution.ending
        if self.divergence.is_far_out and self.divergence.verdict(self.point.unscaled, True):
            return self.check_divergence(is_stuck=True)
        is_feasible = self.certificate.is_feasible(self.point.unscaled) or (
            method.iterate.problem.t > 0 and method.is_nearly_feasible
        )
        if is_feasible and self.is_out_of_scale():
            return self.failure()
        ending = self.recover(Trouble.STALLED if is_feasible else Trouble.INFEASIBLE)
        if ending and not ending[0].is_proven:
            self.is_out_of_scale()
        return ending

    def is_out_of_scale(self, has_rows: bool = True) -> bool:
        """Whether the objective's or a row's size here is far from what the start suggested."""
        if not self.may_rescale:
            return False
        nlp, iterate = self.nlp, self.method.iterate
        own = own_scales(iterate.point, self.hessian.matrix(iterate.point, iterate.y).diagonal())
        changes = np.append(
            own.objective_weight / nlp.objective_weight, own.row_weights / nlp.row_weights
        )
        if inf_norm(np.log(changes if has_rows else changes[:1])) > math.log(_OUT_OF_SCALE):
            self.better_scales = own
        return self.better_scales is not None

    @property
    def point(self) -> ScaledPoint:
        return self.method.iterate.point

    @property
    def best(self) -> Candidate:
        assert self.monitor.best
        return self.monitor.best

    def initialise(self, is_quadratic: bool) -> None:
        problem, start, monitor = self.problem.for_mu(FIRST_MU), self.start, self.monitor
        convex = None
        if is_quadratic and problem.barrier.index.size:
            convex = initial_point.mehrotras_start(problem, start, self.first_hessian)
        update = BarrierUpdate(
            FIRST_MU, self.least_mu, self.may_adapt or bool(convex), bool(convex)
        )
        self.begin(
            convex or initial_point.at_users_start(problem, start, self.first_hessian), update
        )
        if convex:  # moving to Mehrotra's start costs as much as any step, so it counts as one
            if monitor.steps < 0:
                slope = inf_norm(start.gradient) / self.nlp.objective_weight
                candidate = self.nlp.candidate(start, np.zeros(self.nlp.m))
                monitor.record(candidate, slope, self.rule.initial)
            monitor.before_step()
        if convex or monitor.steps < 0:
            self.record(None)

    def begin(self, iterate: BarrierIterate, update: BarrierUpdate) -> None:
        self.method = InteriorPoint(iterate, self.hessian, update, self.rule)
        self.termination = Termination(
            self.method, self.certificate, self.first_hessian, self.monitor
        )
        self.progress = Progress(iterate)

    def restart(self, point: ScaledPoint, mu: float) -> None:
        """Near this point, with new multipliers, a new filter and a monotone μ at first."""
        update = BarrierUpdate(mu, self.least_mu, self.may_adapt)
        update.is_adaptive = False
        self.hessian = self.hessian.for_problem(self.nlp)  # a quasi-Newton one starts afresh
        problem = self.problem.for_mu(mu)
        self.begin(initial_point.centred(problem, point, self.first_hessian, mu), update)

    def record(self, step: StepReport | None) -> None:
        """A step, or the start."""
        iterate, mu = self.method.iterate, self.method.mu
        length = 0.0
        ratio = math.nan
        barrier = BarrierStep(mu, 0.0, 0.0)
        if step:
            self.progress.observe(iterate, step, self.method.is_nearly_feasible)
            length, ratio = step.trial.step_norm, step.trial.ratio
            barrier = BarrierStep(mu, step.alpha_primal, step.alpha_dual, step.delta_w)
        dual_error = inf_norm(iterate.dual_residual) / self.nlp.objective_weight
        self.monitor.record(
            iterate.candidate, dual_error, self.method.radius, length, ratio, barrier=barrier
        )

    def leave_saddle(self) -> bool:
        step = follow_negative_curvature(self.method)
        if not step:
            return False
        self.monitor.before_step()
        self.monitor.event("This point is a saddle: following negative curvature.")
        self.termination = Termination(
            self.method, self.certificate, self.first_hessian, self.monitor
        )
        self.progress.forget_error()
        self.record(step)
        return True

    def check_divergence(self, is_stuck: bool = False) -> Ending | None:
        """Unbounded, or a recovery if the iterates have run off without being feasible."""
        point, certificate = self.point.unscaled, self.certificate
        iterate, divergence = self.method.iterate, self.divergence
        violation = iterate.candidate.infeasibility
        is_due = violation <= certificate.most_violation and divergence.is_ray_due(point)
        if is_due and certificate.is_feasible(point) and (found := divergence.along_ray(point)):
            outcome, far = found
            return outcome, Candidate(far, inf_norm(certificate.violations(far)))
        unbounded = self.divergence.check(point, is_stuck)
        if not unbounded:
            return None
        if self.has_been_feasible and self.divergence.is_nearly_feasible(point):
            if not self.nlp.presolve.is_linear:  # a curved row may yet stop the iterates
                self.is_out_of_scale()
            return unbounded, Candidate(point, violation)
        return self.recover(Trouble.DIVERGED)

    @property
    def has_been_feasible(self) -> bool:
        return self.best.infeasibility <= self.certificate.most_violation

    def recover(self, trouble: Trouble) -> Ending | None:
        """None if the method can go on."""
        recovery, description = RECOVERIES[trouble]
        self.monitor.event(f"{trouble.value}: {description}.")
        self.stalls.observe(self.point)
        # Until the model is known to be feasible, each restoration lowers the violation tenfold.
        is_sure_to_gain = trouble is Trouble.INFEASIBLE and not self.has_been_feasible
        return recovery(self) if is_sure_to_gain or not self.stalls.is_hopeless else self.failure()

    def failure(self) -> Ending:
        error = self.method.iterate.optimality_error(0.0)
        rejected = self.method.region.last_rejected
        return self.divergence.stall(self.point.unscaled, rejected, error), self.best

    def recentre(self) -> Ending | None:
        """For iterates that are too near the boundary, or multipliers that are stale."""
        error = self.method.iterate.optimality_error(0.0)
        mu = max(_MU_RAISE * self.method.mu, _LEAST_RAISED_MU, _MU_PER_ERROR * error)
        self.restart(self.point, min(mu, FIRST_MU))
        return None

    def restore_feasibility(self) -> Ending | None:
        # Each restoration must beat the last, so that there cannot be a cycle.
        target = _RESTORED * min(self.point.total_violation, self.restoration_target)
        self.restoration_target = target

        def is_enough(point: ScaledPoint) -> bool:
            return point.total_violation <= target or self.certificate.is_feasible(point.unscaled)

        is_first = self.may_adapt and not self.has_been_feasible
        point, is_stationary = restore(self.method, self.monitor, is_enough, is_first)
        if is_enough(point):
            self.monitor.event("The violation has fallen enough: back to the objective.")
            self.restart(point, self.method.mu)
            return None
        if not self.certificate.is_feasible(self.best.point):
            return infeasible_ending(point, point.violations, is_stationary)
        self.monitor.event("Restoration has failed: back to the best point, which is feasible.")
        self.restart_at_best()
        return None

    def return_from_divergence(self) -> Ending | None:
        """Running off says nothing about a model until it is known to be feasible."""
        self.divergence.forget()
        if self.has_been_feasible:
            self.restart_at_best()
            return None
        self.restoration_target = math.inf
        self.restart(self.start, FIRST_MU)
        # The best point may be so far out that rounding hides its violation.
        self.monitor.best = self.method.iterate.candidate
        return self.restore_feasibility()

    def restart_at_best(self) -> None:
        best = self.nlp.at(ScaledPoint(self.nlp, self.best.point).w)
        self.restoration_target = math.inf
        self.restart(
            best if best.is_defined else self.start, max(self.method.mu, _LEAST_MU_AT_BEST)
        )


RECOVERIES: dict[Trouble, tuple[Callable[[BarrierMethod], Ending | None], str]] = {
    Trouble.DIVERGED: (BarrierMethod.return_from_divergence, "going back"),
    Trouble.INFEASIBLE: (BarrierMethod.restore_feasibility, "restoring feasibility"),
    Trouble.STALLED: (BarrierMethod.recentre, "recentring with a larger mu"),
}

"""One attempt of the interior-point method, from one start to a verdict, with its recoveries."""

from __future__ import annotations

import math

import numpy as np

from adaptive_tr.certificate.conditions import Certificate
from adaptive_tr.certificate.unboundedness import Divergence
from adaptive_tr.constrained.interior_point import initial_point
from adaptive_tr.constrained.interior_point.complementarity import RelaxedProblem
from adaptive_tr.constrained.interior_point.loop import BarrierLoop
from adaptive_tr.constrained.interior_point.method import InteriorPoint
from adaptive_tr.constrained.interior_point.restoration import Restoration
from adaptive_tr.constrained.interior_point.termination import Termination
from adaptive_tr.linalg.arrays import Vector, any_of, inf_norm
from adaptive_tr.nlp.lagrangian_hessian import LagrangianHessian
from adaptive_tr.nlp.scaled import ScaledPoint, Scales
from adaptive_tr.nlp.scaling import own_scales, row_units
from adaptive_tr.preparation import infeasible_ending
from adaptive_tr.primal_dual.iterate import BarrierIterate
from adaptive_tr.primal_dual.problem import Barrier, BarrierProblem
from adaptive_tr.problem.candidate import Candidate, Ending
from adaptive_tr.reporting.monitor import Monitor


class Attempt:
    """Runs the loop, and restarts it whenever it is stuck."""

    def __init__(
        self,
        method: InteriorPoint,
        start: ScaledPoint,
        hessian: LagrangianHessian,
        certificate: Certificate,
        monitor: Monitor,
        products: Vector | None = None,
    ) -> None:
        """`products` are the signs of the constraints that state complementarity, if any do."""
        self.method, self.start, self.hessian = method, start, hessian
        self.certificate, self.monitor, self.incumbent = certificate, monitor, monitor.incumbent
        self.nlp, self.parameters = nlp, parameters = start.nlp, method.parameters
        tolerance = parameters.relaxation * min(certificate.tol, certificate.most_violation)
        self.products = products
        self._relax(tolerance * np.minimum(row_units(start) * nlp.row_weights, 1.0))
        self.first_hessian = hessian.matrix(start, np.zeros(nlp.m))
        self.least_mu = parameters.least_mu * certificate.tol * min(1.0, nlp.objective_weight)
        self.divergence = Divergence(start.unscaled, nlp.presolve)
        self.restoration_target = self.least_objective = math.inf
        self.setbacks = 0  # recoveries since which the objective has not fallen
        self.is_hasty = False  # whether it leaves a slow restoration to the next attempt
        self.may_rescale = False
        self.better_scales: Scales | None = None  # set if it has ended for want of them

    def _relax(self, relaxation: Vector) -> None:
        """Sets the problem whose inequalities are widened by so much."""
        nlp, parameters, self.relaxation = self.nlp, self.parameters, relaxation
        self.problem = (
            BarrierProblem(nlp, Barrier(nlp, relaxation, parameters))
            if self.products is None
            else RelaxedProblem(nlp, relaxation, self.products, parameters)
        )

    @property
    def point(self) -> ScaledPoint:
        return self.loop.iterate.point

    @property
    def best(self) -> Candidate:
        assert self.incumbent.best
        return self.incumbent.best

    @property
    def has_been_feasible(self) -> bool:
        return self.best.infeasibility <= self.certificate.most_violation

    def begin(self, convex: InteriorPoint | None = None) -> None:
        """From the user's start; or with the method `convex` from Mehrotra's, if f is convex."""
        start, monitor, mu = self.start, self.monitor, self.parameters.first_mu
        problem, hessian = self.problem.for_mu(mu), self.first_hessian
        has_bounds = problem.barrier.index.size
        iterate = convex and has_bounds and initial_point.mehrotras_start(problem, start, hessian)
        if not (convex and iterate):
            self._start_loop(self.method, initial_point.at_users_start(problem, start, hessian), mu)
            if monitor.steps < 0:
                self.loop.record()
            return
        self._start_loop(convex, iterate, mu)
        # Moving there costs as much as any step, so it counts as one.
        if monitor.steps < 0:
            gradient = inf_norm(start.gradient) / self.nlp.objective_weight
            candidate = self.nlp.candidate(start, np.zeros(self.nlp.m))
            monitor.record(candidate, gradient, convex.radius.initial)
        monitor.before_step()
        self.loop.record()

    def restart(self, point: ScaledPoint, mu: float) -> None:
        """Near this point, centred for this μ, with new multipliers and a new filter."""
        self.hessian = self.hessian.for_problem(self.nlp)  # a quasi-Newton one starts afresh
        iterate = initial_point.centred(self.problem.for_mu(mu), point, self.first_hessian, mu)
        self._start_loop(self.method, iterate, mu, is_restart=True)

    def _start_loop(
        self, method: InteriorPoint, start: BarrierIterate, mu: float, is_restart: bool = False
    ) -> None:
        self.loop = BarrierLoop(
            method, start, self.hessian, self.monitor, mu, self.least_mu, is_restart
        )
        self.termination = Termination(self.loop, self.certificate, self.first_hessian)

    def run(self) -> Ending:
        while not (ending := self.loop.run(self._verdict) or self._when_stuck()):
            pass
        return ending

    def _verdict(self) -> Ending | None:
        if ending := self._unbounded():
            return ending
        while solution := self.termination.solution():
            event = "This point is a saddle: following negative curvature."
            if not (solution.may_be_saddle and self.loop.follow_negative_curvature(event)):
                return solution.ending
            # The error at the saddle was misleadingly small.
            self.termination = Termination(self.loop, self.certificate, self.first_hessian)
            self.loop.progress.least_error = self.loop.iterate.mean_error
        if self.termination.lacks_digits and self._seek_scales(of_constraints=False):
            return self._failure()
        return None

    def _when_stuck(self) -> Ending | None:
        """None if the loop has been restarted."""
        if solution := self.termination.solution(is_stuck=True):
            return solution.ending
        if self.divergence.is_far_out and (ending := self._unbounded(is_stuck=True)):
            return ending
        loop = self.loop
        has_products = self.products is not None
        is_relaxed = has_products and loop.mu > loop.least_mu and loop.is_nearly_feasible
        is_feasible = is_relaxed or self.certificate.is_feasible(self.point.unscaled)
        if not is_feasible and self._narrow():
            return None
        if (is_feasible or loop.is_nearly_feasible) and self._seek_scales(of_constraints=False):
            return self._failure()
        ending = self.recover(is_feasible)
        if ending and not ending[0].is_proven:
            self._seek_scales()
        return ending

    def _narrow(self) -> bool:
        """The widening was measured at the start. Where a constraint's terms have since shrunk,
        it may be more than the certificate allows, and then no solution of the problem passes."""
        which = self.certificate.rows.searchsorted(self.nlp.rows)
        errors = self.certificate.primal_errors(self.point.unscaled, which)
        is_widened = self.nlp.box.is_free[self.nlp.n :] & (errors > 1)
        is_cause = is_widened & (abs(self.point.violations) < 2 * self.relaxation)
        if not any_of(is_cause):
            return False
        self.monitor.event("The inequalities were widened too much: narrowing them.")
        self._relax(self.relaxation / np.where(is_cause, errors / self.parameters.relaxation, 1.0))
        self.restart(self.point, self.parameters.restart_mu)
        return True

    def recover(self, is_feasible: bool) -> Ending | None:
        """Until the model is known to be feasible, each restoration lowers the violation tenfold.
        From then on the objective must fall, so there is no cycle."""
        objective, parameters = self.best.point.objective, self.parameters
        has_gained = objective + parameters.least_gain * abs(objective) < self.least_objective
        if is_feasible or self.has_been_feasible:
            self.setbacks += not has_gained
            self.least_objective = min(objective, self.least_objective)
        if self.setbacks >= parameters.setbacks:
            return self._failure()
        return self._recentre() if is_feasible else self._restore()

    def _recentre(self) -> Ending | None:
        """For iterates that are too near the boundary, or multipliers that are stale."""
        self.monitor.event("The steps make no progress: recentring with a larger mu.")
        error, parameters = self.loop.iterate.optimality_error(0.0), self.parameters
        self.restart(self.point, min(max(error, parameters.restart_mu), parameters.first_mu))
        return None

    def _restore(self) -> Ending | None:
        self.monitor.event("No step lowers the violation enough: restoring feasibility.")
        violation = min(self.point.total_violation, self.restoration_target)
        self.restoration_target = target = self.parameters.restored * violation

        def is_enough(point: ScaledPoint) -> bool:
            return point.total_violation <= target or self.certificate.is_feasible(point.unscaled)

        is_hasty = self.is_hasty and not self.has_been_feasible
        point, is_stationary = Restoration(self.loop, is_enough, is_hasty).run()
        if is_enough(point):
            self.monitor.event("The violation has fallen enough: back to the objective.")
            self.restart(point, self.loop.mu)
            return None
        if not self.certificate.is_feasible(self.best.point):
            return infeasible_ending(point, point.violations, is_stationary)
        self.monitor.event("Restoration has failed: back to the best point, which is feasible.")
        best = self.nlp.at(ScaledPoint(self.nlp, self.best.point).w)
        self.restoration_target = math.inf
        mu = max(self.loop.mu, self.parameters.restart_mu)
        self.restart(best if best.is_defined else self.start, mu)
        return None

    def _unbounded(self, is_stuck: bool = False) -> Ending | None:
        """A failure, if the iterates have run off without being feasible."""
        point, certificate, divergence = self.point.unscaled, self.certificate, self.divergence
        candidate = self.loop.iterate.candidate
        is_due = candidate.infeasibility <= certificate.most_violation
        is_due = is_due and divergence.is_ray_due(point) and certificate.is_feasible(point)
        if is_due and (found := divergence.along_ray(point)):
            outcome, far = found
            return outcome, Candidate(far, inf_norm(certificate.violations(far)))
        if not (unbounded := divergence.check(point, is_stuck)):
            return None
        if not (self.has_been_feasible and divergence.is_nearly_feasible(point)):
            return self._failure()
        if not self.nlp.presolve.is_linear:  # a curved constraint may yet stop the iterates
            self._seek_scales()
        return unbounded, Candidate(point, candidate.infeasibility)

    def _seek_scales(self, of_constraints: bool = True) -> bool:
        """Find better ones, if the sizes here are far from those that the start suggested."""
        if not self.may_rescale:
            return False
        nlp, iterate = self.nlp, self.loop.iterate
        own = own_scales(iterate.point, self.hessian.matrix(iterate.point, iterate.y).diagonal())
        changes = own.row_weights / nlp.row_weights if of_constraints else np.ones(0)
        changes = np.append(changes, own.objective_weight / nlp.objective_weight)
        if inf_norm(np.log(changes)) > math.log(self.parameters.out_of_scale):
            self.better_scales = own
        return self.better_scales is not None

    def _failure(self) -> Ending:
        error = self.loop.iterate.optimality_error(0.0)
        rejected = self.loop.globalization.last_rejected
        return self.divergence.stall(self.point.unscaled, rejected, error), self.best

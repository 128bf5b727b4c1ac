"""Hands each subproblem to the chosen method, and tells when it has done enough."""

from __future__ import annotations

import math
from enum import Enum, auto
from typing import cast

from adaptive_tr.augmented.merit import Merit, MeritPoint
from adaptive_tr.augmented.structured import with_penalty
from adaptive_tr.certificate.conditions import Certificate
from adaptive_tr.certificate.unboundedness import Divergence
from adaptive_tr.linalg.arrays import inf_norm, norm
from adaptive_tr.methods import Method
from adaptive_tr.model import Trial
from adaptive_tr.nlp.scaled import ScaledPoint
from adaptive_tr.problem.box import Box
from adaptive_tr.problem.candidate import Candidate, Ending
from adaptive_tr.problem.evaluation import Point
from adaptive_tr.problem.result import Outcome, Status
from adaptive_tr.reporting.monitor import Monitor
from adaptive_tr.unconstrained.loop import TrustRegion
from adaptive_tr.unconstrained.steps import Steps
from adaptive_tr.unconstrained.stopping import IdleSteps

# All our own.
_MOST_STEPS = 1000  # in one subproblem, before the multipliers get their turn
_PATIENCE = 100  # steps that improve neither the merit nor its slope
_WORTH_ASKING = 100.0  # times the tolerance: errors from which the certificate is asked
_STATIONARY = 1e-6  # the violation's slope, relative to its size
_DONE = Outcome(Status.OPTIMAL, "")  # ends the shared loop; `End` says why


class End(Enum):
    """Why a subproblem has ended."""

    SOLVED = auto()
    NO_PROGRESS = auto()
    STEP_LIMIT = auto()
    VIOLATION_GREW = auto()
    DIVERGED = auto()


class Inner:
    """The stopping test of the shared loop, on one subproblem after another."""

    def __init__(
        self, start: ScaledPoint, method: Method, certificate: Certificate, monitor: Monitor
    ) -> None:
        self.nlp = nlp = start.nlp
        self.method = with_penalty(method)
        self.certificate, self.monitor = certificate, monitor
        self.box = Box(nlp.box.lower[: nlp.n], nlp.box.upper[: nlp.n])
        self.divergence = Divergence(start.unscaled, nlp.presolve)
        self.loop: TrustRegion | None = None
        self.ending: Ending | None = None  # of the whole solve

    def reset_hessian(self) -> None:
        self.loop = None

    def solve(
        self, merit: Merit, start: ScaledPoint, tolerance: float, phase: str
    ) -> tuple[End, MeritPoint]:
        point = MeritPoint(merit, start.w[: self.nlp.n], start)
        self.tolerance, self.phase = tolerance, phase
        self.steps = 0
        self.idle = IdleSteps()
        self.most_violation = (point.violation + merit.ceiling) / 2
        if self.loop:
            self.loop.resume(point)
        else:
            self.loop = TrustRegion(self.method, point, self.box, self)
        loop = self.loop
        if self.monitor.steps < 0:
            self.report(point, loop.radius)
        loop.run(self.report, self.monitor.before_step)
        return self.end, cast(MeritPoint, loop.point)

    def report(self, point: Point, radius: float, trial: Trial | None = None) -> None:
        point = cast(MeritPoint, point)
        slope = self.slope(point) / (self.nlp.objective_weight * point.merit.weight or 1.0)
        step = (trial.step_norm, trial.ratio) if trial else (0.0, math.nan)
        self.steps += 1
        self.monitor.record(self.candidate(point), slope, radius, *step, self.phase)

    def candidate(self, point: MeritPoint) -> Candidate:
        weight = point.merit.weight if self.nlp.has_objective else 0.0
        return self.nlp.candidate(point.scaled, point.multipliers / (weight or math.inf))

    def check(self, steps: Steps, trial: Trial | None) -> Outcome | None:
        point = cast(MeritPoint, steps.point)
        slope = self.slope(point)
        self.idle.observe(point.objective, slope)
        has_no_step = trial is not None and not trial.accepted
        is_stuck = has_no_step or self.idle.count >= _PATIENCE or not slope
        if point.merit.weight:
            end = self._end(point, slope, is_stuck)
        else:
            end = self._end_of_restoration(point, slope, is_stuck)
        if not end:
            return None
        self.end = end
        return _DONE

    def slope(self, point: MeritPoint) -> float:
        return inf_norm(self.box.free_gradient(point))

    def is_stationary(self, point: MeritPoint) -> bool:
        return self.slope(point) <= math.sqrt(_STATIONARY) * norm(point.multipliers)

    def _end(self, point: MeritPoint, slope: float, is_stuck: bool) -> End | None:
        near = _WORTH_ASKING * self.certificate.tol
        is_near = inf_norm(point.residual) <= near and (slope <= near or not self.nlp.has_objective)
        is_solved = slope <= self.tolerance and self.steps > 0
        if (is_near or is_solved or is_stuck) and self._is_certified(point, is_stuck):
            return End.SOLVED
        if unbounded := self.divergence.check(point.scaled.unscaled, is_stuck):
            return self._diverged(point.scaled.unscaled, unbounded)
        if point.violation > self.most_violation:
            return End.VIOLATION_GREW
        if is_stuck:
            return End.NO_PROGRESS
        if is_solved:
            return End.SOLVED
        return End.STEP_LIMIT if self.steps >= _MOST_STEPS else None

    def _end_of_restoration(self, point: MeritPoint, slope: float, is_stuck: bool) -> End | None:
        is_least = slope <= _STATIONARY * norm(point.multipliers)
        if is_least or self.certificate.is_feasible(point.scaled.unscaled):
            return End.SOLVED
        return End.NO_PROGRESS if is_stuck else None

    def _is_certified(self, point: MeritPoint, is_stuck: bool) -> bool:
        candidate = self.candidate(point)
        grant = self.certificate.grant
        if not self.certificate.is_feasible(candidate.point):
            return False
        outcome = grant(candidate.point, candidate.multipliers)
        if not outcome and is_stuck:
            outcome = grant(candidate.point, candidate.multipliers, is_stuck=True)
        self.ending = (outcome, candidate) if outcome else None
        return bool(outcome)

    def _diverged(self, far: Point, unbounded: Outcome) -> End:
        self.divergence.forget()
        if not self.divergence.is_nearly_feasible(far):
            return End.VIOLATION_GREW
        if (
            cast(Candidate, self.monitor.incumbent.best).infeasibility
            <= self.certificate.most_violation
        ):
            self.ending = unbounded, Candidate(far, inf_norm(self.certificate.violations(far)))
        return End.DIVERGED

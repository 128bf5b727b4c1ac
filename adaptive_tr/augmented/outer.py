"""The outer loop of Birgin and Martínez's Algencan (2014), with their constants where named."""

from __future__ import annotations

import math
from typing import cast

import numpy as np

from adaptive_tr.augmented.inner import End, Inner
from adaptive_tr.augmented.merit import Merit, MeritPoint
from adaptive_tr.certificate.conditions import Certificate
from adaptive_tr.linalg.arrays import Vector, clip, finite, generic_vector, inf_norm
from adaptive_tr.methods import Method
from adaptive_tr.nlp.scaled import ScaledPoint
from adaptive_tr.preparation import Preparation, infeasible_ending
from adaptive_tr.presolve.bounds import Presolve
from adaptive_tr.presolve.reduction import Reduction
from adaptive_tr.problem.candidate import Candidate, Ending
from adaptive_tr.problem.evaluation import Point
from adaptive_tr.problem.result import Status, Stop
from adaptive_tr.reporting.monitor import Monitor

# Theirs, for a model with slopes near 1: ρ grows tenfold unless the violation has halved.
_FIRST_RHO, _RHO_GROWTH, _PROGRESS = 10.0, 10.0, 0.5
# The rest are our own.
_MOST_MULTIPLIER, _MOST_RHO = 1e12, 1e13  # beyond these, rounding drowns the objective
_FIRST_TOLERANCE, _TIGHTENING = 0.1, 0.1  # of the slope at which a subproblem counts as solved
_TIGHTEST = 1e-3  # times tol
_STEEPEST = 1e4  # a row's slope beyond this is an accident of the start
_MOST_IDLE = 4  # subproblems in a row that end without progress
_MOST_LAGGING = 4  # subproblems in a row that leave the violation, before restoration
_FIRST_ALLOWED_GROWTH, _LEAST_ALLOWED_GROWTH = 100.0, 0.1  # of the violation, in one subproblem
_MOST_SETBACKS = 3
_PERTURBATION = 0.01  # off a point where the violation is stationary, which may be its maximum


def solve_augmented(presolve: Presolve, method: Method, given: Point, monitor: Monitor) -> Ending:
    preparation = Preparation(presolve, method, given, monitor)
    plain = Reduction(presolve, given.x)
    if ending := preparation.constant_rows():
        return ending
    warm = presolve.warm_multipliers() if monitor.options.warm_start else None
    reduction = (
        None if warm or not monitor.options.presolve else Reduction.thorough(presolve, given)
    )
    try:
        start = preparation.defined(reduction or plain, given.x)
    except Stop as stop:
        # A variable that the presolve has put on its bound may be undefined there.
        if stop.outcome.status is not Status.UNDEFINED or not reduction:
            raise
        start = preparation.defined(plain, given.x)
    start = preparation.scaled(start, is_quadratic=False)
    return _Outer(start, method, preparation.certificate, monitor).run(warm[0] if warm else None)


class _Outer:
    """The multipliers and the penalty ρ, from one subproblem to the next."""

    def __init__(
        self, start: ScaledPoint, method: Method, certificate: Certificate, monitor: Monitor
    ) -> None:
        self.start, self.nlp = start, start.nlp
        self.certificate, self.monitor = certificate, monitor
        self.inner = Inner(start, method, certificate, monitor)
        self.setbacks = 0
        # A first-order method needs every slope near 1, where Newton's only needs them sane.
        self.weight = 1 / max(1.0, inf_norm(finite(start.gradient)))
        self.row_penalties = 1 / np.fmax(1.0, np.fmin(start.jacobian.row_sizes(), _STEEPEST)) ** 2
        self.begin(start)

    def begin(self, point: ScaledPoint) -> None:
        self.point = point
        self.multipliers = np.zeros(self.nlp.m)
        self.rho = _FIRST_RHO
        self.allowed_growth = _FIRST_ALLOWED_GROWTH
        self.tolerance = _FIRST_TOLERANCE
        self.violation = self.least_error = math.inf
        self.idle = self.lagging = 0  # subproblems in a row

    def run(self, warm: Vector | None) -> Ending:
        nlp = self.nlp
        if warm is not None:
            self.multipliers = nlp.scaled_multipliers(self.weight * warm)
        while True:
            violation = self.point.total_violation
            ceiling = violation + self.allowed_growth * max(1.0, violation)
            merit = Merit(
                nlp, self.weight, self.multipliers, self.rho * self.row_penalties, ceiling
            )
            end, point = self.inner.solve(merit, self.point, self.tolerance, f"rho {self.rho:.0e}")
            if self.inner.ending:
                return self.inner.ending
            if end is End.VIOLATION_GREW:  # the penalty is too weak to hold the objective
                self.rho *= _RHO_GROWTH
                self.allowed_growth = max(self.allowed_growth / _RHO_GROWTH, _LEAST_ALLOWED_GROWTH)
                self.inner.reset_hessian()
            elif end is not End.DIVERGED:
                self.update(point, end)
            has_failed = end is End.DIVERGED or self.rho > _MOST_RHO or self.idle >= _MOST_IDLE
            needs_recovery = has_failed or self.lagging >= _MOST_LAGGING
            if needs_recovery and (ending := self.recover(has_failed)):
                return ending

    def update(self, point: MeritPoint, end: End) -> None:
        """New multipliers; and a larger penalty unless the violation has fallen enough."""
        violation = inf_norm(np.sqrt(self.row_penalties) * point.residual)
        error = max(violation, self.inner.slope(point))
        is_idle = end is End.NO_PROGRESS and error > _PROGRESS * self.least_error
        self.idle = self.idle + 1 if is_idle else 0
        self.least_error = min(error, self.least_error)
        self.point = point.scaled
        self.multipliers = clip(point.multipliers, -_MOST_MULTIPLIER, _MOST_MULTIPLIER)
        tol = self.certificate.tol
        is_feasible = self.certificate.is_feasible(self.point.unscaled) and violation <= tol
        is_lagging = violation > _PROGRESS * self.violation and not is_feasible
        self.lagging = self.lagging + 1 if is_lagging or end is End.STEP_LIMIT else 0
        if end is End.STEP_LIMIT:
            return
        if is_lagging:
            self.rho *= _RHO_GROWTH
        if end is End.NO_PROGRESS:
            self.inner.reset_hessian()
        self.violation = violation
        self.tolerance = max(_TIGHTENING * self.tolerance, _TIGHTEST * tol)

    def recover(self, has_failed: bool) -> Ending | None:
        """Running off or stalling says little until the model is known to be feasible."""
        self.lagging = 0
        infeasible = None
        if not self.certificate.is_feasible(self.best.point):
            self.monitor.event("The violation does not fall: restoring feasibility.")
            infeasible = self.restore(self.point)
        if not (has_failed or infeasible):
            return None
        self.setbacks += 1
        if infeasible and self.setbacks > 1:
            return infeasible
        if self.setbacks > _MOST_SETBACKS:
            divergence = self.inner.divergence
            return divergence.stall(self.point.unscaled, None, self.least_error), self.best
        self.monitor.event("Starting again with a larger penalty.")
        # Where no feasible point is near, it may be the objective that has led there.
        restart = (
            self.start if infeasible else self.nlp.at(ScaledPoint(self.nlp, self.best.point).w)
        )
        self.inner.reset_hessian()
        self.begin(restart if restart.is_defined else self.start)
        self.rho *= _RHO_GROWTH ** (2 * self.setbacks)
        return None

    @property
    def best(self) -> Candidate:
        return cast(Candidate, self.monitor.incumbent.best)

    def restore(self, start: ScaledPoint) -> Ending | None:
        """Minimise the violation alone; None if that reaches a feasible point."""
        nlp, inner = self.nlp, self.inner
        merit = Merit(nlp, 0.0, np.zeros(nlp.m), self.row_penalties)
        found = []
        for seed in range(2):
            inner.reset_hessian()
            _, point = inner.solve(merit, start, 0.0, "restoring")
            found.append(point)
            inner.reset_hessian()
            if self.certificate.is_feasible(point.scaled.unscaled):
                self.monitor.incumbent.best = inner.candidate(point)
                return None
            shift = _PERTURBATION * np.maximum(1.0, abs(point.x)) * generic_vector(nlp.n, seed)
            start = nlp.at(point.x + shift)
            if not start.is_defined:
                break
        least = min(found, key=lambda each: each.objective)
        return infeasible_ending(least.scaled, least.multipliers, inner.is_stationary(least))

"""The phases of a constrained solve. Each may end it; the next starts afresh."""

from __future__ import annotations

import numpy as np

from adaptive_tr.certificate.better_point import is_clearly_better
from adaptive_tr.certificate.residuals import PART
from adaptive_tr.constrained.attempts import RETRIES, Retry, is_degenerate
from adaptive_tr.constrained.interior_point.attempt import Attempt
from adaptive_tr.constrained.interior_point.complementarity import as_ranges, product_signs
from adaptive_tr.constrained.interior_point.method import InteriorPoint
from adaptive_tr.constrained.square.blocks import is_square, solve_square
from adaptive_tr.constrained.warm_start import as_it_stands, solve_from_warm_start
from adaptive_tr.linalg.arrays import Vector, any_of, are_equal, count, inf_norm
from adaptive_tr.linalg.caching import cached_property
from adaptive_tr.methods import Method
from adaptive_tr.nlp.lagrangian_hessian import LagrangianHessian, choose_hessian
from adaptive_tr.nlp.scaled import ScaledNlp, ScaledPoint, Scales
from adaptive_tr.nlp.scaling import complete_scales, own_scales, users_scales
from adaptive_tr.preparation import Preparation
from adaptive_tr.presolve.bounds import Presolve
from adaptive_tr.presolve.reduction import Reduction
from adaptive_tr.problem.box import Box
from adaptive_tr.problem.candidate import Candidate, Ending
from adaptive_tr.problem.evaluation import Point
from adaptive_tr.problem.result import Outcome, Status, Stop, distinct_optima, is_lower
from adaptive_tr.reporting.monitor import Monitor

_NEAR_MU = 1e-7  # for an attempt that must keep near its start
_START_IS_BEST = Outcome(
    Status.STALLED,
    "No progress is possible: the start is feasible, and better than where the method ends.",
    guess="Rescale the model, or try another start.",
)


def solve_constrained(
    presolve: Presolve, method: Method, given: Point, monitor: Monitor, is_resumed: bool = False
) -> Ending:
    """A solve `is_resumed` from a point that has refuted its first answer."""
    phases = _Phases(presolve, method, given, monitor)
    unreduced = Reduction(presolve, given.x)
    if ending := phases.constant_rows() or phases.warm_start(unreduced):
        return ending
    if not is_resumed and any_of(given.x) and (ending := phases.start_as_answer(unreduced)):
        return ending
    ending = _from_afar(phases, unreduced, is_resumed)
    return phases.no_worse_than_start(ending, unreduced)


def _from_afar(phases: _Phases, unreduced: Reduction, is_resumed: bool) -> Ending:
    presolve, given, monitor = phases.presolve, phases.given, phases.monitor
    reduction = (monitor.options.presolve and Reduction.thorough(presolve, given)) or unreduced
    if not is_resumed and (ending := phases.square_system(reduction)):
        return ending

    try:
        first = phases.first_attempt(reduction)
    except Stop as stop:
        # A variable that the presolve has put on its bound may be undefined there.
        if stop.outcome.status is not Status.UNDEFINED or not reduction.undo:
            raise
        return phases.first_attempt(unreduced)
    # A controller's next sample will not wait.
    is_urgent = presolve.problem.is_one_of_many and presolve.looks_warm(given)
    best = first
    for retry in () if is_urgent else RETRIES[: phases.interior_point.parameters.attempts]:
        if not _is_final(best):
            ending = phases.further_attempt(reduction if retry.is_elsewhere else unreduced, retry)
        elif not is_resumed and phases.is_suspect(best):
            ending = phases.second_look(reduction, retry) if retry.is_elsewhere else None
        else:
            break
        if ending and ending[0].status is Status.OPTIMAL:
            _tell(first, ending, monitor)
        if ending and _is_better(ending, best, monitor):
            best = ending
    return best


def _tell(first: Ending, other: Ending, monitor: Monitor) -> None:
    """That another attempt has found an optimum, unless that is the first one's."""
    (outcome, answer), objective = first, other[1].point.objective
    if outcome.status is not Status.OPTIMAL:
        monitor.note(f"A first attempt had ended with {outcome.return_status}.")
        return
    monitor.optima += [answer.point.objective, objective]
    if len(distinct_optima(monitor.optima, monitor.options.tol)) > 1:
        monitor.note(
            "The first answer was degenerate, and a second look found another optimum. This is "
            "the better one; the option starts looks for more."
        )


def _is_final(ending: Ending) -> bool:
    outcome, _ = ending
    return outcome.status in (Status.OPTIMAL, Status.UNBOUNDED) or outcome.is_proven


def _is_better(ending: Ending, best: Ending, monitor: Monitor) -> bool:
    if _is_final(best):
        objectives = ending[1].point.objective, best[1].point.objective
        is_success = ending[0].status is Status.OPTIMAL
        return is_success and is_lower(*objectives, monitor.options.tol)
    return _is_final(ending) or _rank(ending, monitor) < _rank(best, monitor)


def _rank(failure: Ending, monitor: Monitor) -> tuple[bool, bool, tuple[float, float]]:
    """A feasible point refutes "infeasible"; else that says more than "stalled"."""
    outcome, candidate = failure
    is_violated = candidate.infeasibility > monitor.options.constr_viol_tol
    return is_violated, outcome.status is Status.STALLED, monitor.incumbent.rank(candidate)


class _Phases(Preparation):
    """Sets up each phase from the user's start, and runs it."""

    first_start: Point
    may_look_again = True
    is_hasty = False  # whether the attempt at hand will be followed by one from the same start
    has_natural_scales = False  # whether the last attempt had them

    @cached_property
    def interior_point(self) -> InteriorPoint:
        options = self.monitor.options
        parts = options.barrier, options.globalization, self.method.radius, options.parameters
        return InteriorPoint(*parts)

    def warm_start(self, reduction: Reduction) -> Ending | None:
        presolve, given, monitor = self.presolve, self.given, self.monitor
        if monitor.steps >= 0 or not (monitor.options.warm_start and presolve.looks_warm(given)):
            return None
        if is_square(reduction) or not (unmoved := self._unmoved(reduction)):
            return None
        return solve_from_warm_start(*unmoved, self.certificate, monitor)

    def _unmoved(self, reduction: Reduction) -> tuple[ScaledPoint, LagrangianHessian] | None:
        """The user's start, scaled where it stands, with its Hessian; None if it is undefined."""
        start = ScaledPoint(ScaledNlp(reduction), self.given)
        if not start.is_defined:
            return None
        start = self.scaled(start, is_quadratic=False, is_warm=True)
        return start, choose_hessian(self.method.hessian, start, self.monitor.note)

    def square_system(self, reduction: Reduction) -> Ending | None:
        # Its steps have no radius, so a rule that binds from the start needs the barrier method.
        if not (is_square(reduction) and self.method.radius.trusts_newton):
            return None
        try:
            start = self.defined(reduction, self.given.x).unscaled
        except Stop as stop:
            if stop.outcome.status is not Status.UNDEFINED:
                raise
            start = self.at(reduction, self.given.x)  # early blocks may mend the later ones
        nlp = ScaledNlp(reduction, users_scales(reduction))
        return solve_square(ScaledPoint(nlp, start), self.certificate, self.monitor)

    def first_attempt(self, reduction: Reduction) -> Ending:
        presolve, method, evaluator = self.presolve, self.interior_point, self.presolve.evaluator
        convex = method.for_convex() if self.is_exact and presolve.is_linear else None
        if convex and not evaluator.call(evaluator.functions.has_constant_hessian):
            convex = None
        start = self._as_user_scaled(reduction) or self._barrier_start(
            reduction, self._first_guess(reduction.box), is_quadratic=bool(convex)
        )
        self.first_start = start.unscaled
        self.monitor.event("The barrier method.")
        self.is_hasty = method.parameters.attempts > 0
        ending = self._relaxed_attempt(method, start, convex)
        self.is_hasty = False
        return ending

    def _relaxed_attempt(
        self, method: InteriorPoint, start: ScaledPoint, convex: InteriorPoint | None = None
    ) -> Ending:
        if not self.presolve.is_linear and any_of((signs := product_signs(start)) != 0):
            self.monitor.event(f"Relaxing {count(signs != 0)} complementarity constraints by mu.")
            self.may_look_again = False  # their solutions are all degenerate
            return self._attempt(method.cautious(), as_ranges(start, signs), products=signs)
        # Without constraints, an adaptive μ would zigzag on a sharply curved objective.
        return self._attempt(method if start.nlp.m else method.cautious(), start, convex)

    def further_attempt(self, reduction: Reduction, retry: Retry) -> Ending | None:
        """None if it would only repeat an earlier one. With linear constraints alone, where a
        failure is one of numerics, only other scales help."""
        is_linear, had_natural_scales = self.presolve.is_linear, self.has_natural_scales
        x = retry.start(self.given.x, reduction.box)
        is_unmoved = retry.is_elsewhere and are_equal(x, reduction.box.project(self.given.x))
        if is_unmoved or (is_linear and not retry.has_natural_scales):
            return None
        method = self.interior_point.cautious() if retry.is_cautious else self.interior_point
        try:
            start = self._barrier_start(reduction, x, prefers_natural=retry.has_natural_scales)
        except Stop as stop:
            if stop.outcome.status is not Status.UNDEFINED:
                raise
            return None
        has_new_scales = self.has_natural_scales and not had_natural_scales
        if retry.has_natural_scales and not (has_new_scales or is_linear):
            return None
        self.monitor.event(f"Another attempt {retry.description}.")
        return (self._relaxed_attempt if retry.is_elsewhere else self._attempt)(method, start)

    def is_suspect(self, ending: Ending) -> bool:
        (outcome, answer), tol = ending, self.certificate.tol
        is_optimal = outcome.status is Status.OPTIMAL and self.may_look_again
        return is_optimal and is_degenerate(self.presolve, answer, self.first_start, tol)

    def second_look(self, reduction: Reduction, retry: Retry) -> Ending | None:
        """An attempt after a success, which stands if this one meets a limit."""
        monitor, evaluator = self.monitor, self.presolve.evaluator
        limit = monitor.step_limit
        monitor.step_limit = min(limit, monitor.steps + self.interior_point.parameters.look)
        try:
            return self.further_attempt(reduction, retry)
        except Stop as stop:
            if stop.outcome.status not in (Status.ITERATION_LIMIT, Status.TIME_LIMIT):
                raise
            evaluator.limits.lift_if_over()
            self.may_look_again = False
            return None
        finally:
            monitor.step_limit = limit

    def start_as_answer(self, reduction: Reduction, is_stuck: bool = False) -> Ending | None:
        """The barrier would lead away from a start that is a solution, and perhaps to another."""
        given, monitor = self.given, self.monitor
        if not (given.has_values and self.certificate.is_feasible(given)):
            return None
        if not (unmoved := self._unmoved(reduction)):
            return None
        if ending := as_it_stands(*unmoved, self.certificate, is_stuck):
            monitor.event("The start is a solution.")
            if monitor.steps < 0:
                monitor.record(ending[1], 0.0, self.method.radius.initial)
        return ending

    def no_worse_than_start(self, ending: Ending, reduction: Reduction) -> Ending:
        """The barrier leads away from the start, which may be feasible and better than its end."""
        given, monitor = self.given, self.monitor
        is_lost = self._has_lost_start(ending, self.certificate.tol)
        if _is_final(ending) and not is_lost:
            return ending
        if found := self.start_as_answer(reduction, is_stuck=True):
            return found
        start = ScaledPoint(ScaledNlp(reduction), given)
        if is_lost and start.is_defined:
            monitor.event("The start was better: another attempt, which keeps near it.")
            hessian = choose_hessian(self.method.hessian, start, monitor.note)
            scales = own_scales(start, hessian.matrix(start, np.zeros(start.nlp.m)).diagonal())
            start = ScaledPoint(ScaledNlp(reduction, scales), given)
            ending = self._attempt(self.interior_point.cautious(), start, mu=_NEAR_MU)
            is_lost = self._has_lost_start(ending, self.certificate.tol / PART)
        if is_lost:
            return _START_IS_BEST, Candidate(given, inf_norm(self.presolve.violations(given)))
        return ending

    def _has_lost_start(self, ending: Ending, tol: float) -> bool:
        """Whether a feasible start contradicts this ending."""
        (outcome, answer), given = ending, self.given
        if outcome.is_proven or not given.has_values:
            return False
        if outcome.status is not Status.OPTIMAL:
            return outcome.status is Status.INFEASIBLE and self.certificate.is_feasible(given)
        return (
            given.objective < answer.point.objective
            and self.certificate.is_feasible(given)
            and is_clearly_better(self.presolve, given, answer, tol)
        )

    def _barrier_start(
        self,
        reduction: Reduction,
        x: Vector,
        is_quadratic: bool = False,
        prefers_natural: bool = False,
    ) -> ScaledPoint:
        """Inside its bounds, and scaled."""
        users = users_scales(reduction)
        unscaled = self._inside(reduction, x, users.units if users else 1.0)
        start = self.scaled(unscaled, is_quadratic)
        natural = self.natural_scales(unscaled, start.nlp, prefers_natural)
        self.has_natural_scales = natural is not None
        return self._start_in(reduction, x, natural) if natural else start

    def _as_user_scaled(self, reduction: Reduction) -> ScaledPoint | None:
        scales = complete_scales(reduction)
        return self._start_in(reduction, self.given.x, scales) if scales else None

    def _start_in(self, reduction: Reduction, x: Vector, scales: Scales) -> ScaledPoint:
        point = self._inside(reduction, x, scales.units).unscaled
        return ScaledPoint(ScaledNlp(reduction, scales), point)

    def _inside(self, reduction: Reduction, x: Vector, units: Vector | float) -> ScaledPoint:
        push = self.interior_point.parameters.bound_push
        return self.defined(reduction, reduction.box.interior(x, push, units))

    def _first_guess(self, box: Box) -> Vector:
        """A variable on its only bound has no guess. If the start is far from feasible, it is
        probably far from that bound too, whose size is its only scale."""
        x, parameters = box.project(self.given.x), self.interior_point.parameters
        violation = inf_norm(self.presolve.violations(self.given))
        if self.presolve.is_linear or not violation > 1:
            return self.given.x
        depth = min(parameters.bound_push * violation, parameters.most_push)
        inward = np.isinf(box.upper - box.lower) * (1.0 * (x == box.lower) - (x == box.upper))
        return np.asarray(x + inward * depth * np.where(x == 0, 1.0, abs(x)))

    def _attempt(
        self,
        method: InteriorPoint,
        start: ScaledPoint,
        convex: InteriorPoint | None = None,
        products: Vector | None = None,
        mu: float = 0.0,
    ) -> Ending:
        """With a `mu`, it keeps near the start. Scales that do not suit the end are chosen anew."""
        monitor, unbounded = self.monitor, None
        has_own_scales = monitor.options.scaling in ("user_only", "none")
        for left in reversed(range(method.parameters.rescalings + 1)):
            hessian = choose_hessian(self.method.hessian, start, monitor.note)
            attempt = Attempt(method, start, hessian, self.certificate, monitor, products)
            attempt.is_hasty = self.is_hasty
            attempt.may_rescale = left > 0 and not has_own_scales
            if mu:
                attempt.restart(start, mu)
            else:
                attempt.begin(convex)
            ending = attempt.run()
            if unbounded and ending[0].status is not Status.OPTIMAL:
                return unbounded
            if not attempt.better_scales:
                break
            if ending[0].status is Status.UNBOUNDED:
                unbounded = ending
            monitor.event("The scales do not suit this point: going on with new ones.")
            nlp = ScaledNlp(start.nlp.reduction, attempt.better_scales)
            start, mu = ScaledPoint(nlp, attempt.point.unscaled), method.parameters.restart_mu
        return ending

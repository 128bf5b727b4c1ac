"""Turns a verdict and a point into the `Result`: the message, and the multipliers as posed."""

from __future__ import annotations

import time
from dataclasses import replace

import numpy as np

from adaptive_tr.certificate import activity
from adaptive_tr.certificate.conditions import Certificate
from adaptive_tr.certificate.review import Review
from adaptive_tr.linalg.arrays import any_of, clip, inf_norm, norm
from adaptive_tr.presolve.bounds import Presolve
from adaptive_tr.problem.candidate import Candidate
from adaptive_tr.problem.errors import kkt_errors, violations
from adaptive_tr.problem.evaluation import Point
from adaptive_tr.problem.result import Outcome, Result, Status, distinct_optima
from adaptive_tr.reporting import findings
from adaptive_tr.reporting.monitor import Monitor

_FAILURES = (Status.INFEASIBLE, Status.STALLED, Status.ITERATION_LIMIT, Status.TIME_LIMIT)
_FEW_STEPS = 20  # a limit that is met this soon says nothing against the model
_UNMOVED = 1e-12  # a relative change that is only rounding


def conclude(
    outcome: Outcome, answer: Candidate, review: Review, monitor: Monitor, started: float
) -> Result:
    """Also writes the end of the log. `started` is a reading of `time.perf_counter`."""
    presolve, options, point = review.presolve, review.options, answer.point
    counts = presolve.evaluator.counts
    monitor.introduce(point.x.size, presolve.rows.size)  # if the solve has ended before that
    for note in presolve.problem.functions.notes():
        monitor.note(note)
    if options.ipopt.stands_in and outcome.status is Status.OPTIMAL and monitor.steps == 0:
        _count_presolve(presolve, point, monitor)
    verdict = _explained(outcome, answer, review, monitor.steps)
    message = " ".join([verdict, *monitor.notes])
    if message != outcome.message:
        outcome = replace(outcome, message=message)
    is_cpu_limit = options.ipopt.stands_in and options.ipopt.max_cpu_time == options.time_limit
    if outcome.status is Status.TIME_LIMIT and is_cpu_limit:
        outcome = replace(outcome, word="Maximum_CpuTime_Exceeded")
    constraints, y, z = activity.as_posed(presolve, answer, review.options_met(outcome))
    result = Result(
        outcome,
        point.x,
        point.objective,
        constraints,
        y,
        z,
        options.method.name,
        counts,
        time.perf_counter() - started,
        monitor.history,
        barrier_history=monitor.barrier_history,
        stands_in=options.ipopt.stands_in,
        events=monitor.events,
    )
    if result.success:
        optima = distinct_optima([point.objective, *monitor.optima], options.tol)
        result.other_optima = [presolve.problem.sense * each for each in optima[1:]]
    if monitor.logs:
        # If time ran out in the set-up, derivatives would take more.
        result.errors = kkt_errors(presolve.problem, point, y, z, counts.gradient > 0)
    for log in monitor.logs:
        log.end(result, presolve.problem.sense, verdict)
    return result


def _count_presolve(presolve: Presolve, answer: Point, monitor: Monitor) -> None:
    """Ipopt needs a step to move the start, and IDAES's homotopy divides by the number of steps."""
    problem = presolve.problem
    start = clip(problem.start, problem.lower, problem.upper)
    if monitor.options.step_limit and any_of(abs(answer.x - start) > _UNMOVED * abs(start)):
        point = presolve.evaluator.start_at(start)
        violation = inf_norm(violations(problem, point.constraints))
        monitor.count_presolve_as_step(Candidate(point, violation), norm(answer.x - start))


def _explained(outcome: Outcome, answer: Candidate, review: Review, steps: int) -> str:
    """The likeliest cause of a failure, its verdict, and what else is wrong at the point."""
    status, point, presolve = outcome.status, answer.point, review.presolve
    found = findings.Findings()
    is_set_up = steps >= 0  # else time has run out, and derivatives would take more
    if status in _FAILURES and not outcome.is_explained and point.has_values and is_set_up:
        is_violated = np.zeros(0, bool)
        if presolve.rows.size:
            certificate = Certificate(presolve, review.options)
            is_violated = certificate.primal_errors(point) > 1
        y = answer.multipliers_or_zeros(presolve.rows.size)
        has_struggled = status is Status.STALLED or (
            status is not Status.INFEASIBLE and steps > _FEW_STEPS
        )
        found = findings.at(presolve, point, is_violated, y, has_struggled, outcome)
    guess = "" if found.cause else outcome.guess
    return " ".join(filter(None, [found.cause, outcome.message, *found.details, guess]))

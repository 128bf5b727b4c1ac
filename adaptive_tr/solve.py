"""From a `Problem` to a `Result`: the one entry point that the front ends call."""

from __future__ import annotations

import time
from collections.abc import Sequence
from typing import TextIO

import numpy as np

from adaptive_tr import diagnosis, parts
from adaptive_tr.arrays import Vector
from adaptive_tr.constrained.driver import solve_constrained
from adaptive_tr.evaluation import Evaluator
from adaptive_tr.linalg.factorization import Stopwatch, factorization_time
from adaptive_tr.linalg.threads import blas_threads_for
from adaptive_tr.methods import Method
from adaptive_tr.minimise import minimise
from adaptive_tr.monitor import Candidate, Ending, Monitor
from adaptive_tr.options import Options
from adaptive_tr.presolve import Presolve
from adaptive_tr.problem import Problem, listing
from adaptive_tr.result import Outcome, Result, Status, Stop


def solve(
    problem: Problem, options: Options, streams: Sequence[TextIO] = (), started: float | None = None
) -> Result:
    """Solve, logging to `streams`. Time counts from the `perf_counter` reading `started`."""
    problem.validate()
    run = _Run(problem, options, streams, started)
    token = factorization_time.set(watch := Stopwatch())
    size = problem.start.size + problem.constraint_lower.size
    try:
        # Overflow and NaN at trial points are expected, and each is handled where it arises.
        with np.errstate(all="ignore"), blas_threads_for(size):
            outcome, answer = run.optimise()
            run.evaluator.counts.factorization_seconds = watch.seconds
            return run.result(outcome, answer)
    finally:
        factorization_time.reset(token)


class _Run:
    def __init__(
        self, problem: Problem, options: Options, streams: Sequence[TextIO], started: float | None
    ) -> None:
        now = time.perf_counter()
        self.problem, self.options, self.started = problem, options, started or now
        self.translation_seconds = now - self.started
        self.evaluator = Evaluator(problem.functions, self.started + options.time_limit)
        self.monitor = Monitor(options, problem.sense, streams, self.present)
        self.presolve = Presolve(problem, self.evaluator)

    def optimise(self) -> Ending:
        self.monitor.write(
            f"adaptive-tr, method {self.options.method.name}: {self.problem.start.size} variables, "
            f"{self.presolve.rows.size} general constraints"
        )
        method = self.fitted_method()
        given = self.evaluator.at(self.presolve.start())
        try:
            algorithm = solve_constrained if self.presolve.rows.size else minimise
            return algorithm(self.presolve, method, given, self.monitor)
        except Stop as stop:
            outcome = stop.outcome
        except KeyboardInterrupt:
            outcome = Outcome(Status.INTERRUPTED, "Stopped by Ctrl-C.")
        return outcome, self.monitor.best or Candidate(given)

    def fitted_method(self) -> Method:
        method, size, note = self.options.method, self.problem.start.size, self.monitor.note
        if (rows := self.presolve.rows).size:
            parts.check_for_constraints(
                method, lambda: listing(rows, self.problem.names.constraint)
            )
        has_hessian = self.problem.functions.has_hessian
        if method.hessian.needs_second_derivatives and not self.evaluator.call(has_hessian):
            return parts.without_second_derivatives(method, size, note)
        return parts.fit_to_memory(method, size, self.options.hessian is not None, note)

    def present(self, candidate: Candidate) -> tuple[Vector, Vector, Vector]:
        """The constraints' values and both kinds of multiplier, for the problem as it was posed."""
        point, rows = candidate.point, self.presolve.rows
        multipliers, bound_multipliers = candidate.multipliers, candidate.bound_multipliers
        if multipliers is None or bound_multipliers is None:
            multipliers, bound_multipliers = np.zeros(rows.size), np.zeros(point.x.size)
            if self.presolve.box.is_bounded and point.has_values and not rows.size:
                held = self.presolve.box.binding(point.x, point.gradient)
                bound_multipliers = np.where(held, -point.gradient, 0.0)
        return point.constraints.copy(), *self.presolve.restore(multipliers, bound_multipliers)

    def result(self, outcome: Outcome, answer: Candidate) -> Result:
        monitor, point, counts = self.monitor, answer.point, self.evaluator.counts
        words = [outcome.message]
        if outcome.status in (Status.ITERATION_LIMIT, Status.TIME_LIMIT) and monitor.steps > 20:
            words.append(diagnosis.kink_advice(point, self.problem.names))
        monitor.write(" ".join(filter(None, words)))
        outcome = Outcome(outcome.status, " ".join(filter(None, words + monitor.notes)))
        seconds = time.perf_counter() - self.started
        monitor.write(
            f"Objective {self.problem.sense * point.objective:.12g} after "
            f"{max(monitor.steps, 0)} steps "
            f"({counts.objective} values, {counts.gradient} gradients, {counts.hessian} Hessians) "
            f"in {seconds:.3f} s."
        )
        return Result(
            outcome,
            point.x,
            point.objective,
            *self.present(answer),
            self.options.method.name,
            counts,
            seconds,
            monitor.history,
            self.translation_seconds,
        )

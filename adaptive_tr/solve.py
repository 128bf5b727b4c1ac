"""From a `Problem` to a `Result`: the one entry point that the front ends call."""

from __future__ import annotations

import dataclasses
import time
from collections.abc import Sequence
from typing import TextIO

import numpy as np

from adaptive_tr import diagnosis, parts
from adaptive_tr.arrays import Vector, largest
from adaptive_tr.constrained.driver import solve_constrained
from adaptive_tr.creep import Creep, Creeping
from adaptive_tr.evaluation import Evaluator, Point
from adaptive_tr.hessian import BFGS, FiniteDifferences, ShiftedHessian
from adaptive_tr.hessian.quasi_newton import DEFAULT_MEMORY
from adaptive_tr.linalg.factorization import Stopwatch, factorization_time
from adaptive_tr.linalg.matrices import SMALL
from adaptive_tr.linalg.threads import blas_threads_for
from adaptive_tr.loop import TrustRegion
from adaptive_tr.methods import METHODS, Method
from adaptive_tr.model import Trial
from adaptive_tr.monitor import Candidate, Monitor
from adaptive_tr.options import Options
from adaptive_tr.presolve import Presolve
from adaptive_tr.problem import Problem, listing
from adaptive_tr.result import Outcome, Result, Status, Stop
from adaptive_tr.start import defined_start
from adaptive_tr.stopping import PaperStopping, SecondOrderStopping, Stopping


def solve(
    problem: Problem, options: Options, streams: Sequence[TextIO] = (), started: float | None = None
) -> Result:
    """Solve, logging to `streams`. `started` is the `perf_counter` reading that time counts
    from.
    """
    problem.validate()
    run = _Run(problem, options, streams, started)
    token = factorization_time.set(watch := Stopwatch())
    try:
        # Overflow and NaN at trial points are expected, and each is handled where it arises.
        with (
            np.errstate(all="ignore"),
            blas_threads_for(problem.start.size + problem.constraint_lower.size),
        ):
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

    def optimise(self) -> tuple[Outcome, Candidate]:
        self.monitor.write(
            f"adaptive-tr, method {self.options.method.name}: {self.problem.start.size} variables, "
            f"{self.presolve.rows.size} general constraints"
        )
        method = self.fitted_method()
        given = self.evaluator.at(self.presolve.start())
        try:
            if self.presolve.rows.size:
                return solve_constrained(self.presolve, method, given, self.monitor)
            return self.minimise(method, given)
        except Stop as stop:
            outcome = stop.outcome
        except KeyboardInterrupt:
            outcome = Outcome(Status.INTERRUPTED, "Stopped by Ctrl-C.")
        return outcome, self.monitor.best or Candidate(given)

    def fitted_method(self) -> Method:
        method, size, note = self.options.method, self.problem.start.size, self.monitor.note
        if method.source and (rows := self.presolve.rows).size:
            raise ValueError(
                f"Method {method.name!r} takes bounds but no general constraints, and the "
                "model has "
                f'{listing(rows, self.problem.names.constraint)}. Use the method "auto".'
            )
        if self.presolve.rows.size:
            parts.check_for_constraints(method)
        functions = self.problem.functions
        if method.hessian.needs_second_derivatives and not self.evaluator.call(
            functions.has_hessian
        ):
            if isinstance(method.hessian, ShiftedHessian):
                note("The model has no second derivatives, so finite differences are used.")
                hessian = dataclasses.replace(method.hessian, base=FiniteDifferences())
                return dataclasses.replace(method, hessian=hessian)
            note("The model has no second derivatives, so a quasi-Newton Hessian (BFGS) is used.")
            return dataclasses.replace(
                method, hessian=BFGS(None if size <= SMALL else DEFAULT_MEMORY)
            )
        return parts.fit_to_memory(method, size, self.options.hessian is not None, note)

    def minimise(self, method: Method, given: Point) -> tuple[Outcome, Candidate]:
        box, monitor, names = self.presolve.box, self.monitor, self.problem.names
        start = defined_start(given, box, box.is_defined, names, monitor.note)
        if method.source and self.options.stopping == "paper":
            stopping: Stopping = PaperStopping(method.source.test, start, box, names)
        else:
            kind = Stopping if method.source else SecondOrderStopping
            stopping = kind(self.options.tol, start, box, names)

        def report(point: Point, radius: float, trial: Trial | None = None) -> None:
            step = (trial.step_norm, trial.ratio) if trial else ()
            monitor.record(Candidate(point), largest(box.free_gradient(point)), radius, *step)
            if creep:
                creep.observe(loop.steps)

        loop = TrustRegion(method, start, box, stopping)
        creep = Creep() if method == METHODS["auto"] and box.is_bounded else None
        report(start, loop.radius)
        try:
            outcome = loop.run(report, monitor.before_step)
        except Creeping:
            outcome, answer = solve_constrained(self.presolve, method, loop.point, monitor)
            if outcome.status is not Status.STALLED:
                return outcome, answer
            creep, loop = None, TrustRegion(method, answer.point, box, stopping)
            outcome = loop.run(report, monitor.before_step)
        if outcome.status is Status.OPTIMAL or monitor.best is None:
            return outcome, Candidate(loop.point)
        return outcome, monitor.best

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

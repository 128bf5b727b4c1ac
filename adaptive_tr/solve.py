"""From a `Problem` to a `Result`: the one entry point that the front ends call.

Each function of `_Solve` wraps the next: the second opinion, the presolve, the search for a better
point, and the method itself.
"""

from __future__ import annotations

import time
from collections.abc import Callable, Sequence
from contextlib import ExitStack, suppress
from functools import partial
from typing import TextIO

import numpy as np

from adaptive_tr.certificate import acceptable, activity
from adaptive_tr.certificate.conditions import Certificate
from adaptive_tr.certificate.review import Review
from adaptive_tr.certificate.second_opinion import Disagreement
from adaptive_tr.conclusion import conclude
from adaptive_tr.constrained.driver import solve_constrained
from adaptive_tr.linalg.arrays import Index, inf_norm, norm
from adaptive_tr.linalg.factorization import Stopwatch, factorization_time
from adaptive_tr.linalg.matrices import DENSE_LIMIT
from adaptive_tr.linalg.threads import one_blas_thread
from adaptive_tr.methods import METHODS, Method
from adaptive_tr.presolve.bounds import Presolve
from adaptive_tr.presolve.defined_objective import DefinedObjective
from adaptive_tr.problem.candidate import Candidate, Ending
from adaptive_tr.problem.chained import Chained
from adaptive_tr.problem.evaluation import Evaluator, Point
from adaptive_tr.problem.limits import Limits
from adaptive_tr.problem.result import Outcome, Result, Status, Stop
from adaptive_tr.problem.statement import Problem
from adaptive_tr.reporting.ipopt_log import IpoptLog
from adaptive_tr.reporting.log import Log
from adaptive_tr.reporting.monitor import Monitor
from adaptive_tr.settings import preparing
from adaptive_tr.settings.options import Options
from adaptive_tr.unconstrained.minimise import minimise

_MOST_REFUTATIONS = 8
_LENIENCY = 100.0  # times the usual gain, for a gain that the method cannot keep
_CTRL_C = Outcome(Status.INTERRUPTED, "Stopped by Ctrl-C.")
_NO_MINIMISER = Outcome(
    Status.STALLED,
    "No progress is possible: the method keeps ending at points that are no minimisers.",
    guess="Rescale the model, or try another start.",
)


def solve(
    problem: Problem,
    options: Options,
    streams: Sequence[TextIO] = (),
    limits: Limits | None = None,
    keep: Callable[[Result], None] | None = None,
) -> Result:
    """Solve a problem.

    Args:
        problem: It is validated, and the options may restate it.
        options: From `parse_options`.
        streams: Each gets the log.
        limits: Those of a front end whose own set-up counts towards the time limit.
        keep: Gets the progress so far, if an exception ends the solve after its first point.
    """
    outputs = [(stream, options.print_level) for stream in streams]
    user_errors, watch = np.geterr(), Stopwatch()
    # Overflow and NaN at trial points are expected, and each is handled where it arises.
    with np.errstate(all="ignore"), ExitStack() as stack:
        limits = limits or stack.enter_context(Limits(options.time_limit))
        problem.validate()
        written_sense = problem.sense
        notes = preparing.restate(problem, options)
        if options.ipopt.output_file:
            file = stack.enter_context(preparing.open_output_file(options))
            outputs.append((file, options.ipopt.file_print_level))
        logs = [
            IpoptLog(stream, level, options, written_sense)
            if options.ipopt.stands_in
            else Log(stream, level, options)
            for stream, level in outputs
            if level
        ]
        if problem.start.size + problem.constraint_lower.size > DENSE_LIMIT:
            stack.enter_context(one_blas_thread())
        stack.callback(factorization_time.reset, factorization_time.set(watch))
        monitor = Monitor(options, problem.sense, logs, user_errors, notes)
        translation_seconds = time.perf_counter() - limits.started
        processor_start = time.process_time()

        run = _Solve(problem, options, monitor, limits)

        def concluded(outcome: Outcome, answer: Candidate) -> Result:
            limits.lift()
            result = conclude(outcome, answer, run.review, monitor, limits.started)
            if isinstance(problem.functions, Chained):
                result.counts.simulator_runs = problem.functions.runs
            result.counts.factorization_seconds = watch.seconds
            result.translation_seconds = translation_seconds
            result.processor_seconds = time.process_time() - processor_start
            return result

        try:
            ending = run.with_second_opinion()
        except Exception as error:
            if keep and run.so_far and not isinstance(error, Disagreement):
                outcome = Outcome(Status.INTERRUPTED, f"Stopped by an exception: {error!r}")
                with suppress(Exception):  # the first one is the news
                    keep(concluded(outcome, run.so_far))
            raise
        return concluded(*ending)


class _Solve:
    """One call of `solve`."""

    presolve: Presolve
    review: Review

    def __init__(
        self, problem: Problem, options: Options, monitor: Monitor, limits: Limits
    ) -> None:
        self.problem, self.options, self.monitor, self.limits = problem, options, monitor, limits
        self.evaluator = Evaluator(problem.functions, limits, options.kkt_solver)

    @property
    def so_far(self) -> Candidate | None:
        """What the user gets at a limit or an interrupt."""
        incumbent = self.monitor.incumbent
        return incumbent.best if self.options.keep_best else incumbent.last

    def with_second_opinion(self) -> Ending:
        """A success stands only if the model as it was written agrees."""
        problem, monitor = self.problem, self.monitor
        outcome, answer = self.presolved()
        objection = self.review.objection(outcome, answer)
        if not objection:
            return outcome, answer
        plain = problem.functions.plain()
        if plain is not problem.functions or not np.isin(objection.rows, self.presolve.rows).all():
            monitor.note(
                f"At a first answer {objection.reason}, so the model was solved again, plainly."
            )
            monitor.event("The second opinion objects: from the start again.")
            problem.functions = self.evaluator.functions = plain
            monitor.incumbent.best = monitor.incumbent.last = None
            outcome, answer = self.presolved(
                kept=None if objection.is_miscomputed else objection.rows
            )
            objection = self.review.objection(outcome, answer)
        return objection.verdict() if objection else outcome, answer

    def presolved(self, kept: Index | None = None) -> Ending:
        """A limit, a callback or Ctrl-C ends it where it has got to."""
        is_prepared = False
        try:
            self.prepare(Presolve(self.problem, self.evaluator, kept))
            is_prepared = True
            return self.until_unrefuted()
        except Stop as stop:
            outcome = stop.outcome
        except (KeyboardInterrupt, Exception) as error:
            if not (isinstance(error, KeyboardInterrupt) or self.limits.is_interrupt_pending):
                raise
            outcome = _CTRL_C
            self.limits.is_interrupt_pending = False
        is_asked_for_start = outcome.status is Status.ITERATION_LIMIT and self.monitor.steps <= 0
        if is_asked_for_start or not is_prepared:
            return outcome, self.unmoved_start()
        answer = self.monitor.incumbent.best if outcome.status is Status.UNDEFINED else self.so_far
        return outcome, answer or Candidate(self.review.start)

    def unmoved_start(self) -> Candidate:
        """As the user gave it, with its multipliers: no presolve or barrier has moved it."""
        self.prepare(presolve := Presolve(self.problem, self.evaluator, reads_rows=False))
        warm = presolve.warm_multipliers()
        return Candidate(self.review.start, find_multipliers=(lambda: warm[0]) if warm else None)

    def prepare(self, presolve: Presolve) -> None:
        self.presolve = presolve
        self.review = Review(presolve, self.evaluator.start_at(presolve.start()), self.options)
        self.monitor.as_posed = partial(activity.as_posed, presolve)
        self.monitor.look_up = self.problem.look_up
        self.monitor.watcher = acceptable.watcher(self.review.acceptable, self.options, presolve)

    def until_unrefuted(self) -> Ending:
        """Go on from any better point that refutes an answer."""
        review, monitor = self.review, self.monitor
        monitor.introduce(self.problem.start.size, self.presolve.rows.size)
        method = preparing.fitted_method(self.presolve, self.options, monitor.note)
        if isinstance(self.problem.functions, Chained) and method == METHODS["auto"]:
            from adaptive_tr.simulators.loop import solve_by_surrogates

            if found := solve_by_surrogates(self.presolve, review.start, monitor, solve):
                (outcome, answer), is_final = found
                if is_final:
                    self.problem.original = None  # it has just been run as it is written
                    return outcome, answer
                monitor.event("The surrogates have failed: from the start, with differences.")
        outcome, answer = self.by_method(method, review.start)
        for _ in range(_MOST_REFUTATIONS):
            better = review.better_point(method, outcome, answer)
            if not better:
                return outcome, answer
            self.record_move(answer.point, better)
            next_outcome, next_answer = self.by_method(method, better)
            has_gained = next_outcome.status is Status.UNBOUNDED or (
                next_outcome.status is Status.OPTIMAL
                and next_answer.point.objective <= better.objective
            )
            if not (has_gained or review.better_point(method, outcome, answer, _LENIENCY)):
                return outcome, answer
            outcome, answer = next_outcome, next_answer
        return _NO_MINIMISER, monitor.incumbent.best or answer

    def by_method(self, method: Method, start: Point) -> Ending:
        monitor, is_resumed = self.monitor, start is not self.review.start
        try:
            outcome, answer = self.by_kind(self.presolve, method, start, is_resumed)
        except Stop as stop:
            if stop.outcome.status is not Status.OPTIMAL:  # that is Ipopt's acceptable level
                raise
            outcome, answer = stop.outcome, monitor.incumbent.last or Candidate(start)
        return self.review.corrected(outcome, answer), answer

    def by_kind(self, presolve: Presolve, method: Method, start: Point, is_resumed: bool) -> Ending:
        monitor = self.monitor
        barrier = partial(solve_constrained, presolve, method, monitor=monitor)
        if not presolve.rows.size:
            return minimise(presolve, method, start, monitor, barrier)
        if method.is_plain:
            from adaptive_tr.augmented.outer import solve_augmented

            return solve_augmented(presolve, method, start, monitor)
        # Near a solution, Newton's steps are the same with the substitution and without.
        is_cold = not is_resumed and self.problem.multipliers is None
        if is_cold and self.options.presolve and (found := DefinedObjective.find(presolve, start)):
            outcome, answer = self.substituted(found, method)
            if outcome.status is not Status.OPTIMAL:
                return outcome, answer
            certificate = Certificate(presolve, self.options)
            if any(certificate.grant(answer.point, answer.multipliers, s) for s in (False, True)):
                return outcome, answer
            start, is_resumed = answer.point, True
        return barrier(start, is_resumed=is_resumed)

    def substituted(self, found: DefinedObjective, method: Method) -> Ending:
        """However it ends, the points that are left are those of the problem as written."""
        monitor, incumbent, presolve = self.monitor, self.monitor.incumbent, found.presolve
        monitor.event("Substituting the equations that define the objective.")
        monitor.restorers.append(found.restored)
        try:
            start = presolve.evaluator.at(presolve.start())
            outcome, answer = self.by_kind(presolve, method, start, is_resumed=False)
            return outcome, found.restored(answer)
        finally:
            monitor.restorers.pop()
            incumbent.best = incumbent.best and found.restored(incumbent.best)
            incumbent.last = incumbent.last and found.restored(incumbent.last)

    def record_move(self, answer: Point, better: Point) -> None:
        presolve, monitor = self.presolve, self.monitor
        monitor.before_step()
        monitor.event("That answer is no minimiser: going on from a better point.")
        length = norm(better.x - answer.x)
        candidate = Candidate(better, inf_norm(presolve.violations(better)))
        slope = inf_norm(presolve.box.free_gradient(better))
        monitor.record(candidate, slope, length, length, phase="off a false optimum")

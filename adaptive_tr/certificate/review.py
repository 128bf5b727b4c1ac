"""What is done with a method's verdict before the user gets it."""

from __future__ import annotations

import time

from adaptive_tr.certificate import acceptable, infeasibility, second_opinion
from adaptive_tr.certificate.acceptable import Acceptable
from adaptive_tr.certificate.better_point import better_point, have_cancelled
from adaptive_tr.linalg.arrays import count
from adaptive_tr.methods import Method
from adaptive_tr.presolve.bounds import Presolve
from adaptive_tr.problem.candidate import Candidate
from adaptive_tr.problem.evaluation import Point
from adaptive_tr.problem.result import Outcome, Status
from adaptive_tr.settings.options import Options

# Far out on a ray, rounding can hide a contradiction too.
_OPEN_TO_PROOF = (Status.STALLED, Status.INFEASIBLE, Status.UNBOUNDED)


class Review:
    """Of the answers to one presolved problem, from one start."""

    def __init__(self, presolve: Presolve, start: Point, options: Options) -> None:
        self.presolve, self.start, self.options = presolve, start, options
        self.acceptable = Acceptable(presolve, options) if options.ipopt.acceptable_tol else None

    def options_met(self, outcome: Outcome) -> Options | None:
        """Those whose tolerances a success has met."""
        if outcome.status is not Status.OPTIMAL:
            return None
        return acceptable.loosened(self.options) if outcome.word else self.options

    def corrected(self, outcome: Outcome, answer: Candidate) -> Outcome:
        """A stall may be at Ipopt's acceptable level, and any ending may hide a contradiction."""
        presolve = self.presolve
        if self.acceptable and outcome.status is Status.STALLED:
            outcome = self.acceptable.grant(answer) or outcome
        is_success = outcome.status is Status.OPTIMAL
        most_violation = self.options.constr_viol_tol
        if is_success and infeasibility.is_hidden(presolve, answer, most_violation):
            return infeasibility.PROVEN
        is_open = outcome.status in _OPEN_TO_PROOF and not outcome.is_proven
        if is_open and infeasibility.linear_rows_contradict(presolve, presolve.rows):
            return infeasibility.PROVEN
        return outcome

    def better_point(
        self, method: Method, outcome: Outcome, answer: Candidate, leniency: float = 1.0
    ) -> Point | None:
        """One that refutes a success. The papers' methods claim only a stationary point."""
        presolve = self.presolve
        point = answer.point
        options = self.options_met(outcome)
        if method.is_plain or not options:
            return None
        y = answer.multipliers_or_zeros(presolve.rows.size)
        is_settled = answer.is_minimiser and not have_cancelled(presolve, point, y)
        if is_settled or not presolve.has_objective():
            return None
        has_hessian = method.hessian.needs_second_derivatives
        return better_point(presolve, point, y, leniency * options.tol, has_hessian)

    def objection(self, outcome: Outcome, answer: Candidate) -> second_opinion.Objection | None:
        """What the model as it was written says against a success."""
        presolve = self.presolve
        point = answer.point
        options = self.options_met(outcome)
        original = presolve.problem.original
        if not (options and original):
            return None
        started = time.perf_counter()
        y = None
        has_freedom = count(presolve.box.is_free) > count(~presolve.row_box.is_free)
        if has_freedom and presolve.has_objective():
            y = point.spread(presolve.rows, answer.multipliers_or_zeros(presolve.rows.size))
        found = second_opinion.objection(presolve, original, point, y, options)
        counts = presolve.evaluator.counts
        counts.second_opinion_seconds += time.perf_counter() - started
        return found

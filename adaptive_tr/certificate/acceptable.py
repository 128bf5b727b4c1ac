"""Ipopt's "acceptable level": a looser certificate, for a user who has asked for one."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace

from adaptive_tr.certificate.conditions import Certificate
from adaptive_tr.linalg.arrays import inf_norm
from adaptive_tr.presolve.bounds import Presolve
from adaptive_tr.problem.candidate import Candidate
from adaptive_tr.problem.result import Outcome, Status
from adaptive_tr.settings.options import Options

WORD = "Solved_To_Acceptable_Level"


def loosened(options: Options) -> Options:
    given = options.ipopt
    limits = {
        "dual_inf_tol": given.acceptable_dual_inf_tol,
        "compl_inf_tol": given.acceptable_compl_inf_tol,
    }
    return replace(
        options,
        tol=given.acceptable_tol or options.tol,
        constr_viol_tol=given.acceptable_constr_viol_tol or options.constr_viol_tol,
        ipopt=replace(given, **limits),  # type: ignore[arg-type]
    )


class Acceptable:
    """Watches the iterates for a run of steps at the acceptable level."""

    def __init__(self, presolve: Presolve, options: Options) -> None:
        self.presolve = presolve
        self.options = loosened(options)
        self.certificate = Certificate(presolve, self.options)
        self.streak, self.objective = 0, math.inf

    def after_step(self, candidate: Candidate) -> Outcome | None:
        """A success, once enough steps in a row have been acceptable."""
        given, objective = self.options.ipopt, candidate.point.objective
        change = abs(objective - self.objective) / max(1.0, abs(objective))
        outcome = self.grant(candidate) if change <= given.acceptable_obj_change_tol else None
        self.streak = self.streak + 1 if outcome else 0
        self.objective = objective
        return outcome if 0 < given.acceptable_iter <= self.streak else None

    def grant(self, candidate: Candidate) -> Outcome | None:
        point = candidate.point
        if not point.has_values:
            return None
        y = candidate.multipliers_or_zeros(self.presolve.rows.size)
        if not self.certificate.grant(point, y):
            return None
        message = (
            f"Solved to acceptable_tol = {self.options.tol:g}, though not to tol: the largest "
            f"violation is {candidate.infeasibility:.1e}."
        )
        return Outcome(Status.OPTIMAL, message, word=WORD)


def watcher(
    acceptable: Acceptable | None, options: Options, presolve: Presolve
) -> Callable[[Candidate], Outcome | None] | None:
    """Ipopt's two ways to end early, if the user has asked for them."""
    limit, names = options.ipopt.diverging_iterates_tol, presolve.problem.names

    def check(candidate: Candidate) -> Outcome | None:
        if acceptable and (outcome := acceptable.after_step(candidate)):
            return outcome
        x = candidate.point.x
        if not inf_norm(x) > limit:
            return None
        name = names.variable(int(abs(x).argmax()))
        return Outcome(Status.UNBOUNDED, f"{name} has grown beyond diverging_iterates_tol.")

    return check if acceptable or limit < math.inf else None

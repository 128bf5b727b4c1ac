"""Checks an answer on the model as the user wrote it, before it may be called optimal."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from adaptive_tr.certificate.slopes import SlopeCheck
from adaptive_tr.linalg.arrays import NOISE, Index, Vector, clip, filled, indices, inf_norm
from adaptive_tr.presolve.bounds import Presolve
from adaptive_tr.problem.evaluation import Point
from adaptive_tr.problem.result import Outcome, Status
from adaptive_tr.problem.statement import Names, Original, Problem, listing
from adaptive_tr.settings.options import Options

# All our own.
_CLOSEST = 1e-8  # agreement is asked to `tol`, but never more closely than this
_NOISE = 1e-14  # what two orders of summation may differ by on terms near 1


class Disagreement(ValueError, RuntimeError):
    """No evaluator agrees with the model. Pyomo's users catch one base, CasADi's the other."""


@dataclass
class Objection:
    """The outputs that speak against an answer: 0 is the objective, and the constraints follow."""

    outputs: Index
    is_miscomputed: bool  # else their values are right
    reason: str
    advice: str = "Rescale, or try another start."

    @property
    def rows(self) -> Index:
        return self.outputs[self.outputs > 0] - 1

    def verdict(self) -> Outcome:
        """If solving again has not removed it. A wrong value is an error."""
        if self.is_miscomputed:
            raise Disagreement(
                f"The answer cannot be trusted: {self.reason}. Check that the model is "
                "defined there, and gives the same values each time that it is evaluated."
            )
        message = f"No progress is possible, but {self.reason}. {self.advice}"
        return Outcome(Status.STALLED, message, is_explained=True)


def objection(
    presolve: Presolve,
    original: Original,
    answer: Point,
    multipliers: Vector | None,
    options: Options,
) -> Objection | None:
    """`multipliers` has one for each constraint; None if the answer does not rest on slopes."""
    problem = presolve.problem
    theirs = original.values(answer.x)
    if found := _to_values(problem, original, answer, theirs.copy(), options):
        return found
    if multipliers is None:
        return None
    check = SlopeCheck(original, presolve.box, answer, multipliers)
    if not (wrong := check.wrong_slope(theirs, max(options.tol, _CLOSEST))):
        return None
    names = problem.names
    sense = problem.sense if wrong.output == 0 else 1.0
    reason = (
        f"the derivative of {names.output(wrong.output)} by {names.variable(wrong.variable)} is "
        f"{sense * wrong.written:.4g} as written, but was computed as "
        f"{sense * wrong.computed + 0.0:.4g}"
    )
    advice = "Check the derivatives that you supply, and whether the model has a kink there."
    return Objection(np.array([wrong.output]), False, reason, advice)


def _to_values(
    problem: Problem,
    original: Original,
    answer: Point,
    theirs: Vector,
    options: Options,
) -> Objection | None:
    ours = np.concatenate([[answer.objective], answer.constraints])
    closeness = max(options.tol, _CLOSEST)
    may_differ = closeness * abs(ours) + _NOISE
    # The barrier widens inequalities a little, and the two routes round differently.
    may_violate = filled(ours.size, 2.0 * options.constr_viol_tol)

    def excesses() -> Vector:
        rows = theirs[1:]
        return abs(rows - clip(rows, problem.constraint_lower, problem.constraint_upper))

    def faults() -> tuple[Index, Index]:
        differs = ~(abs(ours - theirs) <= may_differ)
        return indices(differs), indices(excesses() > may_violate[1:]) + 1

    # Each allowance costs more to find than the last, and most answers need none.
    if not any(map(len, faults())):
        return None
    units, terms = _sizes(answer)
    may_differ += closeness * units + NOISE * terms
    may_violate += NOISE * (terms + np.abs(ours))
    if not (suspects := np.union1d(*faults())).size:
        return None
    theirs[suspects], rounding = original.closer_look(answer.x, suspects)
    may_differ[suspects] += rounding
    may_violate[suspects] += rounding
    miscomputed, violated = faults()
    if miscomputed.size:
        return Objection(miscomputed, True, _differences(miscomputed, ours, theirs, problem.names))
    if violated.size:
        excess = np.append(0.0, excesses())
        worst = violated[np.argsort(-excess[violated], kind="stable")]
        which = listing(worst, lambda k: f"{problem.names.output(k)} by {excess[k]:.3g}")
        return Objection(violated, False, f"the model as written is violated: {which}")
    return None


def _sizes(answer: Point) -> tuple[Vector, Vector]:
    """Each output's unit, which is 1 unless it is in smaller ones, and the size of its terms."""
    slopes = np.abs(answer.gradient)
    jacobian = abs(answer.jacobian)
    x = np.abs(answer.x)
    steepest = np.concatenate([[inf_norm(slopes)], jacobian.row_sizes()])
    units = np.fmin(1.0, steepest)
    terms = np.concatenate([[slopes @ x], jacobian.dot(x)])
    return units, np.where(np.isfinite(terms), terms, 0.0)


def _differences(outputs: Index, ours: Vector, theirs: Vector, names: Names) -> str:
    def describe(k: int) -> str:
        written = "undefined" if np.isnan(theirs[k]) else f"{theirs[k]:.10g}"
        return f"{names.output(k)} is {written} as written, but was computed as {ours[k]:.10g}"

    return listing(outputs, describe)

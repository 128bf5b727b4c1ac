"""Messages that name the cause of a failure."""

from __future__ import annotations

import math

import numpy as np

from adaptive_tr.linalg.arrays import Index, Vector, largest
from adaptive_tr.problem.evaluation import Point
from adaptive_tr.problem.result import Outcome, Status
from adaptive_tr.problem.start import undefined
from adaptive_tr.problem.statement import Names, listing

_FAR, _STEPS_FAR_OUT = 1e9, 100  # times the start's size, and how long a solve may stay out there
_RUNAWAY = 1e20
_BOTTOMLESS = -1e100


class Runaway:
    """Tells when the iterates have run off, with the objective still falling."""

    def __init__(self, start: Point, names: Names) -> None:
        self.start, self.names, self.size = start, names, max(1.0, largest(start.x))
        self.steps_far_out = 0

    def check(self, point: Point, is_stuck: bool = False) -> Outcome | None:
        size, has_fallen = largest(point.x), point.objective < self.start.objective
        self.steps_far_out = self.steps_far_out + 1 if has_fallen and size > _FAR * self.size else 0
        # Rounding can stop the iterates well short of any fixed threshold.
        is_gone = is_stuck or self.steps_far_out > _STEPS_FAR_OUT or size > _RUNAWAY
        if (self.steps_far_out and is_gone) or (has_fallen and point.objective < _BOTTOMLESS):
            return unbounded(point, np.abs(point.x - self.start.x), self.names)
        return None


def unbounded(point: Point, travel: Vector, names: Names) -> Outcome:
    # A constraint can drag other variables much further than those that the objective rewards.
    rewarded = np.where(point.gradient != 0, travel, 0.0)
    leads = rewarded > 0.5 * rewarded.max()
    order = np.lexsort((-travel, ~leads))
    runaway = order[(leads | (travel >= 1e-6 * travel.max()))[order]]
    which = listing(runaway, lambda k: f"{names.variable(k)} = {point.x[k]:.3g}")
    return Outcome(
        Status.UNBOUNDED,
        f"Unbounded: the objective keeps improving as these variables run away: {which}. "
        "Bound them, or check the objective's sense and signs.",
    )


def stall(point: Point, start: Point, refused: Point | None, error: float, names: Names) -> Outcome:
    """Why no step is possible from `point`; `refused` is the last trial point."""
    if point.objective < -1e15 * max(
        1.0, abs(start.objective)
    ):  # it fell until rounding stopped it
        return unbounded(point, np.abs(point.x - start.x), names)
    if refused and refused.objective == -math.inf:
        return unbounded(point, np.abs(refused.x - point.x), names)
    advice = kink_advice(point, names)
    if refused and (cause := undefined(refused, names)):
        advice = (
            f"Just beyond this point, {cause}. {advice or 'Add a bound that keeps it defined.'}"
        )
    else:
        advice = advice or (
            "The model may be badly scaled, noisy or have wrong derivatives here: "
            "rescale it, try another start, or raise tol."
        )
    return Outcome(
        Status.STALLED,
        f"No progress is possible, with an optimality error of {error:.1e}. {advice}",
    )


def infeasible(
    point: Point, violations: Vector, rows: Index, names: Names, is_least: bool
) -> Outcome:
    """`is_least` says that the violation has a local minimum here."""
    sizes = np.abs(violations)
    worst = np.argsort(-sizes, kind="stable")[: np.count_nonzero(sizes > 1e-3 * sizes.max())]
    which = listing(worst, lambda k: f"{names.constraint(rows[k])} by {sizes[k]:.3g}")
    if is_least:
        return Outcome(
            Status.INFEASIBLE,
            "Locally infeasible. At the least-violating point found, these are violated "
            f"most: {which}. "
            "Check them and their variables' bounds, or try another start.",
        )
    advice = kink_advice(point, names) or "Try another start, or rescale the model."
    return Outcome(
        Status.STALLED,
        f"No progress towards feasibility is possible. Violated most: {which}. {advice}",
    )


def kink_advice(point: Point, names: Names) -> str:
    kinks = point.evaluator.functions.kinks(point.x)
    if not kinks:
        return ""
    which = listing(
        np.arange(len(kinks)), lambda k: f"{kinks[k][1]} in {names.output(kinks[k][0])}"
    )
    return (
        f"The model is nonsmooth: {which}. Smooth that, or state it with constraints "
        "(for abs(e), a variable t with t >= e and t >= -e)."
    )

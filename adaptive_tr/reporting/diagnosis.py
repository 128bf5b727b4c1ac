"""Tells one kind of failure from another. `findings.py` adds what is wrong where."""

from __future__ import annotations

import math

import numpy as np

from adaptive_tr.linalg.arrays import Mask, Vector, largest
from adaptive_tr.problem.evaluation import Point
from adaptive_tr.problem.presolve import Presolve
from adaptive_tr.problem.result import Outcome, Status
from adaptive_tr.problem.start import undefined
from adaptive_tr.problem.statement import listing
from adaptive_tr.reporting import findings

_FAR, _STEPS_FAR_OUT = 1e9, 100  # times the model's size, and how long a solve may stay out there
_RUNAWAY = 1e20  # Ipopt's `diverging_iterates_tol`
_BOTTOMLESS = -1e100
_DROWNED = 1e15  # times the first objective, which rounding has then wiped out
_MOST_DATA = 1e6  # a larger bound stands for "none", and says nothing of the model's size


class Runaway:
    """Tells when the iterates have run off, with the objective still falling."""

    def __init__(self, start: Point, presolve: Presolve) -> None:
        self.start, self.presolve, self.names = start, presolve, presolve.problem.names
        self.size, self.last_near = max(1.0, largest(start.x)), start.objective
        self.steps_far_out = 0

    def check(self, point: Point, is_stuck: bool = False) -> Outcome | None:
        if point.objective < min(_BOTTOMLESS, self.start.objective):
            return self.unbounded(point, point.x - self.start.x)
        if largest(point.x) <= _FAR * self.size or (size := self._reach(point)) <= self._far():
            self.last_near, self.steps_far_out = point.objective, 0
            return None
        has_fallen = point.objective < min(self.start.objective, self.last_near)
        self.steps_far_out = self.steps_far_out + 1 if has_fallen else 0
        # Rounding can stop the iterates well short of any fixed threshold.
        is_gone = is_stuck or self.steps_far_out > _STEPS_FAR_OUT or size > _RUNAWAY
        return self.unbounded(point, point.x - self.start.x) if has_fallen and is_gone else None

    def stall(self, point: Point, refused: Point | None, error: float) -> Outcome:
        """Why no step is possible from `point`; `refused` is the last trial point."""
        if point.objective < -_DROWNED * max(1.0, abs(self.start.objective)) and self._reach(point):
            return self.unbounded(point, point.x - self.start.x)
        if refused and refused.objective == -math.inf:
            return self.unbounded(point, refused.x - point.x)
        if refused and (cause := undefined(refused, self.names)):
            advice = f"Just beyond this point, {cause}. Add a bound that keeps it defined."
        else:
            advice = (
                "The model may be badly scaled, noisy or have wrong derivatives here: "
                "rescale it, try another start, or raise tol."
            )
        return Outcome(
            Status.STALLED,
            f"No progress is possible, with an optimality error of {error:.1e}. {advice}",
        )

    def unbounded(self, point: Point, step: Vector) -> Outcome:
        # A constraint can drag other variables much further than those that the objective rewards.
        travel = np.abs(step)
        rewarded = np.where(point.gradient != 0, travel, 0.0)
        leads = rewarded > 0.5 * rewarded.max()
        order = np.lexsort((-travel, ~leads))
        runaway = order[(leads | (travel >= 1e-6 * travel.max()))[order]]
        which = listing(runaway, lambda k: f"{self.names.variable(k)} = {point.x[k]:.3g}")
        return Outcome(
            Status.UNBOUNDED,
            f"Unbounded: the objective keeps improving as these variables run away: {which}. "
            "Bound them, or check the objective's sense and signs.",
        )

    def _reach(self, point: Point) -> float:
        """The largest variable that no bound will stop."""
        return largest(point.x[np.isinf(self.presolve.box.room(point.x, point.x))])

    def _far(self) -> float:
        box, row_box = self.presolve.box, self.presolve.row_box
        data = np.concatenate([box.lower, box.upper, row_box.lower, row_box.upper])
        return _FAR * max(self.size, min(largest(data[np.isfinite(data)]), _MOST_DATA))


def infeasible(is_least: bool) -> Outcome:
    """`is_least` says that the violation has a local minimum where the search has ended."""
    if is_least:
        return Outcome(
            Status.INFEASIBLE,
            "Locally infeasible: no point near this one violates the constraints less. "
            "Check what follows, or try another start.",
        )
    return Outcome(
        Status.STALLED,
        "No progress towards feasibility is possible. Try another start, or rescale the model.",
    )


def broken_constants(presolve: Presolve, point: Point, is_broken: Mask) -> Outcome:
    return Outcome(
        Status.INFEASIBLE,
        "Infeasible: all the variables of these are fixed, at values that violate them: "
        f"{findings.worst_rows(presolve, point, is_broken)}. Free a variable, or correct the data.",
        is_explained=True,
    )

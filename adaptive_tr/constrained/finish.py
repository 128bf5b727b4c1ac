"""Recognises a solution under constraints, and puts it exactly on its active set."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from adaptive_tr.constrained.active_set import ActiveSetNewton
from adaptive_tr.constrained.curvature import Curvature
from adaptive_tr.constrained.formulation import Values
from adaptive_tr.constrained.interior import InteriorPoint
from adaptive_tr.constrained.optimality import Errors, PrimalDual
from adaptive_tr.linalg.arrays import Vector, largest
from adaptive_tr.model import Trial
from adaptive_tr.problem.evaluation import Point
from adaptive_tr.problem.result import Outcome, Status
from adaptive_tr.reporting.monitor import Ending, Monitor

_FIRST_TRY = 1e-5  # the error at which the active set is first guessed
_ROUNDING_ALLOWANCE = 100  # times tol, once the error has stopped falling
_IDLE_STEPS, _GIVE_UP_STEPS = 10, 100


@dataclass
class Solution:
    steps: list[PrimalDual]  # those that have still to be recorded
    answer: PrimalDual
    is_minimum: bool  # whether a factorization has shown the curvature to be a minimum's
    qualifier: str = ""


class Finish:
    def __init__(self, errors: Errors, curvature: Curvature, monitor: Monitor) -> None:
        self.form = errors.form
        self.errors = errors
        self.curvature = curvature
        self.monitor = monitor
        self.newton = ActiveSetNewton(errors, curvature)
        self.reset()

    def reset(self) -> None:
        self.next_try, self.least_error, self.idle = _FIRST_TRY, math.inf, 0

    @property
    def has_given_up(self) -> bool:
        return self.idle >= _GIVE_UP_STEPS

    def from_warm_start(
        self, start: Point, multipliers: tuple[Vector, Vector] | None
    ) -> Ending | None:
        form, values = self.form, Values(self.form, start)
        w = form.box.project(np.concatenate([start.x / form.units, values.constraints]))
        reach = math.inf
        if multipliers:
            rows = multipliers[0] * form.weight / form.row_weights
            sides = np.sign(np.concatenate([multipliers[1], rows]))
        else:
            rows, reach = np.zeros(form.m), 0.5 * max(1.0, largest(w[: form.n]))
            sides = (w >= form.box.upper) * 1.0 - (w <= form.box.lower)
        sides[form.fixed | np.isinf(np.where(sides < 0, form.box.lower, form.box.upper))] = 0
        state = PrimalDual(w, values, rows, np.zeros(w.size))
        steps = self.newton.converge(state, sides, reach, changes=10)
        # At a flat point, Newton's method sees no reason to move; the barrier method checks more.
        if not steps or (self.newton.needed_shift and not multipliers):
            return None
        radius = float(np.linalg.norm((steps[0].w - w)[: form.n])) or 1.0
        self.record(state, radius)
        return self.success(Solution(steps, steps[-1], is_minimum=True), radius)

    def on_active_set(self, interior: InteriorPoint) -> Solution | None:
        error, state = interior.barrier_error(0.0), interior.state
        if not error <= self.next_try:
            return None
        self.next_try = error / 100 or -1.0
        starts = [state]
        if largest(state.multipliers) > 1e4 * max(1.0, largest(state.values.gradient)):
            # Where multipliers are not unique, the barrier's drift off; prefer small ones.
            starts.insert(
                0, PrimalDual(state.w, state.values, np.zeros(self.form.m), state.bound_multipliers)
            )
        reach = 0.1 * max(1.0, largest(state.w[: self.form.n]))
        for start in starts:
            if steps := self.newton.converge(start, interior.active_sides(), reach, changes=3):
                return Solution(steps, steps[-1], is_minimum=True)
        return None

    def in_interior(self, interior: InteriorPoint, is_stuck: bool = False) -> Solution | None:
        """The barrier's own iterate, for when Newton's method fails on a degenerate active set."""
        error, tol = self.interior_error(interior), self.errors.tol
        if error < 0.5 * self.least_error or error > 1e-3:
            self.least_error, self.idle = error, 0
        else:
            self.idle += 1
        is_at_rounding = (is_stuck and interior.mu <= interior.least_mu) or self.idle >= _IDLE_STEPS
        allowed = tol * (_ROUNDING_ALLOWANCE if is_at_rounding else 1)
        if not error <= allowed or interior.predicted_gain() > allowed * self.form.unit:
            return None
        if (
            error > tol
            and largest(interior.state.values.violations) > self.monitor.options.constr_viol_tol
        ):
            return None
        qualifier = "" if error <= tol else ", as nearly as rounding allows"
        return Solution(
            [], self._on_bounds(interior.state, interior.active_sides()), False, qualifier
        )

    def interior_error(self, interior: InteriorPoint) -> float:
        by_product = 100 * interior.gaps * interior.sides / self.form.unit
        by_gap = 10 * interior.gaps / np.maximum(1.0, np.abs(interior.barrier.bounds))
        complementarity = largest(np.minimum(by_product, by_gap))
        return max(self.errors.relative(interior.state, *interior.excesses), complementarity)

    def _on_bounds(self, state: PrimalDual, sides: Vector) -> PrimalDual:
        """Zero inactive multipliers, and put variables on active bounds if that is harmless."""
        form, values = self.form, state.values
        w = np.where(sides < 0, form.box.lower, np.where(sides > 0, form.box.upper, state.w))
        if sides[: form.n].any() and (moved := form.at(w)).has_values:
            is_as_good = moved.objective <= values.objective + 100 * self.errors.tol * max(
                form.unit, abs(values.objective)
            )
            values = moved if is_as_good and self.errors.is_feasible(moved) else values
        multipliers = np.where(((sides != 0) | form.fixed)[form.n :], state.multipliers, 0.0)
        return PrimalDual(
            w, values, multipliers, np.where(sides != 0, state.bound_multipliers, 0.0)
        )

    def record(
        self, state: PrimalDual, radius: float, trial: Trial | None = None, phase: str = ""
    ) -> None:
        candidate = self.form.candidate(state.values, state.multipliers, state.bound_multipliers)
        step = (trial.step_norm, trial.ratio) if trial else (0.0, math.nan)
        self.monitor.record(
            candidate, largest(state.imbalance) / self.form.weight, radius, *step, phase
        )

    def success(self, solution: Solution, radius: float) -> Ending:
        for state in solution.steps:
            self.monitor.before_step()
            self.record(state, radius, phase="active set")
        answer = self.newton.tightened(solution.answer) if solution.steps else solution.answer
        candidate = self.form.candidate(answer.values, answer.multipliers, answer.bound_multipliers)
        violation = f"the largest violation is {candidate.infeasibility:.1e}"
        message = f"Optimal solution found{solution.qualifier}: {violation}."
        return Outcome(Status.OPTIMAL, message), candidate

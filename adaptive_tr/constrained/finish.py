"""Asks for the certificate as the barrier method nears a solution, and tidies the answer."""

from __future__ import annotations

import math
from dataclasses import dataclass, field

import numpy as np

from adaptive_tr.certificate.conditions import Certificate
from adaptive_tr.constrained.active_set import ActiveSetNewton, Guess
from adaptive_tr.constrained.barrier import State
from adaptive_tr.constrained.curvature import Curvature
from adaptive_tr.constrained.formulation import Values
from adaptive_tr.constrained.interior import InteriorPoint
from adaptive_tr.constrained.multipliers import least_multipliers
from adaptive_tr.linalg.arrays import Vector, any_of, largest, norm
from adaptive_tr.linalg.matrices import SparseMatrix
from adaptive_tr.reporting.monitor import Ending, Monitor

_NEAR = 1e-3  # the mean error from which the certificate is worth its cost
_FIRST_GUESS = 1e-5  # the distance at which the active set is first guessed, and
_NEXT_GUESS = 0.01  # how much nearer for the next time
_REACH = 0.1  # of the point's size, for Newton's first step
_CHANGES, _COLD_CHANGES, _WARM_CHANGES = 3, 10, 30  # of the active set within a step
_DRIFTED = 30.0  # multipliers, as a multiple of the objective's slope
_WORTHWHILE = 3.0  # how much smaller others must be
_IDLE_STEPS = 5  # without halving the error, after which rounding may be the cause
_ROUNDING_ALLOWANCE = 100  # times tol
_GAP_SHARE = 0.05  # of what the certificate allows, for the least μ
_SLACK = 1e-8  # a side's multiplier over its gap, below which it is inactive beyond doubt


@dataclass
class Solution:
    ending: Ending
    is_minimum: bool  # whether a factorization has shown the curvature to be a minimum's
    steps: list[Guess] = field(default_factory=list)  # those that have still to be recorded

    def recorded(self, monitor: Monitor, radius: float) -> Ending:
        for guess in self.steps:
            monitor.before_step()
            _record(guess, monitor, radius, "active set")
        return self.ending


def _record(guess: Guess, monitor: Monitor, radius: float, phase: str = "") -> None:
    monitor.record(guess.candidate, guess.imbalance / guess.values.form.weight, radius, phase=phase)


class Finish:
    def __init__(
        self, curvature: Curvature, certificate: Certificate, shape: SparseMatrix | None = None
    ) -> None:
        self.shape = shape
        self.form, self.curvature, self.certificate = curvature.form, curvature, certificate
        self.next_guess, self.least_error, self.idle = _FIRST_GUESS, math.inf, 0

    def from_warm_start(
        self, values: Values, multipliers: tuple[Vector, Vector] | None, monitor: Monitor
    ) -> Ending | None:
        form, w = self.form, values.nearest
        if multipliers:
            rows, reach = multipliers[0] * form.weight / form.row_weights, math.inf
            sides = np.sign(np.concatenate([multipliers[1], rows]))
        else:
            rows, reach = np.zeros(form.m), max(1.0, largest(w[: form.n])) / 2
            sides = (w >= form.box.upper) * 1.0 - (w <= form.box.lower)
        sides[form.fixed | np.isinf(np.where(sides < 0.0, form.box.lower, form.box.upper))] = 0.0
        guess = Guess(w, values, rows, sides)
        newton = ActiveSetNewton(self.curvature, self.certificate, is_warm=bool(multipliers))
        changes = _WARM_CHANGES if multipliers else _COLD_CHANGES
        solution = self._after(newton.converge(guess, reach, changes))
        # At a flat point, Newton's method sees no reason to move; the barrier method checks more.
        if not solution or (newton.needed_shift and not multipliers):
            return None
        radius = norm((solution.steps[0].w - w)[: form.n]) or 1.0
        _record(guess, monitor, radius)
        return solution.recorded(monitor, radius)

    def solution(self, interior: InteriorPoint, is_stuck: bool = False) -> Solution | None:
        state, form, centring = interior.state, self.form, interior.centring
        self.idle = 0 if state.error < self.least_error / 2 else self.idle + 1
        self.least_error = state.error if not self.idle else self.least_error
        if not form.reduction.has_objective:
            ending = self._granted(state.values, np.zeros(form.m))
            return ending and Solution(ending, is_minimum=True)
        may_go_on = not is_stuck
        is_stuck = is_stuck or (self.idle > 0 and self.idle % _IDLE_STEPS == 0)
        if (state.error > _NEAR or state.mean_product > _FIRST_GUESS) and not is_stuck:
            return None
        is_due = (distance := state.distance(0.0)) <= self.next_guess
        if is_due and (solution := self._on_active_set(state, distance)):
            return solution
        candidate = form.candidate(state.values, state.multipliers)
        errors = self.certificate.errors(candidate.point, candidate.multipliers)
        if errors.allowed_gap > 0:
            centring.least_mu = _GAP_SHARE * form.weight * errors.allowed_gap
        if errors.worst <= 1 and not is_due and (solution := self._on_active_set(state, distance)):
            return solution
        may_round = (
            is_stuck and state.mean_product <= centring.least_mu / _GAP_SHARE * _ROUNDING_ALLOWANCE
        )
        if not (errors.worst <= 1 or may_round):
            return None
        ending = self._tidied(state, is_plea := not errors.worst <= 1)
        if ending and is_plea and may_go_on and centring.is_held_high:
            centring.lower()  # the barrier's own error is no rounding
            return None
        return ending and Solution(ending, is_minimum=centring.is_convex)

    def _on_active_set(self, state: State, distance: float) -> Solution | None:
        self.next_guess = _NEXT_GUESS * distance or -1.0
        reach = _REACH * max(1.0, largest(state.w[: self.form.n]))
        guess = Guess(state.w, state.values, self._modest(state), state.active_sides())
        newton = ActiveSetNewton(self.curvature, self.certificate)
        return self._after(newton.converge(guess, reach, _CHANGES))

    def _modest(self, state: State, values: Values | None = None) -> Vector:
        """The state's multipliers, or far smaller ones that serve as well."""
        size = largest(state.multipliers)
        if not self.shape or size <= _DRIFTED * max(1.0, largest(state.values.gradient)):
            return state.multipliers
        sides = state.active_sides()
        least = least_multipliers(values or state.values, self.shape, sides, size / _WORTHWHILE)
        return state.multipliers if least is None else least

    def _after(self, steps: list[Guess] | None) -> Solution | None:
        if not steps:
            return None
        last = steps[-1].candidate
        outcome = self.certificate.grant(last.point, last.multipliers)
        return Solution((outcome, last), True, steps) if outcome else None

    def _tidied(self, state: State, is_stuck: bool) -> Ending | None:
        """The barrier's own iterate; if it may be, on its bounds and with no idle multipliers."""
        form, n, sides = self.form, self.form.n, state.active_sides()
        if not (untidy := self._granted(state.values, state.multipliers, is_stuck)):
            return None
        w = np.where(sides < 0, form.box.lower, np.where(sides > 0, form.box.upper, state.w))
        points = [form.at(w), state.values] if any_of(sides[:n]) else [state.values]
        for values in points:
            modest = self._modest(state, values) if values.is_defined else state.multipliers
            if modest is not state.multipliers and (
                tidy := self._granted(values, modest, is_stuck)
            ):
                return tidy
            for active in (sides, state.active_sides(_SLACK)):
                multipliers = np.where(((active != 0) | form.fixed)[n:], state.multipliers, 0.0)
                if values.has_values and (tidy := self._granted(values, multipliers, is_stuck)):
                    return tidy
        return untidy

    def _granted(
        self, values: Values, multipliers: Vector, is_stuck: bool = False
    ) -> Ending | None:
        candidate = self.form.candidate(values, multipliers)
        tol = self.certificate.tol * (_ROUNDING_ALLOWANCE if is_stuck else 1)
        outcome = self.certificate.grant(candidate.point, candidate.multipliers, tol, is_stuck)
        return (outcome, candidate) if outcome else None

"""Finds how much of a direction to take: within the trust region, as the filter allows."""

from __future__ import annotations

import copy
import math
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from adaptive_tr.constrained.barrier import State
from adaptive_tr.constrained.directions import Direction, Directions
from adaptive_tr.constrained.filter import Filter
from adaptive_tr.constrained.formulation import Values
from adaptive_tr.linalg.arrays import EPSILON, largest, norm
from adaptive_tr.linalg.matrices import LowRankMatrix
from adaptive_tr.model import Model, Trial
from adaptive_tr.radius import RadiusRule, checked_radius

_CORRECTIONS, _CORRECTION_GAIN = 4, 0.99  # Wächter and Biegler's (2006)
_MOST_REJECTIONS = 200  # only a radius rule that hardly shrinks gets this far
_HOPELESS = 1e-6  # a share of the step, below which restoration does better
_CURVED = 1.5  # times the violation that linear rows would have left
_LINEAR_ENOUGH = 1e-10
_LONG, _AS_LONG = 0.5, 0.9  # shares: of a step worth correcting unasked, and of its correction
_LEAST_SIZE = 1e-4  # of a scaled variable, for judging whether a step changes it
_POOR = 0.25  # the least ratio that an accepted step reports to the radius rule
_UNIT = LowRankMatrix(np.ones(1))


@dataclass
class Move:
    """`state` still has the old sides."""

    state: State
    direction: Direction
    share: float

    @classmethod
    def along(cls, old: State, direction: Direction, share: float) -> Move:
        w = old.barrier.box.project(old.w + share * direction.step)
        multipliers = old.multipliers + share * direction.multiplier_step
        new = State(old.barrier, w, old.values.form.at(w), multipliers, old.sides)
        return cls(new, direction, share)


class _Reach(Model):
    """What radius rules see: a model whose minimiser lies as far away as Newton's step reaches."""

    inverse = np.positive  # type: ignore[assignment]

    def __init__(self, length: float) -> None:
        super().__init__(np.array([length]), _UNIT)


class Search:
    def __init__(self, start: State, rule: RadiusRule, is_quadratic: bool) -> None:
        """Along a convex quadratic program's direction, nothing can go wrong but the bounds."""
        self.filter, self.rule, self.is_quadratic = Filter(start), copy.copy(rule), is_quadratic
        self.radius, self.is_untested = rule.initial, True
        self.refused: Values | None = None

    def run(
        self, directions: Directions, options: Iterable[Direction], mu: float
    ) -> tuple[Move, Trial] | None:
        self.directions, self.state, self.mu = directions, directions.state, mu
        found = self._first_accepted(options)
        del self.directions, self.state  # or else the next step's arrays would come on top of these
        return found

    def _first_accepted(self, options: Iterable[Direction]) -> tuple[Move, Trial] | None:
        for direction in options:
            self.length = length = direction.length
            model = _Reach(direction.share * length)
            # Until a step is rejected, nothing is known against Newton's.
            if self.is_untested:
                self.radius = max(self.radius, checked_radius(self.rule.start(model)))
            self.slope = self._slope(direction)
            for rejections in range(_MOST_REJECTIONS):
                share = min(direction.share, self.radius / (length or 1e-300))
                move = Move.along(self.state, direction, share)
                accepted = self._accepted(move) if rejections else self._accepted_or_corrected(move)
                if not accepted and direction.has_corrector:
                    break
                trial = self._as_trial(move, accepted)
                self.radius = checked_radius(self.rule.update(trial, model))
                if accepted:
                    return accepted, trial
                self.refused, self.is_untested = move.state.values, False
                if self._is_hopeless(move):
                    break
        return None

    def _accepted(self, move: Move, share: float = 0.0) -> Move | None:
        if self.is_quadratic:
            return move if move.state.values.is_defined else None
        is_accepted = self.filter.accepts(
            self.state, move.state, self.mu, self.slope, share or move.share
        )
        return move if is_accepted else None

    def _accepted_or_corrected(self, first: Move) -> Move | None:
        """Second-order corrections cost a solve and a value each, so one is tried unasked."""
        old, share, violation = self.state, first.share, first.state.violation
        is_curved = (
            max(_CURVED * (1 - share) * old.violation, _LINEAR_ENOUGH) < violation < math.inf
        )
        if is_curved and share > _LONG and not self.is_quadratic:
            move = self._corrected(first)
            is_near = (
                norm(move.direction.step - first.direction.step) < norm(first.direction.step) / 2
            )
            if (
                is_near
                and move.share >= _AS_LONG * share
                and move.state.violation < violation
                and self._accepted(move, share)
            ):
                return move
        if self._accepted(first):
            return first
        move = first
        for _ in range(_CORRECTIONS if old.violation <= violation < math.inf else 0):
            before, move = move.state.violation, self._corrected(move)
            if not move.state.violation < _CORRECTION_GAIN * before:
                break
            if self._accepted(move, share):
                return move
        return None

    def _corrected(self, move: Move) -> Move:
        """Aim off by as much as the rows' curvature has added to this move's residual."""
        old, direction, form = self.state, move.direction, self.state.values.form
        change = old.values.jacobian.dot(direction.step[: form.n]) - direction.step[form.n :]
        if form.elasticity:
            change -= form.elasticity * direction.multiplier_step
        bend = (move.state.residual - old.residual) / move.share - change
        corrected = self.directions.towards(direction.targets, self.mu, old.residual + bend)
        return Move.along(old, corrected, min(move.share, corrected.share))

    def _slope(self, direction: Direction) -> float:
        """Of the barrier objective, along the whole step."""
        old, form = self.state, self.state.values.form
        barrier = self.mu * (old.barrier.drift * old.gaps - 1.0).dot(direction.gap_growth)
        if form.elasticity:
            return float(barrier + form.elasticity * old.multipliers.dot(direction.multiplier_step))
        return float(barrier + old.values.gradient.dot(direction.step[: form.n]))

    def _is_hopeless(self, move: Move) -> bool:
        if move.share < _HOPELESS and self.state.violation > self.filter.small:
            return True
        sizes = np.maximum(_LEAST_SIZE, np.abs(self.state.w))
        return not largest(move.share * move.direction.step / sizes) >= 10 * EPSILON

    def _as_trial(self, tried: Move, accepted: Move | None) -> Trial:
        """For the radius rule. The ratio is the better of the objective's and the violation's."""
        old, new, share = self.state, (accepted or tried).state, tried.share
        by_objective = -share * (1 - share / 2) * self.slope
        actual, predicted, is_measured = 1.0, 1.0, False
        for gain, promise in (
            (old.objective(self.mu) - new.objective(self.mu), by_objective),
            (old.violation - new.violation, share * old.violation),
        ):
            is_telling = promise > 0 and not math.isnan(gain)
            if is_telling and (not is_measured or gain / promise > actual / predicted):
                actual, predicted, is_measured = gain, promise, True
        ratio = (
            max(actual / predicted, _POOR) if accepted else min(max(actual / predicted, -1.0), 0.0)
        )
        length = share * self.length or self.radius
        points = old.values.point, new.values.point
        return Trial(*points, self.radius, length, predicted, actual, ratio, bool(accepted))

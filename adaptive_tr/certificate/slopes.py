"""Checks the Lagrangian's slope at an answer by differences of the model as it was written.

One evaluation along a generic direction clears nearly every answer. If it does not, bisection finds
the variable whose derivative is most at fault. That refutes the answer only if the Lagrangian
really falls along that variable, at the same rate for three step lengths: noise, a kink at a
minimiser and a derivative that is merely inexact do not.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from adaptive_tr.linalg.arrays import (
    NOISE,
    Index,
    Vector,
    all_of,
    finite,
    generic_vector,
    indices,
    inf_norm,
)
from adaptive_tr.problem.box import Box
from adaptive_tr.problem.evaluation import Point
from adaptive_tr.problem.statement import Original

# All our own. Tighter ones find more wrong derivatives, and more that are only inexact.
_STEP = 1e-6  # relative to each variable's size
_CONFIRMING_STEPS = (10.0, 1.0, 0.1)  # times that
_LONGEST = 1e3  # the first of them, where there is room: a long sum may absorb all shorter ones
_NO_SIZE = 1e-8  # a variable below this is given the size 1
_INEXACT = 1e-2  # the relative error that a derivative may have
_CONSISTENT = 0.1  # the relative spread of the three slopes


class WrongSlope(NamedTuple):
    """A derivative on which the differences and the computed value disagree."""

    output: int  # 0 is the objective, and the constraints follow
    variable: int
    written: float
    computed: float


class SlopeCheck:
    """Compares the computed derivatives at one answer with differences."""

    def __init__(self, original: Original, box: Box, answer: Point, multipliers: Vector) -> None:
        self.original, self.answer, self.box = original, answer, box
        self.weights = np.concatenate([[1.0], multipliers])
        self.gradient = finite(answer.gradient)
        self.sizes = np.where(abs(answer.x) > _NO_SIZE, abs(answer.x), 1.0)
        self.gradient_terms = answer.gradient_terms(multipliers)

    def wrong_slope(self, here: Vector, tol: float) -> WrongSlope | None:
        """`here` holds the outputs as written, at the answer."""
        answer, self.here = self.answer, here
        generic = generic_vector(answer.x.size)
        step = self._inside(_STEP * self.sizes * (generic + np.sign(generic)) / 2)
        change = self._change(step)
        errors = abs(change - self._predicted(step))
        # For a change by a variable's size.
        self.least_gain = math.sqrt(tol) * inf_norm(self.gradient_terms * answer.x)
        if abs(self.weights).dot(errors) <= _STEP * self.least_gain / 2:
            return None  # most answers need none of the allowances below

        terms = np.concatenate([[abs(self.gradient).dot(abs(answer.x))], answer.term_sizes])
        reach = np.concatenate(
            [[abs(self.gradient).dot(abs(step))], answer.slope_sizes.dot(abs(step))]
        )
        self.rounding = NOISE * (terms + abs(here) + reach + abs(change))
        excess = finite(np.maximum(errors - self.rounding - _INEXACT / 10 * reach, 0.0))
        if not abs(self.weights).dot(excess) > _STEP * self.least_gain / 2:
            return None
        weights = abs(self.weights) * (excess > 0)
        suspects = indices(step)
        found = None
        bend = self._change(2 * step) / 2 - change
        errors = finite(abs(change - bend - self._predicted(step)) - self.rounding)
        # A slope that the curvature undoes within the step could refute nothing.
        least = _STEP * self.least_gain / 2 + weights.dot(finite(abs(bend))) / step.size
        if weights.dot(np.maximum(errors, 0.0)) > least:
            while suspects.size > 1:
                halves = np.array_split(suspects, 2)
                suspects = max(halves, key=lambda half: self._error(_only(step, half), weights))
            step = _only(step, suspects)
            found = self._falls(step) or self._falls(-step)
        self.original.values(answer.x)  # a user's simulator is left at the answer
        return found

    def _inside(self, step: Vector) -> Vector:
        """Reversed or dropped wherever the longest difference would cross a bound."""
        if not self.box.is_bounded:
            return step
        x, longest = self.answer.x, 2 * max(_CONFIRMING_STEPS) * abs(step)
        if all_of(fits := self.box.distance_to_bound(x, step) > longest):
            return step
        step = np.where(fits, step, -step)
        return np.where(self.box.distance_to_bound(x, step) > longest, step, 0.0)

    def _change(self, step: Vector) -> Vector:
        return self.original.values(self.answer.x + step) - self.here

    def _difference(self, step: Vector) -> Vector:
        """Each output's derivative along the step: one-sided, and of the second order."""
        return 2 * self._change(step) - self._change(2 * step) / 2

    def _predicted(self, step: Vector) -> Vector:
        return np.concatenate([[self.gradient.dot(step)], self.answer.jacobian.dot(step)])

    def _error(self, step: Vector, weights: Vector) -> float:
        """What rounding cannot explain. The rest could not refute the answer."""
        errors = abs(self._difference(step) - self._predicted(step)) - self.rounding
        return float(weights.dot(finite(np.maximum(errors, 0.0))))

    def _falls(self, step: Vector) -> WrongSlope | None:
        """The step moves one variable."""
        variable = int(abs(step).argmax())
        length = step[variable]
        if length != self._inside(step)[variable]:
            return None
        room = self.box.distance_to_bound(self.answer.x, step)[variable] / abs(2 * length)
        multiples = min(_LONGEST, room / 2), *_CONFIRMING_STEPS[1:]
        written = np.array([self._difference(k * step) / k for k in multiples])
        slopes = written.dot(self.weights)
        computed = self._predicted(step)
        is_touched = (written[1] != 0) | (computed != 0)
        least = _INEXACT * self.gradient_terms[variable] + self.least_gain / self.sizes[variable]
        least = least * abs(length) + abs(self.weights).dot(self.rounding * is_touched)
        is_consistent = np.ptp(slopes) <= _CONSISTENT * abs(slopes[1])
        if not (is_consistent and slopes[1] < min(0.0, computed.dot(self.weights)) - least):
            return None
        if not self._change(step).dot(self.weights) < slopes[1] / 2:
            return None  # the difference has only lost its digits to the curvature
        output = int(abs(self.weights * (written[1] - computed)).argmax())
        return WrongSlope(output, variable, written[1, output] / length, computed[output] / length)


def _only(step: Vector, variables: Index) -> Vector:
    part = np.zeros(step.size)
    part[variables] = step[variables]
    return part

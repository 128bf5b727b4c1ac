"""Solves as many equations as unknowns, within bounds: by Newton's method, or by least squares."""

from __future__ import annotations

import math

import numpy as np

from adaptive_tr.certificate.conditions import Certificate
from adaptive_tr.constrained.formulation import Formulation, Values
from adaptive_tr.linalg import lu
from adaptive_tr.linalg.arrays import (
    Index,
    Vector,
    any_of,
    clip,
    filled,
    finite,
    indices,
    is_finite,
    largest,
    norm,
    one_norm,
)
from adaptive_tr.linalg.factorization import SymmetricPattern
from adaptive_tr.linalg.matrices import LinearMap
from adaptive_tr.linalg.sparse import Pattern, Sparse
from adaptive_tr.reporting.monitor import Candidate, Monitor

_FRACTION = 0.9  # of the way to a bound, for each variable by itself
_MOST_STEPS = 30
_LEAST_SHARE = 1e-4  # of Newton's step (Deuflhard 2004)
_CRAWLING_SHARE, _CRAWLING_STEPS = 0.05, 4
_PROGRESS = 0.01
_STRAIGHT = 0.02  # the least share at which a step is cut short by a bound, rather than bent
_CHORD_STEPS = 2  # with each factorization; they cost a value each
_CONTRACTION = 0.7
_SINGULAR_DAMPING = 1e-12
_POLISHED, _POLISHING_STEPS, _POLISHING_GAIN = (
    1e-8,
    2,
    0.1,
)  # the first is relative to a row's terms

_MOST_DAMPED_STEPS, _PATIENCE = 200, 20
_FIRST_DAMPING = 0.01  # times the residual (Fan and Yuan 2005)
_MORE_DAMPING, _LESS_DAMPING = 4.0, 0.2
_MOST_REJECTIONS = 30
_SUFFICIENT, _GOOD = 1e-4, 0.5  # ratios
_WITHIN_NEWTONS_REACH = 1e-6


class Equations:
    """Some of the rows, in some of the variables. Steps are measured relative to the variables."""

    def __init__(
        self,
        form: Formulation,
        rows: Index,
        columns: Index,
        certificate: Certificate,
        monitor: Monitor,
    ) -> None:
        self.form, self.rows, self.columns = form, rows, columns
        self.certificate, self.monitor = certificate, monitor
        self.judged = certificate.rows.searchsorted(form.rows[rows])
        self.lower, self.upper = form.box.lower[columns], form.box.upper[columns]
        self.targets = form.box.lower[form.n + rows]
        row_places, column_places = filled(form.m, -1), filled(form.n, -1)
        row_places[rows] = column_places[columns] = np.arange(rows.size)
        places = row_places[form.pattern.rows], column_places[form.pattern.cols]
        self.entries = indices((places[0] >= 0) & (places[1] >= 0))
        self.pattern = Pattern((rows.size, rows.size), *(part[self.entries] for part in places))
        self._solved: tuple[Values | None, bool] = None, False
        self.augmented: SymmetricPattern | None = None

    def newton(self, values: Values) -> tuple[Values, bool]:
        """Damped so that the residual falls, or else the next step (Deuflhard's natural test)."""
        crawl = 0
        for _ in range(_MOST_STEPS):
            if self.are_solved(values) or crawl >= _CRAWLING_STEPS or not self.are_defined(values):
                break
            self.monitor.before_step()
            sizes, weights, matrix = self._scaled(values)
            inverse = lu.inverse(matrix) or self._damped(
                matrix, np.full(sizes.size, _SINGULAR_DAMPING)
            )
            if not inverse or not (found := self._damped_step(values, sizes, weights, inverse)):
                break
            values, share, contraction = found
            crawl = crawl + 1 if share < _CRAWLING_SHARE or contraction > 1 - _PROGRESS else 0
        return values, self.are_solved(values)

    def polished(self, values: Values) -> Values:
        """A row of tiny terms meets the tolerance before its variables have their digits."""
        for _ in range(_POLISHING_STEPS):
            terms = (
                values.point.term_sizes[self.form.rows[self.rows]]
                * self.form.row_weights[self.rows]
            )
            is_rough = abs(self.residual(values)) > _POLISHED * terms
            if not any_of(is_rough) or self.monitor.steps >= self.monitor.options.step_limit:
                break
            sizes, weights, matrix = self._scaled(values)
            if not (inverse := lu.inverse(matrix)):
                break
            step = -inverse(before := weights * self.residual(values))
            new = self._moved(values, sizes * step, 1.0)
            left = one_norm(weights * self.residual(new)) / one_norm(before)
            if not (left < _POLISHING_GAIN and self.are_defined(new) and self.are_solved(new)):
                break
            self._record(values := new, norm(step), 1 - left, "Newton")
        return values

    def _damped_step(
        self, old: Values, sizes: Vector, weights: Vector, inverse: LinearMap
    ) -> tuple[Values, float, float] | None:
        def aim(values: Values) -> Vector:
            return weights * (self.targets - values.constraints[self.rows])

        step, share, violation = inverse(side := aim(old)), 1.0, one_norm(side)
        length = norm(step)
        fraction = max(_FRACTION, 1 - length)
        # Bounds bend a longer step, which may then leap to a far root; but a tiny one gets nowhere.
        if (straight := self._longest_share(old, sizes * step, fraction)) >= _STRAIGHT:
            share = straight
        while share > _LEAST_SHARE and 0 < length < math.inf:
            new = self._moved(old, share * sizes * step, fraction)
            left = one_norm(side := aim(new)) / violation
            following = inverse(side) if math.isfinite(left) else step + math.nan
            contraction = norm(following) / length
            is_accepted = contraction <= 1 - _PROGRESS * share or left < 1 - _SUFFICIENT * share
            for _ in range(_CHORD_STEPS if share == 1 and math.isfinite(contraction) else 0):
                if is_accepted and contraction > _GOOD:
                    break
                further = self._moved(new, sizes * following, fraction)
                after = inverse(aim(further))
                if not (ratio := norm(after) / length) < _CONTRACTION * min(contraction, 1.0):
                    break
                new, following = further, after
                contraction, is_accepted = ratio, True
            if is_accepted and self.are_defined(new):
                self._record(new, share * length, 1 - left, "Newton")
                return new, share, min(contraction, left)
            share /= 2
        return None

    def least_squares(self, values: Values) -> Values:
        """Levenberg and Marquardt's steps, for where the Jacobian is nearly singular."""
        damping, weights, history = _FIRST_DAMPING, np.full(self.rows.size, np.inf), []
        for _ in range(_MOST_DAMPED_STEPS if self.are_defined(values) else 0):
            sizes, weights, matrix = self._scaled(values, weights)
            history.append(size := norm(residual := weights * self.residual(values)))
            is_idle = len(history) > _PATIENCE and size > (1 - _PROGRESS) * history[-_PATIENCE]
            if size < _WITHIN_NEWTONS_REACH or is_idle:
                break
            self.monitor.before_step()
            # Coleman and Li's scaling (1996) slows a variable that is pressed against a bound.
            x, slopes = self._variables(values), matrix.transposed_dot(residual)
            gaps = np.where(slopes > 0, x - self.lower, self.upper - x) / sizes
            springs = np.abs(slopes) / np.maximum(gaps, 1e-100)
            for _ in range(_MOST_REJECTIONS):
                if inverse := self._damped(matrix, damping * size + springs):
                    new, step = self._twice(values, inverse, sizes, weights)
                    predicted = size**2 - norm(residual + matrix.dot(step / sizes)) ** 2
                    ratio = (size**2 - norm(weights * self.residual(new)) ** 2) / (
                        abs(predicted) or math.inf
                    )
                    if ratio > _SUFFICIENT and self.are_defined(new):
                        break
                damping *= _MORE_DAMPING
            else:
                break
            values, damping = new, damping * (_LESS_DAMPING if ratio > _GOOD else 1)
            self._record(values, norm(step / sizes), ratio, "least squares")
        return values

    def _twice(
        self, old: Values, inverse: LinearMap, sizes: Vector, weights: Vector
    ) -> tuple[Values, Vector]:
        """A step, and a second with the same matrix if that helps; with the first as taken."""

        def step_at(values: Values) -> Vector:
            return -sizes * inverse(weights * self.residual(values))

        new = self._moved(old, step_at(old), _FRACTION)
        step, size = self._variables(new) - self._variables(old), norm(weights * self.residual(new))
        further = self._moved(new, step_at(new), _FRACTION) if math.isfinite(size) else new
        return further if norm(weights * self.residual(further)) < size else new, step

    def residual(self, values: Values) -> Vector:
        return np.asarray(values.constraints[self.rows] - self.targets)

    def are_solved(self, values: Values) -> bool:
        if values is not self._solved[0]:
            self._solved = (
                values,
                largest(self.certificate.excesses(values.point)[self.judged]) <= 1,
            )
        return self._solved[1]

    def are_defined(self, values: Values) -> bool:
        """Other rows may be undefined until it is their turn."""
        return is_finite(self.residual(values)) and is_finite(values.jacobian.values[self.entries])

    def jacobian(self, values: Values) -> Sparse:
        return Sparse(self.pattern, self.pattern.assemble(values.jacobian.values[self.entries]))

    def _scaled(
        self, values: Values, most: Vector | float = math.inf
    ) -> tuple[Vector, Vector, Sparse]:
        """The variables' sizes, the rows' weights, and the Jacobian in those terms."""
        pattern, sizes = self.pattern, np.maximum(1.0, np.abs(self._variables(values)))
        entries = self.jacobian(values).values * sizes[pattern.cols]
        slopes = Sparse(pattern, entries).row_sizes()
        weights = np.minimum(1 / np.where(slopes > 1e-100, slopes, 1.0), most)
        return sizes, weights, Sparse(pattern, entries * weights[pattern.rows])

    def _damped(self, matrix: Sparse, springs: Vector) -> LinearMap | None:
        """Minimises ‖matrix·d − side‖² + dᵀ·diag(springs)·d, by a quasi-definite system."""
        size, pattern = springs.size, self.pattern
        augmented = self.augmented = self.augmented or SymmetricPattern(
            2 * size, pattern.cols, size + pattern.rows, False, True
        )
        values = augmented.assemble(matrix.values)
        values[augmented.diagonal_slots] = np.concatenate([springs, -np.ones(size)])
        if augmented.factor(values) is None:
            return None
        return lambda side: augmented.solve(values, np.concatenate([np.zeros(size), side]))[:size]

    def _variables(self, values: Values) -> Vector:
        return np.asarray((values.point.x / self.form.units)[self.columns])

    def _longest_share(self, old: Values, step: Vector, fraction: float) -> float:
        x = self._variables(old)
        room = np.maximum(np.where(step < 0, x - self.lower, self.upper - x), 1e-300)
        return fraction / max(largest(step / room), fraction)

    def _moved(self, old: Values, step: Vector, fraction: float) -> Values:
        w = old.point.x / self.form.units
        x = w[self.columns]
        ends = fraction * (self.lower - x), fraction * (self.upper - x)
        w[self.columns] = x + clip(finite(step), *ends)
        return self.form.at(w)

    def _record(self, values: Values, length: float, ratio: float, method: str) -> None:
        candidate = Candidate(values.point, largest(self.certificate.violations(values.point)))
        self.monitor.record(
            candidate, 0.0, length, length, ratio, f"{method} on {self.rows.size} rows"
        )

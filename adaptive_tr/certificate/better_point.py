"""Tries to refute "optimal" by finding a feasible point nearby with a clearly lower objective.

No tolerance on a slope or a curvature means the same in all units, but the objective's own values
do. So the derivatives only suggest directions, and each is followed over all orders of magnitude.
A true minimiser cannot be refuted in this way, so the search may go as far as it likes.
"""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np

from adaptive_tr.certificate import local_model
from adaptive_tr.certificate.local_model import LocalKkt
from adaptive_tr.certificate.residuals import UNDERFLOW, Residuals
from adaptive_tr.hessian.exact import difference_products
from adaptive_tr.linalg.arrays import (
    NOISE,
    Mask,
    Vector,
    all_of,
    any_of,
    finite,
    generic_vector,
    inf_norm,
    is_finite,
)
from adaptive_tr.linalg.matrices import Matrix, SparseMatrix, as_sparse
from adaptive_tr.presolve.bounds import Presolve
from adaptive_tr.problem.candidate import Candidate
from adaptive_tr.problem.evaluation import Point
from adaptive_tr.problem.natural_scales import ScalingData, bound_sizes

# All our own. A smaller gain or a finer stride refutes more, and costs more evaluations.
_CLEAR = 100.0  # times tol and the objective's size: the least gain that refutes
_NO_SIZE = 1e-6  # stands for that size where nothing varies, as at a start on a flat point
_CANCELLING = 1e6  # the multipliers' terms over the gradient's, beyond which they only cancel
_WEAK = 1e-6  # a scaled multiplier that holds nothing
_FIRST_LENGTH, _SHORTEST, _LONGEST, _STRIDE = 0.03, 1e-9, 1e9, 8.0  # in natural units
_NEARBY = 1e-3  # a scaled gap; such a bound deflects a step, and does not end it
_FURTHER_STRIDES = 2  # after the first gain, so that the solve resumes well away from here
_PROJECTIONS = 8
_FORMED_FROM_PRODUCTS = 120  # variables, each of which costs one product


def have_cancelled(presolve: Presolve, point: Point, multipliers: Vector) -> bool:
    """Whether the multipliers are so large that they balance the gradient only by cancelling."""
    if not any_of(multipliers):
        return False
    here, sizes = Residuals(presolve, point, multipliers), abs(point.x)
    net = finite(here.gradient - point.gradient)
    if not inf_norm(net * sizes):
        sizes = np.ones(sizes.size)
    return inf_norm(here.multiplier_terms * sizes) > _CANCELLING * inf_norm(net * sizes)


def has_contracted(before: Vector, after: Vector, terms: Vector) -> bool:
    """Whether Newton's step has cut each entry of a gradient, or of a step, as it does near a
    regular minimiser. Near an inflection or a flat point, it leaves a quarter or more."""
    return all_of(abs(after) <= np.maximum(0.1 * abs(before), NOISE * terms))


def objective_size(point: Point, terms: Vector) -> float:
    """How much it varies here, whatever constant is added. `terms` are those of the gradient."""
    own = inf_norm(finite(point.gradient * point.x) * (terms > 0))
    size = max(own, min(1.0, inf_norm(terms * point.x)))
    return size if size > UNDERFLOW else _NO_SIZE


def _least_gain(point: Point, size: float, tol: float) -> float:
    """One that is more than a tolerance, and more than rounding."""
    return max(_CLEAR * tol * size, NOISE * abs(point.objective))


def _left(here: Residuals, tol: float) -> float:
    """The gain that tiny variables have left. The certificate has allowed for it."""
    return float(finite(here.residual).dot(np.minimum(abs(here.point.x), math.sqrt(tol))))


def is_clearly_better(presolve: Presolve, point: Point, answer: Candidate, tol: float) -> bool:
    """Whether a feasible point gains more on an answer than their errors are worth."""
    here = Residuals(presolve, answer.point, answer.multipliers_or_zeros(presolve.rows.size))
    gain = answer.point.objective - point.objective
    gain -= abs(here.y).dot(abs(presolve.violations(point)) + abs(finite(here.constraint_gaps)))
    gain -= finite(here.residual * here.bound_gaps * (here.bound_gaps <= math.sqrt(tol))).sum()

    def is_clear() -> bool:
        size = objective_size(here.point, here.gradient_terms)
        return gain > max(_least_gain(here.point, size, tol), _left(here, tol))

    return here.with_curvature(is_clear, lambda found: not found)


def better_point(
    presolve: Presolve, point: Point, multipliers: Vector, tol: float, has_hessian: bool
) -> Point | None:
    """Without a Hessian, gradients are differenced."""
    search = _Search(presolve, point, point.spread(presolve.rows, multipliers), has_hessian)
    return search.run(tol) if search.is_possible else None


class _Search:
    """Its arrays cover all of the model's rows; those that became bounds have no range."""

    def __init__(
        self, presolve: Presolve, point: Point, multipliers: Vector, has_hessian: bool
    ) -> None:
        problem, is_general = presolve.problem, presolve.is_general
        self.presolve, self.box, self.point = presolve, presolve.box, point
        self.multipliers, self.has_hessian = multipliers, has_hessian
        self.lower = np.where(is_general, problem.constraint_lower, -math.inf)
        self.upper = np.where(is_general, problem.constraint_upper, math.inf)
        self.may_move = self.box.is_free & np.isfinite(point.gradient)
        self.may_move[point.jacobian.pattern.cols[~np.isfinite(point.jacobian.values)]] = False
        self.is_possible = any_of(self.may_move)

    def run(self, tol: float) -> Point | None:
        point = self.point
        has_cancelled = have_cancelled(self.presolve, point, self.multipliers[self.presolve.rows])
        hessian = self._hessian(0 * self.multipliers if has_cancelled else self.multipliers)
        self._measure(hessian, has_cancelled)
        self.least_gain = _least_gain(point, self.size, tol)
        if has_cancelled:
            self.multipliers = self._least_squares_multipliers()
            hessian = self._hessian(self.multipliers)
        else:
            here = Residuals(self.presolve, point, self.multipliers[self.presolve.rows])
            self.least_gain = max(self.least_gain, _left(here, tol))
        for direction in self._directions(hessian):
            for trial in self._falling_points(direction):
                if better := self._made_feasible(trial):
                    return better
        return None

    def _hessian(self, multipliers: Vector) -> Matrix:
        point = self.point
        if self.has_hessian:
            hessian = point.lagrangian_hessian(1.0, multipliers)
        else:
            hessian = difference_products(point, self.box, lambda at: _gradient(at, multipliers))
        is_formed = hessian.can_factor or hessian.size <= _FORMED_FROM_PRODUCTS
        return as_sparse(hessian) if is_formed else hessian

    def _measure(self, hessian: Matrix, has_cancelled: bool) -> None:
        """Set the objective's size, and the variables' units."""
        point = self.point
        x = abs(self.point.x)
        curvature = abs(hessian.diagonal())
        y = np.zeros(self.lower.size) if has_cancelled else self.multipliers
        gradient_terms = point.gradient_terms(y)
        counts = self.may_move
        if has_cancelled:  # what they hide may be small beside a variable that a bound holds
            counts = counts & (self.box.distance_to_bound(point.x, -point.gradient) > _NEARBY * x)
        self.size = objective_size(point, (gradient_terms + curvature * x) * counts)
        sizes = x, bound_sizes(self.box.lower, self.box.upper)
        if isinstance(hessian, SparseMatrix):
            curvature = np.where(curvature > 0, curvature, hessian.row_sizes())
        row_sizes = bound_sizes(self.lower, self.upper)
        data = ScalingData(point.jacobian, 0 * x, curvature, sizes, row_sizes, self.size)
        self.units = data.fit().variables
        self.row_units = point.slope_sizes.dot(self.units * self.may_move)

    def _held(self) -> tuple[Mask, Mask]:
        """The variables and the rows that a multiplier holds on a bound."""
        point = self.point
        least = _WEAK * self.size
        z = -_gradient(point, self.multipliers)
        is_on_bound = self.box.distance_to_bound(point.x, z) <= _NEARBY * self.units
        is_on_bound &= abs(z) * self.units > least
        is_row_on_bound = abs(self.multipliers) * self.row_units > least
        is_row_on_bound &= self._row_distances(self.multipliers) <= _NEARBY * self.row_units
        return ~self.may_move | is_on_bound, (self.lower == self.upper) | is_row_on_bound

    def _row_distances(self, direction: Vector) -> Vector:
        values = self.point.constraints
        return np.where(direction > 0, self.upper - values, values - self.lower)

    def _least_squares_multipliers(self) -> Vector:
        is_held, is_active = self._held()
        system = LocalKkt(None, self.point.jacobian, ~is_held, is_active, self.units)
        if not (solve := system.factor(1.0)):
            return self.multipliers
        multipliers = solve(-finite(self.point.gradient), np.zeros(is_active.size))[1]
        is_allowed = (self.lower == self.upper) | (multipliers * self.multipliers > 0)
        return np.where(is_allowed, multipliers, 0.0)

    def _directions(self, hessian: Matrix) -> Iterator[Vector]:
        """Newton's; both ways along the least curvature; and that, led away from the bounds."""
        point, units = self.point, self.units
        is_held, self.is_active = self._held()
        self.is_free = ~is_held
        rows = self.is_active.size
        if not any_of(self.is_free):
            return
        if not isinstance(hessian, SparseMatrix):
            if not any_of(self.is_active):
                direction = local_model.least_curved_by_products(hessian, self.is_free, units)
                yield from (direction, -direction)
            return
        system = LocalKkt(hessian, point.jacobian, self.is_free, self.is_active, units, self.size)
        if not (solve := system.factor_with_least_delta_w()):
            return
        yield solve(-_gradient(point, self.multipliers), np.zeros(rows))[0]
        generic = generic_vector(units.size)
        direction = local_model.least_curved(solve, generic, units, rows)
        yield from (direction, -direction)
        if np.count_nonzero(self.is_free) > 1:  # x·y·z falls only where the signs agree
            inward = np.where(point.x - self.box.lower <= self.box.upper - point.x, 1.0, -1.0)
            yield local_model.least_curved(solve, inward * (1 + np.tanh(generic) / 2), units, rows)

    def _falling_points(self, direction: Vector) -> list[Point]:
        """Where the Lagrangian is clearly lower along this direction, the furthest first.

        The length is moved to where the change first becomes clear, be that up or down.
        """
        size = inf_norm(direction / self.units)
        if not 0 < size < math.inf:
            return []
        direction = direction / size
        longest = self._longest(direction)
        length = min(_FIRST_LENGTH, longest)
        change, trial = self._change(length * direction)
        if abs(change) <= 1:
            while abs(change) <= 1 and length < longest:
                length = min(_STRIDE * length, longest)
                change, trial = self._change(length * direction)
        else:
            # Where the curvature nearly vanishes, the units are far too large. The change then
            # goes on falling beyond the shortest length, as it would not at a jump or in noise.
            last_change = math.inf
            while change > 1 and (length > _SHORTEST or change < last_change / 2):
                last_change = change
                length /= _STRIDE
                change, trial = self._change(length * direction)
        if not change < -1:
            return []
        found = [trial]
        for _ in range(_FURTHER_STRIDES):
            length = min(_STRIDE * length, longest)
            further, trial = self._change(length * direction)
            if not further < change:
                break
            change = further
            found = [trial, found[-1]]
        return found

    def _longest(self, direction: Vector) -> float:
        """The length at which the step meets a bound or an inactive row that is not nearby."""
        slopes = finite(self.point.jacobian.dot(direction))
        distances = np.append(
            self.box.distance_to_bound(self.point.x, direction), self._row_distances(slopes)
        )
        is_distant = distances > _NEARBY * np.append(self.units, self.row_units)
        is_distant[direction.size :] &= ~self.is_active
        speeds = np.append(direction, slopes)[is_distant] / distances[is_distant]
        return 1 / max(inf_norm(speeds), 1 / _LONGEST)

    def _change(self, step: Vector) -> tuple[float, Point]:
        """In the Lagrangian, as a multiple of the least gain; infinite where it is undefined."""
        point, multipliers = self.point, self.multipliers
        trial = point.evaluator.at(self.box.project(point.x + step))
        if not trial.has_values:
            return math.inf, trial
        change = trial.objective - point.objective
        change += multipliers.dot(trial.constraints - point.constraints)
        terms = abs(multipliers).dot(point.slope_sizes.dot(abs(trial.x)))
        least = max(self.least_gain, NOISE * terms)
        if -NOISE < change < -least:
            # Terms near 1 may cancel unseen, so a fall this small must show in the slopes too.
            slopes = abs(_gradient(point, multipliers)) + abs(_gradient(trial, multipliers))
            change = max(change, -slopes.dot(abs(step)))
        return float(change / least), trial

    def _made_feasible(self, trial: Point) -> Point | None:
        """Project onto the active rows and any that are violated; None unless the gain remains."""
        point = self.point
        is_active = self.is_active.copy()
        box = self.box
        before = abs(self._violations(point))
        targets = np.clip(point.constraints, self.lower, self.upper)
        for _ in range(_PROJECTIONS):
            if not (trial.has_values and is_finite(trial.gradient[self.is_free])):
                return None
            violations = self._violations(trial)
            terms = trial.term_sizes + abs(trial.constraints)
            allowed = np.maximum(before, NOISE * (terms + self.row_units))
            is_feasible = all_of(abs(violations) <= allowed)
            if is_feasible and self._gain(trial, violations) > self.least_gain / 2:
                return trial
            is_new = (abs(violations) > allowed) & ~is_active
            targets = np.where(is_new, trial.constraints - violations, targets)
            is_active = is_active | is_new
            residual = np.where(is_active, trial.constraints - targets, 0.0)
            if all_of(abs(residual) <= allowed):
                return None
            is_inside = self.is_free & (box.lower < trial.x) & (trial.x < box.upper)
            solve = LocalKkt(None, trial.jacobian, is_inside, is_active, self.units).factor(1.0)
            if not solve:
                return None
            trial = point.evaluator.at(box.project(trial.x + solve(0 * trial.x, residual)[0]))
        return None

    def _gain(self, trial: Point, violations: Vector) -> float:
        """Less what violating the rows may have bought."""
        bought = abs(self.multipliers).dot(abs(violations))
        rounding = NOISE * inf_norm(finite(trial.gradient) * trial.x)
        return float(self.point.objective - trial.objective - bought - rounding)

    def _violations(self, point: Point) -> Vector:
        return np.asarray(point.constraints - np.clip(point.constraints, self.lower, self.upper))


def _gradient(point: Point, multipliers: Vector) -> Vector:
    """The Lagrangian's, with zeros where it is not finite."""
    return finite(point.gradient + point.jacobian.transposed_dot(multipliers))

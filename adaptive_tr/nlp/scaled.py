"""The problem as the constrained methods see it, reduced and scaled:

    minimise f(x)  subject to  c(x) − s = 0  and  bounds on w = (x, s).

An equation is a row whose slack is fixed.
"""

from __future__ import annotations

import copy
from dataclasses import dataclass
from typing import Any

import numpy as np

from adaptive_tr.linalg.arrays import (
    Vector,
    any_of,
    are_equal,
    clip,
    count,
    filled,
    indices,
    inf_norm,
    is_finite,
    one_norm,
    sum_by,
)
from adaptive_tr.linalg.caching import cached_property
from adaptive_tr.linalg.factorization import SymmetricPattern
from adaptive_tr.linalg.matrices import BorderedMatrix, Matrix, SparseMatrix
from adaptive_tr.linalg.sparse import Pattern, Sparse
from adaptive_tr.presolve.reduction import Reduction
from adaptive_tr.problem.box import Box
from adaptive_tr.problem.candidate import Candidate
from adaptive_tr.problem.evaluation import Point

_CACHES_KEPT = 2  # a model's warm and cold solves are reduced differently


@dataclass(frozen=True)
class Scales:
    """Scaled x is x / units; scaled c and f are c·row_weights and f·objective_weight."""

    units: Vector
    row_weights: Vector
    objective_weight: float


class ScaledNlp:
    """It has n variables and m rows. `box` and `is_fixed` cover all of w."""

    def __init__(self, reduction: Reduction, scales: Scales | None = None) -> None:
        self.reduction = reduction
        self.presolve = reduction.presolve
        self.evaluator = self.presolve.evaluator
        self.rows = reduction.rows
        self.has_objective = reduction.has_objective
        self.n, self.m = reduction.source.size, self.rows.size
        self.has_all_rows = self.m == self.presolve.is_general.size
        self.cache = _cache(reduction)
        self.pattern: Pattern = self.cache["jacobian"]

        self.is_scaled = scales is not None
        self.objective_weight = scales.objective_weight if scales else 1.0
        self.units = scales.units if scales else filled(self.n, 1.0)
        self.row_weights = scales.row_weights if scales else filled(self.m, 1.0)
        self._hessian_weights: tuple[Pattern | None, Vector] = None, self.units

        lower = np.concatenate([reduction.box.lower, reduction.row_box.lower])
        upper = np.concatenate([reduction.box.upper, reduction.row_box.upper])
        if scales:
            factors = np.concatenate([np.reciprocal(self.units), self.row_weights])
            lower = lower * factors
            upper = upper * factors
            self.entry_weights = self.units[self.pattern.cols] * self.row_weights[self.pattern.rows]
        self.box = Box(lower, upper)
        self.is_fixed = lower == upper
        self.free_count = self.is_fixed.size - count(self.is_fixed)
        self.fixed_variables = self.fixed_entries = indices(self.is_fixed[: self.n])
        if self.fixed_variables.size:
            self.fixed_entries = indices(self.is_fixed[self.pattern.cols])

    def without_objective(self) -> ScaledNlp:
        nlp = copy.copy(self)
        nlp.objective_weight = 0.0
        return nlp

    def at(self, w: Vector) -> ScaledPoint:
        x = w[: self.n] * self.units
        return ScaledPoint(self, self.evaluator.at(self.reduction.expand(x)))

    def scaled_multipliers(self, unscaled: Vector) -> Vector:
        return unscaled * self.objective_weight / self.row_weights

    def spread(self, y: Vector) -> Vector:
        """Scaled multipliers as weights on all the problem's unscaled rows."""
        weights = y * self.row_weights if self.is_scaled else y
        if self.has_all_rows:
            return weights
        every = np.zeros(self.presolve.is_general.size)
        every[self.rows] = weights
        return every

    def scaled_gradient(self, gradient: Vector) -> Vector:
        """A gradient in the user's variables, as one in ours."""
        if self.reduction.is_merged:
            gradient = sum_by(self.reduction.source, gradient, self.n)
        gradient = gradient * self.units
        if self.fixed_variables.size:
            gradient[self.fixed_variables] = 0.0
        return gradient

    def scaled_products(self, hessian: Matrix) -> Matrix:
        """A Hessian in the user's variables, as products with one in ours."""
        source = self.reduction.source
        return Matrix(self.n, lambda v: self.scaled_gradient(hessian.dot((v * self.units)[source])))

    def scaled_hessian(self, hessian: SparseMatrix) -> SparseMatrix:
        """A stored Hessian in the user's variables, as one in ours."""
        given = hessian.pattern
        if self.cache.get("given") is not given:
            self._analyse_hessian(given)
        pattern = self.cache["hessian"]
        values = hessian.values
        if self.reduction.is_merged:
            values = pattern.assemble(values * self.cache["counts"])
        if self.is_scaled:
            if self._hessian_weights[0] is not pattern:
                units = np.concatenate([self.units, filled(given.shape[0] - self.n, 1.0)])
                self._hessian_weights = pattern, units[pattern.rows] * units[pattern.cols]
            values = values * self._hessian_weights[1]
        if given.shape[0] == self.n:
            return SparseMatrix(pattern, values)
        products = self.scaled_products(hessian)
        scaled = BorderedMatrix(pattern, values, hessian.border_negatives, products)
        scaled.jacobian = hessian.jacobian and self._over_border(hessian.jacobian)
        return scaled

    def _over_border(self, jacobian: Sparse) -> Sparse:
        """A Jacobian that also has columns for a Hessian's border, with our rows and scales."""
        given, border = jacobian.pattern, np.arange(self.n, jacobian.pattern.shape[1])
        if "over border" not in self.cache:
            entries = indices(np.isin(given.rows, self.rows))
            cols = np.concatenate([self.reduction.source, border])[given.cols[entries]]
            rows = self.rows.searchsorted(given.rows[entries])
            self.cache["over border"] = entries, Pattern((self.m, given.shape[1]), rows, cols)
        entries, pattern = self.cache["over border"]
        units = np.concatenate([self.units, filled(border.size, 1.0)])
        weights = units[pattern.cols] * self.row_weights[pattern.rows]
        return Sparse(pattern, weights * pattern.assemble(jacobian.values[entries]))

    def _analyse_hessian(self, given: SymmetricPattern) -> None:
        pattern = given
        if self.reduction.is_merged:
            places = np.concatenate([self.reduction.source, np.arange(self.n, given.shape[0])])
            rows = places[given.rows]
            cols = places[given.cols]
            pattern = SymmetricPattern(places.size, rows, cols, given.needs_pivoting)
            # Where two variables are merged, both halves of their entry fall on the diagonal.
            self.cache["counts"] = 1.0 + ((rows == cols) & (given.rows != given.cols))
        self.cache.update(given=given, hessian=pattern)

    def candidate(self, point: ScaledPoint, y: Vector) -> Candidate:
        """Back in the user's units."""

        def multipliers() -> Vector:
            unscaled = y * self.row_weights / self.objective_weight
            box = self.reduction.row_box
            if any_of(box.is_free):
                # A multiplier on a bound that does not exist is the barrier's own small error.
                unscaled[np.isinf(np.where(y > 0.0, box.upper, box.lower))] = 0.0
            return self.reduction.restore(point.unscaled, unscaled)

        violation = inf_norm(self.presolve.violations(point.unscaled))
        return Candidate(point.unscaled, violation, multipliers if self.objective_weight else None)


def _cache(reduction: Reduction) -> dict[str, Any]:
    """The patterns and their analyses, which last for as long as the same rows are kept."""
    presolve, rows = reduction.presolve, reduction.rows
    functions = presolve.problem.functions
    caches = functions.workspace.setdefault("patterns", [])
    for cache in caches:
        if are_equal(cache["rows"], rows) and are_equal(cache["source"], reduction.source):
            return cache
    whole = functions.jacobian_pattern
    cache = {"rows": rows, "source": reduction.source, "jacobian": whole}
    if rows.size < presolve.is_general.size or reduction.is_merged:
        place = filled(presolve.is_general.size, -1)
        place[rows] = np.arange(rows.size)
        cache["entries"] = entries = indices(place[whole.rows] >= 0)
        positions = place[whole.rows[entries]], reduction.source[whole.cols[entries]]
        cache["jacobian"] = Pattern((rows.size, reduction.source.size), *positions)
    caches.insert(0, cache)
    del caches[_CACHES_KEPT:]
    return caches[0]


class ScaledPoint:
    """The scaled functions at a point. Derivatives with respect to fixed variables are zero."""

    def __init__(self, nlp: ScaledNlp, unscaled: Point) -> None:
        self.nlp = nlp
        self.unscaled = unscaled
        self.has_values = unscaled.has_values
        self.objective = nlp.objective_weight * unscaled.objective
        rows = unscaled.constraints if nlp.has_all_rows else unscaled.constraints[nlp.rows]
        self.constraints = nlp.row_weights * rows if nlp.is_scaled else rows

    @cached_property
    def is_defined(self) -> bool:
        return self.has_values and is_finite(self.gradient) and is_finite(self.jacobian.values)

    @property
    def w(self) -> Vector:
        """With each slack as near to its row as its bounds allow."""
        nlp = self.nlp
        x = self.unscaled.x / nlp.units if nlp.is_scaled else self.unscaled.x
        return clip(np.concatenate([x, self.constraints]), nlp.box.lower, nlp.box.upper)

    @cached_property
    def gradient(self) -> Vector:
        gradient = self.nlp.scaled_gradient(self.unscaled.gradient)
        weight = self.nlp.objective_weight
        return gradient if weight == 1 else weight * gradient

    @cached_property
    def jacobian(self) -> Sparse:
        nlp = self.nlp
        values = given = self.unscaled.jacobian.values
        if not nlp.has_all_rows:
            values = values[nlp.cache["entries"]]
        if nlp.reduction.is_merged:
            values = nlp.pattern.assemble(values)
        if nlp.is_scaled:
            values = values * nlp.entry_weights
        if nlp.fixed_entries.size:
            values = values.copy() if values is given else values
            values[nlp.fixed_entries] = 0.0
        return Sparse(nlp.pattern, values)

    @property
    def violations(self) -> Vector:
        """By how much each row lies above its range (or below it, negative)."""
        return self.residual(self.w)

    @property
    def total_violation(self) -> float:
        return one_norm(self.violations)

    def residual(self, w: Vector) -> Vector:
        """c(x) − s."""
        return self.constraints - w[self.nlp.n :]

    def lagrangian_gradient(self, y: Vector) -> Vector:
        """∇L = (∇f + Jᵀy, −y), for L = f + yᵀ(c − s)."""
        return np.concatenate([self.gradient + self.jacobian.transposed_dot(y), -y])


class PrimalDual:
    """w and y, with the functions there. It never changes, so what follows from it is kept."""

    def __init__(self, w: Vector, point: ScaledPoint, y: Vector, residual: Vector) -> None:
        self.w, self.point, self.y = w, point, y
        self.residual = residual  # of the rows
        self.nlp = point.nlp

    @cached_property
    def lagrangian_gradient(self) -> Vector:
        """With zeros for what is fixed."""
        gradient = self.point.lagrangian_gradient(self.y)
        gradient[self.nlp.is_fixed] = 0.0
        return gradient

    @cached_property
    def candidate(self) -> Candidate:
        return self.nlp.candidate(self.point, self.y)

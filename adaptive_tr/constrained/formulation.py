"""The problem as the constrained method sees it.

Minimise f(x) subject to c(x) − s = 0 and bounds on w = (x, s), all reduced and scaled. An equation
is a row whose slack is fixed.
"""

from __future__ import annotations

import copy
from dataclasses import dataclass
from typing import Any

import numpy as np

from adaptive_tr.constrained.reduction import Reduction
from adaptive_tr.linalg.arrays import (
    Vector,
    any_of,
    are_equal,
    clip,
    count,
    filled,
    indices,
    is_finite,
    largest,
    one_norm,
    sum_by,
)
from adaptive_tr.linalg.caching import cached_property
from adaptive_tr.linalg.factorization import SymmetricPattern
from adaptive_tr.linalg.matrices import BorderedMatrix, Matrix, SparseMatrix
from adaptive_tr.linalg.sparse import Pattern, Sparse
from adaptive_tr.problem.box import Box
from adaptive_tr.problem.evaluation import Point
from adaptive_tr.reporting.monitor import Candidate

_LAYOUTS_KEPT = 2  # a model's warm and cold solves are reduced differently


@dataclass(frozen=True)
class Scales:
    """Scaled x is x / units; scaled f and c are f·weight and c·row_weights."""

    units: Vector
    row_weights: Vector
    weight: float


class Formulation:
    elasticity = 0.0

    def __init__(self, reduction: Reduction, scales: Scales | None = None) -> None:
        presolve = reduction.presolve
        self.reduction, self.rows, self.evaluator = reduction, reduction.rows, presolve.evaluator
        self.n, self.m = reduction.source.size, self.rows.size
        self.layout, box, row_box = _layout(reduction), reduction.box, reduction.row_box
        self.pattern: Pattern = self.layout["jacobian"]
        lower = np.concatenate([box.lower, row_box.lower])
        upper = np.concatenate([box.upper, row_box.upper])
        self.is_scaled, self.weight = scales is not None, scales.weight if scales else 1.0
        self.units = scales.units if scales else filled(self.n, 1.0)
        self.row_weights = scales.row_weights if scales else filled(self.m, 1.0)
        if scales:
            factors = np.concatenate([np.reciprocal(self.units), self.row_weights])
            lower, upper = lower * factors, upper * factors
            self.entry_weights = self.units[self.pattern.cols] * self.row_weights[self.pattern.rows]
        self.box, self.fixed = Box(lower, upper), lower == upper
        self.fixed_variables = self.fixed_entries = indices(self.fixed[: self.n])
        if self.fixed_variables.size:
            self.fixed_entries = indices(self.fixed[self.pattern.cols])
        self._hessian_weights: tuple[Pattern | None, Vector] = None, self.units
        self.freedom = self.fixed.size - count(self.fixed)
        self.has_all_rows = self.m == presolve.is_general.size

    def elastic(self, elasticity: float) -> Formulation:
        """The search for feasibility: minimise ½ρ‖y‖² subject to c(x) − s = ρ·y, for ρ > 0.

        The rows' multipliers are y itself, so it needs no new variables.
        """
        form = copy.copy(self)
        form.elasticity, form.weight = elasticity, 0.0
        return form

    def at(self, w: Vector) -> Values:
        x = w[: self.n] * self.units
        return Values(self, self.evaluator.at(self.reduction.expand(x)))

    def spread(self, multipliers: Vector) -> Vector:
        """Scaled multipliers as weights on all the problem's unscaled rows."""
        weights = multipliers * self.row_weights if self.is_scaled else multipliers
        if self.has_all_rows:
            return weights
        every = np.zeros(self.reduction.presolve.is_general.size)
        every[self.rows] = weights
        return every

    def gathered(self, gradient: Vector) -> Vector:
        """A gradient in the user's variables, as one in ours."""
        if self.reduction.is_merged:
            gradient = sum_by(self.reduction.source, gradient, self.n)
        gradient = gradient * self.units
        if self.fixed_variables.size:
            gradient[self.fixed_variables] = 0.0
        return gradient

    def converted(self, hessian: SparseMatrix) -> SparseMatrix:
        """A Hessian in the user's variables, as one in ours."""
        given, source = hessian.pattern, self.reduction.source
        if self.layout.get("given") is not given:
            pattern = given
            if self.reduction.is_merged:
                places = np.concatenate([source, np.arange(self.n, given.shape[0])])
                rows, cols = places[given.rows], places[given.cols]
                pattern = SymmetricPattern(places.size, rows, cols, given.needs_pivoting)
                # Where two variables are merged, both halves of their entry fall on the diagonal.
                self.layout["counts"] = 1.0 + ((rows == cols) & (given.rows != given.cols))
            self.layout.update(given=given, hessian=pattern)
        pattern, values = self.layout["hessian"], hessian.values
        if self.reduction.is_merged:
            values = pattern.assemble(values * self.layout["counts"])
        if self.is_scaled:
            if self._hessian_weights[0] is not pattern:
                units = np.concatenate([self.units, filled(given.shape[0] - self.n, 1.0)])
                self._hessian_weights = pattern, units[pattern.rows] * units[pattern.cols]
            values = values * self._hessian_weights[1]
        if given.shape[0] == self.n:
            return SparseMatrix(pattern, values)
        whole = Matrix(self.n, lambda v: self.gathered(hessian.dot((v * self.units)[source])))
        return BorderedMatrix(pattern, values, hessian.border_negatives, whole)

    def candidate(self, values: Values, multipliers: Vector) -> Candidate:
        """Back in the user's units."""

        def restored() -> Vector:
            unscaled, box = multipliers * self.row_weights / self.weight, self.reduction.row_box
            if any_of(box.is_free):
                # A multiplier that presses on no bound is the barrier's own small error.
                unscaled[np.isinf(np.where(multipliers > 0.0, box.upper, box.lower))] = 0.0
            return self.reduction.restore(values.point, unscaled)

        violation = largest(self.reduction.presolve.violations(values.point))
        return Candidate(values.point, violation, restored if self.weight else None)


def _layout(reduction: Reduction) -> dict[str, Any]:
    """The patterns and their analyses, which last for as long as the same rows are kept."""
    functions, rows = reduction.presolve.problem.functions, reduction.rows
    layouts = functions.workspace.setdefault("layouts", [])
    for layout in layouts:
        if are_equal(layout["rows"], rows) and are_equal(layout["source"], reduction.source):
            return layout
    layout = {"rows": rows, "source": reduction.source, "jacobian": functions.jacobian_pattern}
    whole, size = layout["jacobian"], reduction.presolve.is_general.size
    if rows.size < size or reduction.is_merged:
        place = filled(size, -1)
        place[rows] = np.arange(rows.size)
        layout["entries"] = entries = indices(place[whole.rows] >= 0)
        positions = place[whole.rows[entries]], reduction.source[whole.cols[entries]]
        layout["jacobian"] = Pattern((rows.size, reduction.source.size), *positions)
    layouts.insert(0, layout)
    del layouts[_LAYOUTS_KEPT:]
    return layouts[0]


class Values:
    """The scaled functions at a point. Derivatives with respect to fixed variables are zero."""

    def __init__(self, form: Formulation, point: Point) -> None:
        self.form, self.point, self.has_values = form, point, point.has_values
        self.objective = form.weight * point.objective
        rows = point.constraints if form.has_all_rows else point.constraints[form.rows]
        self.constraints = form.row_weights * rows if form.is_scaled else rows

    @cached_property
    def is_defined(self) -> bool:
        return self.has_values and is_finite(self.gradient) and is_finite(self.jacobian.values)

    @property
    def nearest(self) -> Vector:
        """w, with each slack as near to its row as its bounds allow."""
        form = self.form
        x = self.point.x / form.units if form.is_scaled else self.point.x
        return clip(np.concatenate([x, self.constraints]), form.box.lower, form.box.upper)

    @cached_property
    def gradient(self) -> Vector:
        gradient, weight = self.form.gathered(self.point.gradient), self.form.weight
        return gradient if weight == 1 else weight * gradient

    @cached_property
    def jacobian(self) -> Sparse:
        form, values = self.form, self.point.jacobian.values
        if not form.has_all_rows:
            values = values[form.layout["entries"]]
        if form.reduction.is_merged:
            values = form.pattern.assemble(values)
        if form.is_scaled:
            values = values * form.entry_weights
        if form.fixed_entries.size:
            values = values.copy() if values is self.point.jacobian.values else values
            values[form.fixed_entries] = 0.0
        return Sparse(form.pattern, values)

    @property
    def total_violation(self) -> float:
        return one_norm(self.constraints - self.nearest[self.form.n :])

    def residual(self, w: Vector, multipliers: Vector) -> Vector:
        residual = self.constraints - w[self.form.n :]
        return residual - self.form.elasticity * multipliers if self.form.elasticity else residual

    def lagrangian_gradient(self, multipliers: Vector) -> Vector:
        """Of f + yᵀ(c − s), with respect to w."""
        return np.concatenate(
            [self.gradient + self.jacobian.transposed_dot(multipliers), -multipliers]
        )

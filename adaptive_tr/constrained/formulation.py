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
    are_equal,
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
        scales = scales or Scales(np.ones(self.n), np.ones(self.m), 1.0)
        self.units, self.row_weights, self.weight = scales.units, scales.row_weights, scales.weight
        self.layout = _layout(reduction)
        self.pattern: Pattern = self.layout["jacobian"]
        box, row_box = reduction.box, reduction.row_box
        self.box = Box(self.join(box.lower, row_box.lower), self.join(box.upper, row_box.upper))
        self.fixed = self.box.lower == self.box.upper
        self.fixed_variables = indices(self.fixed[: self.n])
        self._hessian_weights: tuple[Pattern | None, Vector] = None, self.units
        self.freedom = int(np.count_nonzero(~self.fixed))
        self.entry_weights = self.units[self.pattern.cols] * self.row_weights[self.pattern.rows]
        self.fixed_entries = indices(self.fixed[self.pattern.cols])

    def elastic(self, elasticity: float) -> Formulation:
        """The search for feasibility: minimise ½ρ‖y‖² subject to c(x) − s = ρ·y, for ρ > 0.

        The rows' multipliers are y itself, so it needs no new variables.
        """
        form = copy.copy(self)
        form.elasticity, form.weight = elasticity, 0.0
        return form

    def join(self, x: Vector, slacks: Vector) -> Vector:
        """Unscaled variables and row values, as w."""
        return np.concatenate([x / self.units, slacks * self.row_weights])

    def at(self, w: Vector) -> Values:
        return Values(self, self.evaluator.at(self.reduction.expand(w[: self.n] * self.units)))

    def spread(self, multipliers: Vector) -> Vector:
        """Scaled multipliers as weights on all the problem's unscaled rows."""
        every = np.zeros(self.reduction.presolve.is_general.size)
        every[self.rows] = multipliers * self.row_weights
        return every

    def gathered(self, gradient: Vector) -> Vector:
        """A gradient in the user's variables, as one in ours."""
        if self.reduction.is_merged:
            gradient = sum_by(self.reduction.source, gradient, self.n)
        gradient = gradient * self.units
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
        if self._hessian_weights[0] is not pattern:
            units = np.concatenate([self.units, np.ones(given.shape[0] - self.n)])
            self._hessian_weights = pattern, units[pattern.rows] * units[pattern.cols]
        values = values * self._hessian_weights[1]
        if given.shape[0] == self.n:
            return SparseMatrix(pattern, values)
        whole = Matrix(self.n, lambda v: self.gathered(hessian.dot((v * self.units)[source])))
        return BorderedMatrix(pattern, values, hessian.border_negatives, whole)

    def candidate(self, values: Values, multipliers: Vector) -> Candidate:
        """Back in the user's units."""

        def restored() -> Vector:
            # A multiplier that presses on no bound is the barrier's own small error.
            is_open = np.isinf(self.reduction.row_box.room(values.constraints, multipliers))
            unscaled = np.where(is_open, 0.0, multipliers * self.row_weights / self.weight)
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
    whole, place = functions.jacobian_pattern, np.full(reduction.presolve.is_general.size, -1)
    place[rows] = np.arange(rows.size)
    entries = indices(place[whole.rows] >= 0)
    positions = place[whole.rows[entries]], reduction.source[whole.cols[entries]]
    pattern = Pattern((rows.size, reduction.source.size), *positions)
    layouts.insert(
        0, {"rows": rows, "source": reduction.source, "jacobian": pattern, "entries": entries}
    )
    del layouts[_LAYOUTS_KEPT:]
    return layouts[0]


class Values:
    """The scaled functions at a point. Derivatives with respect to fixed variables are zero."""

    def __init__(self, form: Formulation, point: Point) -> None:
        self.form, self.point, self.has_values = form, point, point.has_values
        self.objective = form.weight * point.objective
        self.constraints = form.row_weights * point.constraints[form.rows]

    @cached_property
    def is_defined(self) -> bool:
        return self.has_values and is_finite(self.gradient) and is_finite(self.jacobian.values)

    @property
    def nearest(self) -> Vector:
        """w, with each slack as near to its row as its bounds allow."""
        form = self.form
        return form.box.project(np.concatenate([self.point.x / form.units, self.constraints]))

    @cached_property
    def gradient(self) -> Vector:
        return self.form.weight * self.form.gathered(self.point.gradient)

    @cached_property
    def jacobian(self) -> Sparse:
        form = self.form
        values = self.point.jacobian.values[form.layout["entries"]]
        if form.reduction.is_merged:
            values = form.pattern.assemble(values)
        values *= form.entry_weights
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

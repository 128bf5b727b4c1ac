"""The Hessian of the scaled Lagrangian: exact, by differences or quasi-Newton."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from adaptive_tr.constrained.formulation import Formulation, Values
from adaptive_tr.hessian import BFGS, ExactHessian, FiniteDifferences, Hessian
from adaptive_tr.hessian.exact import difference_products
from adaptive_tr.hessian.quasi_newton import DEFAULT_MEMORY, DenseSecants, LimitedSecants
from adaptive_tr.linalg.arrays import Vector
from adaptive_tr.linalg.factorization import SymmetricPattern
from adaptive_tr.linalg.matrices import (
    DENSE_LIMIT,
    BorderedMatrix,
    LowRankMatrix,
    Matrix,
    SparseMatrix,
)

_FORMED_FROM_PRODUCTS = 2000  # variables, each of which costs one product at every step


class Curvature:
    def __init__(self, form: Formulation) -> None:
        self.form = form
        self._pattern: SymmetricPattern | None = None

    def of(self, form: Formulation) -> Curvature:
        """The same kind of Hessian, for another objective."""
        return type(self)(form)

    def matrix(self, values: Values, multipliers: Vector) -> SparseMatrix:
        form = self.form
        hessian = values.point.lagrangian_hessian(form.weight, form.spread(multipliers))
        return _in_units(self.as_sparse(hessian), form.units)

    def update(self, old: Values, new: Values, multipliers: Vector) -> None:
        """Called after each accepted step."""

    def as_sparse(self, matrix: Matrix) -> SparseMatrix:
        if isinstance(matrix, SparseMatrix):
            return matrix
        if self._pattern is None:
            self._pattern = SymmetricPattern(matrix.size, *np.triu_indices(matrix.size))
        array, rows, cols = matrix.dense(), self._pattern.rows, self._pattern.cols
        return SparseMatrix(self._pattern, (array[rows, cols] + array[cols, rows]) / 2)


class _Differences(Curvature):
    def matrix(self, values: Values, multipliers: Vector) -> SparseMatrix:
        form, every = self.form, self.form.spread(multipliers)
        products = difference_products(
            values.point,
            form.variable_box,
            lambda point: form.weight * point.gradient + point.jacobian.transposed_dot(every),
        )
        return _in_units(self.as_sparse(products), form.units)


class _QuasiNewton(Curvature):
    def __init__(self, form: Formulation, memory: int | None) -> None:
        super().__init__(form)
        self.memory, self.is_fresh = memory, True
        self.secants = LimitedSecants(form.n, 1.0, memory) if memory else DenseSecants(form.n, 1.0)

    def of(self, form: Formulation) -> Curvature:
        return _QuasiNewton(form, self.memory)

    def matrix(self, values: Values, multipliers: Vector) -> SparseMatrix:
        current = self.secants.matrix()
        if not isinstance(current, LowRankMatrix):
            return self.as_sparse(current)
        n, border = current.size, 2 * (self.memory or 0)
        if self._pattern is None:
            every, extra = np.arange(n + border), np.repeat(np.arange(n, n + border), n)
            self._pattern = SymmetricPattern(
                n + border, np.r_[every, np.tile(every[:n], border)], np.r_[every, extra]
            )
        entries = np.r_[current.base, np.resize([-1.0, 1.0], border), current.rows.ravel()]
        return BorderedMatrix(self._pattern, self._pattern.assemble(entries), border // 2, current)

    def update(self, old: Values, new: Values, multipliers: Vector) -> None:
        step = (new.point.x - old.point.x) / self.form.units
        change = (new.lagrangian_gradient(multipliers) - old.lagrangian_gradient(multipliers))[
            : step.size
        ]
        if self.is_fresh and not self.memory and step @ change > 0:
            self.secants = DenseSecants(step.size, (step @ change) / (step @ step))
            self.is_fresh = False
        image = self.secants.matrix().dot(step)
        # The Lagrangian need not be convex, so Powell's damping keeps the update definite.
        if step @ change < 0.2 * (step @ image):
            change = image + 0.8 * (step @ image) / (step @ (image - change)) * (change - image)
        if 0 < step @ change < np.inf:
            self.secants.add(step, change)


def _in_units(matrix: SparseMatrix, units: Vector) -> SparseMatrix:
    if (units == 1).all():
        return matrix
    pattern = matrix.pattern
    padded = np.r_[units, np.ones(pattern.shape[0] - units.size)]
    values = matrix.values * padded[pattern.rows] * padded[pattern.cols]
    return BorderedMatrix(pattern, values, matrix.border_negatives, matrix.part(None, units))


def choose_curvature(hessian: Hessian, start: Values, note: Callable[[str], None]) -> Curvature:
    form = start.form
    if isinstance(hessian, ExactHessian):
        if form.n <= _FORMED_FROM_PRODUCTS or start.point.hessian.can_factor:
            return Curvature(form)
        note("The Hessian is too dense to store, so a limited-memory quasi-Newton one is used.")
        return _QuasiNewton(form, DEFAULT_MEMORY)
    if isinstance(hessian, BFGS) and hessian.form == "definite":
        return _QuasiNewton(form, hessian.memory)
    if isinstance(hessian, FiniteDifferences) and form.n <= DENSE_LIMIT:
        return _Differences(form)
    raise ValueError(
        f"The Hessian {type(hessian).__name__} cannot model the Lagrangian of a model with general "
        f"constraints and {form.n} variables. Use exact, bfgs or lbfgs."
    )

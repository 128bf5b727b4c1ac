"""W, the Hessian of the scaled Lagrangian: exact, by differences or quasi-Newton."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from adaptive_tr.hessian import BFGS, ExactHessian, FiniteDifferences, GaussNewton, Hessian
from adaptive_tr.hessian.exact import difference_products
from adaptive_tr.hessian.quasi_newton import DEFAULT_MEMORY, DenseSecants, LimitedSecants, damped
from adaptive_tr.linalg.arrays import Vector
from adaptive_tr.linalg.factorization import SymmetricPattern
from adaptive_tr.linalg.matrices import (
    DENSE_LIMIT,
    BorderedMatrix,
    LowRankMatrix,
    Matrix,
    SparseMatrix,
    as_sparse,
)
from adaptive_tr.nlp.scaled import ScaledNlp, ScaledPoint
from adaptive_tr.problem.evaluation import Point

_FORMED_FROM_PRODUCTS = 2000  # variables, each of which costs one product at every step


class LagrangianHessian:
    """The exact one. Subclasses approximate it."""

    def __init__(self, nlp: ScaledNlp) -> None:
        self.nlp = nlp
        self._pattern: SymmetricPattern | None = None

    def for_problem(self, nlp: ScaledNlp) -> LagrangianHessian:
        """The same kind of Hessian, for another objective."""
        return type(self)(nlp)

    def matrix(self, point: ScaledPoint, y: Vector) -> SparseMatrix:
        nlp = self.nlp
        hessian = point.unscaled.lagrangian_hessian(nlp.objective_weight, nlp.spread(y))
        return nlp.scaled_hessian(self._stored(hessian))

    def update(self, old: ScaledPoint, new: ScaledPoint, y: Vector) -> None:
        """Called after each accepted step."""

    def _stored(self, matrix: Matrix) -> SparseMatrix:
        if isinstance(matrix, SparseMatrix):
            return matrix
        stored = as_sparse(matrix, self._pattern)
        self._pattern = stored.pattern
        return stored


class _Differences(LagrangianHessian):
    """From differences of the Lagrangian's gradient."""

    def matrix(self, point: ScaledPoint, y: Vector) -> SparseMatrix:
        nlp = self.nlp
        weights = nlp.spread(y)

        def gradient(at: Point) -> Vector:
            return nlp.objective_weight * at.gradient + at.jacobian.transposed_dot(weights)

        products = difference_products(point.unscaled, nlp.presolve.box, gradient)
        return nlp.scaled_hessian(self._stored(products))


class _GaussNewton(LagrangianHessian):
    """The objective's. In restoration it is zero, and δ_c gives that of the squared violation."""

    def matrix(self, point: ScaledPoint, y: Vector) -> SparseMatrix:
        matrix = self._stored(GaussNewton().matrix(point.unscaled))
        weighted = SparseMatrix(matrix.pattern, self.nlp.objective_weight * matrix.values)
        return self.nlp.scaled_hessian(weighted)


class _QuasiNewton(LagrangianHessian):
    """Damped BFGS. With limited memory, its low-rank part borders the KKT matrix."""

    def __init__(self, nlp: ScaledNlp, memory: int | None) -> None:
        super().__init__(nlp)
        self.memory = memory
        self.is_initial = True
        self.secants = LimitedSecants(nlp.n, 1.0, memory) if memory else DenseSecants(nlp.n, 1.0)

    def for_problem(self, nlp: ScaledNlp) -> LagrangianHessian:
        return _QuasiNewton(nlp, self.memory)

    def matrix(self, point: ScaledPoint, y: Vector) -> SparseMatrix:
        current = self.secants.matrix()
        if not isinstance(current, LowRankMatrix):
            return self._stored(current)
        n = current.size
        border = 2 * (self.memory or 0)
        if self._pattern is None:
            diagonal = np.arange(n + border)
            rows = np.r_[diagonal, np.tile(diagonal[:n], border)]
            cols = np.r_[diagonal, np.repeat(diagonal[n:], n)]
            self._pattern = SymmetricPattern(n + border, rows, cols)
        entries = np.r_[current.base, np.resize([-1.0, 1.0], border), current.rows.ravel()]
        return BorderedMatrix(self._pattern, self._pattern.assemble(entries), border // 2, current)

    def update(self, old: ScaledPoint, new: ScaledPoint, y: Vector) -> None:
        n = self.nlp.n
        step = (new.w - old.w)[:n]
        change = (new.lagrangian_gradient(y) - old.lagrangian_gradient(y))[:n]
        if self.is_initial and not self.memory and step @ change > 0:
            self.secants = DenseSecants(n, (step @ change) / (step @ step))
            self.is_initial = False
        change = damped(step, change, self.secants.matrix())  # the Lagrangian need not be convex
        if not 0 < step @ change < np.inf:
            return
        if isinstance(self.secants, LimitedSecants):
            # The usual scale, ‖change‖² / stepᵀ·change, takes in the curvature across the
            # constraints, and shortens steps.
            self.secants.add(step, change, (step @ change) / (step @ step))
        else:
            self.secants.add(step, change)


def choose_hessian(
    hessian: Hessian, start: ScaledPoint, note: Callable[[str], None]
) -> LagrangianHessian:
    """The counterpart of a method's `hessian` under constraints."""
    nlp = start.nlp
    if isinstance(hessian, ExactHessian):
        if nlp.n <= _FORMED_FROM_PRODUCTS or start.unscaled.hessian.can_factor:
            return LagrangianHessian(nlp)
        note("The Hessian is too dense to store, so a limited-memory quasi-Newton one is used.")
        return _QuasiNewton(nlp, DEFAULT_MEMORY)
    if isinstance(hessian, GaussNewton):
        return _GaussNewton(nlp)
    if isinstance(hessian, BFGS) and hessian.form == "definite":
        return _QuasiNewton(nlp, hessian.memory)
    if isinstance(hessian, FiniteDifferences) and nlp.n <= DENSE_LIMIT:
        return _Differences(nlp)
    raise ValueError(
        f"The Hessian {type(hessian).__name__} cannot model the Lagrangian of a model with general "
        f"constraints and {nlp.n} variables. Use exact, gauss_newton, bfgs or lbfgs."
    )

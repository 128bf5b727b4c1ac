"""The chain rule through intermediates: from derivatives in (x, intermediates) to those in x.

`stages[k]` is the Jacobian of stage k's intermediates with respect to all that comes before.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse

from adaptive_tr.linalg.arrays import Index, Vector, filled
from adaptive_tr.linalg.factorization import SymmetricPattern
from adaptive_tr.linalg.matrices import (
    DENSE_LIMIT,
    SMALL,
    BorderedMatrix,
    DenseMatrix,
    LinearMap,
    Matrix,
    SparseMatrix,
)
from adaptive_tr.linalg.products import Product, multiplications
from adaptive_tr.linalg.sparse import Pattern, Sparse
from adaptive_tr.linalg.threads import threads_for

_MOST_GROWTH = 50  # a Hessian with this many times the model's entries stays in factored form
_DENSE_FILL = 0.1
_FEW = 150_000  # multiplications, up to which planned products beat SciPy's


def pull_back(gradient: Vector, stages: Sequence[Sparse]) -> Vector:
    """The gradient in x, followed by each intermediate's total weight."""
    gradient = gradient.copy()
    for stage in reversed(stages):
        count, before = stage.pattern.shape
        gradient[:before] += stage.transposed_dot(gradient[before : before + count])
    return gradient


def _push_forward(step: Vector, stages: Sequence[Sparse]) -> Vector:
    for stage in stages:
        step = np.concatenate([step, stage.dot(step)])
    return step


def _substitution(stage: Sparse) -> Any:
    return scipy.sparse.vstack(
        [scipy.sparse.identity(stage.pattern.shape[1], format="csr"), stage.scipy], "csr"
    )


def _structure(pattern: Pattern) -> Sparse:
    return Sparse(pattern, np.ones(pattern.rows.size))


def _symmetric(pattern: Pattern, values: Vector) -> Any:
    upper = pattern.to_scipy(np.where(pattern.rows == pattern.cols, values / 2, values))
    return (upper + upper.T).tocsr()


def _with_identity(stage: Pattern) -> Pattern:
    """Of the substitution [I; stage], whose values `_stacked` gives."""
    count, before = stage.shape
    every = np.arange(before)
    places = np.concatenate([every, before + stage.rows]), np.concatenate([every, stage.cols])
    return Pattern((before + count, before), *places)


def _stacked(stage: Sparse) -> Vector:
    return np.concatenate([filled(stage.pattern.shape[1], 1.0), stage.values])


class _Congruence:
    """Sᵀ·H·S for one stage's substitution S, from upper triangle to upper triangle."""

    def __init__(self, triangle: Pattern, stage: Pattern) -> None:
        rows, cols, substitution = triangle.rows, triangle.cols, _with_identity(stage)
        whole = Pattern(triangle.shape, np.r_[rows, cols], np.r_[cols, rows])
        self.mirrored = np.empty(whole.rows.size, np.int64)
        self.mirrored[whole.slots] = np.tile(np.arange(rows.size), 2)
        transposed = Pattern(substitution.shape[::-1], substitution.cols, substitution.rows)
        self.transposition = transposed.slots.argsort()
        self.right = Product(whole, substitution)
        self.left = Product(transposed, self.right.pattern, is_triangle=True)

    def __call__(self, values: Vector, stage: Sparse) -> Vector:
        substitution = _stacked(stage)
        right = self.right(values[self.mirrored], substitution)
        return self.left(substitution[self.transposition], right)


class JacobianInX:
    """Multiplies the intermediates out of a Jacobian."""

    def __init__(self, extended: Pattern, stages: Sequence[Pattern], size: int) -> None:
        self.is_direct = extended.cols.max(initial=-1) < size
        self.products = [] if self.is_direct else self._planned(extended, stages)
        if self.is_direct or self.products:
            last = self.products[-1].pattern if self.products else extended
            rows, cols = last.rows, last.cols
        else:
            product = self._product(
                _structure(extended), [_structure(stage) for stage in stages]
            ).tocoo()
            rows, cols = product.row, product.col
        self.pattern = Pattern((extended.shape[0], size), rows, cols)

    def __call__(self, extended: Sparse, stages: Sequence[Sparse]) -> Vector:
        if not (self.is_direct or self.products):
            return self.pattern.values_of(self._product(extended, stages))
        values = extended.values
        for product, stage in zip(self.products, reversed(stages), strict=False):
            values = product(values, _stacked(stage))
        return values

    @staticmethod
    def _planned(pattern: Pattern, stages: Sequence[Pattern]) -> list[Product]:
        products = []
        for substitution in map(_with_identity, reversed(stages)):
            if multiplications(pattern, substitution) > _FEW:
                return []
            products.append(Product(pattern, substitution))
            pattern = products[-1].pattern
        return products

    @staticmethod
    def _product(extended: Sparse, stages: Sequence[Sparse]) -> Any:
        product = extended.scipy
        for stage in reversed(stages):
            product = product @ _substitution(stage)
        return product


class Border:
    """Zᵀ·H·Z, held as [[H, Eᵀ], [E, 0]]. E·(dx, dt) = 0 linearises the intermediates t."""

    def __init__(self, extended: SymmetricPattern, size: int, rows: Index, cols: Index) -> None:
        """Intermediate `rows[k]` has a slope by entry `cols[k]` of (x, t)."""
        self.extended, self.size = extended, size
        total = extended.shape[0]
        self.count = count = total - size
        self.pattern = SymmetricPattern(
            total + count,
            np.concatenate([extended.rows, np.arange(size, total), cols]),
            np.concatenate([extended.cols, total + np.arange(count), total + rows]),
            needs_pivoting=True,
        )

    def __call__(self, values: Vector, slopes: Vector, push: LinearMap, pull: LinearMap) -> Matrix:
        """`push` multiplies by Z, and `pull` gives the product with Zᵀ first."""
        size, extended = self.size, SparseMatrix(self.extended, values)
        entries = self.pattern.assemble(np.concatenate([values, -np.ones(self.count), slopes]))
        products = Matrix(size, lambda vector: pull(extended.dot(push(vector)))[:size])
        return BorderedMatrix(self.pattern, entries, self.count, products)


class HessianInX:
    """Zᵀ·H·Z with Z = d(x, intermediates)/dx: multiplied out, unless that would fill it in."""

    def __init__(self, extended: SymmetricPattern, stages: Sequence[Pattern], size: int) -> None:
        self.extended, self.size, self.pattern = extended, size, extended
        self.dense_from = -1
        self.border: Border | None = None
        self.congruences: list[_Congruence] = []
        if stages and not self._plan_few(stages):
            self._plan(stages)

    def __call__(self, values: Vector, stages: Sequence[Sparse]) -> Matrix:
        if not stages:
            return SparseMatrix(self.pattern, values)
        if self.congruences:
            values = values[self.extended.given_slots]
            for congruence, stage in zip(self.congruences, reversed(stages), strict=True):
                values = congruence(values, stage)
            return SparseMatrix(self.pattern, self.pattern.assemble(values))
        return (self._bordered if self.border else self._multiplied)(values, stages)

    def _plan_few(self, stages: Sequence[Pattern]) -> bool:
        """Whether the products are sparse, and so small that they have been planned."""
        extended, given, congruences = self.extended, self.extended.given_slots, []
        triangle = Pattern(extended.shape, extended.rows[given], extended.cols[given])
        for stage in reversed(stages):
            count, before = stage.shape
            widths = np.r_[np.ones(before), np.diff(stage.starts)]
            work = (widths[triangle.rows] * widths[triangle.cols]).sum()  # `@` would wake BLAS
            if work > _FEW or stage.rows.size > _DENSE_FILL * count * before:
                return False
            congruences.append(_Congruence(triangle, stage))
            triangle = congruences[-1].left.pattern
        self.congruences = congruences
        self.pattern = SymmetricPattern(self.size, triangle.rows, triangle.cols)
        return True

    def _plan(self, stages: Sequence[Pattern]) -> None:
        model_entries = self.extended.rows.size + sum(stage.rows.size for stage in stages)
        budget = min(max(_MOST_GROWTH * model_entries, SMALL**2), DENSE_LIMIT**2 // 2)
        is_given = np.zeros(self.extended.rows.size)
        is_given[self.extended.given_slots] = 1.0
        structure = _symmetric(self.extended, is_given)
        for k, stage in reversed(list(enumerate(stages))):
            count, before = stage.shape
            widths = np.r_[np.ones(before), np.diff(stage.starts)]
            if min(widths @ (structure @ widths), before * before) > budget:
                rows = [each.shape[1] - self.size + each.rows for each in stages]
                cols = np.concatenate([each.cols for each in stages])
                self.border = Border(self.extended, self.size, np.concatenate(rows), cols)
                return
            if (
                before <= DENSE_LIMIT
                and stage.rows.size > _DENSE_FILL * count * before
                and before**2 <= budget
            ):
                self.dense_from = k
                return
            substitution = _substitution(_structure(stage))
            structure = (substitution.T @ (structure @ substitution)).tocsr()
            structure.data[:] = 1.0
        upper = scipy.sparse.triu(structure).tocoo()
        self.pattern = SymmetricPattern(self.size, upper.row, upper.col)

    def _multiplied(self, values: Vector, stages: Sequence[Sparse]) -> Matrix:
        product = _symmetric(self.extended, values)
        with threads_for(self.size if self.dense_from >= 0 else 0, SMALL):
            for k, stage in reversed(list(enumerate(stages))):
                substitution = _substitution(stage)
                if k == self.dense_from:
                    substitution = substitution.toarray()
                product = substitution.T @ (product @ substitution)
        if self.dense_from >= 0:
            return DenseMatrix((product + product.T) / 2)
        return SparseMatrix(
            self.pattern, self.pattern.values_of(scipy.sparse.triu(product, format="csr"))
        )

    def _bordered(self, values: Vector, stages: Sequence[Sparse]) -> Matrix:
        assert self.border
        return self.border(
            values,
            np.concatenate([stage.values for stage in stages]),
            partial(_push_forward, stages=stages),
            partial(pull_back, stages=stages),
        )

"""The forms that a symmetric matrix takes, behind one interface."""

from __future__ import annotations

import time
from collections.abc import Callable

import numpy as np
from scipy.linalg import lapack

from adaptive_tr.linalg.arrays import Index, Mask, Vector, all_of, generic_vector
from adaptive_tr.linalg.caching import cached_property
from adaptive_tr.linalg.factorization import SymmetricPattern, charge
from adaptive_tr.linalg.sparse import Sparse

LinearMap = Callable[[Vector], Vector]

SMALL = 120  # up to this size a dense eigendecomposition costs less than sparse bookkeeping
DENSE_LIMIT = 8000  # the largest dense matrix that is ever stored: 512 MB


class Matrix:
    """A symmetric matrix. This base class knows it by its products alone."""

    can_factor = False

    def __init__(self, size: int, product: LinearMap) -> None:
        self.size, self._product = size, product

    def dot(self, vector: Vector) -> Vector:
        return self._product(vector)

    def diagonal(self) -> Vector:
        """The diagonal; from products alone, only its typical magnitude."""
        probe = generic_vector(self.size)
        return np.full(self.size, np.abs(self.dot(probe)).mean())

    def dense(self) -> Vector:
        return np.array([self.dot(unit) for unit in np.eye(self.size)]).reshape(
            self.size, self.size
        )

    def inverse(self, shift: Vector | float = 0.0, free: Mask | None = None) -> LinearMap | None:
        """Factor the matrix plus diag(shift); None unless that is positive definite.

        With `free`, the other rows and columns are those of the identity.
        """
        raise NotImplementedError

    def part(self, index: Index | None, scale: Vector | None = None) -> Matrix:
        """The rows and columns `index` (None for all), each multiplied by its `scale`."""
        return self if index is None and scale is None else _Part(self, index, scale)

    def shifted(self, shift: float) -> Matrix:
        return Matrix(self.size, lambda vector: self.dot(vector) + shift * vector)


class DenseMatrix(Matrix):
    """A matrix that is stored whole."""

    can_factor = True

    def __init__(self, array: Vector) -> None:
        super().__init__(len(array), array.__matmul__)
        self.array = array

    def diagonal(self) -> Vector:
        return self.array.diagonal()

    def dense(self) -> Vector:
        return self.array

    def inverse(self, shift: Vector | float = 0.0, free: Mask | None = None) -> LinearMap | None:
        assert free is None, "`part` of a dense matrix is dense"
        shifted = self.array.copy()
        shifted.flat[:: self.size + 1] += shift
        started = time.perf_counter()
        factor, info = lapack.dpotrf(shifted.T, 1, 0, 1)
        charge(started)
        if info or not np.isfinite(factor.diagonal()).all():
            return None
        return lambda right_side: np.asarray(lapack.dpotrs(factor, right_side, 1)[0])

    def part(self, index: Index | None, scale: Vector | None = None) -> Matrix:
        array = self.array if index is None else self.array[index][:, index]
        return DenseMatrix(array if scale is None else array * scale * scale[:, None])

    def shifted(self, shift: float) -> Matrix:
        return DenseMatrix(self.array + shift * np.eye(self.size))


class SparseMatrix(Matrix):
    """Values on a `SymmetricPattern`."""

    can_factor = True
    border_negatives = 0
    # Of a Lagrangian's Hessian with a border: the constraints' Jacobian over the border's unknowns
    # too, where that is sparse and the one over the variables alone is not.
    jacobian: Sparse | None = None

    def __init__(self, pattern: SymmetricPattern, values: Vector) -> None:
        self.size, self.pattern, self.values = pattern.shape[0], pattern, values

    @cached_property
    def _product(self) -> LinearMap:  # type: ignore[override]
        return self.pattern.multiplier(self.values)

    @cached_property
    def dominance(self) -> Vector:
        """By how much each diagonal entry outweighs the rest of its row."""
        pattern, sizes = self.pattern, abs(self.values)
        totals = np.bincount(pattern.rows, sizes) + np.bincount(pattern.cols, sizes)
        return np.asarray(3.0 * self.values[pattern.diagonal_slots] - totals)  # they hold it twice

    @property
    def is_dominant(self) -> bool:
        """That proves convexity, by Gershgorin's theorem."""
        return all_of(self.dominance >= 0.0)

    def diagonal(self) -> Vector:
        return self.values[self.pattern.diagonal_slots[: self.size]]

    def row_sizes(self) -> Vector:
        """The largest magnitude in each row of what is stored."""
        sizes = Sparse(self.pattern, self.values).row_sizes()
        np.maximum.at(sizes, self.pattern.cols, abs(self.values))
        return sizes[: self.size]

    def dense(self) -> Vector:
        array = np.zeros((self.size, self.size))
        array[self.pattern.rows, self.pattern.cols] = self.values
        array[self.pattern.cols, self.pattern.rows] = self.values
        return array

    def inverse(self, shift: Vector | float = 0.0, free: Mask | None = None) -> LinearMap | None:
        pattern, size = self.pattern, self.size
        border = pattern.shape[0] - size
        if free is None:
            values = self.values.copy()
        else:
            kept = np.concatenate([free, np.ones(border, bool)])
            values = np.where(kept[pattern.rows] & kept[pattern.cols], self.values, 0.0)
            shift = np.where(free, shift, 1.0)
        values[pattern.diagonal_slots[:size]] += shift
        if pattern.factor(values) != self.border_negatives:
            return None
        if not border:
            return lambda right_side: pattern.solve(values, right_side)
        return lambda right_side: pattern.solve(values, np.r_[right_side, np.zeros(border)])[:size]

    def part(self, index: Index | None, scale: Vector | None = None) -> Matrix:
        if self.size <= SMALL:
            return DenseMatrix(self.dense()).part(index, scale)
        return super().part(index, scale)

    def shifted(self, shift: float) -> Matrix:
        values = self.values.copy()
        values[self.pattern.diagonal_slots] += shift
        return SparseMatrix(self.pattern, values)


def as_sparse(matrix: Matrix, full: SymmetricPattern | None = None) -> SparseMatrix:
    """Any other form is stored whole, on the pattern `full` if that has been analysed already."""
    if isinstance(matrix, SparseMatrix):
        return matrix
    full, array = (
        full or SymmetricPattern(matrix.size, *np.triu_indices(matrix.size)),
        matrix.dense(),
    )
    return SparseMatrix(full, (array[full.rows, full.cols] + array[full.cols, full.rows]) / 2)


class BorderedMatrix(SparseMatrix):
    """A dense matrix S − B·C⁻¹·Bᵀ, held as the sparse [[S, B], [Bᵀ, C]].

    This is how a low-rank term enters a sparse factorization. C has `border_negatives`
    negative eigenvalues.
    """

    def __init__(
        self,
        pattern: SymmetricPattern,
        values: Vector,
        border_negatives: int,
        whole: Matrix,
        diagonal: Vector | None = None,
    ) -> None:
        super().__init__(pattern, values)
        self.size, self.border_negatives, self.whole = whole.size, border_negatives, whole
        if diagonal is not None:
            self._diagonal = diagonal

    def dot(self, vector: Vector) -> Vector:
        return self.whole.dot(vector)

    def diagonal(self) -> Vector:
        return self._diagonal

    def dense(self) -> Vector:
        return self.whole.dense()

    def shifted(self, shift: float) -> Matrix:
        values = self.values.copy()
        values[self.pattern.diagonal_slots[: self.size]] += shift
        return BorderedMatrix(
            self.pattern, values, self.border_negatives, self.whole.shifted(shift)
        )

    @cached_property
    def _diagonal(self) -> Vector:
        # Only scaling reads it, so an estimate of the low-rank share is enough.
        sparse = super().diagonal()
        padded = np.zeros(self.pattern.shape[0])
        padded[: self.size] = probe = np.sign(generic_vector(self.size))
        low_rank = self.dot(probe) - self._product(padded)[: self.size]
        return np.abs(sparse) + np.abs(low_rank) / np.sqrt(self.size)


class LowRankMatrix(Matrix):
    """diag(base) + Σ signs[k]·rows[k]·rows[k]ᵀ, with signs of ±1: O(n) memory for each row."""

    can_factor = True

    def __init__(
        self, base: Vector, rows: Vector | None = None, signs: Vector | None = None
    ) -> None:
        self.size, self.base = base.size, base
        self.rows = np.zeros((0, base.size)) if rows is None else rows
        self.signs = np.zeros(0) if signs is None else signs

    def dot(self, vector: Vector) -> Vector:
        if not self.signs.size:
            return self.base * vector
        return self.base * vector + (self.signs * (self.rows @ vector)) @ self.rows

    def diagonal(self) -> Vector:
        return self.base + self.signs @ self.rows**2

    def inverse(self, shift: Vector | float = 0.0, free: Mask | None = None) -> LinearMap | None:
        assert free is None, "`part` of a low-rank matrix is low-rank"
        base = self.base + shift
        if not (base > 0).all():
            return None
        # Woodbury's identity; the small matrix has the inertia of `signs` iff ours is definite.
        scaled = self.rows / base
        values, vectors = np.linalg.eigh(np.diag(self.signs) + scaled @ self.rows.T)
        if not values.all() or np.count_nonzero(values < 0) != np.count_nonzero(self.signs < 0):
            return None
        return lambda side: side / base - vectors @ ((scaled @ side) @ vectors / values) @ scaled

    def part(self, index: Index | None, scale: Vector | None = None) -> Matrix:
        base, rows = (
            (self.base, self.rows) if index is None else (self.base[index], self.rows[:, index])
        )
        if scale is not None:
            base, rows = base * scale**2, rows * scale
        return LowRankMatrix(base, rows, self.signs)


class _Part(Matrix):
    """`Matrix.part` without a copy, so that a sparse matrix keeps its analysed pattern."""

    def __init__(self, whole: Matrix, index: Index | None, scale: Vector | None) -> None:
        self.whole, self.index, self.can_factor = whole, index, whole.can_factor
        self.size = whole.size if index is None else index.size
        self.scale: Vector | float = 1.0 if scale is None else scale

    def dot(self, vector: Vector) -> Vector:
        return self.scale * self._take(self.whole.dot(self._embed(self.scale * vector)))

    def diagonal(self) -> Vector:
        return self._take(self.whole.diagonal()) * self.scale**2

    def inverse(self, shift: Vector | float = 0.0, free: Mask | None = None) -> LinearMap | None:
        ones = np.ones(self.size)
        if self.index is not None:
            free = self._embed(ones if free is None else free) > 0
        solve = self.whole.inverse(self._embed(ones * shift / self.scale**2), free)
        if solve is None:
            return None
        return lambda side: self._take(solve(self._embed(side / self.scale))) / self.scale

    def _embed(self, vector: Vector) -> Vector:
        if self.index is None:
            return vector
        whole = np.zeros(self.whole.size)
        whole[self.index] = vector
        return whole

    def _take(self, vector: Vector) -> Vector:
        return vector if self.index is None else vector[self.index]

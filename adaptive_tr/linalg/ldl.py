"""The libraries that factor a symmetric matrix as LDLᵀ, behind one protocol."""

from __future__ import annotations

from functools import partial
from typing import Any, Protocol

import feral
import numpy as np
import qdldl
import scipy.sparse
from scipy.linalg import lapack

from adaptive_tr.linalg.arrays import Vector, all_of, count, indices, is_finite
from adaptive_tr.linalg.per_thread import PerThread
from adaptive_tr.linalg.sparse import Pattern
from adaptive_tr.linalg.threads import threads_for

DENSE_UP_TO_SIZE = 100  # where LAPACK is the fastest
_BLOCKS_FROM, _BLOCKS_FROM_EACH = 2e8, 130  # operations: in all, and for each entry of the factor
_LONG_ROW, _HOPS = 500, 4  # entries, from which a row slows the ordering; links to seek more within
# A low pivot threshold can give the wrong inertia. A high one can fill the factors completely.
_SAFE_THRESHOLD, _SAFE_UP_TO_SIZE, _SPARSE_THRESHOLD = 0.01, 1000, 1e-6


class Library(Protocol):
    """One library's factorization, for one pattern."""

    pivots: bool

    def factor(self, values: Vector) -> int | None:
        """The number of negative eigenvalues, or None for a singular matrix."""

    def solve(self, right_side: Vector) -> Vector: ...


class Lapack:
    """Dense Bunch-Kaufman."""

    pivots = True

    def __init__(self, pattern: Pattern) -> None:
        self.size = size = pattern.shape[0]
        self.positions = pattern.rows * size + pattern.cols
        self.workspace = size * (32 if size > 2 * DENSE_UP_TO_SIZE else 1)  # in blocks

    def factor(self, values: Vector) -> int | None:
        size = self.size
        matrix = np.zeros(size * size)
        matrix[self.positions] = values
        arguments = matrix.reshape(size, size).T, 1, self.workspace, 1
        with threads_for(size, DENSE_UP_TO_SIZE):
            self.factors, self.swaps, info = lapack.dsytrf(*arguments)
        if info:
            return None
        # Each 2 x 2 pivot has one eigenvalue of each sign.
        negatives = self.factors.diagonal()[single := self.swaps > 0] < 0.0
        return count(negatives) + (size - count(single)) // 2

    def solve(self, right_side: Vector) -> Vector:
        return lapack.dsytrs(self.factors, self.swaps, right_side, 1)[0]  # type: ignore[no-any-return]


def _with_dense_rows(upper: Any) -> Any:
    """In columns, with stored zeros that make the few long rows dense for the ordering.

    Minimum degree takes time in the square of a row's length, unless that exceeds 10·√size. The
    first stage of a model with many scenarios lies just below. The zeros go where fill is likely.
    """
    size, entries = upper.shape[0], upper.tocoo()
    lengths = np.bincount(np.concatenate([entries.row, entries.col]), minlength=size)
    dense = int(10 * size**0.5) + 3
    long = indices((lengths > _LONG_ROW) & (lengths < dense))
    if not 0 < long.size <= size**0.5:
        return upper.tocsc()
    links, is_short = (upper + upper.T).astype(bool).tocsr(), lengths <= _LONG_ROW
    rows, cols = [entries.row], [entries.col]
    for row in long:
        is_reached = is_own = links[row].toarray().ravel()
        for _ in range(_HOPS):
            if count(is_reached) < dense:
                is_reached = is_reached | (is_short & (links @ (is_reached & is_short)))
        added = indices(is_reached & ~is_own)[: dense - count(is_own)]
        rows.append(np.minimum(row, added))
        cols.append(np.maximum(row, added))
    places = np.concatenate(rows), np.concatenate(cols)
    values = np.append(entries.data, np.zeros(places[0].size - entries.nnz))
    return scipy.sparse.csc_matrix((values, places), upper.shape)


class Qdldl:
    """Sparse, without pivoting: the fastest where there is little fill."""

    pivots = False

    def __init__(self, pattern: Pattern) -> None:
        self.upper = _with_dense_rows(pattern.to_scipy(np.arange(1.0, pattern.rows.size + 1)))
        self.order = self.upper.data.astype(np.int64) - 1
        self.padding = indices(self.order < 0)
        self.solver: Any = None
        self.has_heavy_fill: bool | None = None

    def factor(self, values: Vector, negatives: int | None = None) -> int | None:
        self.upper.data = values[self.order]
        self.upper.data[self.padding] = 0.0
        if self.solver is not None:
            self.solver.update(self.upper, upper=True)
            if negatives is not None:  # on a small matrix, asking costs six factorizations
                return negatives
        else:
            try:
                self.solver = qdldl.Solver(self.upper, upper=True)
            except (RuntimeError, ValueError):
                return None
        # `update` reports nothing when it stops at a zero pivot.
        lower, pivots, _ = self.solver.factors()
        if self.has_heavy_fill is None:
            counts = np.diff(lower.indptr).astype(float)
            operations = counts.dot(counts)
            self.has_heavy_fill = operations > max(_BLOCKS_FROM, _BLOCKS_FROM_EACH * lower.nnz)
        if not (all_of(pivots) and is_finite(pivots)):
            return None
        return count(pivots < 0.0)

    def solve(self, right_side: Vector) -> Vector:
        return np.asarray(self.solver.solve(right_side))


class Feral:
    """Sparse multifrontal: the fastest where there is much fill, and on every core."""

    def __init__(self, pattern: Pattern, threshold: float | None = None) -> None:
        """A pivot must be `threshold` times its column's largest entry; None is feral's 10⁻⁸."""
        size, self.pivots = pattern.shape[0], threshold != 0
        self.matrix = feral.CscMatrix(
            size, pattern.starts, pattern.cols, np.ones(pattern.cols.size)
        )
        # It panics on any thread but its own, and the next solve may come from another.
        make = partial(feral.Solver, parallel=size > 10_000 or not self.pivots, ordering="amf")
        # Unscaled, it takes a pivot of 1 for zero beside a barrier's 10¹⁷, even with threshold 0.
        self.solver = PerThread(partial(make, scaling="infnorm", pivot_threshold=threshold))

    def factor(self, values: Vector) -> int | None:
        self.matrix.set_values(values)
        try:
            status, inertia = self.solver.get().factor(self.matrix)
        except feral.FeralError:
            return None
        if status != feral.FactorStatus.SUCCESS or inertia.n_zero:
            return None
        return int(inertia.n_neg)

    def solve(self, right_side: Vector) -> Vector:
        return np.asarray(self.solver.get().solve(right_side))

    @classmethod
    def pivoting(cls, pattern: Pattern) -> Feral:
        is_small = pattern.shape[0] <= _SAFE_UP_TO_SIZE
        return cls(pattern, _SAFE_THRESHOLD if is_small else _SPARSE_THRESHOLD)

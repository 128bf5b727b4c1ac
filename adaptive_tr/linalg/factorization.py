"""Symmetric LDLᵀ factorizations with inertia, each from the library that suits the pattern."""

from __future__ import annotations

import time
from collections.abc import Callable
from contextvars import ContextVar

import numpy as np
import scipy.sparse
from scipy.sparse.csgraph import reverse_cuthill_mckee

from adaptive_tr.linalg.arrays import Index, Mask, Vector, indices, is_finite
from adaptive_tr.linalg.caching import cached_property
from adaptive_tr.linalg.ldl import DENSE_UP_TO_SIZE, Feral, Lapack, Library, Qdldl
from adaptive_tr.linalg.sparse import Pattern, Sparse

# Where each library is the fastest; docs/architecture.md has the measurements.
_DENSE_FROM_FILL = 0.15
_UNPIVOTED_FROM_SIZE = 1000
_UNPIVOTED_UP_TO_WIDTH = 64
_DENSE_PRODUCTS_UP_TO_SIZE = 50
_MIRRORED_UP_TO_ENTRIES = 30_000  # beyond this, a second triangle costs more than it saves


class Stopwatch:
    """Adds up the time that one solve spends in factorizations."""

    seconds = 0.0


factorization_time: ContextVar[Stopwatch | None] = ContextVar("factorization_time", default=None)


def charge(started: float) -> None:
    """Charge the time since the `perf_counter` reading to the running solve's factorizations."""
    if watch := factorization_time.get():
        watch.seconds += time.perf_counter() - started


class SymmetricPattern(Pattern):
    """The upper triangle of a symmetric matrix, diagonal included, analysed once.

    It holds the factorization's workspace, so it serves one solve at a time.
    """

    def __init__(
        self,
        size: int,
        rows: Index,
        cols: Index,
        needs_pivoting: bool = False,
        is_regularised: bool = False,
    ) -> None:
        """A regularised matrix has no small pivots, in whatever order it is factored."""
        every = np.arange(size)
        super().__init__(
            (size, size),
            np.concatenate([np.minimum(rows, cols), every]),
            np.concatenate([np.maximum(rows, cols), every]),
        )
        self.diagonal_slots: Index = self.starts[:-1]
        self.needs_pivoting, self.is_regularised = needs_pivoting, is_regularised
        self._factored: Vector | None = None
        self._may_use_blocks = is_regularised

    def use(self, library: Library) -> None:
        """In place of the one that suits the pattern."""
        self.__dict__["_library"], self._may_use_blocks = library, False

    @cached_property
    def given_slots(self) -> Index:
        """Those of the constructor's positions. The rest of the diagonal is zero throughout."""
        is_given = np.zeros(self.rows.size, bool)
        is_given[self.slots[: self.slots.size - self.shape[0]]] = True
        return indices(is_given)

    def multiplier(self, values: Vector) -> Callable[[Vector], Vector]:
        """Products with the whole matrix that has these values."""
        size = self.shape[0]
        if size <= _DENSE_PRODUCTS_UP_TO_SIZE:
            dense, (upper, lower) = np.zeros(size * size), self._dense_positions
            dense[upper] = dense[lower] = values
            return dense.reshape(size, size).dot
        if values.size < _MIRRORED_UP_TO_ENTRIES:
            whole, sources = self.mirrored
            return Sparse(whole, values[sources]).dot
        triangle, diagonal = Sparse(self, values), values[self.diagonal_slots]
        return lambda v: triangle.dot(v) + triangle.transposed_dot(v) - diagonal * v

    def factor(self, values: Vector, negatives: int | None = None) -> int | None:
        """The number of negative eigenvalues, or None if the matrix is singular or not finite.

        A caller that knows the number may give it, and must then check its solves for rounding.
        """
        if not is_finite(values):
            return None
        started, self._factored = time.perf_counter(), values
        if self._may_use_blocks and getattr(self._library, "has_heavy_fill", False):
            self.use(Feral(self, threshold=0.0))
        if isinstance(self._library, Qdldl):
            negatives = self._library.factor(values, negatives)
        else:
            negatives = self._library.factor(values)
        charge(started)
        return negatives

    def solve(self, values: Vector, right_side: Vector) -> Vector:
        """Solve with `values`, which are factored again only if others have been since."""
        if values is not self._factored and self.factor(values) is None:
            return np.full(right_side.size, np.nan)
        started = time.perf_counter()
        answer = self._library.solve(right_side)
        charge(started)
        return answer

    @cached_property
    def _dense_positions(self) -> tuple[Index, Index]:
        size = self.shape[0]
        return self.rows * size + self.cols, self.cols * size + self.rows

    @cached_property
    def mirrored(self) -> tuple[Pattern, Index]:
        ends = np.concatenate([self.rows, self.cols]), np.concatenate([self.cols, self.rows])
        whole = Pattern(self.shape, *ends)
        sources = np.empty(whole.rows.size, np.int64)
        sources[whole.slots] = np.arange(ends[0].size) % self.rows.size
        return whole, sources

    @property
    def pivots(self) -> bool:
        return self._library.pivots

    @cached_property
    def pivoting(self) -> SymmetricPattern:
        """The same positions, with a factorization that trades speed for stability."""
        return SymmetricPattern(self.shape[0], self.rows, self.cols, needs_pivoting=True)

    @cached_property
    def _library(self) -> Library:
        size = self.shape[0]
        if size <= DENSE_UP_TO_SIZE or 2 * self.rows.size > _DENSE_FROM_FILL * size * size:
            return Lapack(self)
        if self.is_regularised and not self.needs_pivoting:
            return Qdldl(self)
        if self.needs_pivoting:
            return Feral.pivoting(self)
        if size < _UNPIVOTED_FROM_SIZE:
            return Feral(self)
        return Qdldl(self) if self._envelope_width() <= _UNPIVOTED_UP_TO_WIDTH else Feral(self)

    @cached_property
    def is_dense_row(self) -> Mask:
        size = self.shape[0]
        degrees = np.bincount(self.rows, minlength=size) + np.bincount(self.cols, minlength=size)
        return np.asarray(degrees > 10 * np.sqrt(size))

    def _envelope_width(self) -> float:
        """A cheap bound on the fill per row: the mean width after a bandwidth-reducing ordering."""
        size = self.shape[0]
        dense = self.is_dense_row  # each is eliminated last and adds one entry to every other row
        kept = ~(dense[self.rows] | dense[self.cols])
        rows, cols = self.rows[kept], self.cols[kept]
        graph = scipy.sparse.csr_matrix((np.ones(rows.size, np.int8), (rows, cols)), self.shape)
        place = np.empty(size, np.int64)
        place[reverse_cuthill_mckee(graph)] = np.arange(size)
        widths = np.zeros(size, np.int64)
        np.maximum.at(
            widths, np.maximum(place[rows], place[cols]), np.abs(place[rows] - place[cols])
        )
        return float(widths.mean() + np.count_nonzero(dense))

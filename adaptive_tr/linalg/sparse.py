"""Sparse matrices whose pattern is fixed, so that only their values change in a solve."""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.sparse

from adaptive_tr.linalg.arrays import Index, Vector, all_of, sum_by
from adaptive_tr.linalg.caching import cached_property
from adaptive_tr.linalg.scipy_internals import csc_matvec, csr_matvec


class Pattern:
    """The distinct positions among `(rows, cols)`, in row-major order."""

    def __init__(self, shape: tuple[int, int], rows: Index, cols: Index) -> None:
        self.shape = shape
        rows, cols, width = np.asarray(rows, np.int64), np.asarray(cols, np.int64), shape[1] or 1
        keys = rows * width + cols
        self._is_as_given = all_of(keys[1:] > keys[:-1])
        if not self._is_as_given:
            # A stable sort is a merge sort, and the keys usually come as a few sorted runs.
            order = keys.argsort(kind="stable")
            keys, is_new = keys[order], np.empty(keys.size, bool)
            is_new[0], is_new[1:] = False, keys[1:] != keys[:-1]
            self.slots = np.empty(keys.size, np.int64)
            self.slots[order], is_new[0] = is_new.cumsum(), True
            rows, cols = np.divmod(keys[is_new], width)
        self.rows: Index = rows
        self.cols: Index = cols

    @cached_property
    def slots(self) -> Index:
        """Where each of the constructor's positions lies."""
        return np.arange(self.rows.size)

    @cached_property
    def starts(self) -> Index:
        return self.rows.searchsorted(np.arange(self.shape[0] + 1))

    def assemble(self, entries: Vector) -> Vector:
        """Sum entries, given in the order of the constructor's positions, into this pattern."""
        if self._is_as_given and entries.size == self.rows.size:
            return entries.astype(float)
        return sum_by(self.slots[: entries.size], entries, self.rows.size)

    def to_scipy(self, values: Vector) -> Any:
        return scipy.sparse.csr_matrix((values, *self.compact_indices), shape=self.shape)

    def values_of(self, matrix: Any) -> Vector:
        """The entries of a SciPy matrix that lies within this pattern."""
        matrix = matrix.tocsr()
        matrix.sort_indices()
        if matrix.nnz == self.rows.size:
            return np.asarray(matrix.data)
        entries = matrix.tocoo()
        values = np.zeros(self.rows.size)
        keys = entries.row.astype(np.int64) * self.shape[1] + entries.col
        values[np.searchsorted(self.rows * self.shape[1] + self.cols, keys)] = entries.data
        return values

    @cached_property
    def compact_indices(self) -> tuple[Index, Index]:
        # SciPy would otherwise convert them for every matrix.
        return self.cols.astype(np.int32), self.starts.astype(np.int32)


class Sparse:
    """A rectangular matrix: values on a `Pattern`."""

    def __init__(self, pattern: Pattern, values: Vector) -> None:
        self.pattern, self.values = pattern, values

    @classmethod
    def of(cls, matrix: Any) -> Sparse:
        """From one of SciPy's."""
        entries = matrix.tocoo()
        pattern = Pattern(entries.shape, entries.row, entries.col)
        return cls(pattern, pattern.assemble(entries.data))

    def dot(self, vector: Vector) -> Vector:
        pattern = self.pattern
        (rows, cols), (index, starts) = pattern.shape, pattern.compact_indices
        assert vector.size >= cols
        product = np.zeros(rows)
        csr_matvec(rows, cols, starts, index, self.values, vector, product)
        return product

    def transposed_dot(self, vector: Vector) -> Vector:
        pattern = self.pattern
        (rows, cols), (index, starts) = pattern.shape, pattern.compact_indices
        assert vector.size >= rows
        product = np.zeros(cols)
        csc_matvec(cols, rows, starts, index, self.values, vector, product)
        return product

    def __abs__(self) -> Sparse:
        return Sparse(self.pattern, np.abs(self.values))

    def transposed(self) -> Sparse:
        pattern = Pattern(self.pattern.shape[::-1], self.pattern.cols, self.pattern.rows)
        return Sparse(pattern, pattern.assemble(self.values))

    def row_sizes(self) -> Vector:
        """The largest magnitude in each row."""
        sizes = np.zeros(self.pattern.shape[0])
        np.maximum.at(sizes, self.pattern.rows, np.abs(self.values))
        return sizes

    @cached_property
    def scipy(self) -> Any:
        return self.pattern.to_scipy(self.values)

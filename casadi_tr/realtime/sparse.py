"""Sparse matrices in MX, built by the fewest operations on their nonzeros."""

from __future__ import annotations

from typing import Any

import casadi as ca
import numpy as np
import scipy.sparse

from adaptive_tr.linalg.arrays import Index, indices
from casadi_tr.nlp import shaped


def triplet(matrix: Any) -> tuple[Index, Index]:
    """The rows and columns of its nonzeros."""
    rows, columns = matrix.sparsity().get_triplet()
    return np.array(rows, int), np.array(columns, int)


def sums(matrix: Any, vector: Any) -> Any:
    """A product with a matrix of SciPy's. Most rows have one entry, which is quicker to gather."""
    matrix = scipy.sparse.csr_matrix(matrix)
    matrix.sum_duplicates()
    is_single = np.diff(matrix.indptr) == 1
    places, factors = vector.numel() + np.cumsum(~is_single) - 1, np.ones(is_single.size)
    firsts = matrix.indptr[:-1][is_single]
    places[is_single], factors[is_single] = matrix.indices[firsts], matrix.data[firsts]
    if (rest := matrix[indices(~is_single)]).shape[0]:
        pattern = ca.Sparsity(*rest.shape[::-1], rest.indptr.tolist(), rest.indices.tolist())
        found = ca.mac(vector.T, ca.DM(pattern, ca.DM(rest.data)), ca.MX.zeros(1, rest.shape[0]))
        vector = ca.vertcat(vector, found.T)
    return ca.DM(factors) * vector[places.tolist(), 0]


class Pattern:
    """That of entries which may repeat. `owners` says which nonzero each of them is."""

    def __init__(self, shape: tuple[int, int], rows: Index, columns: Index) -> None:
        keys, self.owners = np.unique(columns * shape[0] + rows, return_inverse=True)
        self.columns, self.rows = np.divmod(keys, max(shape[0], 1))
        self.sparsity = ca.Sparsity.triplet(*shape, self.rows.tolist(), self.columns.tolist())

    def matrix(self, entries: Any) -> Any:
        return shaped(entries, self.sparsity)

    def times(self, entries: Any, vector: Any) -> Any:
        return ca.mac(self.matrix(entries), vector, ca.MX.zeros(self.sparsity.size1()))

    def transposed_times(self, entries: Any, vector: Any) -> Any:
        return ca.mac(vector.T, self.matrix(entries), ca.MX.zeros(1, self.sparsity.size2())).T


class Gather(Pattern):
    """Makes a matrix of the entries of a source vector at `places`, where −1 stands for a zero."""

    def __init__(self, shape: tuple[int, int], rows: Index, columns: Index, places: Index) -> None:
        super().__init__(shape, rows, columns)
        self.places = np.full(self.rows.size, -1)
        np.maximum.at(self.places, self.owners, places)

    @classmethod
    def symmetric(
        cls, size: int, rows: Index, columns: Index, places: Index, fill: Any = None
    ) -> Gather:
        """From one triangle, and with zeros wherever else `fill` has an entry."""
        zeros = (rows[:0], rows[:0]) if fill is None else fill.nonzero()
        ends = np.r_[rows, columns, zeros[0]], np.r_[columns, rows, zeros[1]]
        return cls((size, size), *ends, np.r_[places, places, np.full(zeros[0].size, -1)])

    def __call__(self, source: Any) -> Any:
        if self.places.min(initial=0) < 0:
            source = ca.vertcat(source, 0)
        return self.matrix(source[self.places.tolist(), 0])


class Assembly(Pattern):
    """A matrix whose entries are sums of weighted entries of a source vector."""

    def __init__(self, shape: tuple[int, int], parts: list[tuple[Any, ...]], sources: int) -> None:
        """Each part has arrays of rows, columns, places in the source, and weights."""
        rows, columns, places, weights = (np.concatenate(each) for each in zip(*parts, strict=True))
        super().__init__(shape, rows, columns)
        entries = weights, (self.owners, places)
        self.sums = scipy.sparse.csr_matrix(entries, (self.rows.size, sources))

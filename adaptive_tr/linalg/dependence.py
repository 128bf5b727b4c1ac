"""Which rows of a sparse matrix are linearly dependent, in any scaling of its rows and columns.

One factorization shows which rows can take part in a dependence; usually there are none. Gaussian
elimination on those alone then finds the sets.
"""

from __future__ import annotations

import heapq
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from adaptive_tr.linalg.arrays import Index, Vector, generic_vector, inf_norm
from adaptive_tr.linalg.equilibration import equilibrated
from adaptive_tr.linalg.factorization import SymmetricPattern
from adaptive_tr.linalg.sparse import Pattern, Sparse

# All our own.
_ROUNDED_ZERO = 1e-15  # of the largest entry in the row
_CANCELLED = 1e-8  # a difference this small beside its terms is zero
_REGULARIZATION = 1e-11  # singular values below its root survive the projection
_PROJECTIONS = 12
_NEGLIGIBLE = 1e-10  # what the projection leaves of an entry near 1
_PIVOT_THRESHOLD = 0.1
_MOST_OPERATIONS = 5_000_000  # a few seconds of Python


class Dependence(NamedTuple):
    """In each group, the first row is a combination of the others, and needs them all."""

    groups: list[Index]
    is_complete: bool  # else the last group holds all that was too costly to take apart

    @property
    def redundant(self) -> Index:
        """If it is complete, the other rows are independent."""
        return np.array([group[0] for group in self.groups], np.int64)


def dependent_rows(matrix: Any) -> Dependence:
    """Of a SciPy matrix with finite entries. A row of zeros is a group by itself."""
    matrix = equilibrated(_without_rounded_zeros(matrix))[0].scipy
    found, rows = Dependence([], True), np.arange(matrix.shape[0])
    # A set may need a row whose weight in it is too small to be seen, so a second pass has all.
    for takes_all in (False, True):
        weights = _near_left_null_vector(matrix[rows])
        suspects = rows[abs(weights) > _NEGLIGIBLE]
        if not suspects.size:
            break
        tried = rows if takes_all else suspects
        elimination = _Elimination(matrix[tried])
        is_finished = elimination.run()
        found.groups.extend(tried[group] for group in elimination.groups)
        found.groups.sort(key=min)
        if not is_finished:
            is_null = inf_norm(matrix[rows].T @ weights) <= _NEGLIGIBLE * inf_norm(weights)
            return Dependence([*found.groups, suspects], False) if is_null else found
        if tried.size == rows.size:
            break
        rows = np.setdiff1d(rows, found.redundant)
    return found


def _without_rounded_zeros(matrix: Any) -> Sparse:
    """Each row is divided by its largest entry."""
    given = Sparse.of(matrix)
    rows, cols = given.pattern.rows, given.pattern.cols
    largest = given.row_sizes()[rows]
    kept = abs(given.values) > _ROUNDED_ZERO * largest
    return Sparse(Pattern(matrix.shape, rows[kept], cols[kept]), given.values[kept] / largest[kept])


def _near_left_null_vector(matrix: Any) -> Vector:
    """A generic y, multiplied by δ·(A·Aᵀ + δ·I)⁻¹ again and again, so that Aᵀy falls to zero."""
    (m, n), entries = matrix.shape, matrix.tocoo()
    y = generic_vector(m).copy()
    if not entries.nnz:
        return np.ones(m)
    pattern = SymmetricPattern(n + m, entries.col, n + entries.row, is_regularised=True)
    values = pattern.assemble(np.r_[entries.data, np.ones(n), np.full(m, -_REGULARIZATION)])
    if pattern.factor(values, m) is None:
        return np.ones(m)
    for _ in range(_PROJECTIONS):
        y -= pattern.solve(values, np.r_[matrix.T @ y, np.zeros(m)])[n:]
        if inf_norm(y) < _NEGLIGIBLE:
            break
    return y


class _Elimination:
    """Pivots in the sparsest column, on the shortest row that is large enough there."""

    def __init__(self, matrix: Any) -> None:
        starts, cols, values = matrix.indptr.tolist(), matrix.indices.tolist(), matrix.data.tolist()
        self.rows: list[dict[int, float]] = [
            dict(zip(cols[start:end], values[start:end], strict=True))
            for start, end in pairwise(starts)
        ]
        self.columns: dict[int, set[int]] = {}  # the rows that are not yet pivots
        for i, row in enumerate(self.rows):
            for j in row:
                self.columns.setdefault(j, set()).add(i)
        self.pivots: list[int] = []
        # For each row, the multiples of pivot rows that it has lost, by their place in `pivots`.
        self.multiples: list[dict[int, float]] = [{} for _ in self.rows]
        self.groups: list[list[int]] = [[i] for i, row in enumerate(self.rows) if not row]
        self.operations = 0

    def run(self) -> bool:
        """Whether it has finished within the operations that it is allowed."""
        queue = [(len(rows), j) for j, rows in self.columns.items()]
        heapq.heapify(queue)
        while queue:
            length, j = heapq.heappop(queue)
            if not length or length != len(self.columns[j]):
                continue  # an outdated entry
            pivot = self._pivot_row(j)
            self._eliminate(pivot, j)
            if self.operations > _MOST_OPERATIONS:
                return False
            for changed in self.rows[pivot]:
                heapq.heappush(queue, (len(self.columns[changed]), changed))
        return True

    def _pivot_row(self, j: int) -> int:
        rows = self.rows
        least = _PIVOT_THRESHOLD * max(abs(rows[i][j]) for i in self.columns[j])
        return min((len(rows[i]), i) for i in self.columns[j] if abs(rows[i][j]) >= least)[1]

    def _eliminate(self, pivot: int, j: int) -> None:
        pivot_row, place = self.rows[pivot], len(self.pivots)
        self.pivots.append(pivot)
        for k in pivot_row:
            self.columns[k].remove(pivot)
        for i in sorted(self.columns[j]):
            if self.operations > _MOST_OPERATIONS:
                return
            row = self.rows[i]
            multiple = self.multiples[i][place] = row[j] / pivot_row[j]
            self._subtract(row, multiple, pivot_row)
            for k in pivot_row:
                (self.columns[k].add if k in row else self.columns[k].discard)(i)
            if not row:
                self.groups.append([i, *self._origins(i)])

    def _origins(self, i: int) -> list[int]:
        """The rows, as they were given, of which row i is a combination."""
        weights, found = self.multiples[i], []
        queue = [-place for place in weights]  # the latest pivot first
        heapq.heapify(queue)
        while queue:
            place = -heapq.heappop(queue)
            if weight := weights.pop(place, 0.0):
                found.append(pivot := self.pivots[place])
                self._subtract(weights, weight, self.multiples[pivot])
                for earlier in self.multiples[pivot]:
                    heapq.heappush(queue, -earlier)
        return sorted(found)

    def _subtract(self, row: dict[int, float], multiple: float, other: dict[int, float]) -> None:
        self.operations += len(other)
        for k, entry in other.items():
            term = multiple * entry
            difference = row.get(k, 0.0) - term
            if abs(difference) > _CANCELLED * abs(term):
                row[k] = difference
            else:
                row.pop(k, None)

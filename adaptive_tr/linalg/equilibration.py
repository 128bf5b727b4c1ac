"""Factors for a matrix's rows and columns that make them all about as large."""

from __future__ import annotations

import numpy as np

from adaptive_tr.linalg.arrays import Vector, filled, inf_norm
from adaptive_tr.linalg.sparse import Sparse

_PASSES = 10
_SETTLED = 0.15  # each pass halves the last one's change, and a factor of 2 matters to no caller


def equilibrated(matrix: Sparse) -> tuple[Sparse, Vector, Vector]:
    """The scaled matrix, and the factors of its rows and of its columns (Ruiz 2001).

    The largest magnitude in each row and column is then near 1.
    """
    pattern, sizes = matrix.pattern, abs(matrix.values)
    m, n = pattern.shape
    rows, cols, factors = pattern.rows + n, pattern.cols, filled(n + m, 1.0)
    for _ in range(_PASSES):
        most = np.zeros(n + m)  # in each column, and then in each row
        np.maximum.at(most, cols, sizes)
        np.maximum.at(most, rows, sizes)
        roots = np.sqrt(np.where(most > 0.0, most, 1.0))
        sizes, factors = sizes / (roots[rows] * roots[cols]), factors / roots
        if inf_norm(roots - 1.0) < _SETTLED:
            break
    return Sparse(pattern, np.copysign(sizes, matrix.values)), factors[n:], factors[:n]

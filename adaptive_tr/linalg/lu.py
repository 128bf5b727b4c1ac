"""LU factorizations of square matrices."""

from __future__ import annotations

import numpy as np
from scipy.linalg import lapack
from scipy.sparse.linalg import splu

from adaptive_tr.linalg.factorization import timed
from adaptive_tr.linalg.matrices import SMALL, LinearMap
from adaptive_tr.linalg.sparse import Sparse


def inverse(matrix: Sparse) -> LinearMap | None:
    """None if the matrix is singular."""
    pattern = matrix.pattern
    with timed():
        if pattern.shape[0] > SMALL:
            try:
                return splu(matrix.scipy.tocsc()).solve  # type: ignore[no-any-return]
            except RuntimeError:
                return None
        dense = np.zeros(pattern.shape)
        dense[pattern.rows, pattern.cols] = matrix.values
        factors, pivots, info = lapack.dgetrf(dense)
    return None if info else lambda side: np.asarray(lapack.dgetrs(factors, pivots, side)[0])

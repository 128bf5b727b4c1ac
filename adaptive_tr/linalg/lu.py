"""LU factorizations of square matrices."""

from __future__ import annotations

import time

import numpy as np
from scipy.linalg import lapack
from scipy.sparse.linalg import splu

from adaptive_tr.linalg.factorization import charge
from adaptive_tr.linalg.matrices import SMALL, LinearMap
from adaptive_tr.linalg.sparse import Sparse


def inverse(matrix: Sparse) -> LinearMap | None:
    """None if the matrix is singular."""
    started = time.perf_counter()
    solve = _sparse(matrix) if matrix.pattern.shape[0] > SMALL else _dense(matrix)
    charge(started)
    return solve


def _sparse(matrix: Sparse) -> LinearMap | None:
    try:
        return splu(matrix.scipy.tocsc()).solve  # type: ignore[no-any-return]
    except RuntimeError:
        return None


def _dense(matrix: Sparse) -> LinearMap | None:
    dense = np.zeros(matrix.pattern.shape, order="F")
    dense[matrix.pattern.rows, matrix.pattern.cols] = matrix.values
    factors, pivots, info = lapack.dgetrf(dense, True)
    return None if info else lambda side: lapack.dgetrs(factors, pivots, side)[0]

"""Vectors, matrices and their factorizations. Nothing here knows of optimization."""

from adaptive_tr.linalg.threads import load_blas

load_blas()

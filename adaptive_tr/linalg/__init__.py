"""Vectors, matrices and their factorizations. Nothing here knows of optimization."""

from adaptive_tr.linalg.loading import load_scipy

load_scipy()

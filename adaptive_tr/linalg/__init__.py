"""Vectors, matrices and their factorizations. Nothing here knows of optimization."""

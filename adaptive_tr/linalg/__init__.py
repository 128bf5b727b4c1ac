"""Matrices and their factorizations."""

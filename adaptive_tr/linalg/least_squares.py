"""Damped linear least squares, through the augmented system, so that AᵀA is never formed."""

from __future__ import annotations

import numpy as np

from adaptive_tr.linalg.arrays import Vector, filled, finite
from adaptive_tr.linalg.factorization import SymmetricPattern
from adaptive_tr.linalg.matrices import LinearMap
from adaptive_tr.linalg.sparse import Pattern

DAMPING = 1e-10  # of an equilibrated matrix; singular values below its root count as zero
HALVINGS = 0.5 ** np.arange(30)  # the step lengths of a backtracking search


class LeastSquares:
    """For matrices A with one pattern."""

    def __init__(self, pattern: Pattern) -> None:
        self.m, self.n = m, n = pattern.shape
        self.augmented = SymmetricPattern(
            n + m, pattern.cols, n + pattern.rows, is_regularised=True
        )

    def inverse(self, entries: Vector, damping: Vector | float = DAMPING) -> LinearMap:
        """(c, b) ↦ the d that minimises ‖A·d − b‖² + dᵀ·diag(damping)·d − 2·cᵀd; 0 if none does."""
        system, n = self.augmented, self.n
        values = system.assemble(entries)
        values[system.diagonal_slots] = np.append(np.zeros(n) + damping, filled(self.m, -1.0))
        return lambda sides: finite(system.solve(values, sides)[:n])

"""The one linear system on an active set: for the last steps, and for every question afterwards."""

from __future__ import annotations

import numpy as np

from adaptive_tr.kkt.system import KktSolution, KktSystem
from adaptive_tr.linalg.arrays import Mask, Vector, any_of
from adaptive_tr.linalg.matrices import SparseMatrix
from adaptive_tr.nlp.scaled import ScaledPoint

USABLE = 1e-5  # a solve's relative error; beyond it, the active constraints conflict


class ActiveSetKkt(KktSystem):
    """The bounds of the entries of w that are held are equations, and the others are absent."""

    def __init__(self, point: ScaledPoint, hessian: SparseMatrix, is_held: Mask) -> None:
        super().__init__(point.nlp, hessian, point.jacobian, np.zeros(is_held.size), is_held)

    def step(self, dual_rhs: Vector, primal_rhs: Vector, moves: Vector) -> KktSolution:
        """The held entries of w change by `moves`, which is zero for the others."""
        if not any_of(moves):
            return self.solve(dual_rhs, primal_rhs)
        primal_rhs = primal_rhs + moves[self.n :] - self.jacobian.dot(moves[: self.n])
        dw, dy, error = self.solve(dual_rhs - self.hessian_times(moves), primal_rhs)
        return KktSolution(dw + moves, dy, error)

"""The one linear system of the constrained method.

    (W + diag + shift)·dw + Aᵀ·dy = dual side,    A·dw − damping·dy = primal side,    A = [J, −I]

The slacks are eliminated before it is factored, and held variables do not move. With a floor under
both diagonal blocks it is quasi-definite wherever W is convex, so it is factored without pivoting
(Vanderbei 1995), and refinement takes the floors out again.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from adaptive_tr.constrained.formulation import Formulation
from adaptive_tr.linalg.arrays import Mask, Vector, largest
from adaptive_tr.linalg.factorization import SymmetricPattern
from adaptive_tr.linalg.matrices import SparseMatrix
from adaptive_tr.linalg.sparse import Sparse

_ACCURATE = 1e-12
_REFINEMENTS = 8
_MOST_PIVOTED_ROWS = 4000  # pivoting can fill a matrix completely, which then takes seconds

Step = tuple[Vector, Vector]  # in w, and in the rows' multipliers


@dataclass
class Floors:
    """What is added to the diagonal for the factorization's sake alone."""

    primal: float
    dual: float

    @classmethod
    def of(cls, pattern: SymmetricPattern) -> Floors:
        """Their product must be near the precision (Gill, Saunders and Shinnerl 1996), unless the
        factorization pivots: then it is enough to keep dependent rows apart."""
        return cls(0.0, 1e-13) if pattern.pivots else cls(1e-9, 1e-9)


def _pattern(form: Formulation, hessian: SymmetricPattern) -> SymmetricPattern:
    """[[W, Jᵀ], [J, diagonal]], analysed once for all the solves of a model."""
    if form.layout.get("kkt", [None])[0] is not hessian:
        first, jacobian = hessian.shape[0], form.pattern
        positions = np.r_[hessian.rows, jacobian.cols], np.r_[hessian.cols, first + jacobian.rows]
        pattern = SymmetricPattern(first + form.m, *positions, hessian.needs_pivoting, True)
        form.layout["kkt"] = hessian, pattern
    return form.layout["kkt"][1]  # type: ignore[no-any-return]


class Kkt:
    def __init__(
        self,
        form: Formulation,
        hessian: SparseMatrix,
        jacobian: Sparse,
        diagonal: Vector,
        held: Mask,
    ) -> None:
        self.n, self.first, self.evaluator = form.n, hessian.pattern.shape[0], form.evaluator
        self.hessian, self.jacobian, self.diagonal, self.held = hessian, jacobian, diagonal, held
        self.pattern = pattern = _pattern(form, hessian.pattern)
        self.floors = Floors.of(pattern)
        n, first = self.n, self.first
        # A free slack with no barrier absorbs its row, which then has a zero multiplier.
        self.absorbed = ~held[n:] & (diagonal[n:] == 0)
        self.softness = np.where(held[n:] | self.absorbed, 0.0, 1 / diagonal[n:])
        self.out = np.concatenate([held[:n], np.zeros(first - n, bool), self.absorbed])
        self.values = pattern.assemble(np.concatenate([hessian.values, jacobian.values]))
        self.values[pattern.diagonal_slots] += np.concatenate(
            [diagonal[:n], np.zeros(first - n), -self.softness]
        )
        if self.out.any():
            self.values[self.out[pattern.rows] | self.out[pattern.cols]] = 0.0
            out = np.flatnonzero(self.out)
            self.values[pattern.diagonal_slots[out]] = np.where(out < n, 1.0, -1.0)
        self.shift = self.damping = 0.0

    @property
    def may_pivot(self) -> bool:
        return not self.pattern.pivots and self.pattern.shape[0] <= _MOST_PIVOTED_ROWS

    def start_pivoting(self) -> None:
        self.pattern = self.pattern.pivoting
        self.floors = Floors.of(self.pattern)

    def factor(self, shift: float, damping: float) -> int | None:
        """How many negative eigenvalues too many there are; None if the matrix is singular."""
        self.evaluator.check_time()
        pattern, self.shift, self.damping = self.pattern, shift, damping
        primal, dual = pattern.diagonal_slots[: self.n], pattern.diagonal_slots[self.first :]
        values = self.values.copy()
        values[primal] += shift
        values[dual] -= damping
        self.matrix, self.factored = SparseMatrix(pattern, values), values.copy()
        self.factored[primal] += self.floors.primal
        self.factored[dual] -= self.floors.dual
        if (negatives := pattern.factor(self.factored)) is None:
            return None
        return negatives - self.softness.size - self.hessian.border_negatives

    def solve(self, dual: Vector, primal: Vector) -> Step:
        """Sets `error`, the relative residual, and `leftover`, the residual itself."""
        n, first = self.n, self.first
        side = np.concatenate([dual[:n], np.zeros(first - n), primal + self.softness * dual[n:]])
        side[self.out] = 0.0
        answer = self._refined(side)
        dx, dy = answer[:n], np.where(self.absorbed, -dual[n:], answer[first:])
        # Either of two equations gives a slack's step; each is accurate where the other is not.
        by_row = self.jacobian.dot(dx) - self.damping * dy - primal
        slacks = np.where(
            self.absorbed | (self.softness > 1), by_row, self.softness * (dual[n:] + dy)
        )
        return np.concatenate([dx, slacks]), dy

    def tangent(self, pull: Vector) -> Step:
        """The step along the constraints that a force on x causes."""
        none = np.zeros(self.softness.size)
        return self.solve(np.concatenate([pull, none]), none)

    def instability(self) -> float:
        """The last solve's relative error, as far as the floors do not explain it."""
        side, answer = self._first_solve
        residual = side - SparseMatrix(self.pattern, self.factored).dot(answer)
        return largest(residual) / (largest(side) or 1.0)

    def _refined(self, side: Vector) -> Vector:
        answer, size = self.pattern.solve(self.factored, side), largest(side) or 1.0
        self._first_solve, residual = (side, answer), side - self.matrix.dot(answer)
        error = largest(residual)
        for _ in range(_REFINEMENTS):
            if not error > _ACCURATE * size:
                break
            better = answer + self.pattern.solve(self.factored, residual)
            left, before = side - self.matrix.dot(better), error
            if largest(left) < error:
                answer, residual, error = better, left, largest(left)
            if not error < before / 2:
                break
        self.error, self.leftover = error / size, residual
        return answer

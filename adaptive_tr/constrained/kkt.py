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
from adaptive_tr.linalg.arrays import Mask, Vector, indices, largest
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
        positions = (
            np.concatenate([hessian.rows, jacobian.cols]),
            np.concatenate([hessian.cols, first + jacobian.rows]),
        )
        pattern = SymmetricPattern(first + form.m, *positions, hessian.needs_pivoting, True)
        form.layout["kkt"] = hessian, pattern
    return form.layout["kkt"][1]  # type: ignore[no-any-return]


class _Frame:
    """What depends only on the pattern and on which variables are held."""

    def __init__(
        self, form: Formulation, hessian: SymmetricPattern, held: Mask, absorbed: Mask
    ) -> None:
        self.hessian, self.pattern = hessian, _pattern(form, hessian)
        n, first, pattern = form.n, hessian.shape[0], self.pattern
        self.border = np.zeros(first - n)
        is_out = np.concatenate([held[:n], self.border > 0, absorbed])
        self.out, self.absorbed = indices(is_out), indices(absorbed)
        self.soft = indices(~(held[n:] | absorbed))
        self.soft_slacks, self.soft_rows = n + self.soft, first + self.soft
        self.cleared = indices(is_out[pattern.rows] | is_out[pattern.cols])
        self.out_slots, self.out_signs = pattern.diagonal_slots[self.out], 2.0 * (self.out < n) - 1
        self.primal, self.dual = pattern.diagonal_slots[:n], pattern.diagonal_slots[first:]
        self.soft_slots = self.dual[self.soft]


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
        self.hessian, self.jacobian, self.diagonal, self.m = hessian, jacobian, diagonal, form.m
        # A free slack with no barrier absorbs its row, which then has a zero multiplier.
        absorbed = (diagonal[form.n :] == 0) > held[form.n :]
        key, frame = (held.tobytes(), absorbed.tobytes()), form.layout.get("frame")
        if not (frame and frame[0] == key and frame[1].hessian is hessian.pattern):
            frame = form.layout["frame"] = key, _Frame(form, hessian.pattern, held, absorbed)
        self.frame = frame = frame[1]
        self.pattern, self.floors = frame.pattern, Floors.of(frame.pattern)
        self.values = values = frame.pattern.assemble(
            np.concatenate([hessian.values, jacobian.values])
        )
        values[frame.primal] += diagonal[: form.n]
        if frame.soft.size:
            self.softness = 1 / diagonal[frame.soft_slacks]
            self.is_loose = self.softness > 1
            values[frame.soft_slots] = -self.softness
        if frame.out.size:
            values[frame.cleared], values[frame.out_slots] = 0.0, frame.out_signs
        self.shift = self.damping = 0.0
        self.accuracy = _ACCURATE  # the relative residual at which refinement ends

    @property
    def may_pivot(self) -> bool:
        return not self.pattern.pivots and self.pattern.shape[0] <= _MOST_PIVOTED_ROWS

    def start_pivoting(self) -> None:
        self.pattern = self.pattern.pivoting
        self.floors = Floors.of(self.pattern)

    def factor(self, shift: float, damping: float) -> int | None:
        """How many negative eigenvalues too many there are; None if the matrix is singular."""
        self.evaluator.check_time()
        pattern, frame, self.shift, self.damping = self.pattern, self.frame, shift, damping
        values = self.values.copy()
        if shift:
            values[frame.primal] += shift
        values[frame.dual] -= damping
        self.matrix, self.factored = SparseMatrix(pattern, values), values.copy()
        if self.floors.primal:
            self.factored[frame.primal] += self.floors.primal
        self.factored[frame.dual] -= self.floors.dual
        self.is_trusted = False
        if (negatives := pattern.factor(self.factored)) is None:
            return None
        return negatives - self.m - self.hessian.border_negatives

    def solve(self, dual: Vector, primal: Vector) -> Step:
        """Sets `error`, the relative residual, and `leftover`, the residual itself."""
        n, frame = self.n, self.frame
        side = np.concatenate([dual[:n], frame.border, primal])
        if frame.soft.size:
            side[frame.soft_rows] += (on_slacks := self.softness * dual[frame.soft_slacks])
        side[frame.out] = 0.0
        answer, step = self._refined(side), np.zeros(dual.size)
        step[:n], dy = answer[:n], answer[self.first :]
        if not (frame.soft.size or frame.absorbed.size):
            return step, dy
        if frame.absorbed.size:
            dy = dy.copy()
            dy[frame.absorbed] = -dual[n + frame.absorbed]
        # Either of two equations gives a slack's step; each is accurate where the other is not.
        by_row = self.jacobian.dot(answer[:n]) - self.damping * dy - primal
        if frame.absorbed.size:
            step[n + frame.absorbed] = by_row[frame.absorbed]
        if frame.soft.size:
            by_force = on_slacks + self.softness * dy[frame.soft]
            step[frame.soft_slacks] = np.where(self.is_loose, by_row[frame.soft], by_force)
        return step, dy

    def tangent(self, pull: Vector) -> Step:
        """The step along the constraints that a force on x causes."""
        none = np.zeros(self.m)
        return self.solve(np.concatenate([pull, none]), none)

    def instability(self) -> float:
        """The last solve's relative error, as far as the floors do not explain it."""
        side, answer = self._first_solve
        residual = side - SparseMatrix(self.pattern, self.factored).dot(answer)
        return largest(residual) / (largest(side) or 1.0)

    def _refined(self, side: Vector) -> Vector:
        answer = self.pattern.solve(self.factored, side)
        if self.is_trusted:
            return answer
        self._first_solve, residual = (side, answer), side - self.matrix.dot(answer)
        error, size = largest(residual), largest(side)
        self.is_trusted = error < self.accuracy * size  # then later solves go unchecked
        for _ in range(_REFINEMENTS):
            if not error > self.accuracy * size:
                break
            better = answer + self.pattern.solve(self.factored, residual)
            left, before = side - self.matrix.dot(better), error
            if (after := largest(left)) < error:
                answer, residual, error = better, left, after
            if not error < before / 2:
                break
        self.error, self.leftover = error / (size or 1.0), residual
        return answer

"""The one linear system of the constrained algorithm.

    (W + diag + shift)·dw + Aᵀ·dy = dual side,    A·dw = primal side,    A = [J, −I]

The slacks are eliminated before it is factored, and held variables do not move.
"""

from __future__ import annotations

import numpy as np

from adaptive_tr.constrained.curvature import Curvature
from adaptive_tr.constrained.formulation import Formulation, Values
from adaptive_tr.linalg.arrays import Mask, Vector, largest
from adaptive_tr.linalg.factorization import SymmetricPattern
from adaptive_tr.linalg.matrices import SparseMatrix
from adaptive_tr.linalg.sparse import Sparse

_STATIC = 1e-9  # makes the matrix quasi-definite for a factorization that does not pivot
_ACCURATE = 1e-10
_USABLE = 1e-5
_DAMPING = 1e-9
_MOST_EXCESS_ROWS = 300


def kkt_pattern(form: Formulation, hessian: SymmetricPattern) -> SymmetricPattern:
    """[[W, Jᵀ], [J, diagonal]], analysed once for all the solves of a model."""
    cached = form.workspace.get("kkt")
    if not cached or cached[0] is not hessian or cached[1] is not form.pattern:
        first, jacobian = hessian.shape[0], form.pattern
        positions = np.r_[hessian.rows, jacobian.cols], np.r_[hessian.cols, first + jacobian.rows]
        pattern = SymmetricPattern(first + form.m, *positions, hessian.needs_pivoting)
        cached = form.workspace["kkt"] = (hessian, jacobian, pattern)
    return cached[2]


def forget_pivoting(form: Formulation) -> None:
    """Return to the factorization that the pattern suggests."""
    if cached := form.workspace.get("kkt"):
        cached[2].set_pivoting(cached[0].needs_pivoting)


class Kkt:
    may_start_pivoting = True

    def __init__(
        self,
        form: Formulation,
        hessian: SparseMatrix,
        jacobian: Sparse,
        diagonal: Vector,
        held: Mask,
    ) -> None:
        self.n, self.first = form.n, hessian.pattern.shape[0]
        self.hessian, self.jacobian, self.diagonal, self.held = hessian, jacobian, diagonal, held
        self.pattern = pattern = kkt_pattern(form, hessian.pattern)
        n, first = self.n, self.first
        # A free slack with no barrier absorbs its row, which then has a zero multiplier.
        self.absorbed = ~held[n:] & (diagonal[n:] == 0)
        self.softness = np.where(held[n:] | self.absorbed, 0.0, 1 / diagonal[n:])
        self.out = np.concatenate([held[:n], np.zeros(first - n, bool), self.absorbed])
        self.signs = np.concatenate([np.ones(n), np.zeros(first - n), -np.ones(form.m)])
        self.values = pattern.assemble(np.concatenate([hessian.values, jacobian.values]))
        self.values[pattern.diagonal_slots] += np.concatenate(
            [diagonal[:n], np.zeros(first - n), -self.softness]
        )
        if self.out.any():
            self.values[self.out[pattern.rows] | self.out[pattern.cols]] = 0.0
            self.values[pattern.diagonal_slots[self.out]] = self.signs[self.out]
        self.shift, self.damping, self.is_elastic = 0.0, 0.0, bool(form.elasticity)

    def factor(self, shift: float, damping: float) -> int | None:
        """How many negative eigenvalues too many there are; None if the matrix is singular.

        `damping` relaxes A·dw = primal side by damping·dy, which cures dependent rows.
        """
        pattern, self.shift, self.damping = self.pattern, shift, damping
        values = self.values.copy()
        values[pattern.diagonal_slots[: self.n]] += shift
        values[pattern.diagonal_slots[self.first :]] -= damping
        self.matrix, self.factored = SparseMatrix(pattern, values), values
        if not pattern.pivots:
            self.factored = values.copy()
            self.factored[pattern.diagonal_slots] += _STATIC * self.signs
        negatives = pattern.factor(self.factored)
        if negatives is None and self._start_pivoting():
            return self.factor(shift, damping)
        return (
            None
            if negatives is None
            else negatives - self.softness.size - self.hessian.border_negatives
        )

    def solve(self, dual: Vector, primal: Vector) -> tuple[Vector, Vector] | None:
        """dw and dy; None if the factorization is too inaccurate to give them."""
        n, first = self.n, self.first
        side = np.concatenate([dual[:n], np.zeros(first - n), primal + self.softness * dual[n:]])
        side[self.out] = 0.0
        answer, error = self._refined(side)
        if not error <= 100 * _ACCURATE and self._start_pivoting():
            return self.solve(dual, primal) if self.factor(self.shift, self.damping) == 0 else None
        if not (error <= _USABLE and largest(answer) < 1e100):
            return None
        dx, dy = answer[:n], np.where(self.absorbed, -dual[n:], answer[first:])
        # Either of two equations gives a slack's step; each is accurate where the other is not.
        follows_row = self.absorbed | (self.softness > 1)
        slacks = np.where(
            follows_row, self.jacobian.dot(dx) - primal, self.softness * (dual[n:] + dy)
        )
        return np.concatenate([dx, slacks]), dy

    @property
    def is_overdetermined(self) -> bool:
        """Pivoting would gather the rows in excess of the variables into one dense block."""
        return (
            int(np.count_nonzero(~self.absorbed & (self.softness < 1e-7)))
            > self.n + _MOST_EXCESS_ROWS
        )

    def _start_pivoting(self) -> bool:
        if self.pattern.pivots or self.is_overdetermined or not self.may_start_pivoting:
            return False
        self.pattern.set_pivoting(True)
        return True

    def _refined(self, side: Vector) -> tuple[Vector, float]:
        answer, size = self.pattern.solve(self.factored, side), largest(side) or 1.0
        residual = side - self.matrix.dot(answer)
        error = largest(residual)
        for _ in range(8):
            if not error > _ACCURATE * size:
                break
            better = answer + self.pattern.solve(self.factored, residual)
            residual = side - self.matrix.dot(better)
            if not largest(residual) < 0.5 * error:
                break
            answer, error = better, largest(residual)
        return answer, error / (size + min(largest(answer), 1e4 * size))

    def tangent(self, pull: Vector) -> tuple[Vector, Vector] | None:
        """The step along the constraints that a force on x causes."""
        none = np.zeros(self.softness.size)
        return self.solve(np.concatenate([pull, none]), none)


def least_squares_multipliers(values: Values, curvature: Curvature, force: Vector) -> Vector:
    """The multipliers that best balance the gradient plus `force`; zeros if there is no telling."""
    form, none = values.form, np.zeros(values.form.m)
    if not form.m or (shape := curvature.matrix(values, none)).border_negatives:
        return none
    flat = SparseMatrix(shape.pattern, np.zeros(shape.values.size))
    system = Kkt(form, flat, values.jacobian, np.ones(force.size), form.fixed)
    solved = system.factor(0.0, 1e-9) == 0 and system.solve(
        -values.lagrangian_gradient(none) - force, none
    )
    return solved[1] if solved else none


class Regularisation:
    """Finds the shift and damping that give the system the inertia of a minimisation.

    The shift's schedule is Wächter and Biegler's (2006, algorithm IC).
    """

    def __init__(self, elasticity: float) -> None:
        self.elasticity, self.last_shift, self.last_damping = elasticity, 0.0, 0.0

    def solve(self, system: Kkt, dual: Vector, primal: Vector) -> tuple[Vector, Vector] | None:
        shift, damping = 0.0, self.last_damping / 100 if self.last_damping > 1e-12 else 0.0
        for _ in range(60):
            surplus = system.factor(shift, self.elasticity or damping)
            if surplus == 0 and (solved := system.solve(dual, primal)):
                self.last_shift, self.last_damping = shift or self.last_shift, damping
                return solved
            is_singular = not surplus or surplus < 0
            if is_singular and damping < _DAMPING and primal.size:
                damping = _DAMPING
                continue
            if is_singular and shift > 1e-4:
                damping = min(10 * damping, 1e-2)
            if shift:
                shift *= 8 if self.last_shift else 100
            else:
                shift = max(self.last_shift / 3, 1e-25) if self.last_shift else 1e-4
        return None

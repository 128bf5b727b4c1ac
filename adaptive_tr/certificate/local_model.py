"""The Lagrangian's quadratic model along the active constraints, in natural units."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from adaptive_tr.linalg.arrays import Mask, Vector, filled, finite, indices, norm, sum_by
from adaptive_tr.linalg.factorization import SymmetricPattern
from adaptive_tr.linalg.krylov import lowest_eigenpair
from adaptive_tr.linalg.least_squares import DAMPING
from adaptive_tr.linalg.matrices import Matrix, SparseMatrix
from adaptive_tr.linalg.sparse import Sparse

# All our own.
_LEAST_DELTA_W, _MOST_DELTA_W = 1e-8, 1e12
INVERSE_ITERATIONS = 8  # from a shift near the eigenvalue; each costs a solve
_LANCZOS_STEPS = 100

Solve = Callable[[Vector, Vector], tuple[Vector, Vector]]


class LocalKkt:
    """[[W + δ_w·I, Jᵀ], [J, 0]] for the free variables and the active rows.

    It is scaled by `units`, and so that each row's largest entry is 1. Steps and right-hand sides
    are in the model's own units.
    """

    def __init__(
        self,
        hessian: SparseMatrix | None,
        jacobian: Sparse,
        is_free: Mask,
        is_active: Mask,
        units: Vector,
        objective_unit: float = 1.0,
    ) -> None:
        """Without a Hessian, W is 0."""
        self.n = units.size
        self.units = units * is_free
        self.objective_unit = objective_unit
        self.first = first = hessian.pattern.shape[0] if hessian else self.n
        self.rows = indices(is_active)
        pattern = jacobian.pattern
        entries = finite(jacobian.values) * self.units[pattern.cols] * is_active[pattern.rows]
        sizes = Sparse(pattern, entries).row_sizes()
        self.row_weights = (1 / np.where(sizes > 0, sizes, 1.0))[self.rows]
        used = indices(entries)
        places = (is_active.cumsum() - 1)[pattern.rows[used]]
        rows = [pattern.cols[used]]
        cols = [first + places]
        values = [entries[used] * self.row_weights[places]]
        self.negatives = self.rows.size + (hessian.border_negatives if hessian else 0)
        if hessian:
            scale = np.append(self.units / math.sqrt(objective_unit), filled(first - self.n, 1.0))
            rows.append(hessian.pattern.rows)
            cols.append(hessian.pattern.cols)
            values.append(hessian.values * scale[rows[1]] * scale[cols[1]])
        needs_pivoting = bool(hessian and hessian.pattern.needs_pivoting)
        size = first + self.rows.size
        self.pattern = SymmetricPattern(
            size, np.concatenate(rows), np.concatenate(cols), needs_pivoting, True
        )
        self.values = self.pattern.assemble(np.concatenate(values))
        self.values[self.pattern.diagonal_slots[: self.n][~is_free]] = 1.0
        self.values[self.pattern.diagonal_slots[first:]] = -DAMPING

    def factor(self, delta_w: float) -> Solve | None:
        """None unless W + δ_w·I is positive definite along the active rows."""
        values = self.values.copy()
        values[self.pattern.diagonal_slots[: self.n]] += delta_w
        if self.pattern.factor(values) != self.negatives:
            return None

        def solve(dual_rhs: Vector, residual: Vector) -> tuple[Vector, Vector]:
            """dx and dy, from (W + δ_w·I)·dx + Jᵀ·dy = dual_rhs and J·dx = −residual."""
            rhs = np.zeros(self.pattern.shape[0])
            rhs[: self.n] = finite(dual_rhs * self.units) / self.objective_unit
            rhs[self.first :] = -residual[self.rows] * self.row_weights
            answer = finite(self.pattern.solve(values, rhs))
            change = answer[self.first :] * self.row_weights * self.objective_unit
            return answer[: self.n] * self.units, sum_by(self.rows, change, residual.size)

        return solve

    def factor_with_least_delta_w(self) -> Solve | None:
        """To within a factor of 3, since inverse iteration is fast only near an eigenvalue."""
        low, high = _LEAST_DELTA_W, _MOST_DELTA_W
        if solve := self.factor(low):
            return solve
        while high > 3 * low:
            middle = math.sqrt(low * high)
            low, high = (low, middle) if self.factor(middle) else (middle, high)
        return self.factor(high)


def least_curved(solve: Solve, start: Vector, units: Vector, rows: int) -> Vector:
    """Inverse iteration from a scaled `start`. It keeps a mixture of equally flat directions."""
    for _ in range(INVERSE_ITERATIONS):
        start = solve(start / units, np.zeros(rows))[0] / units
        start /= norm(start) or 1.0
    return start * units


def least_curved_by_products(hessian: Matrix, is_free: Mask, units: Vector) -> Vector:
    free = indices(is_free)
    direction = np.zeros(units.size)
    direction[free] = lowest_eigenpair(hessian.part(free, units[free]), _LANCZOS_STEPS)[1]
    return direction * units

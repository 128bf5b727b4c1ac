"""Scales that do not depend on the units in which a model is written.

As Curtis and Reid (1972) do for a matrix, we choose them so that the logarithms of the scaled
numbers are as near to 0 as they can be. With units u for the variables, r for the rows and r₀ for
the objective, those numbers are

    J_ij·u_j / r_i,    g_j·u_j / r₀,    W_jj·u_j² / r₀,    size_j / u_j,    size_i / r_i.

A change of units shifts these logarithms, and the fit shifts with them.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.sparse.linalg import LinearOperator, cg

from adaptive_tr.linalg.arrays import Index, Mask, Vector, clip, filled, finite, indices, sum_by
from adaptive_tr.linalg.factorization import SymmetricPattern
from adaptive_tr.linalg.sparse import Sparse

# All our own.
_FACTORED_UP_TO = 20_000  # units; on a larger mesh, factoring costs as much as the whole solve
_DENSE, _MANY_ENTRIES = 50, 100_000  # entries for each unit and in all, which cost as much
_ITERATIONS = 30  # of conjugate gradients, in its place
_PRIOR = 1e-9  # pulls a unit about which nothing is known towards 1
_OUTLIER = 3.0  # a misfit in powers of two, beyond which a number weighs less
_REWEIGHTINGS = 2
_WIDEST = 300  # powers of two, so that the square of a unit is still a number


class Units(NamedTuple):
    """The size that counts as 1, for each variable, each row and the objective."""

    variables: Vector
    rows: Vector
    objective: float


class ScalingData:
    """Number k asks that logs[k] + power[k]·z[first[k]] − z[second[k]] = 0, where z holds the
    logarithms of the units: the variables', the rows', the objective's, and last a constant 0."""

    def __init__(
        self,
        jacobian: Sparse,
        gradient: Vector,
        curvature: Vector,
        variable_sizes: Sequence[Vector],
        row_sizes: Vector,
        objective_size: float = 0.0,
    ) -> None:
        """`curvature` stands for the Hessian's diagonal. Zeros and infinities say nothing."""
        pattern = jacobian.pattern
        self.m, self.n = m, n = pattern.shape
        variables, objective, constant = (
            np.arange(n),
            filled(n, n + m),
            filled(n + m + 1, n + m + 1),
        )
        sizes = np.concatenate([row_sizes, [objective_size]])
        parts: list[tuple[Vector, Index, Index]] = [
            (curvature, variables, objective),
            (gradient, variables, objective),
            (jacobian.values, pattern.cols, n + pattern.rows),
            (1 / sizes, np.arange(n, n + m + 1), constant[n:]),
            *((1 / each, variables, constant[:n]) for each in variable_sizes),
        ]
        numbers, first, second = map(np.concatenate, zip(*parts, strict=True))
        logs = np.log2(abs(numbers))
        kept = indices(np.isfinite(logs))
        self.logs, self.first, self.second = logs[kept], first[kept], second[kept]
        self.power = 1.0 + (kept < n)

    @property
    def is_unknown(self) -> Mask:
        """The variables about which there is no number."""
        return np.bincount(self.first, minlength=self.n)[: self.n] == 0

    def misfit(self, units: Units) -> float:
        """How far the scaled numbers are from 1: the root mean square, in powers of two."""
        z = np.log2(np.concatenate([units.variables, units.rows, [units.objective, 1.0]]))
        squares = self._residuals(z) ** 2  # a long dot product would wake BLAS's threads
        return math.sqrt(squares.sum() / max(squares.size, 1))

    def fit(self) -> Units:
        """By least squares, reweighted so that a number that is tiny by accident counts little."""
        size, first, second, power = self.n + self.m + 2, self.first, self.second, self.power
        pattern = SymmetricPattern(size, first, second, is_regularised=True) if self.m else None
        weights = filled(self.logs.size, 1.0)
        z = np.zeros(size)
        for _ in range(1 + _REWEIGHTINGS):
            diagonal = sum_by(first, weights * power**2, size) + sum_by(second, weights, size)
            diagonal[-1] = 1e30  # holds the constant at 0
            diagonal += _PRIOR * np.maximum(diagonal, 1.0)
            pulls = weights * self.logs
            rhs = sum_by(second, pulls, size) - sum_by(first, power * pulls, size)
            if pattern:
                values = pattern.assemble(-weights * power)
                values[pattern.diagonal_slots] = diagonal
                z = finite(_solve(pattern, values, rhs, z))
            else:  # the variables meet only in the objective's unit, so eliminate them
                column = sum_by(first, -weights * power * (second == self.n), size)
                z, shifts = rhs / diagonal, column / diagonal
                z[-2] = (rhs[-2] - column.dot(z)) / (diagonal[-2] - column.dot(shifts))
                z = finite(z - shifts * z[-2])
            weights = 1 / (1 + (self._residuals(z) / _OUTLIER) ** 2)
        units = np.exp2(np.rint(clip(z, -_WIDEST, _WIDEST)))
        return Units(units[: self.n], units[self.n : -2], float(units[-2]))

    def _residuals(self, z: Vector) -> Vector:
        return np.asarray(self.logs + self.power * z[self.first] - z[self.second])


def _solve(pattern: SymmetricPattern, values: Vector, rhs: Vector, guess: Vector) -> Vector:
    """The normal equations. The answer is rounded to whole numbers, so it need not be accurate."""
    is_dense = values.size > max(_DENSE * rhs.size, _MANY_ENTRIES)
    if rhs.size <= _FACTORED_UP_TO and not is_dense:
        return pattern.solve(values, rhs)
    diagonal = values[pattern.diagonal_slots]
    matrix = LinearOperator(pattern.shape, pattern.multiplier(values), dtype=float)
    jacobi = LinearOperator(pattern.shape, lambda v: v / diagonal, dtype=float)
    return np.asarray(cg(matrix, rhs, guess, rtol=1e-4, maxiter=_ITERATIONS, M=jacobi)[0])


def bound_sizes(lower: Vector, upper: Vector) -> Vector:
    """What its bounds say of a quantity's size: their distance apart, or the one that is finite."""
    width = upper - lower
    return np.where(np.isfinite(width), width, np.minimum(abs(lower), abs(upper)))

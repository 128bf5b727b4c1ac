"""The KKT matrix [W + Σ + δ_w·I, Jᵀ; J, −E]: its solves, and its inertia.

There is no pivoting in a graph. So E gets a static δ_c, and the constraints are eliminated first,
which leaves W + Σ + δ_w·I + JᵀE⁻¹J: positive definite where the inertia is right. Only a constraint
with many entries stays as a row, since it would fill the matrix.

CasADi's LDLᵀ does the solves. It is fast and its C is compact, but it factors anew for each one.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import casadi as ca
import numpy as np
import scipy.sparse

from adaptive_tr.linalg.arrays import EPSILON, indices
from casadi_tr.nlp import nonzeros, shaped
from casadi_tr.realtime.control_flow import Subroutine, repeat, when
from casadi_tr.realtime.inertia import positive_pivots
from casadi_tr.realtime.model import Model
from casadi_tr.realtime.problem import is_finite
from casadi_tr.realtime.sparse import Gather, triplet

_STATIC_PRIMAL = 1e-10  # times the objective's size
_STATIC_DUAL = 1e-8  # √ε, times the constraint's pivot: its error and that of rounding are equal
_STIFFEST = 1e8  # Σ counts for that pivot up to this, so that a held variable stays held
_LEAST_PIVOT = 4 * EPSILON  # of its diagonal entry, so that rounding does not make it zero
_REFINEMENTS = 8
_WIDE = 64  # entries of a constraint


@dataclass(frozen=True)
class Matrix:
    """`delta_w` is in units of the objective's size."""

    hessian: Any
    jacobian: Any
    sigma: Any
    e: Any
    unit: Any
    delta_w: Any = 0.0


@dataclass(frozen=True)
class _Krylov:
    """A solution so far. The images of the latest directions are orthonormal."""

    goes_on: Any
    solution: Any
    residual: Any
    directions: Any
    images: Any


def _solve(matrix: Any, rhs: Any) -> Any:
    return ca.Linsol("ldl", "ldl", matrix.sparsity()).solve(matrix, rhs)


class Kkt:
    """For one model."""

    def __init__(self, model: Model) -> None:
        self.model, self.n = model, model.n
        n, m, jacobian, hessian = model.n, model.m, model.jacobian, model.hessian
        self._is_wide = np.bincount(jacobian.rows, minlength=m) > _WIDE
        self._wide, is_kept = indices(self._is_wide), self._is_wide[jacobian.rows]
        size, row = n + self._wide.size, n - 1 + np.cumsum(self._is_wide)
        narrow = jacobian.rows[~is_kept], jacobian.columns[~is_kept], indices(~is_kept)
        self._narrow = Gather((m, size), *narrow)
        self._transposed = Gather((size, m), narrow[1], narrow[0], narrow[2])

        # The source is the diagonal, and then the entries of W and J.
        below, diagonal = indices(hessian.rows > hessian.columns), np.arange(size)
        rows, columns = (
            np.r_[diagonal[:n], each[below]] for each in (hessian.rows, hessian.columns)
        )
        self._upper_left = Gather.symmetric(n, rows, columns, np.r_[diagonal[:n], n + below])
        rows = np.r_[rows, diagonal[n:], row[jacobian.rows[is_kept]]]
        columns = np.r_[columns, diagonal[n:], jacobian.columns[is_kept]]
        of_j = size + hessian.rows.size + indices(is_kept)
        places = np.r_[diagonal[:n], size + below, diagonal[n:], of_j]
        ones = scipy.sparse.csr_matrix((np.ones(narrow[2].size), narrow[:2]), (m, size))
        self._condensed = Gather.symmetric(size, rows, columns, places, fill=ones.T @ ones)

        self._condense = Subroutine(self._condensation)
        self.solve, self.refined_solve = Subroutine(self._solution), Subroutine(self._refine)
        self.is_convex = Subroutine(self._is_convex)

    def times(self, matrix: Matrix, vector: Any) -> Any:
        model, jacobian, dx, dy = (
            self.model,
            self.model.jacobian,
            vector[: self.n],
            vector[self.n :, 0],
        )
        top = model.hessian_times(matrix.hessian, dx) + jacobian.transposed_times(
            matrix.jacobian, dy
        )
        top += (matrix.sigma + matrix.delta_w * matrix.unit) * dx
        return ca.vertcat(top, jacobian.times(matrix.jacobian, dx) - matrix.e * dy)

    def _condensation(self, matrix: Matrix) -> tuple[Any, Any]:
        """The condensed matrix, and the inverse of E for the constraints that it lacks."""
        jacobian, unit = self.model.jacobian, matrix.unit
        diagonal = self.model.diagonal(matrix.hessian)
        curvature = ca.fabs(diagonal) + ca.fmin(matrix.sigma, _STIFFEST * unit)
        pivots = jacobian.times(matrix.jacobian**2, 1 / (curvature + (1 + matrix.delta_w) * unit))
        e = matrix.e + _STATIC_DUAL * pivots + (pivots == 0) / unit
        inverse = ca.DM(1.0 - self._is_wide) / e
        diagonal += matrix.sigma + (matrix.delta_w + _STATIC_PRIMAL) * unit
        source = ca.vertcat(diagonal, -e[self._wide.tolist(), 0], matrix.hessian, matrix.jacobian)
        scaled = inverse[jacobian.rows.tolist(), 0] * matrix.jacobian
        whole = ca.mac(
            self._transposed(scaled), self._narrow(matrix.jacobian), self._condensed(source)
        )
        factors = ca.DM(1 + _LEAST_PIVOT * np.equal(*triplet(whole)))
        return shaped(factors * nonzeros(whole), whole.sparsity()), inverse

    def _solution(self, matrix: Matrix, rhs: Any) -> Any:
        n, jacobian, wide = self.n, self.model.jacobian, self._wide.tolist()
        (condensed, inverse), primal = self._condense(matrix), rhs[n:, 0]
        dual = rhs[:n] + jacobian.transposed_times(matrix.jacobian, inverse * primal)
        solution = _solve(condensed, ca.vertcat(dual, primal[wide, 0]))
        dy = inverse * (jacobian.times(matrix.jacobian, solution[:n]) - primal)
        dy[wide, 0] = solution[n:, 0]
        return ca.vertcat(solution[:n], dy)

    def _refine(self, matrix: Matrix, rhs: Any, weights: Any) -> Any:
        """Until the weighted residual's norm is 1, by the generalised conjugate residual method.

        Where δ_c outweighs a few small pivots, plain refinement would hardly converge.
        """

        def step(old: _Krylov, matrix: Matrix, weights: Any) -> _Krylov:
            direction = self.solve(matrix, old.residual / weights)
            image = weights * self.times(matrix, direction)
            shares = old.images.T @ image
            direction, image = direction - old.directions @ shares, image - old.images @ shares
            direction, image = (each / ca.norm_2(image) for each in (direction, image))
            length = ca.dot(image, old.residual)
            residual = old.residual - length * image
            is_sound = is_finite(residual)
            return _Krylov(
                is_sound * (ca.sumsqr(residual) > 1),
                old.solution + ca.if_else(is_sound, length * direction, 0),
                residual,
                ca.horzcat(direction, old.directions[:, :-1]),
                ca.horzcat(image, old.images[:, :-1]),
            )

        def improve(solution: Any, residual: Any, matrix: Matrix, weights: Any) -> Any:
            none = ca.MX.zeros(solution.numel(), _REFINEMENTS)
            first = _Krylov(1, solution, residual, none, none)
            return repeat(step, first, matrix, weights, most=_REFINEMENTS).solution

        solution = self.solve(matrix, rhs)
        residual = weights * (rhs - self.times(matrix, solution))
        return when(ca.sumsqr(residual) > 1, improve, solution, residual, matrix, weights)

    def is_dominant(self, matrix: Matrix) -> Any:
        """Whether W + Σ + δ_w·I is diagonally dominant in some units, and so positive definite.

        That is so if the matrix with −|w_ij| off its diagonal maps a positive vector to another.
        """

        def by_comparison(_: Any, diagonal: Any, hessian: Any) -> Any:
            comparison = self._upper_left(ca.vertcat(diagonal, -ca.fabs(hessian)))
            return ca.sum1(_solve(comparison, ca.MX.ones(self.n)) > 0) == self.n

        diagonal = self.model.diagonal(matrix.hessian) + matrix.sigma + matrix.delta_w * matrix.unit
        return when(ca.sum1(diagonal > 0) == self.n, by_comparison, 0, diagonal, matrix.hessian)

    def _is_convex(self, matrix: Matrix) -> Any:
        """Whether it has the inertia of a minimisation."""
        return positive_pivots(self._condense(matrix)[0]) == self.n

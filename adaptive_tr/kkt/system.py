"""The one linear system of the constrained method, for A = [J, −I]:

    ⎡ W + Σ + δ_w·I     Aᵀ   ⎤ ⎡ dw ⎤   ⎡ dual_rhs   ⎤
    ⎣       A        −δ_c·I  ⎦ ⎣ dy ⎦ = ⎣ primal_rhs ⎦

W and δ_w act on x alone, and held entries of w do not move. The slacks are eliminated, by
ds = Σ_s⁻¹·(their dual_rhs + dy), so the matrix that is factored is

    ⎡ W + Σ_x + δ_w·I          Jᵀ        ⎤
    ⎣        J          −Σ_s⁻¹ − δ_c·I   ⎦

With a small static regularization of both diagonal blocks it is quasi-definite wherever W is
convex, so it is factored without pivoting (Vanderbei 1995). Iterative refinement then removes the
effect of that regularization.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from adaptive_tr.linalg.arrays import Mask, Vector, any_of, count, indices, inf_norm
from adaptive_tr.linalg.factorization import SymmetricPattern
from adaptive_tr.linalg.matrices import LinearMap, SparseMatrix
from adaptive_tr.linalg.sparse import Pattern, Sparse
from adaptive_tr.nlp.scaled import ScaledNlp

# Our own constants.
_ACCURATE = 1e-12  # the default relative residual at which refinement ends
_REFINEMENTS = 8  # each costs a solve, and must halve the residual
_CHEAP_TO_PIVOT = 2000  # rows of the matrix,
_CHEAP_WITH_DENSE_VARIABLE = 10_000  # and of one in which a variable is in most constraints
_MOST_EXCESS_ROWS = 300  # active constraints beyond the number of variables,
_ACTIVE = 1e-7  # which have Σ_s⁻¹ below this


class SolveError(NamedTuple):
    """How well a linear system has been solved."""

    relative: float  # ‖residual‖∞ / ‖rhs‖∞, after refinement
    residual: Vector  # of the factored system: the variables' part first, and the rows' last
    unrefined: float  # like `relative`, of the factorization alone; large if that is unstable
    refinements: int


class KktSolution(NamedTuple):
    """The steps in w and in the rows' multipliers."""

    dw: Vector
    dy: Vector
    error: SolveError


@dataclass
class StaticRegularization:
    """What is added to the two diagonal blocks for the factorization's sake alone."""

    primal: float
    dual: float

    @classmethod
    def of(cls, pattern: SymmetricPattern) -> StaticRegularization:
        """Their product must be near the precision (Gill, Saunders and Shinnerl 1996), unless the
        factorization pivots: then it is enough to keep dependent rows apart."""
        return cls(0.0, 1e-13) if pattern.pivots else cls(1e-9, 1e-9)


def _pattern(nlp: ScaledNlp, hessian: SymmetricPattern, jacobian: Pattern) -> SymmetricPattern:
    """[[W, Jᵀ], [J, diagonal]], analysed once for all the solves of a model."""
    key = hessian, jacobian, (solver := nlp.evaluator.kkt_solver)
    if nlp.cache.get("kkt", [None])[0] != key:
        first_row = hessian.shape[0]
        rows = np.concatenate([hessian.rows, jacobian.cols])
        cols = np.concatenate([hessian.cols, first_row + jacobian.rows])
        pattern = SymmetricPattern(first_row + nlp.m, rows, cols, hessian.needs_pivoting, True)
        if library := solver.library(pattern):
            pattern.use(library)
        nlp.cache["kkt"] = key, pattern
    return nlp.cache["kkt"][1]  # type: ignore[no-any-return]


class _Structure:
    """What depends only on the pattern, on what is held, and on which rows are inactive.

    Held variables and inactive rows keep their places in the matrix, as rows of ±I.
    """

    def __init__(
        self, nlp: ScaledNlp, pattern: SymmetricPattern, is_held: Mask, is_inactive: Mask
    ) -> None:
        n = nlp.n
        self.pattern = pattern
        self.border = np.zeros(
            pattern.shape[0] - n - nlp.m
        )  # further unknowns of a bordered Hessian
        self.inactive = indices(is_inactive)
        self.has_barrier = ~(is_held[n:] | is_inactive)  # for each slack
        self.has_any_barrier = any_of(self.has_barrier)
        is_removed = np.concatenate([is_held[:n], np.zeros(self.border.size, bool), is_inactive])
        self.removed = indices(is_removed)
        if self.removed.size:
            is_cleared = is_removed[self.pattern.rows] | is_removed[self.pattern.cols]
            self.cleared = indices(is_cleared)
            self.removed_diagonal = np.where(self.removed < n, 1.0, -1.0)

    @classmethod
    def of(
        cls, nlp: ScaledNlp, pattern: SymmetricPattern, is_held: Mask, is_inactive: Mask
    ) -> _Structure:
        key = is_held.tobytes(), is_inactive.tobytes()
        last_key, structure = nlp.cache.get("structure", (None, None))
        if key != last_key or structure.pattern is not pattern:
            structure = cls(nlp, pattern, is_held, is_inactive)
            nlp.cache["structure"] = key, structure
        return structure  # type: ignore[no-any-return]


class KktSystem:
    """The matrix at one point. It may be factored for several δ_w and δ_c in turn."""

    def __init__(
        self, nlp: ScaledNlp, hessian: SparseMatrix, jacobian: Sparse, sigma: Vector, is_held: Mask
    ) -> None:
        self.n = n = nlp.n
        self.m = nlp.m
        self.first_row = hessian.pattern.shape[0]  # where the rows begin in the factored matrix
        self.hessian, self.jacobian, self.sigma = hessian, jacobian, sigma
        self.delta_w = self.delta_c = 0.0
        self.accuracy = _ACCURATE
        self.row_tolerance = math.inf  # for the rows' residual, which a large dual_rhs would hide
        self._limits, self._solver = nlp.evaluator.limits, nlp.evaluator.kkt_solver

        # A slack that neither a bound nor a barrier restrains leaves its row without a multiplier.
        is_inactive = (sigma[n:] == 0.0) & ~is_held[n:]
        stored = hessian.jacobian or jacobian
        self.pattern = _pattern(nlp, hessian.pattern, stored.pattern)
        self._structure = structure = _Structure.of(nlp, self.pattern, is_held, is_inactive)
        self.static = StaticRegularization.of(self.pattern)
        self.values = self.pattern.assemble(np.concatenate([hessian.values, stored.values]))
        self._diagonal = self.values[self.pattern.diagonal_slots]
        self._diagonal[:n] += sigma[:n]
        self._inverse_sigma = None
        # Either of two equations gives a slack's step; each is accurate where the other is not.
        self._is_from_row = is_inactive
        if structure.has_any_barrier:
            self._inverse_sigma = np.where(structure.has_barrier, np.reciprocal(sigma[n:]), 0.0)
            self._diagonal[self.first_row :] = -self._inverse_sigma
            self._is_from_row = is_inactive | (self._inverse_sigma > 1.0)
        self._is_any_from_row = any_of(self._is_from_row)
        if structure.removed.size:
            self.values[structure.cleared] = 0.0
            self._diagonal[structure.removed] = structure.removed_diagonal

    @property
    def is_small(self) -> bool:
        return self.pattern.shape[0] <= _CHEAP_TO_PIVOT

    @property
    def may_pivot(self) -> bool:
        """Not on a large matrix that it might fill: postponed pivots gather in one dense block."""
        if self.pattern.pivots or not self._solver.may_switch:
            return False
        if self.is_small:
            return True
        excess_rows = count(self._diagonal[self.first_row :] > -_ACTIVE) - self.n
        is_dense = self.pattern.is_dense_row
        if is_dense.size <= _CHEAP_WITH_DENSE_VARIABLE:  # its pivot comes last, and is not zero
            is_dense = is_dense[self.first_row :]
        return excess_rows <= _MOST_EXCESS_ROWS and not any_of(is_dense)

    def start_pivoting(self) -> None:
        self.pattern = self.pattern.pivoting
        self.static = StaticRegularization.of(self.pattern)

    def factor(self, delta_w: float, delta_c: float, is_convex: bool = False) -> int | None:
        """The number of negative eigenvalues beyond the m of a minimum; None if it is singular.

        With `is_convex` that number is taken to be 0, which saves counting.
        """
        self._limits.check()
        n, first_row, static = self.n, self.first_row, self.static
        self.delta_w, self.delta_c = delta_w, delta_c
        added = np.zeros(first_row + self.m)
        self._static_diagonal = np.zeros(first_row + self.m)
        if delta_w or static.primal:
            added[:n] = delta_w + static.primal
            self._static_diagonal[:n] = static.primal
        added[first_row:] = -delta_c - static.dual
        self._static_diagonal[first_row:] = -static.dual
        self.values[self.pattern.diagonal_slots] = self._diagonal + added
        self._product: LinearMap | None = None
        self._trusted_error: SolveError | None = None
        negatives = self.pattern.factor(self.values, self.m if is_convex else None)
        if negatives is None:
            return None
        return negatives - self.m - self.hessian.border_negatives

    def hessian_times(self, dw: Vector) -> Vector:
        """(W + Σ)·dw."""
        product = self.sigma * dw
        product[: self.n] += self.hessian.dot(dw[: self.n])
        return product

    def solve(self, dual_rhs: Vector, primal_rhs: Vector) -> KktSolution:
        """Once a solve has needed no refinement, later ones go unchecked and repeat its error."""
        n, structure, inverse_sigma = self.n, self._structure, self._inverse_sigma
        row_rhs = primal_rhs
        if inverse_sigma is not None:
            slack_rhs = inverse_sigma * dual_rhs[n:]
            row_rhs = primal_rhs + slack_rhs
        rhs = np.concatenate([dual_rhs[:n], structure.border, row_rhs])
        if structure.removed.size:
            rhs[structure.removed] = 0.0

        answer = self.pattern.solve(self.values, rhs)
        error = self._trusted_error
        if not error:
            answer, error = self._refined(rhs, answer)

        dx = answer[:n]
        dy = answer[self.first_row :]
        ds = np.zeros(self.m) if inverse_sigma is None else slack_rhs + inverse_sigma * dy
        if structure.inactive.size:
            dy = dy.copy()
            dy[structure.inactive] = -dual_rhs[n + structure.inactive]
        if self._is_any_from_row:
            from_rows = self.jacobian.dot(dx) - self.delta_c * dy - primal_rhs
            np.putmask(ds, self._is_from_row, from_rows)
        return KktSolution(np.concatenate([dx, ds]), dy, error)

    def tangential_solve(self, x_rhs: Vector) -> KktSolution:
        """With a right-hand side for x alone, so that the step runs along the constraints."""
        zeros = np.zeros(self.m)
        return self.solve(np.concatenate([x_rhs, zeros]), zeros)

    def row_error(self, residual: Vector) -> float:
        """What a solve leaves in the linearised rows. One that gives its slack's step is exact."""
        of_rows = residual[self.first_row :]
        return inf_norm(of_rows[~self._is_from_row] if self._is_any_from_row else of_rows)

    def _refined(self, rhs: Vector, answer: Vector) -> tuple[Vector, SolveError]:
        product = self._product = self._product or self.pattern.multiplier(self.values)
        size = inf_norm(rhs)
        allowed = self.accuracy * size
        row_weight = allowed / self.row_tolerance

        def error_of(residual: Vector) -> float:
            error = inf_norm(residual)
            return max(error, row_weight * self.row_error(residual)) if row_weight > 1 else error

        factored_residual = rhs - product(answer)
        residual = factored_residual + self._static_diagonal * answer
        error = error_of(residual)
        is_trusted = error < allowed
        unrefined = error if is_trusted else inf_norm(factored_residual)
        refinements = 0
        while error > allowed and refinements < _REFINEMENTS:
            refinements += 1
            refined = answer + self.pattern.solve(self.values, residual)
            new_residual = rhs - product(refined) + self._static_diagonal * refined
            last_error = error
            new_error = error_of(new_residual)
            if new_error < error:
                answer, residual, error = refined, new_residual, new_error
            if not error < last_error / 2:
                break
        found = SolveError(error / (size or 1.0), residual, unrefined / (size or 1.0), refinements)
        self._trusted_error = found if is_trusted else None
        return answer, found

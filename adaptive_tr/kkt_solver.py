"""The part that factors the KKT matrix. docs/architecture.md compares the libraries."""

from __future__ import annotations

import copy
from dataclasses import dataclass
from typing import Any

import scipy.sparse

from adaptive_tr.linalg import ldl
from adaptive_tr.linalg.arrays import Vector
from adaptive_tr.linalg.factorization import SymmetricPattern


class KktSolver:
    """Each matrix gets its own shallow copy, so `factor` may set any state.

    The matrix is regularized a little, and the solves are refined.
    """

    pivots = True  # if not, it gets enough regularization to be factored in any order
    may_switch = False  # to a library that pivots, when the solves stay inaccurate

    def factor(self, matrix: Any) -> int | None:
        """The number of negative eigenvalues of a symmetric SciPy matrix; None if singular."""
        raise NotImplementedError

    def solve(self, right_side: Vector) -> Vector:
        """With the matrix that was factored last."""
        raise NotImplementedError

    def library(self, pattern: SymmetricPattern) -> ldl.Library | None:
        """A factorization for this pattern; None leaves the choice to the pattern."""
        return _Whole(copy.copy(self), pattern)


class _Whole:
    """Gives a solver of the user's own the whole matrix, and not a triangle's entries."""

    def __init__(self, solver: KktSolver, pattern: SymmetricPattern) -> None:
        self.whole, self.sources = pattern.mirrored
        self.solver, self.pivots = solver, solver.pivots

    def factor(self, values: Vector) -> int | None:
        matrix = scipy.sparse.csc_array(self.whole.to_scipy(values[self.sources]))
        return None if (negatives := self.solver.factor(matrix)) is None else int(negatives)

    def solve(self, right_side: Vector) -> Vector:
        return self.solver.solve(right_side)


@dataclass(frozen=True)
class Automatic(KktSolver):
    """The library that is the fastest for the matrix's size and fill."""

    may_switch = True

    def library(self, pattern: SymmetricPattern) -> None:
        return None


@dataclass(frozen=True)
class Lapack(KktSolver):
    """Dense, with Bunch and Kaufman's pivoting."""

    def library(self, pattern: SymmetricPattern) -> ldl.Library:
        return ldl.Lapack(pattern)


@dataclass(frozen=True)
class Qdldl(KktSolver):
    """Sparse, without pivoting."""

    def library(self, pattern: SymmetricPattern) -> ldl.Library:
        return ldl.Qdldl(pattern)


@dataclass(frozen=True)
class Feral(KktSolver):
    """Sparse and multifrontal, with pivoting."""

    def library(self, pattern: SymmetricPattern) -> ldl.Library:
        return ldl.Feral.pivoting(pattern)


AUTOMATIC = Automatic()

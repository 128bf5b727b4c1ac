"""Substitutions for long chains of calls, as in single shooting, and the choice among all kinds.

The symbols are those of `substitution.py`.
"""

from __future__ import annotations

from collections.abc import Callable

import casadi as ca
import numpy as np
from scipy.sparse.linalg import splu

from adaptive_tr.derivatives.chain_rule.intermediates import Border
from adaptive_tr.derivatives.chain_rule.substitution import ByLevel, Substitution
from adaptive_tr.derivatives.compiled import Buffered
from adaptive_tr.linalg.arrays import Index, Vector, are_equal, finite, indices, ragged
from adaptive_tr.linalg.factorization import SymmetricPattern
from adaptive_tr.linalg.matrices import SMALL, DenseMatrix, Matrix
from adaptive_tr.linalg.sparse import Pattern
from adaptive_tr.linalg.threads import threads_for
from adaptive_tr.problem.limits import check_set_up

_MOST_LEVELS = 40  # beyond these, the work for each level outweighs what sparsity saves
_MOST_DENSE = 20_000_000  # entries of T
_DENSE_FILL = 0.1  # of T, from which the Hessian is dense
_DENSE_UP_TO = 120  # variables; beyond these, a dense Hessian costs more than a bordered one
_MOST_ROWS = 4  # that use the chain, for each variable; each costs a solve, as a column of T does
_SAMPLED_ROWS = 8  # of T
_BATCH = 128  # rows of the Jacobian that are solved for together


def substitution(
    size: int, rows: Index, cols: Index, rank: Index, chained_rows: int
) -> Substitution | None:
    """`rows` and `cols` count x and then t, and t depends only on what has a lower `rank`.

    `chained_rows` of the constraints use t. None if T would take too much memory.
    """
    fits, order = size * rank.size <= _MOST_DENSE, rank.argsort(kind="stable")
    if (level := _levels(size, rows, cols, rank.size)) is not None:
        by_level = ByLevel(size, rows, cols, level)
        if by_level.plan() and not (fits and _is_full(by_level.pattern)):
            return by_level
    elif size > _DENSE_UP_TO and chained_rows <= _MOST_ROWS * size:
        implicit = _Implicit(size, rows, cols, order)
        if implicit.sampled_fill() > _DENSE_FILL:
            return implicit
    if not fits:
        return None
    dense = _Dense(size, rows, cols, order)
    return dense if _is_full(dense.pattern) else _Gathered(dense)


def _levels(size: int, rows: Index, cols: Index, count: int) -> Index | None:
    """The length of the chain that leads to each of t; None if one is long."""
    level, is_inner = np.zeros(size + count, np.int64), cols >= size
    later, earlier = rows[is_inner], cols[is_inner]
    for _ in range(_MOST_LEVELS):
        before = level.copy()
        np.maximum.at(level, later, before[earlier] + 1)
        if are_equal(level, before):
            return level[size:]
    return None


def _is_full(pattern: Pattern) -> bool:
    return pattern.rows.size > _DENSE_FILL * pattern.shape[0] * pattern.shape[1]


class _Triangular(Substitution):
    """Solves with I − L in place of products by level."""

    _back: Buffered

    def solver(self, is_forward: bool, right_sides: int = 1) -> Buffered:
        """From the partials and right sides over (x, t), side by side, to the solutions."""
        partials, length = self.partials, self.place.size
        # CasADi stores by column, so our values are those of the transpose.
        shape = ca.Sparsity(*partials.shape[::-1], partials.starts.tolist(), partials.cols.tolist())
        slopes, sides = ca.MX.sym("slopes", shape), ca.MX.sym("sides", length, right_sides)
        upper = ca.MX.eye(length) - ca.horzcat(ca.MX(length, self.size), slopes)
        check_set_up()
        solution = ca.solve(upper.T if is_forward else upper, sides)
        return Buffered(ca.Function("chain", [slopes, sides], [solution]))

    def weights(self, entries: Vector, gradient: Vector) -> Vector:
        return self._back(self.partials.assemble(entries), gradient)[0]


class _Implicit(_Triangular):
    """For so many variables that T is not formed. `total` holds the partials, and the Hessian is
    bordered by them."""

    def __init__(self, size: int, rows: Index, cols: Index, order: Index) -> None:
        super().__init__(size, rows, cols, order)
        self._forward, self._back = self.solver(True), self.solver(False)

    def sampled_fill(self) -> float:
        """The part of T's entries that can be nonzero."""
        every = np.arange(self.place.size)
        sample = np.random.default_rng(0).choice(every[self.size :], _SAMPLED_ROWS)
        return float(np.mean([self.reaches(every == each)[: self.size] for each in sample]))

    def total(self, entries: Vector) -> Vector:
        return self.partials.assemble(entries)

    def gradient(self, partial: Vector, total: Vector) -> Vector:
        return self._back(total, partial)[0][: self.size]

    def for_jacobian(self, extended: Pattern) -> tuple[Pattern, Callable[[Vector, Vector], Vector]]:
        chained = np.unique(extended.rows[extended.cols >= self.size])
        direct = indices(~np.isin(extended.rows, chained))
        batches = [
            _Rows(self, extended, chained[k : k + _BATCH]) for k in range(0, chained.size, _BATCH)
        ]
        pattern = Pattern(
            (extended.shape[0], self.size),
            np.concatenate([extended.rows[direct], *(each.rows for each in batches)]),
            np.concatenate([extended.cols[direct], *(each.cols for each in batches)]),
        )
        return pattern, lambda values, total: pattern.assemble(
            np.concatenate([values[direct], *(each(values, total) for each in batches)])
        )

    def for_hessian(self, extended: SymmetricPattern) -> Callable[[Vector, Vector], Matrix]:
        border = Border(extended, self.size, self.partials.rows, self.partials.cols)
        zeros = np.zeros(self.partials.shape[0])

        def bordered(values: Vector, total: Vector) -> Matrix:
            slopes = finite(total)
            return border(
                values,
                slopes,
                lambda step: self._forward(slopes, np.concatenate([step, zeros]))[0],
                lambda gradient: self._back(slopes, gradient)[0],
            )

        return bordered


class _Rows:
    """Some rows of J·Z, by a backward solve on the part of the chain that they depend on."""

    def __init__(self, chain: Substitution, extended: Pattern, rows: Index) -> None:
        check_set_up()
        self.own, owners = ragged(extended.starts, rows)
        is_used = np.zeros(chain.place.size, bool)
        is_used[extended.cols[self.own]] = True
        is_used = chain.reaches(is_used)
        used, places = indices(is_used), is_used.cumsum() - 1
        self.shape, self.sides = (used.size, rows.size), (places[extended.cols[self.own]], owners)

        defined = chain.size + chain.partials.rows
        self.slopes, every = indices(is_used[defined]), np.arange(used.size)
        ends = places[chain.partials.cols[self.slopes]], places[defined[self.slopes]]
        self.upper = Pattern((used.size,) * 2, np.r_[ends[0], every], np.r_[ends[1], every])
        # Positive entries cannot cancel, and a sum that overflows still is not zero.
        filled = self._solved(np.ones(extended.rows.size), np.ones(defined.size))
        self.entries = filled[: used.searchsorted(chain.size)].T.nonzero()[::-1]
        self.rows, self.cols = rows[self.entries[1]], used[self.entries[0]]

    def __call__(self, values: Vector, partials: Vector) -> Vector:
        return np.asarray(self._solved(values, partials)[self.entries])

    def _solved(self, values: Vector, partials: Vector) -> Vector:
        upper, sides = self.upper, np.zeros(self.shape, order="F")
        sides[self.sides] = values[self.own]
        entries = np.r_[-partials[self.slopes], np.ones(self.shape[0])]
        matrix = upper.to_scipy(upper.assemble(entries)).tocsc()
        # SciPy's `spsolve_triangular` leaks, and what has leaked breaks a forked child.
        factors = splu(matrix, "NATURAL", diag_pivot_thresh=0.0, relax=1, panel_size=1)
        return np.asarray(factors.solve(sides))


class _Dense(_Triangular):
    """For a chain that fills T: one triangular solve gives Zᵀ."""

    def __init__(self, size: int, rows: Index, cols: Index, order: Index) -> None:
        super().__init__(size, rows, cols, order)
        self._forward, self._back = self.solver(True, size), self.solver(False)
        self._forward.inputs[1][:: self.place.size + 1] = 1.0  # the first columns of I, for good
        # Positive entries cannot cancel, and a sum that overflows still is not zero.
        self.is_reached = self.total(np.ones(rows.size)).T != 0
        self.pattern = Pattern((order.size, size), *self.is_reached[size:].nonzero())

    def total(self, entries: Vector) -> Vector:
        return self._forward(self.partials.assemble(entries))[0].reshape(self.size, -1)

    def gradient(self, partial: Vector, total: Vector) -> Vector:
        with threads_for(self.size, 0):
            return np.asarray(total @ partial)

    def for_jacobian(self, extended: Pattern) -> tuple[Pattern, Callable[[Vector, Vector], Vector]]:
        matrix, used = _on_used_columns(extended.shape[0], extended.rows, extended.cols)
        ones = np.ones(matrix.rows.size)
        places = (matrix.to_scipy(ones) @ self.is_reached[used].astype(float)).nonzero()

        def product(values: Vector, total: Vector) -> Vector:
            return np.asarray((matrix.to_scipy(values) @ total.T[used])[places])

        return Pattern((extended.shape[0], self.size), *places), product

    def for_hessian(self, extended: SymmetricPattern) -> Callable[[Vector, Vector], Matrix]:
        given = extended.given_slots
        rows, cols = extended.rows[given], extended.cols[given]
        used, places = np.unique(np.r_[rows, cols], return_inverse=True)
        triangle = Pattern((used.size, used.size), places[: given.size], places[given.size :])
        halves = np.where(rows == cols, 0.5, 1.0)

        def product(values: Vector, total: Vector) -> Matrix:
            z = finite(total.T[used].ravel()).reshape(used.size, len(total))
            with threads_for(len(total), SMALL // 4):
                half = z.T @ (triangle.to_scipy(halves * values[given]) @ z)
            return DenseMatrix(half + half.T)

        return product


def _on_used_columns(height: int, rows: Index, cols: Index) -> tuple[Pattern, Index]:
    used, places = np.unique(cols, return_inverse=True)
    return Pattern((height, used.size), rows, places), used


class _Gathered(Substitution):
    """For many long chains side by side, which leave T sparse."""

    def __init__(self, dense: _Dense) -> None:
        self.dense, self.size, self.place = dense, dense.size, dense.place
        self.partials, self.pattern = dense.partials, dense.pattern

    def total(self, entries: Vector) -> Vector:
        pattern = self.pattern
        return np.asarray(self.dense.total(entries)[pattern.cols, self.size + pattern.rows])

    def weights(self, entries: Vector, gradient: Vector) -> Vector:
        return self.dense.weights(entries, gradient)

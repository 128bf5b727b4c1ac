"""Values and derivatives of a block of rows. CasADi differentiates each shape once."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import casadi as ca
import numpy as np

from adaptive_tr.derivatives.evaluators.kernel import Kernel
from adaptive_tr.derivatives.evaluators.squares import split_squares
from adaptive_tr.derivatives.tape.terms import Block, Group
from adaptive_tr.linalg.arrays import Index, Vector, any_of, indices, sum_by
from adaptive_tr.linalg.sparse import Pattern, Sparse


def _joined(arrays: list[Vector], dtype: type = float) -> Vector:
    return np.concatenate(arrays, axis=None) if arrays else np.zeros(0, dtype)


def _leaves(group: Group, first: int, end: int) -> tuple[Any, Index]:
    """The shape's symbols that stand for z[first:end], and their columns.

    One symbol may be a variable in one instance and an intermediate in the next, so the range
    must not part those.
    """
    chosen = indices((group.columns[:, 0] >= first) & (group.columns[:, 0] < end))
    if chosen.size == len(group.symbols):
        return group.inputs, group.columns
    return ca.vcat([ca.SX(0, 1), *(group.symbols[k] for k in chosen)]), group.columns[chosen]


class Values:
    """Evaluates a block: its linear part, and one kernel for each shape of term."""

    def __init__(self, block: Block, length: int) -> None:
        self.block, size = block, block.offsets.size
        pattern = Pattern((size, length), block.linear_rows, block.linear_columns)
        self.linear = Sparse(pattern, pattern.assemble(block.linear_values))
        self.kernels = [
            Kernel(group.inputs, group.expression, group.columns) for group in block.groups
        ]
        self.rows = _joined([group.rows for group in block.groups], np.int64)
        self.weights = _joined([group.weights for group in block.groups])

    def __call__(self, z: Vector) -> Vector:
        linear = self.block.offsets + self.linear.dot(z)
        if not self.kernels:
            return linear
        terms = self.weights * _joined([kernel(z) for kernel in self.kernels])
        size = self.block.offsets.size
        # Pairwise summation keeps a long objective's rounding error small.
        total = terms.sum() if size == 1 else sum_by(self.rows, terms, size)
        return linear + total


class Jacobian:
    """With respect to z[first:end]. The terms' slopes are those along `seed` times each axis."""

    def __init__(self, block: Block, first: int, end: int, seed: float = 1.0) -> None:
        linear = (block.linear_columns >= first) & (block.linear_columns < end)
        rows = [block.linear_rows[linear]]
        columns = [block.linear_columns[linear]]
        self.kernels = []
        for group in block.groups:
            symbols, places = _leaves(group, first, end)
            if symbols.numel():
                # Forward mode, since in older CasADi a dead branch's NaN spreads in reverse.
                seeds = ca.DM(ca.Sparsity.diag(symbols.numel()), seed)
                slopes = ca.densify(ca.jtimes(group.expression, symbols, seeds))
                self.kernels.append((Kernel(group.inputs, slopes, group.columns), group))
                rows.append(np.tile(group.rows, len(places)))
                columns.append(places)
        shape = (block.offsets.size, end - first)
        self.pattern = Pattern(shape, _joined(rows, np.int64), _joined(columns, np.int64) - first)
        self.constant = Sparse(self.pattern, self.pattern.assemble(block.linear_values[linear]))
        self.slots = self.pattern.slots[np.count_nonzero(linear) :]

    def __call__(self, z: Vector) -> Sparse:
        if not self.kernels:
            return self.constant
        entries = _joined([kernel(z) * group.weights for kernel, group in self.kernels])
        return Sparse(
            self.pattern, self.constant.values + sum_by(self.slots, entries, self.pattern.rows.size)
        )


class Curvature:
    """The entries of Σ weight[row]·(the row's Hessian), with respect to z[:end]: one triangle."""

    def __init__(self, block: Block, end: int, second: Callable[[Any, Any], Any]) -> None:
        rows, columns, self.kernels, self.is_constant = [], [], [], True
        for group in block.groups:
            symbols, places = _leaves(group, 0, end)
            if (
                group.is_affine
                or not (triangle := ca.triu(second(group.expression, symbols))).nnz()
            ):
                continue
            self.is_constant &= not ca.depends_on(triangle, symbols)
            i, j = (np.array(index) for index in triangle.sparsity().get_triplet())
            rows.append(places[i])
            columns.append(places[j])
            # Where two leaves are one variable, both halves of their entry fall on the diagonal.
            twice = (i != j)[:, None] & (places[i] == places[j])
            weights = group.weights * (1 + twice) if any_of(twice) else group.weights
            self.kernels.append(
                (Kernel(group.inputs, triangle, group.columns), group.rows, weights)
            )
        self.rows, self.columns = _joined(rows, np.int64), _joined(columns, np.int64)

    def __call__(self, z: Vector, row_weights: Vector) -> list[Vector]:
        return [
            (kernel(z) * (weights * row_weights[rows])).ravel()
            for kernel, rows, weights in self.kernels
        ]


def exact_curvature(expression: Any, symbols: Any) -> Any:
    forward = {"allow_reverse": False}
    has_branches = "?" in str(expression)
    slopes = (
        ca.jacobian(expression, symbols, forward).T
        if has_branches
        else ca.gradient(expression, symbols)
    )
    return ca.jacobian(slopes, symbols, forward)


def gauss_newton_curvature(expression: Any, symbols: Any) -> Any:
    squares = split_squares(expression, symbols)
    assert squares
    jacobian = ca.jacobian(squares[1], symbols)
    return 2 * jacobian.T @ ca.diag(squares[0]) @ jacobian


def is_sum_of_squares(block: Block, end: int) -> bool:
    return (
        bool(block.groups)
        and not any_of(block.linear_columns < end)
        and all(
            split_squares(group.expression, _leaves(group, 0, end)[0]) for group in block.groups
        )
    )

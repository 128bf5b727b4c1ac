"""The evaluator for large models: terms grouped by shape, on whole arrays."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from adaptive_tr.derivatives.chain_rule.intermediates import HessianInX, JacobianInX, pull_back
from adaptive_tr.derivatives.evaluators import rows
from adaptive_tr.derivatives.evaluators.base import ModelFunctions, built_on_demand
from adaptive_tr.derivatives.tape.graph import Tape
from adaptive_tr.derivatives.tape.terms import Block, Terms
from adaptive_tr.linalg.arrays import (
    Index,
    Mask,
    Vector,
    any_of,
    are_equal,
    finite,
    indices,
    is_finite,
)
from adaptive_tr.linalg.factorization import SymmetricPattern
from adaptive_tr.linalg.matrices import SMALL, Matrix
from adaptive_tr.linalg.sparse import Pattern, Sparse
from adaptive_tr.problem.statement import LinearRows

_Curvatures = tuple[list[rows.Curvature], HessianInX]


class SeparableFunctions(ModelFunctions):
    """A model's values and derivatives, summed from those of its terms."""

    def __init__(self, tape: Tape, terms: Terms) -> None:
        super().__init__()
        self._tape, self.terms, self.size = tape, terms, tape.variables
        self.blocks = [*terms.stages, terms.objective, terms.constraints]
        # Stage k defines z[edges[k]:edges[k + 1]].
        self.edges = self.size + np.cumsum([0, *(stage.offsets.size for stage in terms.stages)])
        self.extended = int(self.edges[-1])
        self.z = np.r_[np.zeros(self.extended + tape.parameters), terms.constants]
        self.parameters = np.zeros(tape.parameters)
        self._values = [rows.Values(block, self.z.size) for block in self.blocks]
        self._is_current = False

    @property
    def tape(self) -> Tape:
        return self._tape

    @property
    def jacobian_pattern(self) -> Pattern:
        return self._jacobian_in_x.pattern

    def values(self, x: Vector) -> tuple[float, Vector]:
        z = self._load(x)
        return float(self._values[-2](z)[0]), self._values[-1](z)

    def derivatives(self, x: Vector) -> tuple[Vector, Vector]:
        *stages, objective, constraints = self._linearised(x)
        gradient = pull_back(objective.transposed_dot(np.ones(1)), stages)[: self.size]
        return gradient, self._jacobian_in_x(constraints, stages)

    def hessian(self, x: Vector, weight: float, multipliers: Vector) -> Matrix:
        return self._assemble(self._exact, x, self._row_weights(x, weight, multipliers))

    def prepare(self, with_hessian: bool) -> None:
        _ = self._jacobian_in_x, self._linear_pattern, with_hessian and self._exact

    def objective_variables(self) -> Mask:
        *stages, objective, _ = (
            Sparse(block.pattern, np.ones(block.pattern.rows.size)) for block in self._jacobians
        )
        return pull_back(objective.transposed_dot(np.ones(1)), stages)[: self.size] > 0

    def has_constant_hessian(self) -> bool:
        parts = self._exact[0]
        is_chain_linear = not any(part.kernels for part in parts[:-2])
        return is_chain_linear and all(part.is_constant for part in parts)

    def gauss_newton(self, x: Vector) -> Matrix | None:
        return self._gauss_newton and self._assemble(self._gauss_newton, x, [np.ones(1)])

    def parameter_gradient(self, x: Vector, multipliers: Vector) -> Vector:
        z, weights = self._load(x), self._row_weights(x, 1.0, multipliers)
        slopes = self._without_dead_rows([jacobian(z) for jacobian in self._parameter_jacobians])
        return np.sum(list(map(Sparse.transposed_dot, slopes, weights)), axis=0)

    def linear_rows(self) -> LinearRows:
        linear, values, jacobian = self._linear_rows
        z = self.z.copy()
        z[: self.extended] = 0.0
        z[self.extended : self.extended + self.parameters.size] = self.parameters
        pattern, entries = self._linear_pattern
        return LinearRows(linear, Sparse(pattern, jacobian(z).values[entries]), values(z)[linear])

    def _load(self, x: Vector) -> Vector:
        """z, with x and the intermediates that follow from it."""
        z, parameters = self.z, self.z[self.extended : self.extended + self.parameters.size]
        if not (
            self._is_current
            and are_equal(z[: self.size], x)
            and are_equal(parameters, self.parameters)
        ):
            self._is_current, self._slopes = False, []
            z[: self.size], parameters[:] = x, self.parameters
            for k in range(len(self.terms.stages)):
                z[self.edges[k] : self.edges[k + 1]] = self._values[k](z)
            self._is_current = True
        return z

    _slopes: list[Sparse]

    def _linearised(self, x: Vector) -> list[Sparse]:
        """Each block's Jacobian, in x and the intermediates."""
        z = self._load(x)
        if not self._slopes:
            self._slopes = self._without_dead_rows([jacobian(z) for jacobian in self._jacobians])
        return self._slopes

    def _without_dead_rows(self, slopes: list[Sparse]) -> list[Sparse]:
        """An intermediate that only untaken branches read may have no slope, and needs none."""
        if all(is_finite(stage.values) for stage in slopes[:-2]):
            return slopes
        is_live = np.zeros(self.extended, bool)
        for k in reversed(range(len(slopes))):
            reads = self._reads[k](self.z)
            is_read = reads.values != 0
            if k < len(self.terms.stages):
                is_needed = is_live[self.edges[k] :]
                is_read &= is_needed[reads.pattern.rows]
                pattern, values = slopes[k].pattern, slopes[k].values
                slopes[k] = Sparse(pattern, np.where(is_needed[pattern.rows], values, 0.0))
            is_live[reads.pattern.cols[is_read]] = True
        return slopes

    def _row_weights(self, x: Vector, weight: float, multipliers: Vector) -> list[Vector]:
        """The weight of each block's rows in the Lagrangian."""
        weights = [np.full(1, weight), multipliers]
        if not self.terms.stages:
            return weights
        *stages, objective, constraints = self._linearised(x)
        gradient = objective.transposed_dot(weights[0]) + constraints.transposed_dot(multipliers)
        return [*np.split(pull_back(gradient, stages), self.edges[:-1])[1:], *weights]

    def _assemble(self, curvatures: _Curvatures, x: Vector, weights: list[Vector]) -> Matrix:
        z, (blocks, in_x) = self._load(x), curvatures
        entries = [
            part for block, row in zip(blocks, weights, strict=True) for part in block(z, row)
        ]
        values = in_x.extended.assemble(finite(np.concatenate([np.zeros(0), *entries])))
        stages = self._linearised(x)[:-2] if self.terms.stages else []
        return in_x(
            values,
            [
                stage if is_finite(stage.values) else Sparse(stage.pattern, finite(stage.values))
                for stage in stages
            ],
        )

    def _curvatures(self, blocks: list[Block], second: Callable[[Any, Any], Any]) -> _Curvatures:
        parts = [rows.Curvature(block, self.extended, second) for block in blocks]
        positions = (
            np.concatenate([part.rows for part in parts]),
            np.concatenate([part.columns for part in parts]),
        )
        stages = [jacobian.pattern for jacobian in self._jacobians[:-2]]
        return parts, HessianInX(SymmetricPattern(self.extended, *positions), stages, self.size)

    @built_on_demand
    def _jacobians(self) -> list[rows.Jacobian]:
        ends = [*self.edges.tolist(), self.extended]
        return [rows.Jacobian(block, 0, end) for block, end in zip(self.blocks, ends, strict=True)]

    @built_on_demand
    def _reads(self) -> list[rows.Jacobian]:
        """NaN where a row reads an entry of z: only an untaken branch stops a seed of NaN."""
        return [rows.Jacobian(block, 0, self.extended, np.nan) for block in self.blocks]

    @built_on_demand
    def _linear_rows(self) -> tuple[Index, rows.Values, rows.Jacobian]:
        pattern, block = self._jacobians[-1].pattern, self.terms.constraints
        is_linear = np.ones(pattern.shape[0], bool)
        is_linear[pattern.rows[pattern.cols >= self.size]] = False
        for group in block.groups:
            is_linear[group.rows] &= group.is_affine
        # Those rows alone, which are defined everywhere.
        kept = is_linear[block.linear_rows]
        linear = (block.linear_rows[kept], block.linear_columns[kept], block.linear_values[kept])
        groups = [group for group in block.groups if any_of(is_linear[group.rows])]
        part = Block(block.offsets, *linear, groups)
        jacobian = rows.Jacobian(part, 0, self.extended)
        return indices(is_linear), rows.Values(part, self.z.size), jacobian

    @built_on_demand
    def _linear_pattern(self) -> tuple[Pattern, Index]:
        """A linear term's shape may serve other rows too, whose entries are left out."""
        linear, _, jacobian = self._linear_rows
        rows, cols = jacobian.pattern.rows, jacobian.pattern.cols
        is_linear = np.zeros(jacobian.pattern.shape[0], bool)
        is_linear[linear] = True
        entries = indices(is_linear[rows])
        places = np.searchsorted(linear, rows[entries]), cols[entries]
        return Pattern((linear.size, self.size), *places), entries

    @built_on_demand
    def _jacobian_in_x(self) -> JacobianInX:
        *stages, _, constraints = (jacobian.pattern for jacobian in self._jacobians)
        return JacobianInX(constraints, stages, self.size)

    @built_on_demand
    def _parameter_jacobians(self) -> list[rows.Jacobian]:
        return [
            rows.Jacobian(block, self.extended, self.extended + self.parameters.size)
            for block in self.blocks
        ]

    @built_on_demand
    def _exact(self) -> _Curvatures:
        return self._curvatures(self.blocks, rows.exact_curvature)

    @built_on_demand
    def _gauss_newton(self) -> _Curvatures | None:
        if self.size > SMALL or not rows.is_sum_of_squares(self.terms.objective, self.extended):
            return None
        return self._curvatures([self.terms.objective], rows.gauss_newton_curvature)

"""Powell, Hestenes and Rockafellar's augmented Lagrangian, as an objective for the shared loop.

    weight·f + Σ (y² − λ²) / 2ρ,    y = ρ·(c + λ/ρ − its nearest point within the row's bounds)

It needs no slack variables, and its gradient is the Lagrangian's at the multipliers y.
"""

from __future__ import annotations

import math

import numpy as np

from adaptive_tr.constrained.formulation import Formulation, Values
from adaptive_tr.linalg.arrays import Vector, any_of, finite, one_norm
from adaptive_tr.linalg.caching import cached_property
from adaptive_tr.linalg.matrices import SMALL, DenseMatrix, Matrix
from adaptive_tr.problem.box import Box
from adaptive_tr.problem.evaluation import Evaluator, Point

_NO_ROWS = np.zeros(0)


class Merit(Evaluator):
    """Of the reduced and scaled variables, with a penalty for each row."""

    def __init__(
        self,
        form: Formulation,
        weight: float,
        multipliers: Vector,
        penalties: Vector,
        ceiling: float = math.inf,
    ) -> None:
        """It is infinite where the violation exceeds `ceiling`: f may fall faster than it rises."""
        super().__init__(form.evaluator.functions)
        self.form, self.weight, self.multipliers, self.penalties = (
            form,
            weight,
            multipliers,
            penalties,
        )
        self.row_box = Box(form.box.lower[form.n :], form.box.upper[form.n :])
        self.ceiling = ceiling
        self.shifts = multipliers / penalties

    def at(self, x: Vector) -> MeritPoint:
        return MeritPoint(self, x, self.form.at(x))


class MeritPoint(Point):
    def __init__(self, merit: Merit, x: Vector, values: Values) -> None:
        self.merit, self.values = merit, values
        nearest = merit.row_box.project(values.constraints + merit.shifts)
        self.residual = values.constraints - nearest  # zero where feasible and complementary
        self.is_active = (values.constraints + merit.shifts != nearest) | merit.form.fixed[x.size :]
        self.multipliers = (merit.multipliers + merit.penalties * self.residual) * self.is_active
        penalty = self.residual.dot(merit.multipliers + merit.penalties * self.residual / 2)
        objective = merit.weight * values.objective + penalty if values.has_values else math.nan
        self.violation = one_norm(values.constraints - merit.row_box.project(values.constraints))
        objective = math.inf if self.violation > merit.ceiling else objective
        super().__init__(merit, x, float(objective), _NO_ROWS)

    @cached_property
    def gradient(self) -> Vector:  # type: ignore[override]
        return self.slopes(self.multipliers)

    def slopes(self, multipliers: Vector) -> Vector:
        """The Lagrangian's gradient."""
        values = self.values
        gradient = self.merit.weight * values.gradient
        return (
            gradient + values.jacobian.transposed_dot(multipliers)
            if any_of(multipliers)
            else gradient
        )

    @cached_property
    def hessian(self) -> Matrix:  # type: ignore[override]
        form, weight = self.merit.form, self.merit.weight
        whole = self.values.point.lagrangian_hessian(
            weight * form.weight, form.spread(self.multipliers)
        )
        source = form.reduction.source
        return self.with_penalty(
            Matrix(form.n, lambda v: form.gathered(whole.dot((v * form.units)[source])))
        )

    def with_penalty(self, matrix: Matrix) -> Matrix:
        """Adds the penalty's own curvature, Jᵀ·ρ·J: by products, unless it is small or dense."""
        jacobian, springs = self.values.jacobian, self.merit.penalties * self.is_active
        if max(jacobian.pattern.shape) > SMALL:
            if isinstance(matrix, DenseMatrix):
                sparse = jacobian.pattern.to_scipy(finite(jacobian.values))
                return DenseMatrix(
                    matrix.array + (sparse.T @ sparse.multiply(springs[:, None])).toarray()
                )
            return Matrix(
                matrix.size,
                lambda v: (
                    matrix.dot(v) + finite(jacobian.transposed_dot(springs * jacobian.dot(v)))
                ),
            )
        dense = np.zeros(jacobian.pattern.shape)
        dense[jacobian.pattern.rows, jacobian.pattern.cols] = finite(jacobian.values)
        return DenseMatrix(matrix.dense() + (dense.T * springs) @ dense)

    def gauss_newton(self) -> None:
        return None

from __future__ import annotations

from typing import Any, ClassVar

import numpy as np

from adaptive_tr.linalg.arrays import Vector
from adaptive_tr.linalg.matrices import DenseMatrix, Matrix
from adaptive_tr.model import Model, Trial
from adaptive_tr.problem.box import Box
from adaptive_tr.problem.evaluation import Point


class Hessian:
    """Supplies B. Each solve works on its own shallow copy, so `start` may set any state."""

    # "scalar", "definite", "conic" or "general": decides which subproblem solvers fit.
    form: ClassVar[str] = "general"
    needs_second_derivatives: ClassVar[bool] = False

    def start(self, point: Point, box: Box) -> None:
        """Called once, at the initial point."""

    def matrix(self, point: Point) -> Any:
        """B, as a `Matrix` or a square array."""
        raise NotImplementedError

    def model(self, point: Point) -> Model:
        matrix = self.matrix(point)
        if not isinstance(matrix, Matrix):
            matrix = DenseMatrix(np.asarray(matrix, float))
        return Model(finite_gradient(point), matrix)

    def update(self, trial: Trial) -> None:
        """Called after each accepted step."""


def finite_gradient(point: Point) -> Vector:
    """An infinite slope occurs only where a bound holds the variable, and has no part in a step."""
    finite = np.isfinite(point.gradient)
    return point.gradient if finite.all() else np.where(finite, point.gradient, 0.0)

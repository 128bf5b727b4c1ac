"""The Hessian itself, from automatic differentiation or from differences of the gradient."""

from __future__ import annotations

import copy
import math
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from adaptive_tr.hessian.base import Hessian, finite_gradient
from adaptive_tr.linalg.arrays import EPSILON, Vector, inf_norm, norm
from adaptive_tr.linalg.matrices import SMALL, DenseMatrix, Matrix
from adaptive_tr.model import Model, Trial
from adaptive_tr.problem.box import Box
from adaptive_tr.problem.evaluation import Point


@dataclass
class ExactHessian(Hessian):
    """B = ∇²f."""

    needs_second_derivatives = True

    def matrix(self, point: Point) -> Matrix:
        return point.hessian

    def model(self, point: Point) -> Model:
        model = super().model(point)
        model.is_exact = True
        return model


@dataclass
class GaussNewton(Hessian):
    """B = 2·JᵀWJ for f = Σ w·r², with J the residuals' Jacobian. Constraints add nothing to it."""

    def matrix(self, point: Point) -> Matrix:
        evaluator = point.evaluator
        if (matrix := evaluator.call(evaluator.functions.least_squares_matrix, point.x)) is None:
            raise no_gauss_newton("no squares can be read from it")
        return matrix


def no_gauss_newton(reason: str) -> ValueError:
    return ValueError(
        f'Option hessian="gauss_newton" needs an objective that is a sum of squares, but {reason}. '
        "Write it as Σ w·r², with weights that depend on no variable, or leave the option out."
    )


@dataclass
class FiniteDifferences(Hessian):
    """Forward differences of the gradient: a matrix when small, else one for each product."""

    relative_step: float = math.sqrt(EPSILON)

    def start(self, point: Point, box: Box) -> None:
        self.box = box

    def matrix(self, point: Point) -> Matrix:
        products = difference_products(point, self.box, finite_gradient, self.relative_step)
        if products.size > SMALL:
            return products
        columns = products.dense()
        return DenseMatrix((columns + columns.T) / 2)


def difference_products(
    point: Point,
    box: Box,
    gradient: Callable[[Point], Vector],
    relative_step: float = math.sqrt(EPSILON),
) -> Matrix:
    """Products with the derivative of `gradient`, from points that never leave the box."""

    def product(vector: Vector) -> Vector:
        if not vector.any():
            return np.zeros(vector.size)
        length = relative_step * max(1.0, inf_norm(point.x[vector != 0])) / inf_norm(vector)
        step = length * vector
        forward = box.project(point.x + step) == point.x + step
        change = np.zeros(vector.size)
        for sign, share in ((1.0, forward), (-1.0, ~forward)):
            if step[share].any():
                probe = point.evaluator.at(box.project(point.x + sign * step * share))
                change += sign * (gradient(probe) - gradient(point))
        return np.where(np.isfinite(change), change, 0.0) / length

    return Matrix(point.x.size, product)


@dataclass
class ShiftedHessian(Hessian):
    """B = ∇²f + min(cap, weight·‖g‖²)·I (Lu et al. 2014, equation 34)."""

    base: Hessian = field(default_factory=ExactHessian)
    weight: float = 0.5
    cap: float = 1.0

    @property
    def needs_second_derivatives(self) -> bool:  # type: ignore[override]
        return self.base.needs_second_derivatives

    def start(self, point: Point, box: Box) -> None:
        self.box = box
        self.base = copy.copy(self.base)
        self.base.start(point, box)

    def matrix(self, point: Point) -> Matrix:
        slope = norm(self.box.free_gradient(point))
        return self.base.matrix(point).shifted(min(self.cap, self.weight * slope * slope))

    def update(self, trial: Trial) -> None:
        self.base.update(trial)

"""Steps along a path of one or two straight legs."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial

import numpy as np

from adaptive_tr.linalg.arrays import Vector, norm
from adaptive_tr.model import ConicModel, Model
from adaptive_tr.subproblem.base import StepForRadius, Subproblem, to_boundary


@dataclass
class ClosedForm(Subproblem):
    """d = −min(1/γ, Δ/‖g‖)·g, the exact answer for B = γI."""

    forms = ("scalar",)
    limitation = "is the answer only for a multiple of the identity"

    def prepare(self, model: Model) -> StepForRadius:
        gamma = model.matrix.diagonal()[0]
        return lambda radius: (
            -min(1 / gamma, radius / (model.gradient_norm or 1.0)) * model.gradient
        )


@dataclass
class ConicDogleg(Subproblem):
    """From 0 through the Cauchy point to the Newton point; Powell's dogleg on a quadratic model."""

    forms = ("scalar", "definite", "conic")
    limitation = "needs a positive definite matrix"

    def prepare(self, model: Model) -> StepForRadius:
        gradient = model.gradient
        if not model.gradient_norm:
            return lambda radius: np.zeros(gradient.size)
        unit = gradient / model.gradient_norm
        corners = [-gradient / np.float64(model.curvature(unit))]
        if model.inverse:  # rounding can cost BFGS its definiteness
            corners.append(-model.inverse(gradient))
        return partial(_follow, model, corners)


def _follow(model: Model, corners: list[Vector], radius: float) -> Vector:
    model, step = model.within(radius), np.zeros(model.gradient.size)
    if not -np.inf < model.gradient @ corners[0] < 0:
        return to_boundary(step, -model.gradient, radius)
    for corner in corners:
        denominator = 1 + model.horizon @ corner if isinstance(model, ConicModel) else 1.0
        if denominator <= 0 or norm(corner) >= radius * denominator:
            # d = w / (1 + hᵀw) maps lines to lines, so this is the leg's direction even when
            # its end lies beyond infinity.
            return to_boundary(step, corner - denominator * step, radius)
        step = corner / denominator
    return step

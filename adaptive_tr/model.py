"""The local model of the objective, and a trial step on it: what the four parts exchange."""

from __future__ import annotations

import copy
import math
from dataclasses import dataclass

import numpy as np

from adaptive_tr.linalg.arrays import Index, Vector, inf_norm, norm
from adaptive_tr.linalg.caching import cached_property
from adaptive_tr.linalg.krylov import lowest_eigenpair
from adaptive_tr.linalg.matrices import LinearMap, Matrix
from adaptive_tr.problem.evaluation import Point


class Model:
    """The quadratic gᵀd + ½dᵀBd, with B factored at most once and only if a part asks."""

    def __init__(self, gradient: Vector, matrix: Matrix, scale: Vector | None = None) -> None:
        self.gradient, self.matrix = gradient, matrix
        self.scale = scale  # the trust region is ‖d / scale‖ ≤ radius
        self.is_exact = False  # whether B is the Hessian itself
        self.index: Index | None = None  # the variables that it covers; None for all

    @cached_property
    def gradient_norm(self) -> float:
        return norm(self.gradient)

    def curvature(self, direction: Vector) -> float:
        return float(direction @ self.matrix.dot(direction))

    def decrease(self, step: Vector) -> float:
        return -float(self.gradient @ step) - self.curvature(step) / 2

    def within(self, radius: float) -> Model:
        """The model to use inside a region of this radius."""
        return self

    def restrict(self, step: Vector) -> Vector:
        """The components of a step in all variables that this model covers."""
        return step if self.index is None else step[self.index]

    def part(self, index: Index | None, gradient: Vector, scale: Vector | None = None) -> Model:
        """The model of the variables `index`, in units of `scale`, with this gradient."""
        part = copy.copy(self)
        for cached in ("gradient_norm", "inverse", "_shifted"):
            part.__dict__.pop(cached, None)
        part.gradient, part.matrix = gradient, self.matrix.part(index, scale)
        part.index, part.scale = index, None
        return part

    @cached_property
    def inverse(self) -> LinearMap | None:
        """Solves with B, or None unless B is positive definite and can be factored."""
        if not self.gradient.size:
            return lambda nothing: nothing
        if not self.matrix.can_factor or not (self.matrix.diagonal() > 0).all():
            return None
        return self.matrix.inverse()

    @property
    def shifted_inverse(self) -> LinearMap | None:
        """Solves with B + σI, for a σ ≥ 0 near the least that makes it positive definite."""
        return self._shifted[1]

    @cached_property
    def _shifted(self) -> tuple[float, LinearMap | None]:
        if self.inverse or not self.matrix.can_factor:
            return 0.0, self.inverse
        diagonal = self.matrix.diagonal()
        lowest = min(lowest_eigenpair(self.matrix, steps=5)[0], diagonal.min())
        size = max(inf_norm(diagonal), abs(lowest)) or self.gradient_norm or 1.0
        shift = max(-1.5 * lowest, 1e-14 * size)
        for _ in range(20):
            if inverse := self.matrix.inverse(shift):
                return shift, inverse
            # Lanczos misses a small negative eigenvalue; halve the gap in orders of magnitude.
            shift = max(4 * shift, math.sqrt(shift * 1e-4 * size))
        return shift, None


def most_decrease(model: Model, radius: float) -> float:
    """A bound for any step within the radius: the value of the Lagrangian dual at σ."""
    shift, inverse = model._shifted
    if not inverse:
        return math.inf
    return (shift * radius * radius + float(model.gradient @ inverse(model.gradient))) / 2


class ConicModel(Model):
    """gᵀw + ½wᵀBw with w = d / (1 − hᵀd), where h is the horizon (Zhao 2012)."""

    def __init__(self, gradient: Vector, matrix: Matrix, horizon: Vector, reach: float) -> None:
        super().__init__(gradient, matrix)
        self.horizon, self.reach = horizon, reach

    def decrease(self, step: Vector) -> float:
        return super().decrease(step / (1 - self.horizon @ step))

    def within(self, radius: float) -> Model:
        """The horizon is shortened to keep the model's pole outside the region."""
        excess = norm(self.horizon) * radius / self.reach
        if excess <= 1:
            return self
        self.inverse  # noqa: B018 - factored here, so that every copy shares it
        bounded = copy.copy(self)
        bounded.horizon = self.horizon / excess
        return bounded

    def part(self, index: Index | None, gradient: Vector, scale: Vector | None = None) -> Model:
        part = super().part(index, gradient, scale)
        assert isinstance(part, ConicModel) and scale is None
        part.horizon = part.restrict(self.horizon)
        return part


@dataclass
class Trial:
    """One attempted step, from `origin` to `point`."""

    origin: Point
    point: Point
    radius: float
    step_norm: float
    predicted_decrease: float
    actual_decrease: float  # from f at the origin; −inf if the point is undefined
    ratio: float = -math.inf  # decrease from the acceptance test's reference, over the predicted
    accepted: bool = False

    @cached_property
    def step(self) -> Vector:
        return self.point.x - self.origin.x

    @property
    def on_boundary(self) -> bool:
        return self.step_norm >= (1 - 1e-6) * self.radius

    @property
    def gradient_change(self) -> Vector:
        change = self.point.gradient - self.origin.gradient
        return np.where(np.isfinite(change), change, 0.0)

"""The bounds on the variables."""

from __future__ import annotations

import numpy as np

from adaptive_tr.linalg.arrays import Mask, Vector, any_of, generic_vector, is_finite
from adaptive_tr.linalg.caching import cached_property
from adaptive_tr.problem.evaluation import Point


class Box:
    """lower ≤ x ≤ upper, with infinities where there is no bound."""

    def __init__(self, lower: Vector, upper: Vector) -> None:
        self.lower, self.upper = lower, upper

    @cached_property
    def is_bounded(self) -> bool:
        return any_of(np.isfinite(self.lower)) or any_of(np.isfinite(self.upper))

    @cached_property
    def is_free(self) -> Mask:
        return self.lower < self.upper

    def project(self, x: Vector) -> Vector:
        return np.minimum(np.maximum(x, self.lower), self.upper) if self.is_bounded else x

    def distance_to_bound(self, x: Vector, direction: Vector) -> Vector:
        """For each entry: the upper bound if its direction is positive, and else the lower."""
        return np.where(direction > 0.0, self.upper - x, x - self.lower)

    def binding(self, x: Vector, gradient: Vector) -> Mask:
        """The variables that are fixed, or that the gradient presses against a bound."""
        on_lower, on_upper = x <= self.lower, x >= self.upper
        return on_lower & (on_upper | (gradient > 0)) | on_upper & (gradient < 0)

    def free_gradient(self, point: Point) -> Vector:
        """The gradient, with zeros where a bound holds the variable."""
        if not (self.is_bounded and any_of((point.x <= self.lower) | (point.x >= self.upper))):
            return point.gradient
        return np.where(self.binding(point.x, point.gradient), 0.0, point.gradient)

    def is_defined(self, point: Point) -> bool:
        """An infinite slope is no obstacle where it presses against a bound, as sqrt's does."""
        return point.has_values and is_finite(self.free_gradient(point))

    def interior(self, x: Vector, push: float, units: Vector | float = 1.0) -> Vector:
        """x, moved off its bounds by `push` times their size or their distance apart."""
        lower, upper, width = self.lower, self.upper, self.upper - self.lower
        # At an infinite bound the sum may be NaN, which `fmax` and `fmin` pass over.
        x = np.fmax(x, lower + push * np.minimum(np.maximum(units, abs(lower)), width))
        return np.fmin(x, upper - push * np.minimum(np.maximum(units, abs(upper)), width))

    def well_inside(self, x: Vector, depth: float) -> Vector:
        """x, moved off its bounds by `depth`, and by less where they are close together."""
        push = min(depth, 0.3)
        return self.interior(x, push, depth / push)

    def nearby(self, x: Vector, part: float, seed: int = 0) -> Vector:
        """A generic point inside, about this part of each variable's size or range away from x."""
        sizes = np.minimum(np.maximum(abs(x), 1.0), self.upper - self.lower)
        step = part * sizes * generic_vector(x.size, seed)
        step = np.where(self.distance_to_bound(x, step) > abs(step), step, -step)
        return self.interior(x + step, part / 10)

    def short_of_bounds(self, x: Vector, tau: float) -> Box:
        """The box that reaches the fraction `tau` of the way from x to each bound."""
        return Box(
            self.project(x + tau * (self.lower - x)), self.project(x + tau * (self.upper - x))
        )

"""Steps that lead downhill from a stationary point which is no minimum."""

from __future__ import annotations

from collections.abc import Callable, Iterator

import numpy as np

from adaptive_tr.hessian.base import finite_gradient
from adaptive_tr.hessian.exact import difference_products
from adaptive_tr.linalg.arrays import EPSILON, Vector, generic_vector, largest, norm
from adaptive_tr.linalg.krylov import lowest_eigenpair
from adaptive_tr.model import Model
from adaptive_tr.unconstrained.steps import Step, Steps

_CLEAR = 1e-7  # curvature that counts, relative to the Hessian's diagonal
_CURVED_LENGTHS = [4.0**-k for k in range(16)]
_FLAT_LENGTHS = [1e-1, 1e-3]


def ways_out(steps: Steps, weak_slope: float, unit: float) -> Iterator[Step]:
    """Candidates along negative curvature; along zero curvature too, since −x⁴ has no other.

    A bound pressed by a slope below `weak_slope` may be left. `unit` is the objective's size.
    """
    point, box = steps.point, steps.box
    free = (box.lower < box.upper) & (~steps.held | (np.abs(point.gradient) <= weak_slope))
    if not free.any():
        return
    if steps.source.is_exact and not (free & steps.held).any() and steps.face.inverse:
        return
    if point.evaluator.counts.hessian:
        hessian = point.hessian
    else:
        hessian = difference_products(point, box, finite_gradient)
    index, sizes = np.flatnonzero(free), np.maximum(1.0, np.abs(point.x))
    diagonal = np.abs(hessian.diagonal())
    floor = 0.1 * unit / sizes**2 if unit else 1e-6 * (largest(diagonal) or 1.0)
    scale = 1 / np.sqrt(diagonal + floor)[index]
    scaled = hessian.part(index, scale)
    if scaled.can_factor and scaled.inverse(-_CLEAR):
        return
    inverse = Model(np.zeros(index.size), scaled).shifted_inverse
    curvature, lowest = lowest_eigenpair(scaled, 20 if inverse else 100, inverse)
    if curvature > _CLEAR:
        return
    model = Model(finite_gradient(point), hessian)
    least_gain = max(1e-10 * unit, 1e4 * EPSILON * abs(point.objective), 1e-200)
    for direction in (lowest, *_mixtures(inverse, index.size)):
        unit_step = np.zeros(point.x.size)
        unit_step[index] = scale * direction
        unit_step /= largest(unit_step / sizes) or 1.0
        for length in _CURVED_LENGTHS if curvature < -_CLEAR else _FLAT_LENGTHS:
            for sign in (1, -1):
                x = box.project(point.x + sign * length * unit_step)
                gain = model.decrease(x - point.x) if curvature < -_CLEAR else least_gain
                if gain > 1e-14 * unit and (x != point.x).any():
                    yield Step(x, norm((x - point.x) / steps.scale), gain)


def _mixtures(inverse: Callable[[Vector], Vector] | None, size: int) -> Iterator[Vector]:
    """Blends of all the directions of least curvature: x·y·z is flat along each axis."""
    if inverse and size > 1:
        for vector in (np.ones(size), generic_vector(size, seed=1)):
            for _ in range(3):
                vector = inverse(vector)
                vector /= norm(vector) or 1.0
            yield vector

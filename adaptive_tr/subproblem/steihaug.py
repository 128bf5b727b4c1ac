from __future__ import annotations

import math
from dataclasses import dataclass
from functools import partial

import numpy as np

from adaptive_tr.linalg.arrays import Vector, norm
from adaptive_tr.model import Model
from adaptive_tr.subproblem.base import StepForRadius, Subproblem, to_boundary


@dataclass
class SteihaugCG(Subproblem):
    """Conjugate gradients to a residual of min(forcing, √‖g‖)·‖g‖, cut short at the boundary."""

    forcing: float = 0.5

    def prepare(self, model: Model) -> StepForRadius:
        slope = model.gradient_norm
        return partial(conjugate_gradients, model, min(self.forcing, math.sqrt(slope)) * slope)


def conjugate_gradients(model: Model, tolerance: float, radius: float) -> Vector:
    """Steihaug (1983); Nocedal and Wright, algorithm 7.2."""
    step, residual = np.zeros(model.gradient.size), model.gradient
    direction, squared = -residual, residual @ residual
    # n steps suffice only without rounding.
    for _ in range(2 * step.size + 10):
        if not math.sqrt(squared) > tolerance:
            break
        image = model.matrix.dot(direction)
        curvature = direction @ image
        if not curvature > 0:
            return to_boundary(step, direction, radius)
        longer = step + squared / curvature * direction
        if not norm(longer) < radius:
            return to_boundary(step, direction, radius)
        step, residual = longer, residual + squared / curvature * image
        previous, squared = squared, residual @ residual
        direction = squared / previous * direction - residual
    return step

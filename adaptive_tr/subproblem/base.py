from __future__ import annotations

import math
from collections.abc import Callable
from typing import ClassVar

from adaptive_tr.linalg.arrays import Vector, norm
from adaptive_tr.model import Model

StepForRadius = Callable[[float], Vector]


class Subproblem:
    """Minimises a model subject to ‖d‖ ≤ radius. It never sees a bound."""

    forms: ClassVar[tuple[str, ...]] = ("scalar", "definite", "general")  # see `Hessian.form`
    limitation: ClassVar[str] = "minimises a quadratic model, not a conic one"

    def prepare(self, model: Model) -> StepForRadius:
        """Do the work that serves every radius at this point."""
        raise NotImplementedError


def to_boundary(inside: Vector, direction: Vector, radius: float) -> Vector:
    """Where the ray from `inside` along `direction` leaves the region."""
    unit = direction / norm(direction)
    along = float(inside @ unit) / radius
    room = max(1 - (norm(inside) / radius) ** 2, 0.0)
    root = math.sqrt(along * along + room)
    return inside + radius * (room / (along + root) if along > 0 else root - along) * unit

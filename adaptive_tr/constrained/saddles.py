"""Steps that lead downhill, along the constraints, from a stationary point that is no minimum."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np

from adaptive_tr.constrained.directions import Directions
from adaptive_tr.constrained.interior import InteriorPoint
from adaptive_tr.constrained.kkt import Kkt
from adaptive_tr.linalg.arrays import EPSILON, Vector, generic_vector, largest, norm
from adaptive_tr.model import Trial

_CLEAR = 1e-7  # curvature that counts, in the scaled problem
_FLAT = 1e-3  # the barrier's own curvature is far below this near a solution


def leave_saddle(interior: InteriorPoint, directions: Directions | None) -> Trial | None:
    floor = (
        _CLEAR
        * min(1.0, interior.form.unit)
        / max(1.0, largest(interior.state.w[: interior.form.n])) ** 2
    )
    if not directions or directions.system.shift <= floor:
        return None
    system = directions.system
    shift, low, high, trial = system.shift, floor, system.shift, None
    if system.factor(floor, system.damping) != 0:
        # Inverse iteration is fast only with a shift near the least eigenvalue.
        while high > 2 * low:
            middle = (low * high) ** 0.5
            low, high = (
                (low, middle) if system.factor(middle, system.damping) == 0 else (middle, high)
            )
        system.factor(high, system.damping)
        if (found := _least_curvature(system)) and found[2] < 0:
            sign = -1.0 if found[0] @ directions.dual < 0 else 1.0
            trial = _descend(interior, directions, found, sign * 0.25 ** np.arange(1, 12))
    if not trial:
        system.factor(shift, system.damping)
    return trial


def leave_flat_point(interior: InteriorPoint) -> Trial | None:
    """Try a direction without curvature, since −x⁴ and x·y·z have no other."""
    if not (directions := interior.directions):
        return None
    system = directions.system
    if system.factor(-_FLAT, system.damping) == 0 or system.factor(_FLAT, system.damping) != 0:
        return None
    found = _least_curvature(system)
    return found and _descend(interior, directions, (*found[:2], 0.0), (0.1, -0.1, 0.01, -0.01))


def _least_curvature(system: Kkt) -> tuple[Vector, Vector, float] | None:
    """A unit step along the constraints, its step in the multipliers, and its curvature."""
    dx = generic_vector(system.n)
    for _ in range(8):
        if not (solved := system.tangent(dx)) or not (length := norm(solved[0][: system.n])) > 0:
            return None
        step, dy = solved[0] / length, solved[1] / length
        dx = step[: system.n]
    curvature = (
        dx @ system.hessian.dot(dx) + (system.diagonal * step) @ step + system.damping * (dy @ dy)
    )
    return step, dy, float(curvature)


def _descend(
    interior: InteriorPoint,
    directions: Directions,
    found: tuple[Vector, Vector, float],
    lengths: Iterable[float],
) -> Trial | None:
    """Take the first of these steps that lowers the Lagrangian by half of what it should."""
    form, state, (step, multiplier_step, curvature) = interior.form, interior.state, found
    size = max(1.0, largest(state.w[: form.n]))
    multiplier_step = multiplier_step * bool(form.elasticity)
    noise = 100 * EPSILON * abs(interior.merit.objective)
    for length in lengths:
        direction = directions.inside(length * size * step, length * size * multiplier_step)
        predicted = (
            -curvature * direction.length**2 / 2 if curvature else max(1e-9 * form.unit, 10 * noise)
        )
        if predicted < noise:
            break
        attempt = interior.attempt(direction)
        drift = attempt.values.residual(attempt.w, attempt.multipliers) - state.residual
        actual = interior.merit.objective - attempt.merit.objective - state.multipliers @ drift
        if not curvature:  # the barrier alone falls along a face of minimisers
            actual = min(actual, state.values.objective - attempt.values.objective)
        if (
            actual >= predicted / 2
            and largest(drift) <= 0.5 * direction.length * max(1.0, size)
            and attempt.values.is_defined
        ):
            interior.take(attempt)
            interior.filter.entries = []
            interior.radius = max(interior.radius, 4 * direction.length)
            points = state.values.point, attempt.values.point
            return Trial(
                *points,
                interior.radius,
                direction.length,
                predicted,
                actual,
                actual / predicted,
                True,
            )
    return None

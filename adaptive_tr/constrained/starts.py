"""Points inside the barrier, with multipliers, to start from."""

from __future__ import annotations

import numpy as np

from adaptive_tr.constrained.barrier import Barrier, State
from adaptive_tr.constrained.formulation import Values
from adaptive_tr.constrained.kkt import Kkt
from adaptive_tr.constrained.multipliers import least_squares_multipliers
from adaptive_tr.linalg.arrays import Vector, any_of, are_equal, clip, is_finite, largest
from adaptive_tr.linalg.matrices import SparseMatrix

# Wächter and Biegler's (2006).
PUSH = 0.01  # how far inside its bounds a variable starts
FIRST_MU = 0.1
_PLAUSIBLE_MULTIPLIER = 1e3

_FAR = 100.0  # a bound further off starts with a smaller multiplier, so as not to set μ
_CONVEX = 1e-8  # negative curvature, relative to the Hessian, that is put down to rounding
_LOOSE = 1e-4  # a damping: any shows convexity along the rows, and a small one is unstable
_OVERSHOOT = 1.5  # Mehrotra's (1992)
_MARGIN = 0.25  # the most that a variable moves inside, as a share of its range
_OUTLYING_GAP = 1e3


def first_state(barrier: Barrier, values: Values, shape: SparseMatrix) -> State:
    """At the user's start. `shape` is any Hessian, for its pattern."""
    w = with_slacks(barrier, values, PUSH)
    return _with_multipliers(barrier, w, values, np.minimum(1.0, _FAR / barrier.gaps(w)), shape)


def centred_state(barrier: Barrier, values: Values, shape: SparseMatrix, mu: float) -> State:
    """Near a point that an earlier phase has reached, with every product near μ."""
    form, push = values.form, min(PUSH, mu)
    inside = barrier.box.interior(w := values.nearest, push)
    if not are_equal(inside[: form.n], w[: form.n]) and (moved := form.at(inside)).is_defined:
        values = moved
    w = with_slacks(barrier, values, push)
    sides = np.minimum(mu / barrier.gaps(w), _PLAUSIBLE_MULTIPLIER)
    return _with_multipliers(barrier, w, values, sides, shape)


def with_slacks(barrier: Barrier, values: Values, push: float) -> Vector:
    w, n = values.nearest, values.form.n
    return np.concatenate([w[:n], barrier.box.interior(w, push)[n:]])


def _with_multipliers(
    barrier: Barrier, w: Vector, values: Values, sides: Vector, shape: SparseMatrix
) -> State:
    multipliers = least_squares_multipliers(values, shape, barrier.force(sides))
    is_plausible = largest(multipliers) <= _PLAUSIBLE_MULTIPLIER
    return State(barrier, w, values, multipliers * is_plausible, sides)


def convex_state(barrier: Barrier, values: Values, hessian: SparseMatrix) -> State | None:
    """Mehrotra's start for a quadratic program, if that is convex; the user's does not matter then.

    It solves the equations, and moves inside by as much as that solution lies outside.
    """
    form, box, given = values.form, barrier.box, values.nearest
    if any_of(hessian.values):
        slight = np.full(given.size, _CONVEX * largest(hessian.values))
        if Kkt(form, hessian, values.jacobian, slight, form.fixed).factor(0.0, _LOOSE) != 0:
            return None
    has_lower, has_upper = np.isfinite(box.lower), np.isfinite(box.upper)
    springs = np.where(has_lower | has_upper, 1.0, 100 * _CONVEX)
    system = Kkt(form, hessian, values.jacobian, springs, form.fixed)
    if system.factor(0.0, _CONVEX) != 0:
        return None
    none = np.zeros(form.m)
    stretch = springs * (given - box.project(np.zeros(given.size)))
    step, multipliers = system.solve(
        -values.lagrangian_gradient(none) - stretch, -values.residual(given, none)
    )
    w, force = given + step, values.lagrangian_gradient(multipliers)
    force[: form.n] += hessian.dot(step[: form.n])
    gaps = barrier.signs * (w[barrier.index] - barrier.bounds)
    sides = barrier.signs * (force / np.maximum(1, 1 * has_lower + has_upper))[barrier.index]
    margin, lift = (max(-_OVERSHOOT * part.min(), PUSH) for part in (gaps, sides))
    gaps, sides = np.minimum(gaps, _OUTLYING_GAP * max(margin, 1.0)) + margin, sides + lift
    margin, sides = (
        margin + gaps @ sides / (2 * sides.sum()),
        sides + gaps @ sides / (2 * gaps.sum()),
    )
    margins = np.minimum(margin, _MARGIN * (box.upper - box.lower))
    gaps = barrier.gaps(w := clip(w, box.lower + margins, box.upper - margins))
    mean = np.mean(np.minimum(gaps, _OUTLYING_GAP * margin) * sides)
    if not is_finite(w) or not (values := form.at(w)).is_defined:
        return None
    return State(barrier, w, values, multipliers, np.minimum(sides, 10 * mean / gaps))

"""Multipliers that balance the gradient at a point. `shape` is any Hessian, for its pattern."""

from __future__ import annotations

import numpy as np

from adaptive_tr.constrained.formulation import Values
from adaptive_tr.constrained.kkt import Kkt
from adaptive_tr.linalg.arrays import Mask, Vector, are_equal, filled, finite, largest
from adaptive_tr.linalg.matrices import SparseMatrix

_DAMPING = 1e-8
_MOST_REVISIONS = 10


def least_squares_multipliers(values: Values, shape: SparseMatrix, force: Vector) -> Vector:
    """Those that best balance the gradient plus `force`; zeros if there is no telling."""
    none = np.zeros(values.form.m)
    if not (system := _projection(values, shape, filled(force.size, 1.0), values.form.fixed)):
        return none
    return finite(system.solve(-values.lagrangian_gradient(none) - force, none)[1])


def least_multipliers(
    values: Values, shape: SparseMatrix, sides: Vector, most: float
) -> Vector | None:
    """The smallest that have the signs of the active `sides`; None if they exceed `most`.

    Where multipliers are not unique, as under complementarity, the barrier's drift off.
    """
    form, none = values.form, np.zeros(values.form.m)
    springs, is_held = np.concatenate([np.ones(form.n), none]), sides != 0
    for _ in range(_MOST_REVISIONS):
        if not (system := _projection(values, shape, springs, form.fixed | is_held)):
            return None
        step, multipliers = system.solve(-values.lagrangian_gradient(none), none)
        if not largest(multipliers) <= most:
            return None
        pressure = -values.lagrangian_gradient(multipliers)
        was_held, is_held = is_held, sides * np.where(is_held, pressure, step) > 0
        if are_equal(was_held, is_held):
            break
    assert system
    multipliers += system.solve(pressure, none)[1]  # takes out the damping's bias
    return np.where(form.fixed[form.n :] | (sides[form.n :] * multipliers > 0), multipliers, 0.0)


def _projection(values: Values, shape: SparseMatrix, springs: Vector, held: Mask) -> Kkt | None:
    form = values.form
    if not form.m or shape.pattern.needs_pivoting:
        return None
    flat = np.zeros(shape.values.size)
    flat[shape.pattern.diagonal_slots[form.n :]] = 1.0
    system = Kkt(form, SparseMatrix(shape.pattern, flat), values.jacobian, springs, held)
    return system if system.factor(0.0, _DAMPING) == 0 else None

"""Estimates of the rows' multipliers. Any `hessian` of this problem serves, for its pattern."""

from __future__ import annotations

import numpy as np

from adaptive_tr.kkt.system import KktSystem, StaticRegularization
from adaptive_tr.linalg.arrays import Mask, Vector, filled, finite, inf_norm, norm
from adaptive_tr.linalg.least_squares import HALVINGS
from adaptive_tr.linalg.matrices import SparseMatrix
from adaptive_tr.nlp.scaled import ScaledPoint

# Our own constants.
_DELTA_C = 1e-8  # picks the smallest multipliers where rows are dependent, and biases others little
_TINY_DELTA_C = 1e-12  # whose bias the certificate passes, on ill-conditioned rows too
_MOST_STEPS = 40  # each costs a factorization
_STALLED = 0.999  # the part of the residual that a last step leaves


def least_squares_multipliers(
    point: ScaledPoint, hessian: SparseMatrix, signed_z: Vector
) -> Vector:
    """The y that minimises ‖∇L(y) + signed_z‖; zeros if there is no telling."""
    zeros = np.zeros(point.nlp.m)
    system = projection(point, hessian, filled(signed_z.size, 1.0), point.nlp.is_fixed)
    if not system:
        return zeros
    return finite(system.solve(-point.lagrangian_gradient(zeros) - signed_z, zeros).dy)


def stationary_multipliers(
    point: ScaledPoint, hessian: SparseMatrix, active_signs: Vector, enough: float
) -> Vector | None:
    """A y with the active bounds' signs that leaves no more than `enough` of the gradient, or None.

    It is Han's Newton method for inequalities, whose line search keeps it from cycling where the
    multipliers are not unique.
    """
    nlp = point.nlp
    y, ones = np.zeros(nlp.m), filled(active_signs.size, 1.0)

    def unbalanced(gradient: Vector) -> Vector:
        return np.where(nlp.is_fixed | (active_signs * gradient < 0), 0.0, gradient)

    gradient = point.lagrangian_gradient(y)
    is_held = nlp.is_fixed | (active_signs != 0)
    for step in range(_MOST_STEPS):
        if not (system := projection(point, hessian, ones, is_held, _TINY_DELTA_C)):
            break
        dy = system.solve(-gradient, 0 * y).dy
        change = point.lagrangian_gradient(y + dy) - gradient
        if not step and not inf_norm((gradient + change)[~is_held]) <= enough:
            return None  # whatever the signs
        length = min(HALVINGS, key=lambda t: norm(unbalanced(gradient + t * change))) if step else 1
        before, y, gradient = unbalanced(gradient), y + length * dy, gradient + length * change
        if step and not norm(unbalanced(gradient)) < _STALLED * norm(before):
            break
        is_held = nlp.is_fixed | (active_signs * gradient < 0)
    if not inf_norm(unbalanced(gradient)) <= enough:
        return None
    return np.where(nlp.is_fixed[nlp.n :] | (active_signs[nlp.n :] * y > 0), y, 0.0)


def projection(
    point: ScaledPoint,
    hessian: SparseMatrix,
    sigma: Vector,
    is_held: Mask,
    delta_c: float = _DELTA_C,
) -> KktSystem | None:
    """The factored system with W = 0."""
    nlp, pattern = point.nlp, hessian.pattern
    if not nlp.m or pattern.needs_pivoting:
        return None
    values = np.zeros(hessian.values.size)
    values[pattern.diagonal_slots[nlp.n :]] = 1.0  # the border's
    system = KktSystem(nlp, SparseMatrix(pattern, values), point.jacobian, sigma, is_held)
    if not system.is_small:  # δ_c makes it quasi-definite already, and refining is dear
        system.static = StaticRegularization(0.0, 0.0)
        system.accuracy = _DELTA_C  # which causes that much error anyway
    return system if system.factor(0.0, delta_c) == 0 else None

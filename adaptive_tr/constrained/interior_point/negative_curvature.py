"""A step downhill, along the constraints, from a stationary point that is no minimiser."""

from __future__ import annotations

from adaptive_tr.certificate.local_model import INVERSE_ITERATIONS
from adaptive_tr.globalization.base import Found
from adaptive_tr.globalization.composite_step import Move
from adaptive_tr.kkt.system import KktSystem
from adaptive_tr.linalg.arrays import EPSILON, generic_vector, inf_norm, norm
from adaptive_tr.linalg.least_squares import HALVINGS
from adaptive_tr.model import Trial
from adaptive_tr.primal_dual.directions import NewtonSystem, NoDirection
from adaptive_tr.primal_dual.step import Step

_CLEAR = 1e-7  # scaled curvature that counts; less may be the regularization's own


def along_negative_curvature(system: NewtonSystem, mu: float, radius: float) -> Found:
    iterate = system.iterate
    size = max(1.0, inf_norm(iterate.w[: iterate.nlp.n]))
    least_delta_w = _CLEAR / size**2
    try:
        system.direction(mu, mu)
    except NoDirection:
        return None
    kkt = system.kkt
    low, high = least_delta_w, kkt.delta_w
    if high <= low or kkt.factor(low, kkt.delta_c) == 0:
        return None
    # Inverse iteration is fast only with a δ_w near the least eigenvalue.
    while high > 2 * low:
        middle = (low * high) ** 0.5
        if kkt.factor(middle, kkt.delta_c) == 0:
            high = middle
        else:
            low = middle
    kkt.factor(high, kkt.delta_c)
    vector = dw, dy = _inverse_iteration(kkt)
    curvature = float(dw @ kkt.hessian_times(dw) + kkt.delta_c * (dy @ dy))
    return _descend(system, mu, radius, vector, curvature, size) if curvature < 0 else None


def _inverse_iteration(kkt: KktSystem) -> Move:
    """The least curved step along the constraints, with ‖dx‖ = 1; zero if there is no freedom."""
    dx = generic_vector(kkt.n)
    for _ in range(INVERSE_ITERATIONS):
        dw, dy, _error = kkt.tangential_solve(dx)
        vector = Move(dw, dy).times(1 / (norm(dw[: kkt.n]) or 1.0))
        dx = vector.dw[: kkt.n]
    return vector


def _descend(
    system: NewtonSystem, mu: float, radius: float, vector: Move, curvature: float, size: float
) -> Found:
    """The longest step that lowers the Lagrangian by half of what the curvature predicts."""
    old = system.iterate
    sign = -1.0 if vector.dw @ system.dual_rhs(mu, mu) < 0 else 1.0
    dy = old.problem.primal_part(vector.dy)
    rounding = 100 * EPSILON * abs(old.phi(mu))
    for length in sign * HALVINGS[2::2] * size:
        direction = system.completed(length * vector.dw, length * dy, mu, system.tau)
        distance = direction.alpha_primal * direction.length
        predicted = -curvature * distance**2 / 2
        if predicted < rounding:
            break
        step = Step.along(old, direction, direction.alpha_primal)
        new = step.iterate
        residual_change = new.residual - old.residual
        actual = old.phi(mu) - new.phi(mu) - old.y @ residual_change
        stays_near_rows = inf_norm(residual_change) <= distance * size / 2
        if actual >= predicted / 2 and stays_near_rows and new.point.is_defined:
            ends = old.point.unscaled, new.point.unscaled
            radius = max(radius, 4 * distance)
            return step, Trial(*ends, radius, distance, predicted, actual, actual / predicted, True)
    return None

"""Iterates to start from. `hessian` may be any of this problem's, unless it says otherwise."""

from __future__ import annotations

import numpy as np

from adaptive_tr.kkt.multipliers import least_squares_multipliers
from adaptive_tr.kkt.system import KktSystem
from adaptive_tr.linalg.arrays import Vector, any_of, are_equal, clip, inf_norm, is_finite
from adaptive_tr.linalg.matrices import SparseMatrix
from adaptive_tr.nlp.scaled import ScaledPoint
from adaptive_tr.primal_dual.iterate import BarrierIterate
from adaptive_tr.primal_dual.problem import Barrier, BarrierProblem

_OVERSHOOT = 1.5  # Mehrotra's (1992)
_CONVEX = 1e-8  # negative curvature, relative to the Hessian, that is put down to rounding
_CONVEXITY_DELTA_C = 1e-4  # any δ_c shows convexity along the rows, and a small one is unstable
_MOST_MARGIN = 0.25  # the most that a variable moves inside, relative to its range
_DISTANT = 1e3  # times the margin: a distance that does not count in the means


def at_users_start(
    problem: BarrierProblem, point: ScaledPoint, hessian: SparseMatrix
) -> BarrierIterate:
    """With z = 1."""
    barrier, parameters = problem.barrier, problem.barrier.parameters
    w = with_interior_slacks(barrier, point, parameters.bound_push)
    z = np.minimum(1.0, parameters.most_complementarity / barrier.distances(w))
    return _with_y(problem, w, point, z, hessian)


def centred(
    problem: BarrierProblem, point: ScaledPoint, hessian: SparseMatrix, mu: float
) -> BarrierIterate:
    """Near a point that an earlier phase has reached, with d·z = μ."""
    nlp, barrier = problem.nlp, problem.barrier
    push = min(barrier.parameters.bound_push, mu)
    inside = barrier.box.interior(point.w, push)
    if not are_equal(inside[: nlp.n], point.w[: nlp.n]):
        moved = nlp.at(inside)
        point = moved if moved.is_defined else point
    w = with_interior_slacks(barrier, point, push)
    z = np.minimum(mu / barrier.distances(w), 1 / push)
    return _with_y(problem, w, point, z, hessian)


def with_interior_slacks(barrier: Barrier, point: ScaledPoint, push: float) -> Vector:
    n = point.nlp.n
    x = point.w[:n]
    w = barrier.box.interior(np.concatenate([x, point.constraints]), push)
    return np.concatenate([x, w[n:]])


def _with_y(
    problem: BarrierProblem, w: Vector, point: ScaledPoint, z: Vector, hessian: SparseMatrix
) -> BarrierIterate:
    """By least squares. Far from the constraints, that would only put noise into the Hessian."""
    y = np.zeros(problem.nlp.m)
    terms = 1 + abs(point.jacobian).dot(abs(w[: problem.nlp.n]))
    if inf_norm(point.violations / terms) <= problem.barrier.parameters.estimates_y:
        y = least_squares_multipliers(point, hessian, problem.barrier.signed(z))
    return BarrierIterate(problem, w, point, y, z)


def _is_convex(point: ScaledPoint, hessian: SparseMatrix) -> bool:
    """Along the equations."""
    if not any_of(hessian.values):
        return True
    nlp = point.nlp
    sigma = np.full(nlp.n + nlp.m, _CONVEX * inf_norm(hessian.values))
    system = KktSystem(nlp, hessian, point.jacobian, sigma, nlp.is_fixed)
    return system.factor(0.0, _CONVEXITY_DELTA_C) == 0


def mehrotras_start(
    problem: BarrierProblem, point: ScaledPoint, hessian: SparseMatrix
) -> BarrierIterate | None:
    """For a quadratic program with this Hessian, if that is convex; `point` does not matter then.

    It minimises f + ½‖w‖² over the equations, where the norm covers what is bounded, and moves
    inside the bounds by as much as that solution lies outside.
    """
    nlp, barrier, box = problem.nlp, problem.barrier, problem.barrier.box
    if not _is_convex(point, hessian):
        return None
    bound_counts = 1 * np.isfinite(box.lower) + np.isfinite(box.upper)
    sigma = np.where(bound_counts > 0, 1.0, 100 * _CONVEX)
    system = KktSystem(nlp, hessian, point.jacobian, sigma, nlp.is_fixed)
    if system.factor(0.0, _CONVEX) != 0:
        return None
    given = point.w
    from_origin = given - box.project(np.zeros(given.size))
    dual_rhs = -point.lagrangian_gradient(np.zeros(nlp.m)) - sigma * from_origin
    dw, y, _ = system.solve(dual_rhs, -point.residual(given))
    w = given + dw
    gradient = point.lagrangian_gradient(y)
    gradient[: nlp.n] += hessian.dot(dw[: nlp.n])

    d = barrier.inward * (w[barrier.index] - barrier.bounds)
    z = barrier.inward * (gradient / np.maximum(1, bound_counts))[barrier.index]
    push = barrier.parameters.bound_push
    margin = max(-_OVERSHOOT * d.min(), push)
    d = np.minimum(d, _DISTANT * max(margin, 1.0)) + margin
    z = z + max(-_OVERSHOOT * z.min(), push)
    margin += d @ z / (2 * z.sum())
    z = z + d @ z / (2 * d.sum())

    margins = np.minimum(margin, _MOST_MARGIN * (box.upper - box.lower))
    w = clip(w, box.lower + margins, box.upper - margins)
    if not is_finite(w):
        return None
    point = nlp.at(w)
    if not point.is_defined:
        return None
    d = barrier.distances(w)
    mean_complementarity = np.mean(np.minimum(d, _DISTANT * margin) * z)
    return BarrierIterate(problem, w, point, y, np.minimum(z, 10 * mean_complementarity / d))

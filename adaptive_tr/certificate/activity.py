"""The one rule for which bounds and inequalities are active at a solution, in any units.

An interior-point method ends a little away from its active bounds, with small multipliers on the
others. So each one's gap is weighed against its multiplier, as two pure numbers:

    γ = gap / the size of what is bounded,    ρ = its term / all the terms of ∂L/∂x_j.

It is active if γ < ρ. Only active ones keep a multiplier, and sensitivities read that.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from adaptive_tr.linalg.arrays import NOISE, Mask, Vector, any_of, count, finite, inf_norm, sum_by
from adaptive_tr.linalg.sparse import Sparse
from adaptive_tr.presolve.bounds import Presolve
from adaptive_tr.problem.candidate import Candidate
from adaptive_tr.problem.evaluation import Point
from adaptive_tr.settings.options import Options

# All our own.
_NEEDED = 1e-4  # a ρ that is needed for balance, whatever is known of the size
_NEAR = 1e-2  # but then the gap must be below this, relative to the size or to 1
_SHORT_OF_BOUND = 1e-8  # a gap, relative to the way that the variable has come


def as_posed(
    presolve: Presolve, candidate: Candidate, options: Options | None = None
) -> tuple[Vector, Vector, Vector]:
    """The constraints' values and both kinds of multiplier, for the problem as it was posed.

    A solution comes with the `options` that it meets, and keeps only its active multipliers.
    """
    point, rows, counts = candidate.point, presolve.rows, presolve.evaluator.counts
    y = np.zeros(rows.size)
    z = np.zeros(point.x.size)

    def curvature() -> Vector:
        if not rows.size:
            return point.hessian.diagonal()
        return point.lagrangian_hessian(1.0, point.spread(rows, y)).diagonal()

    is_set_up = counts.gradient > 0  # else building derivatives would take long
    if point.has_values and is_set_up and (candidate.find_multipliers or not rows.size):
        y = candidate.multipliers_or_zeros(rows.size)
        if options:
            y = row_multipliers(presolve, point, y, options.tol)
        has_curvature = options and counts.hessian and not options.method.is_plain
        tol = options.tol if options else 0.0
        if candidate.is_on_active_set:
            z = _on_touching_bounds(presolve, point, y)
        else:
            z = bound_multipliers(presolve, point, y, tol, curvature if has_curvature else None)
    return point.constraints.copy(), *presolve.restore(y, z)


def row_multipliers(presolve: Presolve, point: Point, multipliers: Vector, tol: float) -> Vector:
    """With zeros for the inactive rows. For each variable, their ρ add up to 100·tol at most."""
    rows, row_box = presolve.rows, presolve.row_box
    is_inequality = row_box.is_free & (multipliers != 0)
    if not any_of(is_inequality):
        return multipliers
    values = point.constraints[rows]
    gaps = row_box.distance_to_bound(values, multipliers)
    sizes = point.term_sizes[rows] + abs(values)
    is_apart = is_inequality & (gaps > NOISE * sizes)
    if not any_of(is_apart):
        return multipliers
    weights = point.spread(rows, abs(multipliers))
    pattern = point.jacobian.pattern
    terms = point.gradient_terms(weights)
    rho = weights[pattern.rows] * point.slope_sizes.values / terms[pattern.cols]
    rho = finite(rho) * _has_terms(point, terms, tol)[pattern.cols]
    row_rho = Sparse(pattern, rho).row_sizes()[rows]
    is_dropped = is_apart & (row_rho <= np.fmin(gaps / sizes, 100 * tol))

    # Many small terms can add up, as on a fine grid of inequalities.
    dropped_rho = rho * point.spread(rows, is_dropped * 1.0)[pattern.rows]
    is_needed = sum_by(pattern.cols, dropped_rho, terms.size) > 100 * tol
    if any_of(is_needed):
        needed_rho = Sparse(pattern, rho * is_needed[pattern.cols]).row_sizes()[rows]
        is_dropped &= needed_rho <= 100 * tol / count(is_dropped)
    return np.where(is_dropped, 0.0, multipliers)


def bound_multipliers(
    presolve: Presolve,
    point: Point,
    multipliers: Vector,
    tol: float,
    curvature: Callable[[], Vector] | None,
) -> Vector:
    """What the Lagrangian's gradient leaves on each active bound.

    `curvature` gives the diagonal of its Hessian, and is asked only about a bound with a gap.
    """
    box, x = presolve.box, point.x
    if not box.is_bounded:
        return np.zeros(x.size)
    z = -point.lagrangian_gradient(presolve.rows, multipliers)
    gaps = box.distance_to_bound(x, z)
    is_active = gaps <= NOISE * abs(x)
    if presolve.rows.size or curvature:
        is_active |= _is_held_across_gap(presolve, point, multipliers, z, gaps, tol, curvature)
    else:  # projected steps stop short of a bound only if the model is undefined on it
        is_active |= gaps <= _SHORT_OF_BOUND * abs(x - presolve.problem.start)
    return np.where(is_active, z, 0.0)


def _on_touching_bounds(presolve: Presolve, point: Point, multipliers: Vector) -> Vector:
    z = -point.lagrangian_gradient(presolve.rows, multipliers)
    return np.where(presolve.box.distance_to_bound(point.x, z) <= NOISE * abs(point.x), z, 0.0)


def _is_held_across_gap(
    presolve: Presolve,
    point: Point,
    multipliers: Vector,
    z: Vector,
    gaps: Vector,
    tol: float,
    curvature: Callable[[], Vector] | None,
) -> Mask:
    terms = point.gradient_terms(point.spread(presolve.rows, multipliers))
    rho = abs(z) / terms * _has_terms(point, terms, tol)
    sizes = np.maximum(abs(point.x), abs(presolve.problem.start))
    sizes = np.fmax(sizes, finite(_objective_size(point, terms) / abs(point.gradient)))
    is_held = (gaps > 0) & (rho > np.fmin(gaps / sizes, _NEEDED))
    is_held &= gaps <= _NEAR * np.maximum(sizes, 1.0)
    if curvature and any_of(is_held):
        # Newton's step in this variable alone would stop short of the bound.
        is_held &= gaps * curvature() <= abs(z)
    return is_held


def _has_terms(point: Point, terms: Vector, tol: float) -> Mask:
    """Where all the terms of ∂L/∂x_j vanish at a solution, what is left of them says nothing."""
    has_terms = point.gradient != 0
    has_terms |= terms * abs(point.x) > tol * _objective_size(point, terms)
    return has_terms | (terms > 100 * tol * inf_norm(terms))  # for a variable that is zero


def _objective_size(point: Point, terms: Vector) -> float:
    """A size for the objective that no offset changes."""
    return inf_norm(terms * point.x)

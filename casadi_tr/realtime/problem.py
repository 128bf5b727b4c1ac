"""What both phases know of a problem: its data, its sizes, and how near a point is to a solution.

w = (x, g) has the bounds `lower` and `upper`, and the multipliers λ = (λ_x, y), with CasADi's sign.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import casadi as ca

from adaptive_tr.linalg.arrays import EPSILON
from casadi_tr.realtime.model import Derivatives, Model

HUGE = 1e40  # on the KKT matrix's diagonal, it holds an unknown where it is
ROUNDING = 20 * EPSILON  # of a sum, for the size of its terms
LOOSEST = 100  # times tol: the most that rounding excuses, since huge multipliers would excuse all


class Status:
    """The output `status`. While a phase runs, it is what a limit would make it."""

    SOLVED = 0
    LIMIT = 1
    STALLED = 2
    INFEASIBLE = 3
    UNDEFINED = 4
    UNBOUNDED = 5


@dataclass(frozen=True)
class Problem:
    """The inputs of one call."""

    data: Any
    lower: Any
    upper: Any


@dataclass(frozen=True)
class Point:
    """With g(x) in w."""

    f: Any
    w: Any
    lam: Any


@dataclass(frozen=True)
class Sizes:
    """Of the objective's derivatives, and of each constraint's."""

    objective: Any
    constraints: Any


@dataclass(frozen=True)
class Tolerances:
    """The reciprocals of what a solution may have."""

    violation: Any  # of each entry of w
    multiplier: Any  # of each entry of λ, away from its bound; for x, of ∇L too
    reach: Any  # of the distance to a bound, within which a multiplier may be larger
    gap: Any  # in f


def is_finite(*values: Any) -> Any:
    """`norm_inf` and `fmax` pass over a NaN; a sum does not."""
    return sum(map(ca.sumsqr, values)) < ca.inf


def clip(w: Any, lower: Any, upper: Any) -> Any:
    return ca.fmin(ca.fmax(w, lower), upper)


def _banded(whole: Any, slope: Any) -> Any:
    """As in Ipopt, a slope of 1 to 100 counts as 1. Only what is small as a whole counts less."""
    size = ca.fmin(whole, ca.fmax(1, slope / 100))
    return size + (size == 0)


def objective_size(point: Derivatives) -> Any:
    slope = ca.norm_inf(point.gradient)
    return _banded(slope + ca.norm_2(point.hessian), slope)


def sizes_at(model: Model, point: Derivatives, problem: Problem) -> Sizes:
    slopes = model.jacobian.times(ca.fabs(point.jacobian), ca.MX.ones(model.n))
    inside = clip(point.g, problem.lower[model.n :, 0], problem.upper[model.n :, 0])
    return Sizes(objective_size(point), _banded(slopes + ca.fabs(point.g - inside), slopes))


def allowed_gap(point: Derivatives, x: Any, size: Any, tol: float) -> Any:
    """In f, relative to its terms at x. Their size at the start may be far too large."""
    terms = ca.fabs(point.f) + ca.norm_1(point.gradient * x)
    return LOOSEST * tol * terms + tol**2 * size


def tolerances(
    model: Model, point: Derivatives, x: Any, y: Any, sizes: Sizes, tol: float
) -> Tolerances:
    """`tol`, or less for a function that is small throughout; and what rounding may leave."""
    x, jacobian, unit = ca.fabs(x), ca.fabs(point.jacobian), ca.fmin(1, sizes.objective)
    by_curvature = model.hessian_times(ca.fabs(point.hessian), x)
    terms = by_curvature + model.jacobian.transposed_times(jacobian, ca.fabs(y))
    most = LOOSEST * tol * ca.fmax(sizes.objective, ca.norm_2(point.gradient))
    of_x = tol * ca.fmax(unit, ca.fabs(point.gradient)) + ca.fmin(ROUNDING * terms, most)
    of_g = ROUNDING * (model.jacobian.times(jacobian, x) + ca.fabs(point.g))
    violation = ca.vertcat(tol + ROUNDING * x, tol * ca.fmin(1, sizes.constraints) + of_g)
    reach = 1 / ca.fmax(1, sizes.constraints)
    multiplier = ca.vertcat(of_x, tol * unit * reach)
    gap = allowed_gap(point, x, objective_size(point), tol)
    gap += ca.dot(x, tol * by_curvature + ROUNDING * terms)
    return Tolerances(
        1 / violation, 1 / multiplier, ca.vertcat(ca.MX.ones(model.n), reach), 1 / gap
    )


def error(point: Point, gradient: Any, problem: Problem, allowed: Tolerances) -> Any:
    """In the KKT conditions, over what is allowed. `gradient` is ∇f + Jᵀy."""
    n, w, lam = gradient.numel(), point.w, point.lam
    above, below, residual = w - problem.upper, problem.lower - w, gradient + lam[:n]
    distance = ca.fabs(ca.if_else(lam > 0, above, below))
    complementarity = ca.fmin(
        distance * allowed.violation,
        ca.fabs(lam) * ca.fmin(distance * allowed.reach, 1) * allowed.multiplier,
    )
    worst = ca.mmax(ca.fmax(ca.fmax(above, below) * allowed.violation, complementarity))
    worst = ca.fmax(worst, ca.norm_inf(residual * allowed.multiplier[:n]))
    # What f may still gain, to first order, if no entry of w changes by more than its size.
    gap = ca.norm_1(residual * w[:n]) + ca.norm_1(lam * ca.fmin(distance, 1 + ca.fabs(w)))
    worst = ca.fmax(worst, gap * allowed.gap)
    return ca.if_else(is_finite(point.f, w, lam, gradient), worst, ca.inf)

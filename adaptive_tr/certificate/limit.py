"""The point that an answer stands for, if its tiny numbers are what a method has left of zeros."""

from __future__ import annotations

import numpy as np

from adaptive_tr.certificate.residuals import Residuals
from adaptive_tr.linalg.arrays import Mask, any_of, are_equal

_PASSES = 5  # each restores the variables one equation further from those that are needed


def limit_of(here: Residuals, small: float, has_gradient: bool = True) -> Residuals:
    """Each variable within `small` of a bound or of zero goes there, unless an equation needs it:
    one that would then err by more than `small` times its terms."""
    presolve, point, x = here.presolve, here.point, here.point.x
    direction = -here.gradient if has_gradient else -x
    bounds = np.where(direction > 0, here.box.upper, here.box.lower)
    ends = np.where(abs(x) <= small, here.box.project(0.0 * x), x)
    ends = np.where(abs(x - bounds) <= small, bounds, ends)
    for _ in range(_PASSES):
        if are_equal(ends, x):
            return here.with_active_multipliers(small)
        limit = Residuals(presolve, point.evaluator.at(ends), here.y).with_active_multipliers(small)
        is_needed = _in_violated_constraints(here, limit, small)
        if has_gradient and not any_of(is_needed & (ends != x)):
            is_needed = ~(limit.dual_errors(small) <= 1) | np.isinf(limit.residual)
        if not any_of(is_needed & (ends != x)):
            break
        ends = np.where(is_needed, x, ends)
    return limit


def _in_violated_constraints(here: Residuals, limit: Residuals, small: float) -> Mask:
    """The variables whose move has a share in a violation, or in an undefined value."""
    point, pattern = here.point, here.point.jacobian.pattern
    allowed = limit.constraint_tolerances(small)
    is_violated = ~(limit.violations <= allowed) | np.isinf(limit.violations)
    least = np.where(is_violated, small * here.constraint_terms, np.inf)
    moves = point.slope_sizes.values * abs(point.x - limit.point.x)[pattern.cols]
    has_share = moves * point.spread(here.rows, 1 / least)[pattern.rows] > 1
    is_needed = np.zeros(point.x.size, bool)
    is_needed[pattern.cols[has_share]] = True
    return is_needed

"""Newton's method for equations, damped so that the residual falls or else the next step shrinks.

The second test is Deuflhard's natural monotonicity test (2004), which no scaling of rows changes.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from adaptive_tr.constrained.square.equations import Equations, Linearisation
from adaptive_tr.linalg import lu
from adaptive_tr.linalg.arrays import Vector, any_of, norm, one_norm
from adaptive_tr.linalg.least_squares import LeastSquares
from adaptive_tr.linalg.matrices import LinearMap
from adaptive_tr.linalg.sparse import Sparse
from adaptive_tr.nlp.scaled import ScaledPoint

_ALPHA_MIN = 1e-4  # Deuflhard's
# The rest are our own. Giving up early is cheap, since smaller blocks are tried next.
_MOST_STEPS = 30
_TAU = 0.9  # of the way to a bound, for each variable; nearer, a logarithm's slope explodes
_SLOW_ALPHA = 0.05
_SLOW_STEPS = 4  # in a row
_PROGRESS = 0.01  # the part by which a full step must shorten the next one,
_ARMIJO = 1e-4  # or lower the residual
_LEAST_TRUNCATION = 0.02  # the least α at which a bound cuts a step short, rather than bends it
_CHORD_STEPS = 2  # further ones with each factorization; they cost a value each
_CHORD_WORTHWHILE = 0.5  # the contraction from which they are tried after an acceptable step
_CHORD_CONTRACTION = 0.7
_POLISHED = 1e-8  # a residual, relative to its row's terms
_POLISHING_STEPS = 2
_POLISHING_GAIN = 0.1


class _Step(NamedTuple):
    """An accepted one."""

    point: ScaledPoint
    alpha: float
    contraction: float  # of the next step or of the residual, whichever is less


def newton(equations: Equations, point: ScaledPoint) -> ScaledPoint | None:
    """A root, or None."""
    slow_steps = 0
    for _ in range(_MOST_STEPS):
        if equations.are_solved(point):
            return point
        if slow_steps >= _SLOW_STEPS or not equations.are_defined(point):
            return None
        equations.monitor.before_step()
        linear = equations.linearise(point)
        inverse = lu.inverse(linear.matrix) or _damped_inverse(linear.matrix)
        step = _line_search(equations, point, linear, inverse)
        if not step:
            return None
        point = step.point
        is_slow = step.alpha < _SLOW_ALPHA or step.contraction > 1 - _PROGRESS
        slow_steps = slow_steps + 1 if is_slow else 0
    return point if equations.are_solved(point) else None


def _damped_inverse(matrix: Sparse) -> LinearMap:
    inverse = LeastSquares(matrix.pattern).inverse(matrix.values)
    return lambda rhs: inverse(np.append(0.0 * rhs, rhs))


def _line_search(
    equations: Equations, old: ScaledPoint, linear: Linearisation, inverse: LinearMap
) -> _Step | None:
    def rhs_at(point: ScaledPoint) -> Vector:
        return -linear.weights * equations.residual(point)

    sizes = linear.sizes
    rhs = rhs_at(old)
    step = inverse(rhs)
    violation = one_norm(rhs)
    length = norm(step)
    tau = max(_TAU, 1 - length)
    # Bounds bend a longer step, which may then leap to a far root; but a tiny one gets nowhere.
    alpha = equations.fraction_to_boundary(old, sizes * step, tau)
    if not alpha >= _LEAST_TRUNCATION:
        alpha = 1.0
    while alpha > _ALPHA_MIN and 0 < length < math.inf:
        new = equations.moved(old, alpha * sizes * step, tau)
        rhs = rhs_at(new)
        remaining = one_norm(rhs) / violation
        next_step = inverse(rhs) if math.isfinite(remaining) else step + math.nan
        contraction = norm(next_step) / length
        is_accepted = contraction <= 1 - _PROGRESS * alpha or remaining < 1 - _ARMIJO * alpha
        for _ in range(_CHORD_STEPS if alpha == 1 and math.isfinite(contraction) else 0):
            if is_accepted and contraction > _CHORD_WORTHWHILE:
                break
            further = equations.moved(new, sizes * next_step, tau)
            next_step = inverse(rhs_at(further))
            further_contraction = norm(next_step) / length
            if not further_contraction < _CHORD_CONTRACTION * min(contraction, 1.0):
                break
            new, contraction, is_accepted = further, further_contraction, True
        if is_accepted and equations.are_defined(new):
            equations.record(new, alpha * length, 1 - remaining, alpha)
            return _Step(new, alpha, min(contraction, remaining))
        alpha /= 2
    return None


def polished(equations: Equations, root: ScaledPoint) -> ScaledPoint:
    """A row of tiny terms meets the tolerance before its variables have their digits."""
    monitor = equations.monitor
    for _ in range(_POLISHING_STEPS):
        is_rough = abs(equations.residual(root)) > _POLISHED * equations.term_sizes(root)
        if not any_of(is_rough) or monitor.steps >= monitor.options.step_limit:
            break
        matrix, weights, sizes = equations.linearise(root)
        inverse = lu.inverse(matrix)
        if not inverse:
            break
        residual = weights * equations.residual(root)
        step = -inverse(residual)
        new = equations.moved(root, sizes * step, 1.0)
        remaining = one_norm(weights * equations.residual(new)) / one_norm(residual)
        if not (
            remaining < _POLISHING_GAIN and equations.are_defined(new) and equations.are_solved(new)
        ):
            break
        root = new
        equations.record(root, norm(step), 1 - remaining)
    return root

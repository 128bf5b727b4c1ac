"""The least-squares solution of linear inequalities, by Han's Newton method (1980).

It minimises ½‖v(x)‖², where v is what A·x and x lie outside their bounds. At the minimiser the
slope vanishes, so a v that is not zero there is a Farkas certificate.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from adaptive_tr.linalg.arrays import Vector, norm
from adaptive_tr.linalg.equilibration import equilibrated
from adaptive_tr.linalg.least_squares import DAMPING, HALVINGS, LeastSquares
from adaptive_tr.linalg.sparse import Sparse
from adaptive_tr.problem.box import Box

# All our own.
_MOST_STEPS = 30  # each is a factorization
_SETTLED = 1e-9  # the relative gain of a last step


def least_violation(
    matrix: Sparse, rows: Box, box: Box, check_limits: Callable[[], None]
) -> tuple[Vector, Vector]:
    """The minimiser, and the rows' weights in the certificate: positive on an upper bound."""
    pattern = matrix.pattern
    n = pattern.shape[1]
    scaled, weights, units = equilibrated(matrix)
    rows = Box(weights * rows.lower, weights * rows.upper)
    box = Box(box.lower / units, box.upper / units)
    system = LeastSquares(pattern)

    def violations(x: Vector) -> Vector:
        values = scaled.dot(x)
        return np.append(x - box.project(x), values - rows.project(values))

    x = box.project(np.zeros(n))
    v = violations(x)
    for _ in range(_MOST_STEPS):
        check_limits()
        is_active = (v != 0) | ~np.append(box.is_free, rows.is_free)
        entries = scaled.values * is_active[n + pattern.rows]
        step = system.inverse(entries, is_active[:n] + DAMPING)(-v)
        enough = (1 - _SETTLED) * norm(v)
        trials = (x + length * step for length in HALVINGS)
        better = next((trial for trial in trials if norm(violations(trial)) < enough), None)
        if better is None:
            break
        x = better
        v = violations(x)
    return units * x, weights * v[n:]

"""The way back to feasibility: the same interior-point iteration, on the squared violation."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from adaptive_tr.constrained.formulation import Values
from adaptive_tr.constrained.interior import InteriorPoint
from adaptive_tr.constrained.iteration import iterate
from adaptive_tr.constrained.saddles import leave_saddle
from adaptive_tr.linalg.arrays import largest
from adaptive_tr.radius import AdaptiveRadius
from adaptive_tr.reporting.monitor import Candidate, Monitor

_STATIONARY = 1e-7
_ATTEMPTS = 5


def restore(
    main: InteriorPoint, monitor: Monitor, is_enough: Callable[[Values], bool]
) -> tuple[Values, bool]:
    """Reduce the violation until that `is_enough`. The flag says that it is locally least."""
    values, failures = main.state.values, 0
    while failures < _ATTEMPTS:
        search, steps = _elastic_search(main, values), 0
        # The multipliers start at 1 and fall with the violation; then it is time to rescale.
        while (size := largest(search.state.multipliers)) > 0.01:
            error = search.barrier_error(0.0) / size if search.mu <= search.least_mu else math.inf
            monitor.before_step()
            trial = (
                leave_saddle(search, search.directions) if error <= _STATIONARY else iterate(search)
            )
            if not trial and error <= 1e3 * _STATIONARY:
                return values, True
            if not trial:
                break
            values, steps = Values(main.form, trial.point), steps + 1
            candidate = Candidate(trial.point, largest(values.violations))
            slope = largest(search.state.imbalance)
            monitor.record(
                candidate, slope, search.radius, trial.step_norm, trial.ratio, "restoring"
            )
            if is_enough(values):
                return values, False
        failures += size > 0.01 or not steps
    return values, False


def _elastic_search(main: InteriorPoint, values: Values) -> InteriorPoint:
    w = main.with_slacks(
        values, min(0.01, 0.1 * largest(main.form.row_weights * values.violations))
    )
    residual = values.constraints - w[main.form.n :]
    form = main.form.elastic(elasticity := largest(residual) or 1.0)
    mu, least_mu = 1e-3 * elasticity, 1e-10 * min(1.0, elasticity)
    search = InteriorPoint(main.curvature.of(form), main.barrier, AdaptiveRadius(), mu, least_mu)
    sides = np.minimum(mu / main.barrier.gaps(w), 1.0)
    search.begin(w, Values(form, values.point), residual / elasticity, sides)
    return search

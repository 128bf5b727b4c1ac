"""Units for the variables, and weights for the rows and the objective.

The user's own factors win. Every scale is a power of two, so that scaling rounds nothing.
"""

from __future__ import annotations

import numpy as np

from adaptive_tr.certificate.conditions import VANISHED
from adaptive_tr.constrained.formulation import Formulation, Scales, Values
from adaptive_tr.constrained.reduction import Reduction
from adaptive_tr.linalg.arrays import Vector, clip, largest
from adaptive_tr.linalg.sparse import Sparse
from adaptive_tr.problem.evaluation import Point

# A nonlinear model's slopes at the start are a rough guide, so only those beyond this factor of 1
# are brought back to it. The value is that of Ipopt's scaling by gradients.
_BAND = 100.0
_UNIT_BAND = 10.0  # likewise for a variable's size
_TRACE = 1e-5
_RUIZ_PASSES = 10


def users_scales(reduction: Reduction) -> Scales:
    return _with_users(reduction, np.ones(reduction.source.size), np.ones(reduction.rows.size), 1.0)


def choose_scales(reduction: Reduction, start: Point, unit: float, is_quadratic: bool) -> Scales:
    """`unit` is the least slope that the objective is taken to have."""
    form = Formulation(reduction)
    values, band = Values(form, start), 1.0 if is_quadratic else _BAND
    units = _equilibrated(abs(values.jacobian)) if is_quadratic else _magnitudes(form, values)
    units = _with_users(reduction, units, form.row_weights, 1.0).units
    slopes = Sparse(form.pattern, values.jacobian.values * units[form.pattern.cols]).row_sizes()
    if not is_quadratic:
        # A gradient that happens to vanish at the start is no sign of small units.
        ends = np.abs(
            [values.constraints - end for end in (reduction.row_box.lower, reduction.row_box.upper)]
        )
        slopes = np.maximum(slopes, np.minimum(ends.min(axis=0), 1 / band))
    slopes[slopes < VANISHED] = 1.0
    slope = max(largest(values.gradient * units), unit * min(1.0, largest(units)))
    weight = min(max(slope, 1.0), band) / slope
    return _with_users(reduction, units, clip(slopes, 1 / band, band) / slopes, weight)


def _magnitudes(form: Formulation, values: Values) -> Vector:
    """A variable's size shows in its start, in the width of its bounds, and in its slopes."""
    box, pattern = form.reduction.box, form.pattern
    units, widths = np.maximum(1.0, np.abs(values.point.x) / _UNIT_BAND), box.upper - box.lower
    units = np.where((widths > 0) & (widths < 1 / _UNIT_BAND), widths * _UNIT_BAND, units)
    # A slope that is small because a variable in its row is nearly zero says nothing of units.
    slopes, sizes = np.abs(values.jacobian.values), np.abs(values.point.x)
    traces = Sparse(pattern, (sizes * (sizes < _TRACE))[pattern.cols]).row_sizes()
    slopes[slopes < _BAND * traces[pattern.rows]] = 0.0
    further = _equilibrated(Sparse(pattern, slopes * units[pattern.cols]))
    return np.asarray(units * further / clip(further, 1 / _UNIT_BAND, _UNIT_BAND))


def _equilibrated(sizes: Sparse) -> Vector:
    """The units of Ruiz's equilibration (2001), with a geometric mean of 1."""
    pattern, values = sizes.pattern, sizes.values
    units = np.ones(pattern.shape[1])
    for _ in range(_RUIZ_PASSES):
        by_row, by_column = Sparse(pattern, values).row_sizes(), np.zeros(units.size)
        np.maximum.at(by_column, pattern.cols, values)
        by_row, by_column = (np.sqrt(np.where(part > 0, part, 1.0)) for part in (by_row, by_column))
        values, units = values / (by_row[pattern.rows] * by_column[pattern.cols]), units / by_column
    return np.asarray(units / np.exp(np.log(units).mean()))


def _with_users(reduction: Reduction, units: Vector, row_weights: Vector, weight: float) -> Scales:
    problem = reduction.presolve.problem
    by_row = (
        None if problem.constraint_scales is None else problem.constraint_scales[reduction.rows]
    )
    return Scales(
        1 / _given_or(problem.variable_scales, 1 / units),
        _given_or(by_row, row_weights),
        float(_given_or(np.array([problem.objective_scale]), np.array([weight]))[0]),
    )


def _given_or(given: Vector | None, automatic: Vector) -> Vector:
    chosen = automatic if given is None else np.where(np.isnan(given), automatic, given)
    return np.exp2(np.round(np.log2(chosen)))

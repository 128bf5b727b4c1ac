"""Units for the variables, and weights for the rows and the objective.

The user's own factors win. Every scale is a power of two, so that scaling rounds nothing.
"""

from __future__ import annotations

import math

import numpy as np

from adaptive_tr.linalg.arrays import (
    NOISE,
    Index,
    Vector,
    all_of,
    any_of,
    clip,
    count,
    finite,
    inf_norm,
)
from adaptive_tr.linalg.equilibration import equilibrated
from adaptive_tr.linalg.matrices import SparseMatrix
from adaptive_tr.linalg.sparse import Sparse
from adaptive_tr.nlp.scaled import ScaledNlp, ScaledPoint, Scales
from adaptive_tr.presolve.reduction import Reduction
from adaptive_tr.problem.evaluation import Point
from adaptive_tr.problem.natural_scales import ScalingData, Units, bound_sizes
from adaptive_tr.problem.statement import Problem

# A nonlinear model's slopes at the start are a rough guide, so only those beyond this factor of 1
# are brought back to it. The value is that of Ipopt's scaling by gradients.
_BAND = 100.0
_UNIT_BAND = 10.0  # likewise for a variable's size
_MOST_BY_SLOPES = 8.0  # the factor on a unit; a slope is often tiny only at the start
_TRACE = 1e-5
# How far a model's scaled numbers are from 1: the root mean square, in powers of two.
_UNIFORM, _NEARLY_UNIFORM, _BADLY_SCALED = 2.5, 3.2, 6.0
_MOST_VIOLATION = 1e6  # of the start, in natural units


def users_scales(reduction: Reduction, problem: Problem | None = None) -> Scales | None:
    """With 1 where a factor is missing. They may come from another statement of the `problem`."""
    problem = problem or reduction.presolve.problem
    has_none = problem.variable_scales is None and problem.constraint_scales is None
    if has_none and math.isnan(problem.objective_scale):
        return None
    units = _units(problem, np.ones(reduction.source.size))
    return _with_users(problem, reduction.rows, units, np.ones(reduction.rows.size), 1.0)


def complete_scales(reduction: Reduction) -> Scales | None:
    """The user's, if most variables have a factor. The rest are then meant to stay as they are."""
    problem = reduction.presolve.problem
    problem = problem.with_spare_scales or problem
    given = problem.variable_scales
    is_complete = given is not None and 2 * count(np.isnan(given)) < given.size
    return users_scales(reduction, problem) if is_complete else None


def scaled(
    start: ScaledPoint, unit: float, is_quadratic: bool, is_warm: bool = False
) -> ScaledPoint:
    """The same point on the scaled model. `unit` is the least slope that the objective has."""
    nlp = start.nlp
    scales = _choose_scales(start, unit, is_quadratic, is_warm)
    if (
        scales.objective_weight == 1
        and all_of(scales.units == 1.0)
        and all_of(scales.row_weights == 1.0)
    ):
        return start
    return ScaledPoint(ScaledNlp(nlp.reduction, scales), start.unscaled)


def row_units(start: ScaledPoint) -> Vector:
    """1, or less for a row in small units: one with a small bound, or whose gradient and distance
    from its bound are both small at the start."""
    nlp, point = start.nlp, start.unscaled
    box, values = nlp.reduction.row_box, point.constraints[nlp.rows]
    distances = np.minimum(abs(values - box.lower), abs(values - box.upper))
    sizes = np.fmax(point.slope_sizes.row_sizes()[nlp.rows], distances)
    both = np.array([sizes, bound_sizes(box.lower, box.upper)])
    return np.asarray(np.where(both > NOISE, both, 1.0).min(axis=0, initial=1.0))


def own_scales(point: ScaledPoint, curvature: Vector) -> Scales:
    """Those in which the terms of the objective and of each row are near 1 at this point.

    A variable's unit is the least step that changes one of them by as much as its terms. Where
    there are no terms, the point's scales stay. `curvature` is the diagonal of its Hessian.
    """
    nlp, slopes, pattern = point.nlp, abs(point.jacobian), point.nlp.pattern
    x, gradient, curvature = abs(point.w[: nlp.n]), abs(point.gradient), finite(abs(curvature))
    variation = (
        inf_norm(gradient * x) + min(inf_norm(curvature * x * x), abs(point.objective)) or 1.0
    )
    terms = slopes.dot(x) + abs(point.constraints)
    rates = np.maximum(gradient / variation, np.sqrt(curvature / variation))
    np.maximum.at(rates, pattern.cols, finite(slopes.values / terms[pattern.rows]))
    widths = (nlp.box.upper - nlp.box.lower)[: nlp.n]
    units = np.maximum(np.where(rates > 0, 1 / rates, 1.0), x)
    units = np.where(widths > 0, np.minimum(units, widths), 1.0)
    terms = np.maximum(terms, Sparse(pattern, slopes.values * units[pattern.cols]).row_sizes())
    return Scales(
        _power_of_two(nlp.units * units),
        _power_of_two(nlp.row_weights / np.where(terms > 0, terms, 1.0)),
        float(_power_of_two(nlp.objective_weight / variation)),
    )


def natural_scales(
    start: ScaledPoint, given: Point, usual: ScaledNlp, has_hessian: bool, is_preferred: bool
) -> Scales | None:
    """Scales that undo any choice of units, for a model that they make uniform.

    On a model whose numbers differ widely in all units, they are worse than the `usual` ones. On
    others they are used if those leave it badly scaled, or if they are preferred after a failure.
    Without a Hessian there is too little to judge by, so only the latter holds.
    """
    if not (has_hessian or is_preferred):
        return None
    nlp, point = start.nlp, start.unscaled
    box = nlp.reduction.box
    row_box = nlp.reduction.row_box
    rows = given.constraints[nlp.rows]
    # The start of a linear program is rarely meant as a guess.
    is_guess = not (is_preferred and nlp.presolve.is_linear)
    start_sizes = abs(given.x) * box.is_free * is_guess
    sizes = start_sizes, bound_sizes(box.lower, box.upper)
    distances = np.minimum(abs(rows - row_box.lower), abs(rows - row_box.upper)) * is_guess
    distances = np.fmax(distances, finite(bound_sizes(row_box.lower, row_box.upper)))
    distances[distances < NOISE] = 0.0  # rounding says nothing of a row's size

    def data_with(curvature: Vector) -> ScalingData:
        return ScalingData(
            start.jacobian, start.gradient, curvature * box.is_free, sizes, distances
        )

    units = Units(usual.units, 1 / usual.row_weights, 1 / usual.objective_weight)

    def is_settled(data: ScalingData) -> bool:
        is_known = not any_of(data.is_unknown & box.is_free)
        return is_known and not is_preferred and data.misfit(units) <= _BADLY_SCALED

    data = data_with(np.zeros(nlp.n))
    if has_hessian and not is_settled(data):
        curvature = point.hessian.diagonal()
        data = data_with(curvature)
    if is_settled(data):
        return None
    natural = data.fit()
    is_unknown = data.is_unknown & box.is_free
    if has_hessian and any_of(is_unknown):
        # These occur only in products and powers that vanish at the start.
        hessian = point.lagrangian_hessian(1.0, nlp.spread(natural.objective / natural.rows))
        sizes_in_rows = hessian.row_sizes() if isinstance(hessian, SparseMatrix) else curvature
        data = data_with(np.where(is_unknown, sizes_in_rows, curvature))
        natural = data.fit()
    is_needed = is_preferred or data.misfit(units) > _BADLY_SCALED
    # A tiny start value may be what an earlier solve left of a zero, so the fit must be better.
    may_be_noisy = any_of((start_sizes > 0) & (start_sizes < _TRACE))
    most_misfit = _UNIFORM if may_be_noisy else _NEARLY_UNIFORM
    if not is_needed or data.misfit(natural) > most_misfit:
        return None
    # Units that were fitted to noise in the start are so small that its violation is huge in them.
    violations = finite(rows - row_box.project(rows)) * is_guess
    if inf_norm(violations / natural.rows) > _MOST_VIOLATION:
        return None
    return Scales(natural.variables, 1 / natural.rows, 1 / natural.objective)


def _choose_scales(point: ScaledPoint, unit: float, is_quadratic: bool, is_warm: bool) -> Scales:
    nlp, reduction = point.nlp, point.nlp.reduction
    problem = reduction.presolve.problem
    band = 1.0 if is_quadratic else _BAND
    units = _equilibrated(point.jacobian) if is_quadratic else _magnitudes(point)
    if not (is_quadratic or is_warm):  # Newton's method near a solution hardly feels the units
        units = _with_slopes(point, _units(problem, units))
    units = _units(problem, units)
    slopes = Sparse(nlp.pattern, point.jacobian.values * units[nlp.pattern.cols]).row_sizes()
    if not is_quadratic:
        # A gradient that happens to vanish at the start is no sign of small units.
        box, rows = reduction.row_box, point.constraints
        distances = np.minimum(abs(rows - box.lower), abs(rows - box.upper))
        slopes = np.maximum(slopes, np.minimum(distances, 1 / band))
    slopes[slopes < NOISE] = 1.0
    slope = max(inf_norm(point.gradient * units), unit * min(1.0, inf_norm(units)))
    weight = min(max(slope, 1.0), band) / slope
    return _with_users(problem, nlp.rows, units, clip(slopes, 1 / band, band) / slopes, weight)


def _magnitudes(point: ScaledPoint) -> Vector:
    """A variable's size shows in its start, and in the width of its bounds."""
    box = point.nlp.reduction.box
    units = np.maximum(1.0, abs(point.unscaled.x) / _UNIT_BAND)
    widths = box.upper - box.lower
    return np.where((widths > 0) & (widths < 1 / _UNIT_BAND), widths * _UNIT_BAND, units)


def _with_slopes(point: ScaledPoint, units: Vector) -> Vector:
    """It shows in its slopes too."""
    pattern = point.nlp.pattern
    # A slope that is small because a variable in its row is nearly zero says nothing of units.
    slopes = np.abs(point.jacobian.values)
    sizes = np.abs(point.unscaled.x)
    traces = Sparse(pattern, (sizes * (sizes < _TRACE))[pattern.cols]).row_sizes()
    slopes[slopes < _BAND * traces[pattern.rows]] = 0.0
    further = _equilibrated(Sparse(pattern, slopes * units[pattern.cols]))
    further = further / clip(further, 1 / _UNIT_BAND, _UNIT_BAND)
    return units * clip(further, 1 / _MOST_BY_SLOPES, _MOST_BY_SLOPES)


def _equilibrated(jacobian: Sparse) -> Vector:
    """The variables' units, with a geometric mean of 1."""
    units = equilibrated(jacobian)[2]
    return np.asarray(units / np.exp(np.add.reduce(np.log(units)) / max(units.size, 1)))


def _with_users(
    problem: Problem, rows: Index, units: Vector, row_weights: Vector, weight: float
) -> Scales:
    if problem.constraint_scales is not None:
        given = problem.constraint_scales[rows]
        row_weights = np.where(np.isnan(given), row_weights, given)
    weight = weight if math.isnan(problem.objective_scale) else problem.objective_scale
    return Scales(units, _power_of_two(row_weights), float(_power_of_two(weight)))


def _units(problem: Problem, automatic: Vector) -> Vector:
    given = problem.variable_scales
    return _power_of_two(
        automatic if given is None else np.where(np.isnan(given), automatic, 1 / given)
    )


def _power_of_two(scales: Vector | float) -> Vector:
    return np.asarray(np.exp2(np.rint(np.log2(scales))))

"""What may be said of a point from which a method can lessen the violation no further."""

from __future__ import annotations

import math

import numpy as np

from adaptive_tr.certificate import cones
from adaptive_tr.certificate.least_violation import least_violation
from adaptive_tr.linalg.arrays import NOISE, Index, Mask, Vector, any_of, filled, finite
from adaptive_tr.linalg.least_squares import HALVINGS
from adaptive_tr.linalg.sparse import Sparse
from adaptive_tr.presolve.bounds import Presolve
from adaptive_tr.problem.box import Box
from adaptive_tr.problem.candidate import Candidate
from adaptive_tr.problem.evaluation import Point
from adaptive_tr.problem.result import Outcome, Status
from adaptive_tr.reporting import findings

# All our own.
_CLEAR = 0.01  # the part of the squared violation that a step must remove to refute stationarity
_ROUNDING = 1e-14  # of a row's terms
_DOUBTFUL = 1e-6  # a violation, likewise
_ROUNDED_ZERO = 1e-9  # what rounding may leave of a bound that was computed from numbers up to 10⁶

PROVEN = Outcome(
    Status.INFEASIBLE,
    "Infeasible: the linear constraints and the bounds contradict each other. Check what follows.",
    is_proven=True,
)
LOCAL = Outcome(
    Status.INFEASIBLE,
    "Locally infeasible: no point near this one violates the constraints less. "
    "Check what follows, or try another start.",
)
UNDECIDED = Outcome(
    Status.STALLED,
    "No progress towards feasibility is possible.",
    guess="Try another start, or rescale the model.",
)


def verdict(presolve: Presolve, point: Point, y: Vector, seems_least: bool) -> Outcome:
    """`y` holds the violations of the presolve's rows, times the weights that the method gave them.

    `seems_least` is the method's own opinion, which depends on its scaling.
    """
    y = point.spread(presolve.rows, y)
    if cones.proves_infeasibility(presolve, y):
        return PROVEN
    if presolve.is_linear or not seems_least:
        return UNDECIDED
    is_nonlinear = _in_nonlinear_rows(presolve, point)
    is_stationary = _linear_part_is_stuck(presolve, point, y, is_nonlinear)
    return LOCAL if is_stationary and not _falls(presolve, point, y, is_nonlinear) else UNDECIDED


def is_hidden(presolve: Presolve, answer: Candidate, most_violation: float) -> bool:
    """Whether the rows only seem to hold, since their terms are tiny, or so huge that rounding
    covers the contradiction."""
    point, rows, box = answer.point, presolve.rows, presolve.row_box
    if not (answer.find_multipliers and presolve.linear.rows.size):
        return False
    values = point.constraints[rows]
    terms = point.term_sizes[rows] + abs(values)
    is_huge = _ROUNDING * terms > most_violation
    if any_of(is_huge) and linear_rows_contradict(presolve, rows[is_huge]):
        return True
    is_doubtful = abs(presolve.violations(point)) > np.maximum(_DOUBTFUL * terms, NOISE)
    is_doubtful |= is_huge
    if not any_of(is_doubtful):
        return False
    # The multipliers, or the doubtful rows alone, may give a certificate.
    signs = np.where(box.upper - values < values - box.lower, 1.0, -1.0)
    is_doubtful &= box.distance_to_bound(values, signs) <= _DOUBTFUL * terms
    return any(
        cones.proves_infeasibility(presolve, point.spread(rows, y), _ROUNDED_ZERO)
        for y in (answer.multipliers, finite(is_doubtful * signs / terms))
    )


def linear_rows_contradict(presolve: Presolve, suspects: Index) -> bool:
    """Whether the linear rows have a certificate in which one of `suspects` is clearly violated.

    It is sought afresh: iterates that have stalled, or run off along a ray, carry no trace of it.
    """
    linear = presolve.linear
    is_suspect = np.isin(linear.rows, suspects)
    if not any_of(is_suspect):
        return False
    rows = cones.linear_row_bounds(presolve)
    x, y = least_violation(linear.matrix, rows, presolve.box, presolve.evaluator.limits.check)
    values = linear.matrix.dot(x)
    is_violated = abs(values - rows.project(values)) > _DOUBTFUL * abs(linear.matrix).dot(abs(x))
    if not any_of(is_suspect & is_violated):
        return False
    weights = np.zeros(presolve.problem.constraint_lower.size)
    weights[linear.rows] = y * is_violated
    return cones.proves_infeasibility(presolve, weights, _ROUNDED_ZERO)


def _in_nonlinear_rows(presolve: Presolve, point: Point) -> Mask:
    is_nonlinear_row = presolve.is_general.copy()
    pattern = point.jacobian.pattern
    is_nonlinear_row[presolve.linear.rows] = False
    is_nonlinear = filled(point.x.size, False)
    is_nonlinear[pattern.cols[is_nonlinear_row[pattern.rows]]] = True
    return is_nonlinear


def _linear_part_is_stuck(presolve: Presolve, point: Point, y: Vector, is_held: Mask) -> bool:
    """Whether the other variables, in which every row is linear, cannot make the point feasible."""
    problem, box, jacobian = presolve.problem, presolve.box, point.jacobian
    matrix = Sparse(jacobian.pattern, finite(jacobian.values) * ~is_held[jacobian.pattern.cols])
    rows = Box(
        problem.constraint_lower - point.constraints, problem.constraint_upper - point.constraints
    )
    return cones.is_contradiction(matrix, y, rows, Box(box.lower - point.x, box.upper - point.x))


def _falls(presolve: Presolve, point: Point, y: Vector, may_move: Mask) -> bool:
    """Whether θ = Σ weight·violation² clearly falls along its slope, scaled by the Gauss-Newton
    diagonal. That direction is the same in any units."""
    violations = point.spread(presolve.rows, presolve.violations(point))
    jacobian = point.jacobian
    weights = np.maximum(finite(y / violations), 0.0)
    squares = Sparse(jacobian.pattern, point.slope_sizes.values**2)
    step = finite(-jacobian.transposed_dot(y) / squares.transposed_dot(weights)) * may_move
    if not any_of(step):
        return False
    weights = weights[presolve.rows]

    def theta(at: Point) -> float:
        return float(weights.dot(presolve.violations(at) ** 2)) if at.has_values else math.inf

    # A row that holds here has no weight, so no step may break one.
    is_unweighted = weights == 0
    before = abs(presolve.violations(point))
    enough = (1 - _CLEAR) * theta(point)
    for length in HALVINGS[::2]:
        trial = point.evaluator.at(presolve.box.project(point.x + length * step))
        breaks_a_row = any_of(is_unweighted & (abs(presolve.violations(trial)) > before))
        if theta(trial) < enough and not breaks_a_row:
            return True
    return False


def broken_constants(presolve: Presolve, point: Point, is_broken: Mask) -> Outcome:
    return Outcome(
        Status.INFEASIBLE,
        "Infeasible: all the variables of these are fixed, at values that violate them: "
        f"{findings.worst_rows(presolve, point, is_broken)}. Free a variable, or correct the data.",
        is_explained=True,
        is_proven=True,
    )

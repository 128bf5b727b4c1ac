"""The problem as the constrained algorithm sees it.

Minimise f(x) subject to c(x) − s = 0 and bounds on w = (x, s), all scaled. An equation is a row
whose slack is fixed. Every scale is a power of two, so that scaling rounds nothing.
"""

from __future__ import annotations

import copy

import numpy as np

from adaptive_tr.linalg.arrays import Vector, clip, largest
from adaptive_tr.linalg.caching import cached_property
from adaptive_tr.linalg.sparse import Pattern, Sparse
from adaptive_tr.problem.box import Box
from adaptive_tr.problem.evaluation import Point
from adaptive_tr.problem.presolve import Presolve
from adaptive_tr.problem.statement import Problem
from adaptive_tr.reporting.monitor import Candidate

_LARGEST_SLOPE = 100.0  # as in Ipopt's scaling by gradients
_SMALLEST_SLOPE = 0.01
_VANISHED = 1e-13  # a slope that is only the rounding of a start at zero


def _power_of_two(values: Vector) -> Vector:
    return np.exp2(np.round(np.log2(values)))


def _given_or(given: Vector | None, automatic: Vector) -> Vector:
    return _power_of_two(
        automatic if given is None else np.where(np.isnan(given), automatic, given)
    )


def has_slopes(point: Point, box: Box) -> bool:
    """Whether all is defined, derivatives with respect to fixed variables apart."""
    free = box.lower < box.upper
    if not (point.has_values and np.isfinite(point.gradient[free]).all()):
        return False
    return bool(np.isfinite(point.jacobian.values[free[point.jacobian.pattern.cols]]).all())


class Formulation:
    elasticity = 0.0

    def __init__(self, presolve: Presolve, start: Point, is_exact: bool) -> None:
        problem, self.names = presolve.problem, presolve.problem.names
        self.evaluator, self.rows, self.variable_box = start.evaluator, presolve.rows, presolve.box
        self.n, self.m, self.all_rows = start.x.size, self.rows.size, start.constraints.size
        self.row_box = Box(problem.constraint_lower[self.rows], problem.constraint_upper[self.rows])
        self.workspace = problem.functions.workspace
        self._select_rows(start.jacobian.pattern)
        self.is_fixed = presolve.box.lower == presolve.box.upper
        # Scaled x is x / units; scaled f and c are f·weight and c·row_weights.
        self.units = 1 / _given_or(problem.variable_scales, np.ones(self.n))
        self.row_weights, self.weight = np.ones(self.m), 1.0
        self._choose_weights(problem, start, is_exact)
        self.box = Box(
            *(
                self.join(*ends)
                for ends in (
                    (presolve.box.lower, self.row_box.lower),
                    (presolve.box.upper, self.row_box.upper),
                )
            )
        )
        self.fixed = self.box.lower == self.box.upper

    def _select_rows(self, whole: Pattern) -> None:
        """The Jacobian's pattern, and its analysis, last for as long as the same rows are kept."""
        if not np.array_equal(self.workspace.get("rows", [-1]), self.rows):
            place = np.full(self.all_rows, -1)
            place[self.rows] = np.arange(self.m)
            entries = np.flatnonzero(place[whole.rows] >= 0)
            pattern = Pattern((self.m, self.n), place[whole.rows[entries]], whole.cols[entries])
            self.workspace.update(rows=self.rows, jacobian=(pattern, entries))
        self.pattern, self.entries = self.workspace["jacobian"]

    def _choose_weights(self, problem: Problem, start: Point, is_exact: bool) -> None:
        self.entry_weights = self.units[self.pattern.cols]
        at_start = Values(self, start)
        slope = largest(at_start.gradient)
        if (
            slope < 1 and is_exact
        ):  # a start near the objective's minimiser is no sign of small units
            bend = start.hessian.diagonal() * self.units * np.maximum(self.units, np.abs(start.x))
            slope = min(1.0, max(slope, largest(bend[~self.is_fixed])))
        slope = slope or 1.0
        automatic = clip(np.array([slope]), 1.0, _LARGEST_SLOPE) / slope
        self.weight = float(_given_or(np.array([problem.objective_scale]), automatic)[0])
        # What counts as a slope of 1 in the tests for optimality, in scaled terms.
        self.unit = self.weight * min(1.0, slope)
        if problem.objective_scale > 0:
            self.unit = min(self.unit, 1.0)
        slopes, values = at_start.jacobian.row_sizes(), at_start.constraints
        distance = np.minimum(
            np.abs(values - self.row_box.lower), np.abs(values - self.row_box.upper)
        )
        # A gradient that happens to vanish at the start is no sign of small units either.
        sizes = np.where(
            slopes < _SMALLEST_SLOPE,
            np.minimum(np.maximum(slopes, distance), _SMALLEST_SLOPE),
            slopes,
        )
        sizes[sizes < _VANISHED] = 1.0
        given = None if problem.constraint_scales is None else problem.constraint_scales[self.rows]
        self.row_weights = _given_or(given, clip(sizes, _SMALLEST_SLOPE, _LARGEST_SLOPE) / sizes)
        self.entry_weights = self.entry_weights * self.row_weights[self.pattern.rows]

    def elastic(self, elasticity: float) -> Formulation:
        """The search for feasibility: minimise ½ρ‖y‖² subject to c(x) − s = ρ·y, for ρ > 0.

        The rows' multipliers are y itself, so it needs no new variables.
        """
        form = copy.copy(self)
        form.elasticity, form.weight, form.unit = elasticity, 0.0, 1.0
        return form

    def join(self, x: Vector, slacks: Vector) -> Vector:
        """Unscaled variables and row values, as w."""
        return np.concatenate([x / self.units, slacks * self.row_weights])

    def at(self, w: Vector) -> Values:
        return Values(self, self.evaluator.at(self.variable_box.project(w[: self.n] * self.units)))

    def spread(self, multipliers: Vector) -> Vector:
        """Scaled multipliers as weights on all the problem's unscaled rows."""
        every = np.zeros(self.all_rows)
        every[self.rows] = multipliers * self.row_weights
        return every

    def candidate(
        self, values: Values, multipliers: Vector, bound_multipliers: Vector
    ) -> Candidate:
        """Back in the user's units."""
        unscaled = multipliers * self.row_weights / self.weight
        on_bounds = bound_multipliers[: self.n] / (self.units * self.weight)
        if self.is_fixed.any():
            point, every = values.point, self.spread(multipliers) / self.weight
            on_bounds[self.is_fixed] = -(point.gradient + point.jacobian.transposed_dot(every))[
                self.is_fixed
            ]
        return Candidate(values.point, largest(values.violations), unscaled, on_bounds)


class Values:
    """The scaled functions at a point. Derivatives with respect to fixed variables are zero."""

    def __init__(self, form: Formulation, point: Point) -> None:
        self.form, self.point = form, point
        self.objective = form.weight * point.objective
        self.constraints = form.row_weights * point.constraints[form.rows]

    @property
    def has_values(self) -> bool:
        return bool(np.isfinite(self.objective) and np.isfinite(self.constraints).all())

    @property
    def is_defined(self) -> bool:
        return self.has_values and bool(
            np.isfinite(self.gradient).all() and np.isfinite(self.jacobian.values).all()
        )

    @cached_property
    def gradient(self) -> Vector:
        return np.where(
            self.form.is_fixed, 0.0, self.form.weight * self.form.units * self.point.gradient
        )

    @cached_property
    def jacobian(self) -> Sparse:
        form = self.form
        values = self.point.jacobian.values[form.entries] * form.entry_weights
        values[form.is_fixed[form.pattern.cols]] = 0.0
        return Sparse(form.pattern, values)

    @cached_property
    def violations(self) -> Vector:
        """By how much each row lies above its range (or below it, negative), unscaled."""
        values = self.point.constraints[self.form.rows]
        return values - self.form.row_box.project(values)

    @property
    def total_violation(self) -> float:
        return float(np.abs(self.form.row_weights * self.violations).sum())

    def residual(self, w: Vector, multipliers: Vector) -> Vector:
        residual = self.constraints - w[self.form.n :]
        return residual - self.form.elasticity * multipliers if self.form.elasticity else residual

    def lagrangian_gradient(self, multipliers: Vector) -> Vector:
        """Of f + yᵀ(c − s), with respect to w."""
        return np.concatenate(
            [self.gradient + self.jacobian.transposed_dot(multipliers), -multipliers]
        )

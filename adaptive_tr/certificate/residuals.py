"""The residuals of the KKT conditions at one point, and the terms that make up each of them."""

from __future__ import annotations

from collections.abc import Callable
from typing import TypeVar

import numpy as np

from adaptive_tr.linalg.arrays import (
    ROUNDING,
    Mask,
    Vector,
    all_of,
    any_of,
    finite,
    generic_vector,
    inf_norm,
)
from adaptive_tr.linalg.caching import cached_property
from adaptive_tr.presolve.bounds import Presolve
from adaptive_tr.problem.evaluation import Point

T = TypeVar("T")

UNDERFLOW = 1e-140  # below this, squares lose their digits
PART = 0.01  # of a tolerance, for errors that add up over the variables
_PROBE = 1e-8  # a relative change in x over which a smooth function is linear, and a kink is not
_PROBES = 3  # directions, so that no entry's change cancels in all of them


class Residuals:
    """The constraints are the presolve's rows, and `y` has their multipliers."""

    def __init__(self, presolve: Presolve, point: Point, y: Vector) -> None:
        self.presolve, self.point, self.y = presolve, point, y
        self.box, self.rows = presolve.box, presolve.rows
        self.values = point.constraints[self.rows]
        self.violations = abs(presolve.violations(point))
        self.curvature_terms = np.zeros(point.x.size)  # |W|·|x|, as far as it has been measured
        self._probes = 0

    @cached_property
    def constraint_terms(self) -> Vector:
        """|J|·|x| + |c|."""
        return np.asarray(self.point.term_sizes[self.rows] + abs(self.values))

    @cached_property
    def constraint_slopes(self) -> Vector:
        """|J|·1, over the variables that are not fixed."""
        return self.point.slope_sizes.dot(1.0 * self.box.is_free)[self.rows]

    @property
    def rounded_zeros(self) -> Vector:
        """The nearest bounds, where they may be what rounding has left of numbers as large as x."""
        sizes = abs(self.presolve.row_box.project(self.values))
        return sizes * (sizes <= ROUNDING * inf_norm(self.point.x) * self.constraint_slopes)

    @cached_property
    def constraint_gaps(self) -> Vector:
        """From the bound that each multiplier stands for; negative beyond it."""
        return self.presolve.row_box.distance_to_bound(self.values, self.y)

    @cached_property
    def gradient(self) -> Vector:
        """r = ∇f + Jᵀy."""
        return self.point.lagrangian_gradient(self.rows, self.y)

    @cached_property
    def bound_gaps(self) -> Vector:
        """From the bound towards which r pushes each variable, rounding apart."""
        x = self.point.x
        if not self.box.is_bounded:
            return np.full(x.size, np.inf)
        return np.maximum(self.box.distance_to_bound(x, -self.gradient) - ROUNDING * abs(x), 0.0)

    @cached_property
    def residual(self) -> Vector:
        """|r|, and zero for a variable that is fixed, or lies on the bound that r pushes it to."""
        is_held = (self.bound_gaps == 0.0) & ~np.isnan(self.gradient) | ~self.box.is_free
        return np.where(is_held, 0.0, abs(self.gradient))

    @cached_property
    def multiplier_terms(self) -> Vector:
        """|J|ᵀ·|y|."""
        return self.point.slope_sizes.transposed_dot(self.point.spread(self.rows, abs(self.y)))

    @cached_property
    def objective_terms(self) -> Vector:
        """|∇f|, for the variables that are not fixed."""
        return finite(abs(self.point.gradient)) * self.box.is_free

    @property
    def gradient_terms(self) -> Vector:
        return np.asarray(self.objective_terms + self.multiplier_terms + self.curvature_terms)

    @property
    def variation(self) -> float:
        """How much the objective varies here, whatever constant is added to it."""
        functions = self.presolve.problem.functions
        x = abs(self.point.x) * functions.objective_variables()
        return float((self.objective_terms + self.curvature_terms).dot(x))

    def constraint_tolerances(self, digits: float) -> Vector:
        """Within these of its bound, a constraint is on it to so many digits, rounding apart."""
        return digits * self.constraint_terms + ROUNDING * self.constraint_slopes

    def with_active_multipliers(self, digits: float) -> Residuals:
        """Zero is that of an inequality that is not on its bound, to these digits."""
        if not any_of(self.y * self.presolve.row_box.is_free):
            return self
        is_apart = self.constraint_gaps > self.constraint_tolerances(digits)
        is_slack = is_apart & (self.y != 0) & self.presolve.row_box.is_free
        if not any_of(is_slack):
            return self
        return Residuals(self.presolve, self.point, self.y * ~is_slack)

    def dual_errors(self, digits: float) -> Vector:
        """Each variable's residual over `digits` of its own terms, or else its gap over those of x.

        Multipliers that should be zero never quite are. So their terms may count as zero where
        they are worth nothing to the objective, even over a move of 1. For a variable that the
        objective does not pull, the move ends at its bound.
        """
        x, tol, residual = abs(self.point.x), digits**2, self.residual
        if not any_of(residual):
            return residual

        def errors() -> Vector:
            terms = self.gradient_terms * self.box.is_free
            allowed = np.minimum(digits * terms, tol / PART * inf_norm(terms))
            if self.rows.size and not all_of(residual <= allowed):
                moves = np.where(self.objective_terms, np.inf, self.bound_gaps)
                moves = np.minimum(np.maximum(x, 1.0), moves)
                size = max(self.variation, inf_norm(self.objective_terms)) or np.inf
                nothing = tol * min(PART * size, 1 / PART)
                allowed += np.fmin(2 * self.multiplier_terms, nothing / moves)
            found = residual / allowed
            if self.box.is_bounded:
                found = np.fmin(found, self.bound_gaps / (digits * x))
            return np.where(residual == 0, 0.0, found)

        return self.with_curvature(errors, lambda found: inf_norm(found) <= 1)

    def with_curvature(self, find: Callable[[], T], is_enough: Callable[[T], bool]) -> T:
        """A gradient is a sum too, whose terms show in how it changes with x. Each measurement
        costs a gradient, and can only add to them, so they end when what is found is enough."""
        x = self.point.x
        while not is_enough(found := find()) and self._probes < _PROBES and any_of(x):
            change = self._change(self._step(x, self._probes), has_constraints=False)
            self.curvature_terms = np.maximum(self.curvature_terms, abs(change) / _PROBE)
            self._probes += 1
        return found

    @cached_property
    def rounding(self) -> tuple[Vector, Vector]:
        """What a change in the last digits of x makes of the gradient, and of the constraints.

        Where the model is linear from 0 to beyond a tiny variable, those are the last digits of 1,
        since terms of that size may cancel unseen, as in exp(x) − 1. It is measured, because near a
        0/0, at a kink or far out, a derivative says nothing of even the next number.
        """
        sizes = abs(self.point.x)
        terms = np.zeros(sizes.size + self.rows.size)
        if any_of(is_tiny := sizes < _PROBE):
            change, is_linear = self._probed(np.where(is_tiny, 1.0, sizes), 0)
            is_tiny &= (is_linear | (change == 0))[: sizes.size]
        for scale in [sizes, np.where(is_tiny, 1.0, sizes)] if any_of(is_tiny) else [sizes]:
            for seed in range(_PROBES):
                change, is_linear = self._probed(scale, seed)
                terms = np.maximum(terms, change * is_linear / _PROBE)
        fixed = self.point.slope_sizes.dot(np.maximum(sizes, 1.0) * ~self.box.is_free)[self.rows]
        return ROUNDING * terms[: sizes.size], ROUNDING * (terms[sizes.size :] + fixed)

    def _probed(self, sizes: Vector, seed: int) -> tuple[Vector, Mask]:
        """The size of each change, and whether a far shorter step agrees with it."""
        step = self._step(sizes, seed)
        long, short = self._change(step), 100 * self._change(step / 100)
        return abs(long), abs(long - short) < abs(long) / 2

    def _step(self, sizes: Vector, seed: int) -> Vector:
        """A generic one, relative to these sizes, that turns back where a bound is in its way."""
        generic = generic_vector(sizes.size, seed)
        step = _PROBE * sizes * (np.sign(generic) + np.tanh(generic)) / 2
        if not self.box.is_bounded:
            return step
        return np.where(self.box.distance_to_bound(self.point.x, step) >= abs(step), step, -step)

    def _change(self, step: Vector, has_constraints: bool = True) -> Vector:
        """In r, and then in the constraints."""
        point = self.point
        probe = point.evaluator.at(self.box.project(point.x + step))
        in_gradient = probe.lagrangian_gradient(self.rows, self.y) - self.gradient
        if not has_constraints:
            return finite(in_gradient)
        return finite(np.concatenate([in_gradient, probe.constraints[self.rows] - self.values]))

"""The one test for "feasible" and for "optimal". It knows the answer, and nothing of the start.

Each KKT condition must hold twice: to `tol` in the model's own units, and to √`tol` of its own
terms, which no choice of units changes. A condition whose terms all tend to zero has nothing to be
compared with, so it may instead hold where they are zero. docs/outcomes.md has the formulas.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from adaptive_tr.certificate.limit import limit_of
from adaptive_tr.certificate.residuals import PART, UNDERFLOW, Residuals
from adaptive_tr.linalg.arrays import (
    EPSILON,
    ROUNDING,
    Mask,
    Vector,
    any_of,
    are_equal,
    finite,
    inf_norm,
    is_finite,
)
from adaptive_tr.linalg.caching import cached_property
from adaptive_tr.presolve.bounds import Presolve
from adaptive_tr.problem.evaluation import Point
from adaptive_tr.problem.result import Outcome, Status
from adaptive_tr.settings.options import Options

_WHEN_STUCK = 100.0  # times `tol` and rounding, for a point that no step improves


class Errors(NamedTuple):
    """Each is a multiple of what is allowed. `relative` is measured once the others are met."""

    primal: float
    dual: float
    complementarity: float
    relative: float  # of any condition, against its own terms
    allowed_complementarity: float  # a multiplier times the distance from its bound

    @property
    def worst(self) -> float:
        """NaN if any is."""
        return math.nan if math.isnan(sum(self[:4])) else max(self[:4])

    @property
    def are_met(self) -> bool:
        return self.worst <= 1


class Certificate:
    """Judges the points of one presolved problem."""

    def __init__(self, presolve: Presolve, options: Options) -> None:
        self.presolve, self.options = presolve, options
        self.rows, self.violations, self.box = presolve.rows, presolve.violations, presolve.box
        self.tol, self.most_violation = options.tol, options.constr_viol_tol
        self._latest: tuple[Point, bool, Vector, Errors] | None = None

    def grant(self, point: Point, y: Vector, is_stuck: bool = False) -> Outcome | None:
        """The verdict "optimal", or None."""
        return self.success(point, is_stuck) if self.errors(point, y, is_stuck).are_met else None

    def success(self, point: Point, is_stuck: bool = False) -> Outcome:
        qualifier = ", as nearly as rounding allows" if is_stuck else ""
        figure = (
            f"violation is {inf_norm(self.violations(point)):.1e}"
            if self.rows.size
            else f"slope is {inf_norm(self.box.free_gradient(point)):.1e}"
        )
        return Outcome(Status.OPTIMAL, f"Optimal solution found{qualifier}: the largest {figure}.")

    def is_feasible(self, point: Point) -> bool:
        return not self.rows.size or inf_norm(self.primal_errors(point)) <= 1

    def primal_errors(self, point: Point, which: Vector | slice = slice(None)) -> Vector:
        """The violations of these rows, as multiples of what is allowed."""
        here = Residuals(self.presolve, point, np.zeros(self.rows.size))
        return _Test(here, self.options, is_stuck=False).primal_errors(which)

    def errors(self, point: Point, y: Vector, is_stuck: bool = False) -> Errors:
        """The answer is kept, since a method that it satisfies goes on to ask for the verdict."""
        latest = self._latest
        if not (latest and latest[:2] == (point, is_stuck) and are_equal(latest[2], y)):
            test = _Test(Residuals(self.presolve, point, y), self.options, is_stuck)
            latest = self._latest = point, is_stuck, y.copy(), test.errors()
        return latest[3]


class _Test:
    """Of one point. Whatever costs an evaluation is done only if the verdict depends on it."""

    def __init__(self, here: Residuals, options: Options, is_stuck: bool) -> None:
        self.here, self.options, self.is_stuck = here, options, is_stuck
        self.leniency = _WHEN_STUCK if is_stuck else 1.0
        self.tol = self.leniency * options.tol
        self.digits = max(math.sqrt(self.tol), self.tol)

    def errors(self) -> Errors:
        here, ipopt = self.here, self.options.ipopt
        variation = inf_norm(here.objective_terms * here.point.x)
        # Variables that are measured from a distant origin overstate it.
        size = min(variation, max(abs(here.point.objective), self.digits * variation))
        allowed_product = min(PART * self.tol * max(1.0, size), ipopt.compl_inf_tol)
        if not (here.point.has_values and is_finite(here.y)):
            return Errors(math.inf, math.inf, math.inf, 0.0, allowed_product)
        dual, complementarity = self._variable_errors(allowed_product)
        primal = 0.0
        if here.rows.size:
            primal = inf_norm(self._violations_in_units)
            products = self._constraint_products[here.constraint_gaps > 0]
            complementarity = max(inf_norm(products) / allowed_product, complementarity)
        errors = Errors(primal, dual, complementarity, 0.0, allowed_product)
        return errors._replace(relative=self._relative_error()) if errors.are_met else errors

    def primal_errors(self, which: Vector | slice = slice(None)) -> Vector:
        here = self.here
        in_units = self._violations_in_units[which]
        if not inf_norm(in_units) <= 1:
            return in_units
        errors = self._relative_violations(here)[which]
        if inf_norm(errors) > 1:
            limit = limit_of(here, self.digits, has_gradient=False)
            errors = np.fmin(errors, self._relative_violations(limit)[which])
        if inf_norm(errors) > 1:
            errors = np.fmin(errors, (here.violations / self._constraint_rounding())[which])
        return np.maximum(errors, in_units)

    @cached_property
    def _violations_in_units(self) -> Vector:
        here = self.here
        terms, tol = here.constraint_terms, self.options.tol
        allowed = np.minimum(tol * np.maximum(terms, 1.0), self.options.constr_viol_tol)
        if any_of((here.violations > allowed) & (here.violations <= ROUNDING * terms)):
            measured = here.rounding[1] / PART + ROUNDING * abs(here.values)
            allowed = np.maximum(allowed, np.minimum(ROUNDING * terms, measured))
        return np.asarray(here.violations / allowed)

    def _variable_errors(self, allowed_product: float) -> tuple[float, float]:
        """An entry of r is either a dual residual or a bound's multiplier, whichever errs less."""
        here = self.here
        allowed: Vector | float = self.tol
        if here.rows.size:
            # Multipliers that only cancel each other excuse no more than their rounding does.
            terms = here.multiplier_terms
            net = inf_norm(finite(here.gradient - here.point.gradient) * here.box.is_free)
            allowed = self.tol * np.maximum(1.0, np.minimum(terms, max(net, 1.0) / PART))
            most_terms = max(net, 1.0) / self.options.tol
            allowed = allowed + 10 * ROUNDING * np.minimum(terms, most_terms)
        allowed = np.minimum(allowed, self.options.ipopt.dual_inf_tol)
        if self.is_stuck:
            allowed = allowed + self.leniency * here.rounding[0]
        as_residual = here.residual / allowed
        if not here.box.is_bounded:
            return inf_norm(as_residual), 0.0
        as_multiplier = here.residual * here.bound_gaps / allowed_product
        is_multiplier = as_multiplier < as_residual
        return inf_norm(as_residual[~is_multiplier]), inf_norm(as_multiplier[is_multiplier])

    @cached_property
    def _constraint_products(self) -> Vector:
        """|y| times the distance from its bound, on either side, beyond `tol` of the terms."""
        at = self.here
        if not any_of(at.y):
            return at.y
        distances = np.maximum(abs(at.constraint_gaps) - self.tol * at.constraint_terms, 0.0)
        return np.where(at.y != 0, abs(at.y) * distances, 0.0)

    def _relative_error(self) -> float:
        """Of the constraints, of each variable's stationarity, and of the duality gap."""
        here, digits = self.here, self.digits
        primal = inf_norm(self.primal_errors()) if any_of(here.violations) else 0.0
        if primal > 1:
            return primal
        errors = here.with_active_multipliers(digits).dual_errors(digits)
        if inf_norm(errors) <= 1 and (gap := self._gap_error(here)) <= 1:
            return max(primal, inf_norm(errors), gap)
        limit = limit_of(here, digits)
        errors, gap = np.fmin(errors, limit.dual_errors(digits)), self._gap_error(limit)
        if not (inf_norm(errors) <= 1 and gap <= 1):
            over_rounding = self._dual_errors_over_rounding()
            gaps = np.where(here.y != 0, abs(here.constraint_gaps), 0.0)
            is_rounding = np.append(over_rounding <= 1, gaps <= self._constraint_rounding())
            errors, gap = np.fmin(errors, over_rounding), self._gap_error(limit, is_rounding)
        return max(primal, inf_norm(errors), gap)

    def _relative_violations(self, at: Residuals) -> Vector:
        if not any_of(at.violations):
            return at.violations
        terms, slopes = at.constraint_terms, at.constraint_slopes
        allowed = np.minimum(self.digits * terms, self.tol * (terms + slopes))
        return np.where(at.violations == 0, 0.0, at.violations / allowed)

    def _constraint_rounding(self) -> Vector:
        here = self.here
        return np.asarray(self.leniency * (here.rounding[1] + self.is_stuck * here.rounded_zeros))

    def _dual_errors_over_rounding(self) -> Vector:
        """Where no step gains any more, that of the objective and of a bound counts too."""
        here = self.here
        rounding = self.leniency * here.rounding[0] + UNDERFLOW
        if not self.is_stuck:
            return np.asarray(here.residual / rounding)
        rounding += EPSILON * abs(here.point.objective) / np.maximum(abs(here.point.x), 1.0)
        return np.fmin(here.residual / rounding, here.bound_gaps / ROUNDING)

    def _gap_error(self, limit: Residuals, is_rounding: Mask | None = None) -> float:
        """The duality gap, against how much the objective varies at the limit."""
        here = self.here
        reach = np.minimum(here.bound_gaps, abs(here.point.x))
        gaps = np.concatenate([here.residual * reach, self._constraint_products])
        gap = float(gaps.sum() if is_rounding is None else gaps[~is_rounding].sum())

        def error() -> float:
            variation = limit.variation
            return gap / variation / (PART * self.digits) if variation > UNDERFLOW**2 else 0.0

        return limit.with_curvature(error, lambda found: found <= 1) if gap else 0.0

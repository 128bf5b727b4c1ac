"""The point at which a solve has ended, with what is violated and what binds there.

Bounds and constraints are numbered together: the n variables first, and then the constraints.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse

from adaptive_tr.certificate.conditions import Certificate
from adaptive_tr.linalg.arrays import Index, Mask, Vector, finite, indices
from adaptive_tr.linalg.caching import cached_property
from adaptive_tr.presolve.bounds import Presolve
from adaptive_tr.problem.errors import violations
from adaptive_tr.problem.evaluation import Evaluator, Point
from adaptive_tr.problem.result import Result
from adaptive_tr.problem.statement import Problem
from adaptive_tr.settings.options import Options

_TOUCHING = 1e-12  # a gap, relative to the terms of what is bounded
_NEAR = 1e-6  # the same, or absolute, where no solution's multipliers tell what binds


@dataclass
class FrontEnd:
    """How a front end refers to things."""

    variable: Callable[[int], Any] = int
    constraint: Callable[[int], Any] = int
    multiplier_sign: float = 1.0  # times ours


class Answer:
    """Use it while no solve uses the problem's functions, and with NumPy's warnings off."""

    def __init__(self, problem: Problem, result: Result, options: Options) -> None:
        self.problem, self.result, self.options = problem, result, options
        self.n = result.x.size
        self.values = np.concatenate([result.x, result.constraints])
        self.lower = np.concatenate([problem.lower, problem.constraint_lower])
        self.upper = np.concatenate([problem.upper, problem.constraint_upper])
        self.multipliers = np.concatenate([result.bound_multipliers, result.multipliers])

    def name(self, k: int) -> str:
        names = self.problem.names
        return names.variable(k) if k < self.n else names.constraint(k - self.n)

    @cached_property
    def point(self) -> Point:
        return Evaluator(self.problem.functions).start_at(self.result.x)

    @cached_property
    def violations(self) -> Vector:
        """Zero where the tolerance is met, and infinite where a constraint is undefined."""
        problem, point = self.problem, self.point
        amounts = violations(problem, point.constraints)
        presolve = Presolve(problem, point.evaluator, reads_rows=False)
        errors = np.zeros(amounts.size)
        if presolve.rows.size:
            errors[presolve.rows] = Certificate(presolve, self.options).primal_errors(point)
        if self.result.success:  # it may have met the looser test of a method that is stuck
            errors[amounts <= self.options.constr_viol_tol] = 0.0
        amounts = np.where(np.isnan(amounts), np.inf, np.where(errors <= 1, 0.0, amounts))
        return np.concatenate([np.zeros(self.n), amounts])

    @cached_property
    def is_equation(self) -> Mask:
        """Fixed variables too."""
        return self.lower == self.upper

    @cached_property
    def is_active(self) -> Mask:
        """The bounds and inequalities that bind, with a multiplier or without."""
        gaps = np.minimum(abs(self.values - self.lower), abs(self.upper - self.values))
        sizes = abs(self.values) + np.concatenate([np.zeros(self.n), self.point.term_sizes])
        if self.result.success:
            binds = (gaps <= _TOUCHING * sizes) | (self.multipliers != 0)
        else:
            binds = gaps <= _NEAR * np.maximum(sizes, 1.0)
        return binds & ~self.is_equation & (self.violations == 0)

    @cached_property
    def binding(self) -> Index:
        """The equations, and the active bounds and inequalities."""
        return indices(self.is_equation | self.is_active)

    @cached_property
    def gradients(self) -> Any:
        """Of every variable and constraint, as the rows of a SciPy matrix; 0 where undefined."""
        jacobian = self.point.jacobian
        rows = jacobian.pattern.to_scipy(finite(jacobian.values))
        gradients = scipy.sparse.vstack([scipy.sparse.identity(self.n), rows], "csr")
        gradients.eliminate_zeros()
        return gradients

    @cached_property
    def has_gradient(self) -> Mask:
        jacobian, has_gradient = self.point.jacobian, np.isfinite(self.values)
        has_gradient[self.n + jacobian.pattern.rows[~np.isfinite(jacobian.values)]] = False
        return has_gradient

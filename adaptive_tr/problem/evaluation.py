"""Every call of the user's functions goes through here, to be counted, timed and cut short."""

from __future__ import annotations

import copy
import math
import time
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np

from adaptive_tr.kkt_solver import AUTOMATIC, KktSolver
from adaptive_tr.linalg.arrays import Index, Vector, any_of, finite, is_finite
from adaptive_tr.linalg.caching import cached_property
from adaptive_tr.linalg.matrices import Matrix
from adaptive_tr.linalg.sparse import Sparse
from adaptive_tr.problem.limits import Limits
from adaptive_tr.problem.result import Counts
from adaptive_tr.problem.statement import Functions

T = TypeVar("T")


class Evaluator:
    """Makes one solve's points, and counts and times what they evaluate."""

    def __init__(
        self, functions: Functions, limits: Limits | None = None, kkt_solver: KktSolver = AUTOMATIC
    ) -> None:
        self.functions, self.limits = functions, limits or Limits()
        self.kkt_solver = copy.copy(kkt_solver)  # the user may change theirs between solves
        self.counts = Counts()
        self.last_undefined: tuple[int, Vector | None] = 0, None  # which evaluation, and where

    def call(self, function: Callable[..., T], *arguments: Any) -> T:
        started, setup = time.perf_counter(), self.functions.setup_seconds
        answer = function(*arguments)
        setup = self.functions.setup_seconds - setup
        counts, name, seconds = (
            self.counts,
            function.__name__,
            time.perf_counter() - started - setup,
        )
        counts.derivative_setup_seconds += setup
        counts.evaluation_seconds += seconds
        counts.seconds_in[name] = counts.seconds_in.get(name, 0.0) + seconds
        return answer

    def at(self, x: Vector) -> Point:
        self.limits.check()
        return self.start_at(x)

    def start_at(self, x: Vector) -> Point:
        """Even when out of time, so that there is a point to return."""
        self.counts.objective += 1
        point = Point(self, x, *self.call(self.functions.values, x))
        if not point.has_values:
            self.last_undefined = self.counts.objective, x
        return point


class Point:
    """The values at x, and its derivatives once they are asked for."""

    def __init__(
        self, evaluator: Evaluator, x: Vector, objective: float, constraints: Vector
    ) -> None:
        self.evaluator, self.x = evaluator, x
        self.objective, self.constraints = objective, constraints
        self.has_values = math.isfinite(objective) and is_finite(constraints)

    @property
    def gradient(self) -> Vector:
        return self._derivatives[0]

    @property
    def jacobian(self) -> Sparse:
        return self._derivatives[1]

    @cached_property
    def _derivatives(self) -> tuple[Vector, Sparse]:
        functions = self.evaluator.functions
        self.evaluator.counts.gradient += 1
        gradient, jacobian = self.evaluator.call(functions.derivatives, self.x)
        return gradient, Sparse(functions.jacobian_pattern, jacobian)

    @cached_property
    def slope_sizes(self) -> Sparse:
        """|J|, where it is finite."""
        return Sparse(self.jacobian.pattern, finite(abs(self.jacobian.values)))

    @cached_property
    def term_sizes(self) -> Vector:
        """Of each row's terms, as its slopes estimate them: |J|·|x|."""
        return self.slope_sizes.dot(abs(self.x))

    def gradient_terms(self, y: Vector) -> Vector:
        """The size of the Lagrangian gradient's terms, |∇f| + |J|ᵀ·|y|, for a y on every row."""
        return finite(abs(self.gradient)) + self.slope_sizes.transposed_dot(abs(y))

    def spread(self, rows: Index, multipliers: Vector) -> Vector:
        """One for each constraint, from those of the ascending `rows`."""
        if rows.size == self.constraints.size:
            return multipliers
        every = np.zeros(self.constraints.size)
        every[rows] = multipliers
        return every

    def lagrangian_gradient(self, rows: Index, y: Vector) -> Vector:
        """∇f + Jᵀy, for the multipliers y of these rows. Do not change it in place."""
        if not any_of(y):
            return self.gradient
        return self.gradient + self.jacobian.transposed_dot(self.spread(rows, y))

    @cached_property
    def hessian(self) -> Matrix:
        return self.lagrangian_hessian(1.0, np.zeros(self.constraints.size))

    def lagrangian_hessian(self, weight: float, multipliers: Vector) -> Matrix:
        self.evaluator.counts.hessian += 1
        return self.evaluator.call(self.evaluator.functions.hessian, self.x, weight, multipliers)

    def gauss_newton(self) -> Matrix | None:
        return self.evaluator.call(self.evaluator.functions.gauss_newton, self.x)

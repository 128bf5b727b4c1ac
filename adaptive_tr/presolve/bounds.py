"""Linear constraints on a single variable become bounds, and their multipliers are mapped back."""

from __future__ import annotations

from collections.abc import Callable
from functools import wraps
from typing import Any, TypeVar

import numpy as np

from adaptive_tr.linalg.arrays import (
    Index,
    Mask,
    Vector,
    any_of,
    clip,
    count,
    filled,
    indices,
    inf_norm,
)
from adaptive_tr.linalg.sparse import Pattern, Sparse
from adaptive_tr.problem.box import Box
from adaptive_tr.problem.evaluation import Evaluator, Point
from adaptive_tr.problem.statement import LinearRows, Problem, uncrossed

T = TypeVar("T")

_SMALL_MODEL = 2000


class _Bounds:
    """What follows from the bounds and the linear rows alone. It never changes."""

    def __init__(self, problem: Problem, linear: LinearRows, is_bounded: Mask) -> None:
        lower, upper = problem.lower.copy(), problem.upper.copy()
        # The constraint behind each variable's lower and upper bound, or −1.
        self.sources: Index = filled(2 * lower.size, -1).reshape(2, -1)
        self.slopes, self.is_general = np.zeros(is_bounded.size), is_bounded
        starts = linear.matrix.pattern.starts
        if any_of(is_short := starts[1:] - starts[:-1] <= 1):
            self.is_general[self._absorb(problem, linear, is_short, lower, upper)] = False
        self.box, self.rows = Box(lower, upper), indices(self.is_general)
        self.row_box = Box(problem.constraint_lower[self.rows], problem.constraint_upper[self.rows])
        self.cache: dict[str, Any] = {}  # see `_cached_with_bounds`

    @classmethod
    def of(cls, problem: Problem, linear: LinearRows, is_bounded: Mask) -> _Bounds:
        """Those of a small model's last solve, if its parameters have left them as they were."""
        if problem.lower.size + is_bounded.size > _SMALL_MODEL:
            return cls(problem, linear, is_bounded)
        bounds = problem.lower, problem.upper, problem.constraint_lower, problem.constraint_upper
        data = (
            *bounds,
            linear.rows,
            linear.matrix.pattern.cols,
            linear.matrix.values,
            linear.offsets,
        )
        key, workspace = [each.tobytes() for each in data], problem.functions.workspace
        last_key, last = workspace.get("bounds", (None, None))
        if key != last_key:
            workspace["bounds"] = key, (last := cls(problem, linear, is_bounded))
        return last  # type: ignore[no-any-return]

    def _absorb(
        self, problem: Problem, linear: LinearRows, is_short: Mask, lower: Vector, upper: Vector
    ) -> Index:
        """Tighten `lower` and `upper`; returns the rows that have become redundant."""
        pattern = linear.matrix.pattern
        rows = linear.rows[is_short]
        offsets = linear.offsets[is_short]
        slopes = linear.matrix.dot(filled(lower.size, 1.0))[is_short]
        low = problem.constraint_lower[rows] - offsets
        high = problem.constraint_upper[rows] - offsets
        slack = 1e-12 * np.maximum(1.0, np.abs(offsets))
        holds = rows[(slopes == 0) & (low <= slack) & (high >= -slack)]
        usable = (slopes != 0) & np.isfinite(slopes) & np.isfinite(offsets)
        rows = rows[usable]
        slopes = slopes[usable]
        low = low[usable] / slopes
        high = high[usable] / slopes
        ends = np.minimum(low, high), np.maximum(low, high)
        columns = pattern.cols[pattern.starts[:-1][is_short][usable]]
        np.maximum.at(lower, columns, ends[0])
        np.minimum.at(upper, columns, ends[1])
        lower[:] = uncrossed(lower, upper)[0]
        # Rows in conflict stay constraints, so that the solve ends as infeasible and names them.
        crossed = lower > upper
        lower[crossed] = problem.lower[crossed]
        upper[crossed] = problem.upper[crossed]
        absorbed = ~crossed[columns]
        for side, bound in enumerate((lower, upper)):
            decides = absorbed & (
                ends[side] >= bound[columns] if side == 0 else ends[side] <= bound[columns]
            )
            self.sources[side, columns[decides]] = rows[decides]
        self.slopes[rows] = slopes
        self.columns = columns[absorbed]
        self.absorbed = rows[absorbed]
        return np.concatenate([holds, self.absorbed])


def _cached_with_bounds(find: Callable[[Presolve], T]) -> Callable[[Presolve], T]:
    """Reuses the result in later solves with the same bounds, so do not change it in place."""

    @wraps(find)
    def cached(presolve: Presolve) -> T:
        cache = presolve._bounds.cache
        if find.__name__ not in cache:
            cache[find.__name__] = find(presolve)
        return cache[find.__name__]  # type: ignore[no-any-return]

    return cached


class Presolve:
    """`box` and the constraints `rows` together are the problem's feasible set."""

    def __init__(
        self,
        problem: Problem,
        evaluator: Evaluator,
        kept: Index | None = None,
        reads_rows: bool = True,
    ) -> None:
        """The rows `kept` stay constraints, whatever they look like; so do all, unless it
        `reads_rows`."""
        self.problem, self.evaluator = problem, evaluator
        is_bounded = np.isfinite(problem.constraint_lower) | np.isfinite(problem.constraint_upper)
        if reads_rows and any_of(is_bounded):
            linear = evaluator.call(problem.functions.linear_rows)
            self.linear = linear if kept is None else linear.without(kept)
        else:
            none = np.zeros(0, np.int64)
            matrix = Sparse(Pattern((0, problem.lower.size), none, none), none)
            self.linear = LinearRows(none, matrix, none)
        self._bounds = bounds = _Bounds.of(problem, self.linear, is_bounded)
        self.box, self.row_box = bounds.box, bounds.row_box
        self.rows, self.is_general = bounds.rows, bounds.is_general
        self.sources, self.slopes = bounds.sources, bounds.slopes
        self._judged: tuple[Point | None, Vector] = None, self.slopes

    @property
    @_cached_with_bounds
    def is_linear(self) -> bool:
        return count(self.is_general[self.linear.rows]) == self.rows.size

    def violations(self, point: Point) -> Vector:
        """By how much each of `rows` lies above its range (or below it, negative)."""
        if point is not self._judged[0]:
            values = point.constraints[self.rows]
            self._judged = point, values - clip(values, self.row_box.lower, self.row_box.upper)
        return self._judged[1]

    @_cached_with_bounds
    def has_objective(self) -> bool:
        """Whether the objective depends on a variable that is not fixed."""
        return any_of(self.problem.functions.objective_variables() & self.box.is_free)

    @_cached_with_bounds
    def used_variables(self) -> Mask:
        """Those in the objective or in one of `rows`."""
        functions = self.problem.functions
        is_used, pattern = functions.objective_variables().copy(), functions.jacobian_pattern
        has_all = self.rows.size == self.is_general.size
        is_used[pattern.cols if has_all else pattern.cols[self.is_general[pattern.rows]]] = True
        return is_used

    @_cached_with_bounds
    def constant_rows(self) -> Mask:
        """Which of `rows` have only fixed variables, or none."""
        pattern, is_free = self.problem.functions.jacobian_pattern, self.box.is_free
        is_constant = filled(self.is_general.size, True)
        is_constant[pattern.rows[is_free[pattern.cols]]] = False
        return is_constant[self.rows]

    def start(self) -> Vector:
        return clip(self.problem.start, self.box.lower, self.box.upper)

    def looks_warm(self, start: Point) -> bool:
        """Whether Newton's method is worth a try from here. On a small model it costs little."""
        if self.problem.multipliers is not None:
            return True
        if start.x.size + self.rows.size > _SMALL_MODEL or not any_of(start.x):
            return False
        values, problem = start.constraints, self.problem
        violation = values - clip(values, problem.constraint_lower, problem.constraint_upper)
        return inf_norm(violation) <= 0.1 * max(1.0, inf_norm(start.x))

    def warm_multipliers(self) -> tuple[Vector, Vector] | None:
        multipliers, bound_multipliers = self.problem.multipliers, self.problem.bound_multipliers
        if multipliers is None or bound_multipliers is None:
            return None
        return self.reduce(multipliers, bound_multipliers)

    def reduce(self, multipliers: Vector, bound_multipliers: Vector) -> tuple[Vector, Vector]:
        """The problem's multipliers, as those of `rows` and `box`."""
        if any_of(self.slopes):
            bound_multipliers = bound_multipliers.copy()
            moved = (self.slopes * multipliers)[self._bounds.absorbed]
            np.add.at(bound_multipliers, self._bounds.columns, moved)
        return multipliers[self.rows], bound_multipliers

    def restore(self, multipliers: Vector, bound_multipliers: Vector) -> tuple[Vector, Vector]:
        """The inverse of `reduce`."""
        every = np.zeros(self.slopes.size)
        every[self.rows] = multipliers
        if not any_of(self.slopes):
            return every, bound_multipliers
        source = np.where(bound_multipliers < 0, self.sources[0], self.sources[1])
        moved = (source >= 0) & (bound_multipliers != 0)
        every[source[moved]] = bound_multipliers[moved] / self.slopes[source[moved]]
        return every, np.where(moved, 0.0, bound_multipliers)

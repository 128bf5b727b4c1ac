"""Substitutes an objective whose variables are defined by equations: min t with t = h(x).

As written, the objective's curvature reaches the method only through a multiplier, and each step
that lowers h but misses the equation counts as a violation.
"""

from __future__ import annotations

import copy
from dataclasses import replace

import numpy as np

from adaptive_tr.linalg.arrays import Index, Mask, Vector, all_of, any_of, clip, indices, inf_norm
from adaptive_tr.linalg.matrices import Matrix
from adaptive_tr.linalg.sparse import Sparse
from adaptive_tr.presolve.bounds import Presolve
from adaptive_tr.problem.candidate import Candidate
from adaptive_tr.problem.evaluation import Point
from adaptive_tr.problem.restated import Restated
from adaptive_tr.problem.statement import Functions, Names


class _Lagrangian(Restated):
    """With f + yᵀ(c − right_sides) for f."""

    def __init__(self, inner: Functions, rows: Index, y: Vector, right_sides: Vector) -> None:
        super().__init__(inner)
        self.rows, self.right_sides = rows, right_sides
        self.y = np.zeros(inner.jacobian_pattern.shape[0])
        self.y[rows] = y

    def values(self, x: Vector) -> tuple[float, Vector]:
        objective, constraints = self.inner.values(x)
        residuals = constraints[self.rows] - self.right_sides
        return objective + float(self.y[self.rows].dot(residuals)), constraints

    def derivatives(self, x: Vector) -> tuple[Vector, Vector]:
        (gradient, jacobian), pattern = self.inner.derivatives(x), self.jacobian_pattern
        used = Sparse(pattern, np.where(self.y[pattern.rows], jacobian, 0.0))
        return gradient + used.transposed_dot(self.y), jacobian

    def hessian(self, x: Vector, weight: float, multipliers: Vector) -> Matrix:
        return self.inner.hessian(x, weight, multipliers + weight * self.y)

    def objective_variables(self) -> Mask:
        is_used, pattern = self.inner.objective_variables().copy(), self.jacobian_pattern
        is_used[pattern.cols[self.y[pattern.rows] != 0]] = True
        return is_used

    def explain_undefined(self, x: Vector, output: int, names: Names) -> str:
        outputs = [output] if output else [0, *(self.rows + 1).tolist()]
        causes = (self.inner.explain_undefined(x, each, names) for each in outputs)
        return next(filter(None, causes), "")


class DefinedObjective:
    """Each of `columns` is a t with the term a·t in f, and b·t in one of `rows` and nowhere else.

    In the problem that takes this one's place, t is fixed at 0, and its bounds are its row's.
    """

    def __init__(
        self, written: Presolve, rows: Index, columns: Index, a: Vector, b: Vector
    ) -> None:
        self.written, self.rows, self.columns, self.b, self.y = written, rows, columns, b, -a / b
        problem, box = written.problem, written.box
        self.right_sides = problem.constraint_lower[rows]
        # Constraints that have become bounds stay so.
        lower, upper = box.lower.copy(), box.upper.copy()
        row_lower = np.where(written.is_general, problem.constraint_lower, -np.inf)
        row_upper = np.where(written.is_general, problem.constraint_upper, np.inf)
        ends = self.right_sides - b * np.array([lower[columns], upper[columns]])
        row_lower[rows], row_upper[rows] = np.sort(ends, axis=0)
        lower[columns] = upper[columns] = 0.0
        evaluator = copy.copy(written.evaluator)  # it shares the counts
        evaluator.functions = _Lagrangian(problem.functions, rows, self.y, self.right_sides)
        restated = replace(problem, functions=evaluator.functions, lower=lower, upper=upper)
        restated.constraint_lower, restated.constraint_upper = row_lower, row_upper
        self.presolve = Presolve(restated, evaluator)

    @classmethod
    def find(cls, presolve: Presolve, start: Point) -> DefinedObjective | None:
        """None unless all the objective's variables are such."""
        functions, box = presolve.problem.functions, presolve.box
        is_used, pattern = functions.objective_variables() & box.is_free, functions.jacobian_pattern
        entries = indices(is_used[pattern.cols] & presolve.is_general[pattern.rows])
        if not entries.size or entries.size != is_used.sum():
            return None
        rows, columns = pattern.rows[entries], pattern.cols[entries]
        are_distinct = np.unique(rows).size == np.unique(columns).size == entries.size
        if not are_distinct or any_of(presolve.row_box.is_free[presolve.rows.searchsorted(rows)]):
            return None
        # Their slopes must be the same at two points, at which t has opposite signs.
        x = box.nearby(start.x, 0.1)
        x[columns] = np.where(start.x[columns] < 0, 1.0, -1.0) * (1 + abs(x[columns]))
        slopes = [
            np.array([point.gradient[columns], point.jacobian.values[entries]])
            for point in (start, presolve.evaluator.at(x))
        ]
        is_linear = all_of((slopes[0] == slopes[1]) & (slopes[0] != 0) & np.isfinite(slopes[0]))
        return cls(presolve, rows, columns, *slopes[0]) if is_linear else None

    def restored(self, candidate: Candidate) -> Candidate:
        """As a point of the problem that was written."""
        written, box, x = self.written, self.written.box, candidate.point.x.copy()
        t = (self.right_sides - candidate.point.constraints[self.rows]) / self.b
        x[self.columns] = np.nan_to_num(t)
        point = written.evaluator.start_at(clip(x, box.lower, box.upper))

        def multipliers() -> Vector:
            y = candidate.multipliers_or_zeros(self.presolve.rows.size)
            z = -candidate.point.lagrangian_gradient(self.presolve.rows, y)
            is_on_bound = self.presolve.box.distance_to_bound(candidate.point.x, z) <= 0
            every = self.presolve.restore(y, np.where(is_on_bound, z, 0.0))[0]
            every[self.rows] += self.y
            return every[written.rows]

        violation = inf_norm(written.violations(point))
        return Candidate(point, violation, multipliers, candidate.is_minimiser)

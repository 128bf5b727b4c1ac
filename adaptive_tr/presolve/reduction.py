"""The second presolve, for the constrained method: what the linear rows already decide.

Variables keep their places. One that is decided, unused or merged into another is fixed.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from adaptive_tr.linalg.arrays import Vector, all_of, any_of, indices
from adaptive_tr.presolve import eliminations
from adaptive_tr.presolve.bounds import Presolve
from adaptive_tr.presolve.split_equations import split_equations
from adaptive_tr.problem.box import Box
from adaptive_tr.problem.evaluation import Point

_MOST_PASSES = 20  # each decides what the last has made decidable; few models need over five


class Reduction:
    """x = reduced[source], for `reduced` in `box`, with the constraints `rows` in `row_box`."""

    def __init__(self, presolve: Presolve, x: Vector) -> None:
        """With nothing removed but the unused variables, which stay at `x`."""
        self.presolve, self.rows, self.row_box = presolve, presolve.rows, presolve.row_box
        self.source = np.arange(x.size)
        self.is_merged = False
        self.undo: list[Callable[[Vector, Vector], None]] = []
        self.has_objective = presolve.has_objective()
        is_used = presolve.used_variables()
        self.box = box = presolve.box
        if not all_of(is_used):
            self.box = Box(np.where(is_used, box.lower, x), np.where(is_used, box.upper, x))

    @classmethod
    def thorough(cls, presolve: Presolve, start: Point) -> Reduction | None:
        """None if the linear rows conflict. They are then all kept, to be named in the end."""
        reduction, x = cls(presolve, start.x), start.x
        split = split_equations(presolve, start)
        if not (split or any_of(presolve.is_general[presolve.linear.rows])):
            return reduction
        system = eliminations.LinearSystem(presolve, reduction.box)
        if split:
            first, second = split.rows
            system.row_lower[first] = system.row_upper[first] = split.bounds[0]
            system.is_kept[second] = False
            system.undo.append(split.restore)
        try:
            system.merge_chains()
            for _ in range(_MOST_PASSES):
                if not system.absorb_decided_rows():
                    break
            system.merge_duplicates()
        except eliminations.Conflict:
            return None
        finally:  # the steps refer to the system, and a cycle would wait for the collector
            reduction.undo = system.undo
            system.undo = []
        reduction.rows = rows = indices(system.is_kept)
        reduction.row_box = Box(system.row_lower[rows], system.row_upper[rows])
        reduction.box = Box(system.lower, system.upper)
        reduction.source = system.source
        reduction.is_merged = any_of(system.source != np.arange(x.size))
        return reduction

    def expand(self, reduced: Vector) -> Vector:
        inside = self.box.project(reduced)
        return inside[self.source] if self.is_merged else inside

    def restore(self, point: Point, multipliers: Vector, objective_weight: float = 1.0) -> Vector:
        """The multipliers of `rows`, as those of the presolve's rows."""
        if not self.undo:
            return multipliers
        every = point.spread(self.rows, multipliers).copy()
        if objective_weight:
            z = -point.lagrangian_gradient(self.rows, multipliers)
        else:
            z = -point.jacobian.transposed_dot(every)
        for step in reversed(self.undo):
            step(every, z)
        return every[self.presolve.rows]

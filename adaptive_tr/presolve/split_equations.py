"""Finds the nonlinear equations that are written as two inequalities, h ≥ 0 and −h ≥ 0.

Such a pair leaves no interior, and its two multipliers grow without bound. It is recognised by its
values alone. The certificate judges the constraints as written, so no verdict rests on that.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from adaptive_tr.linalg.arrays import NOISE, Index, Vector, generic_vector, indices, sum_by
from adaptive_tr.presolve.bounds import Presolve
from adaptive_tr.problem.evaluation import Point


class SplitEquations(NamedTuple):
    """Each array has two rows, for the two halves sign·(c − bound) ≥ 0 of each equation."""

    rows: Index
    signs: Vector
    bounds: Vector

    def restore(self, multipliers: Vector, z: Vector) -> None:
        """Each equation's multiplier goes from its first half to the one that its sign suits."""
        (first, second), y = self.rows, multipliers[self.rows[0]]
        moved = np.where(self.signs[0] * y > 0, y, 0.0)
        multipliers[first] -= moved
        multipliers[second] = -self.signs.prod(axis=0) * moved


def split_equations(presolve: Presolve, start: Point) -> SplitEquations | None:
    """Halves have the same variables, and opposite values at the start and at a generic point."""
    problem, box = presolve.problem, presolve.box
    is_candidate = presolve.is_general & (problem.constraint_lower < problem.constraint_upper)
    is_candidate[presolve.linear.rows] = False
    if (candidates := indices(is_candidate)).size < 2:
        return None
    sides = np.array([problem.constraint_lower[candidates], problem.constraint_upper[candidates]])
    side, place = np.isfinite(sides).nonzero()
    rows, signs, bounds = candidates[place], 1.0 - 2 * side, sides[side, place]
    pattern, generic = problem.functions.jacobian_pattern, generic_vector(start.x.size)
    variables = sum_by(pattern.rows, generic[pattern.cols], is_candidate.size)[rows]

    def pairs(point: Point) -> Index:
        gaps = signs * (point.constraints[rows] - bounds)
        order = np.lexsort((abs(gaps), variables))
        first, second = order[:-1], order[1:]
        is_pair = (variables[first] == variables[second]) & (rows[first] != rows[second])
        terms = abs(gaps) + abs(bounds)
        is_pair &= abs(abs(gaps[first]) - abs(gaps[second])) <= NOISE * terms[first]
        return np.array([first[is_pair], second[is_pair]])

    if not pairs(start).size:
        return None
    probe = start.evaluator.at(box.nearby(start.x, 0.1))
    found = pairs(probe)
    gaps = signs[found] * (probe.constraints[rows[found]] - bounds[found])
    found = np.sort(found[:, gaps.prod(axis=0) < 0], axis=0)
    is_alone = np.bincount(rows[found].ravel(), minlength=is_candidate.size) == 1
    found = found[:, is_alone[rows[found]].all(axis=0)]
    return SplitEquations(rows[found], signs[found], bounds[found]) if found.size else None

"""Which bounds and constraints hold a solution."""

from __future__ import annotations

import numpy as np

from adaptive_tr.linalg.arrays import Vector, any_of
from adaptive_tr.presolve.bounds import Presolve
from adaptive_tr.problem.evaluation import Evaluator
from adaptive_tr.problem.result import Result
from adaptive_tr.problem.statement import Problem


def active_set(problem: Problem, result: Result) -> Vector:
    """For each variable and then each constraint: −1 on its lower bound, +1 on its upper, or 0.

    An inequality is active if it has a multiplier. So is an equation without one, unless it only
    repeats another that fixes the same variable.
    """
    y, z = result.multipliers, result.bound_multipliers
    is_idle = (problem.constraint_lower == problem.constraint_upper) & (y == 0)
    if any_of(is_idle) or any_of((problem.lower == problem.upper) & (z == 0)):
        presolve = Presolve(problem, Evaluator(problem.functions))
        is_fixed = ~presolve.box.is_free & (presolve.reduce(y, z)[1] == 0)
        rows, variables = presolve.restore(1.0 * is_idle[presolve.rows], 1.0 * is_fixed)
        y, z = y + rows, z + variables
    return np.sign(np.concatenate([z, y]))

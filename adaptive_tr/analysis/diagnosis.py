"""Works out the report on an answer."""

from __future__ import annotations

import math
from functools import cache
from typing import Any

import numpy as np
import scipy.sparse

from adaptive_tr.analysis.answer import Answer, FrontEnd
from adaptive_tr.analysis.report import BadScale, Entry, Report
from adaptive_tr.linalg.arrays import Index, Vector, finite, indices
from adaptive_tr.linalg.dependence import dependent_rows
from adaptive_tr.problem.errors import kkt_errors

_FAR_FROM_ONE = 1e6


def report(answer: Answer, front_end: FrontEnd) -> Report:
    problem, result, n = answer.problem, answer.result, answer.n

    def identity(k: int) -> tuple[str, Any, str]:
        if k < n:
            return answer.name(k), front_end.variable(k), "variable"
        return answer.name(k), front_end.constraint(k - n), "constraint"

    multipliers = front_end.multiplier_sign * answer.multipliers + 0.0
    figures = np.array([answer.values, answer.lower, answer.upper, answer.violations, multipliers])

    @cache
    def entry(k: int) -> Entry:
        return Entry(*identity(k), *figures[:, k].tolist())

    def entries(index: Index, sizes: Vector) -> list[Entry]:
        return list(map(entry, index[np.argsort(-sizes[index], kind="stable")].tolist()))

    return Report(
        result.outcome.return_status,
        result.outcome.message,
        float(problem.sense * result.objective + 0.0),
        result.steps,
        *kkt_errors(problem, answer.point, result.multipliers, result.bound_multipliers),
        violated=entries(indices(answer.violations > 0), answer.violations),
        active=entries(indices(answer.is_active), abs(multipliers)),
        dependent=[list(map(entry, group)) for group in _dependent(answer)],
        badly_scaled=[BadScale(*identity(k), *rest) for k, *rest in _badly_scaled(answer)],
        events=list(result.events),
        other_optima=list(map(float, result.other_optima)),
    )


def _dependent(answer: Answer) -> list[list[int]]:
    """In each set the constraints come first, in their own order, and then the bounds."""
    binding = answer.binding[answer.has_gradient[answer.binding]]
    groups = dependent_rows(answer.gradients[binding]).groups
    return [sorted(binding[each].tolist(), key=lambda k: (k < answer.n, k)) for each in groups]


def _badly_scaled(answer: Answer) -> list[tuple[int, float, float]]:
    """Each one's number, its size, and a factor for it; the worst first."""
    problem, n = answer.problem.with_spare_scales or answer.problem, answer.n
    factors = np.ones(answer.values.size)
    for part, given in (
        (factors[:n], problem.variable_scales),
        (factors[n:], problem.constraint_scales),
    ):
        if given is not None:
            part[:] = np.where(np.isnan(given), 1.0, given)
    values = finite(abs(answer.values)) * factors
    slopes = scipy.sparse.diags(factors[n:]) @ abs(answer.gradients[n:])
    slopes = (slopes @ scipy.sparse.diags(1 / factors[:n])).tocoo()

    # A tiny value may be a zero. It is a matter of units only if a large slope makes up for it.
    x, steepest = values[:n], _largest_by(slopes.col, slopes.data, n)
    is_tiny = (x <= 1 / _FAR_FROM_ONE) & (x * steepest >= _FAR_FROM_ONE**-0.5)
    is_far = (x >= _FAR_FROM_ONE) | (is_tiny & ~answer.is_active[:n])
    units = np.where(is_far, x, 1.0)

    # A row is judged as it would be with those variables scaled. Small slopes may be those of a
    # flat place, so its value and its bounds must be small too.
    rows = _largest_by(slopes.row, slopes.data * units[slopes.col], factors.size - n)
    bounds = np.maximum(finite(abs(answer.lower)), finite(abs(answer.upper))) * factors
    is_small = (rows > 0) & (np.maximum(rows, np.maximum(values, bounds)[n:]) <= 1 / _FAR_FROM_ONE)
    is_bounded = np.isfinite(answer.lower[n:]) | np.isfinite(answer.upper[n:])
    sizes = np.r_[units, np.where(is_bounded & (is_small | (rows >= _FAR_FROM_ONE)), rows, 1.0)]

    found = [
        (k, float(sizes[k]), 10.0 ** round(math.log10(factors[k]) - math.log10(sizes[k])))
        for k in indices((sizes != 1) & (sizes > 1e-300) & np.isfinite(sizes)).tolist()
    ]
    return sorted(found, key=lambda each: -abs(math.log(each[1])))


def _largest_by(index: Index, values: Vector, size: int) -> Vector:
    largest = np.zeros(size)
    np.maximum.at(largest, index, values)
    return largest

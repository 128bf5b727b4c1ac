"""What a CasADi program may ask about its latest solve."""

from __future__ import annotations

import numbers
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import casadi as ca
import numpy as np

from adaptive_tr.analysis import curvature, diagnosis
from adaptive_tr.analysis.answer import Answer, FrontEnd
from adaptive_tr.analysis.report import Report
from adaptive_tr.derivatives import GRAPH_LOCK, as_written
from adaptive_tr.derivatives.residuals import residuals
from adaptive_tr.linalg.arrays import Vector
from adaptive_tr.problem.limits import Limits
from adaptive_tr.settings import preparing
from casadi_tr.nlp import matrix
from casadi_tr.runner import Solved


@contextmanager
def _answer(solved: Solved) -> Iterator[Answer]:
    """The problem is stated again, since other solves may have used its evaluator since."""
    nlp, options = solved.nlp, solved.options
    with np.errstate(all="ignore"), Limits() as limits, nlp.functions(limits) as functions:
        problem = nlp.problem(functions, solved.inputs)
        problem.validate()
        preparing.restate(problem, options)
        yield Answer(problem, solved.result, options)


def report(solved: Solved) -> Report:
    with _answer(solved) as answer:
        return diagnosis.report(answer, FrontEnd(multiplier_sign=answer.problem.sense))


def covariance(solved: Solved, quantities: Any, noise: float | None = None) -> Vector:
    def find() -> curvature.Residuals:
        with GRAPH_LOCK:
            x, p, f = _scalar_objective(*solved.nlp.columns[:3])
            f = f if answer.problem.sense > 0 else -f
            return residuals(x, p, f, solved.result.x, solved.inputs["p"], is_folded=True)

    with _answer(solved) as answer:
        return curvature.covariance(answer, _quantities(solved, quantities), find, noise)


def reduced_hessian(solved: Solved, indices: Any) -> Vector:
    with _answer(solved) as answer:
        return curvature.reduced_hessian(answer, _places(indices, answer.n))


def _scalar_objective(x: Any, p: Any, f: Any) -> tuple[Any, Any, Any]:
    if isinstance(x, ca.SX):
        return x, p, f
    try:
        with as_written():  # else a residual that is constant would be lost
            objective = ca.Function("objective", [x, p], [f]).expand()
            x, p = objective.sx_in()
            return x, p, objective(x, p)
    except RuntimeError as error:
        reason = str(error).strip().splitlines()[-1]
        raise ValueError(
            f"There is no covariance: CasADi cannot expand the objective into its terms ({reason})"
        ) from None


def _quantities(solved: Solved, given: Any) -> list[int | curvature.Derived]:
    """Indices into x, and the entries of expressions in the nlp's symbols."""
    size, symbolic = solved.result.x.size, (ca.SX, ca.MX)
    if isinstance(given, (slice, numbers.Number)):
        return [*_places(given, size)]
    found: list[int | curvature.Derived] = []
    for each in [given] if isinstance(given, symbolic) else given:
        found += (
            _derived(solved, ca.vec(each)) if isinstance(each, symbolic) else _places([each], size)
        )
    return found


def _derived(solved: Solved, column: Any) -> list[curvature.Derived]:
    x, p = solved.nlp.symbols, solved.nlp.parameter_symbols
    with GRAPH_LOCK:
        is_of_kind, options = isinstance(column, type(x)), {"allow_free": True}
        if not is_of_kind or ca.Function("derived", [x, p], [column], options).has_free():
            raise ValueError(f"{column} is not made of the symbols of the problem that was solved.")
        slopes = ca.Function("slopes", [x, p], [ca.jacobian(column, x)])
        jacobian = slopes(
            matrix(x.sparsity(), solved.result.x), matrix(p.sparsity(), solved.inputs["p"])
        )
        names = [str(column[k])[:60] for k in range(column.numel())]
    if not jacobian.is_regular():
        raise ValueError(f"{column} has no finite derivative at the solution.")
    return list(map(curvature.Derived, names, jacobian.full()[:, x.sparsity().find()]))


def _places(indices: Any, size: int) -> list[int]:
    if isinstance(indices, slice):
        return list(range(size)[indices])
    is_one = isinstance(indices, (numbers.Number, ca.SX, ca.MX))
    given = [indices] if is_one else list(indices)
    for index in given:
        if isinstance(index, bool) or not isinstance(index, numbers.Integral):
            raise ValueError(f"The variables must be given as indices into x, not as {index!r}.")
        if not -size <= int(index) < size:
            raise ValueError(f"The index {index} is outside x, which has {size} entries.")
    return [int(index) % size for index in given]

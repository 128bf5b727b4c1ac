"""What a Pyomo program may ask about its latest solve."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np

from adaptive_tr.analysis import curvature, diagnosis
from adaptive_tr.analysis.answer import Answer, FrontEnd
from adaptive_tr.analysis.report import Report
from adaptive_tr.derivatives import GRAPH_LOCK, as_written
from adaptive_tr.derivatives.residuals import residuals
from adaptive_tr.linalg.arrays import Vector
from adaptive_tr.problem.chained import Chained
from pyomo_tr.analysis.quantities import is_expression, quantity, solved_values
from pyomo_tr.garbage_collection import without_collection
from pyomo_tr.model import data
from pyomo_tr.session import Solution


def _answer(solution: Solution) -> Answer:
    return Answer(solution.problem, solution.result, solution.options)


def report(solution: Solution) -> Report:
    result, read = solution.result, solution.translation
    if not solution.has_point:
        unknown = math.nan, math.nan, math.nan
        status, message = result.outcome.return_status, result.outcome.message
        return Report(status, message, math.nan, 0, *unknown, [], [], [], [], [])
    front_end = FrontEnd(
        read.variables.__getitem__, read.constraints.__getitem__, -solution.problem.sense
    )
    with np.errstate(all="ignore"), without_collection():
        return diagnosis.report(_answer(solution), front_end)


def covariance(solution: Solution, variables: Any, noise: float | None) -> Vector:
    asked: list[int | curvature.Derived] = []
    with np.errstate(all="ignore"):
        known = solved_values(solution)
        for each in _scalars(variables):
            if data.is_variable(each) or not is_expression(each):
                asked += _places(solution, [each])
            else:
                gradient = quantity(solution, each, [], known).gradient
                asked.append(
                    curvature.Derived(
                        each.name if each.is_named_expression_type() else str(each), gradient
                    )
                )
        return curvature.covariance(_answer(solution), asked, partial(_residuals, solution), noise)


def reduced_hessian(solution: Solution, variables: Any) -> Vector:
    places = _places(solution, variables)
    with np.errstate(all="ignore"):
        return curvature.reduced_hessian(_answer(solution), places)


def _scalars(components: Any) -> Iterator[Any]:
    """An indexed component stands for its members, in their order."""
    for given in [components] if hasattr(components, "is_indexed") else components:
        is_indexed = hasattr(given, "is_indexed") and given.is_indexed()
        yield from given.values() if is_indexed else [given]


def _places(solution: Solution, variables: Any) -> list[int]:
    known, places = solution.translation.places, []
    for variable in _scalars(variables):
        if id(variable) in known:
            places.append(known[id(variable)])
        elif not data.is_variable(variable):
            raise ValueError(f"{getattr(variable, 'name', repr(variable))} is no variable.")
        elif variable.fixed:
            raise ValueError(f"{variable.name} is fixed. Free it, and solve again.")
        elif solution.result.success:  # else the failure is the cause to name
            raise ValueError(
                f"The data cannot identify {variable.name}: it was no free variable of the "
                "objective or the constraints that were solved."
            )
    return places


def _residuals(solution: Solution) -> curvature.Residuals:
    """The tape's variables include the results of external functions."""
    read, x = solution.translation, solution.result.x
    tape, functions = read.reading.tape, read.functions_used
    inputs, slopes = functions.inner_point(x) if isinstance(functions, Chained) else (x, None)
    if read.wiring and read.wiring.summands.size:
        raise ValueError(
            "The objective is no sum of squares that can be seen, since a grey box computes it. "
            "Let the box give the residuals as outputs, or invert reduced_hessian."
        )
    with GRAPH_LOCK:
        with as_written():  # else a residual that is constant would be lost
            symbols, p, f, _ = (
                dataclasses.replace(tape, outputs=tape.outputs[:1]).compacted().to_sx()
            )
        f = f if solution.problem.sense == read.sense else -f
        found = residuals(symbols, p, f, inputs, solution.data[0])
    return found if slopes is None else curvature.Residuals(found.values, found.jacobian @ slopes)

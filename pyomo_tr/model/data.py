"""The numbers in a model: parameters, bounds and initial values, as users store them."""

from __future__ import annotations

import math
import numbers
from collections.abc import Callable, Sequence
from decimal import Decimal
from typing import Any

import numpy as np
from pyomo.common.errors import InfeasibleConstraintException
from pyomo.core import value

from adaptive_tr.command.library import Undefined
from adaptive_tr.linalg.arrays import Vector, all_of
from pyomo_tr.model import ampl_library
from pyomo_tr.pyomo_internals import stored_bounds

_PLAIN = {float, int, np.float64, type(None)}
_FIXED_TOLERANCE = 1e-8  # that of Pyomo's NL writer


class FixedOutsideBounds(ValueError, InfeasibleConstraintException):
    """Also what Pyomo's writer raises, since frameworks catch that."""


def is_variable(leaf: Any) -> bool:
    return not isinstance(leaf, np.ndarray) and leaf.is_variable_type()


def number(datum: Any, owner: Callable[[], str] | None = None) -> float:
    """The value of a parameter, a fixed variable, or an expression of them; `owner` names it."""
    found = datum if type(datum) is float else _evaluated(datum)
    if isinstance(found, np.ndarray) and found.size == 1:  # an entry of a column
        found = found.item()
    is_real = type(found) is float or isinstance(found, (numbers.Real, np.bool_, Decimal))
    if is_real and found == found:
        return float(found)
    fault = "has no value" if found is None else "is NaN" if is_real else f"is {found!r:.60}"
    raise ValueError(f"{owner() if owner else _title(datum)} {fault}. Give it one real number.")


def _evaluated(datum: Any) -> Any:
    if not hasattr(datum, "is_expression_type"):
        return datum
    try:
        if not datum.is_expression_type():
            return datum(exception=False)
        if compiled := ampl_library.find(datum):
            return compiled[0].evaluate(compiled[1], list(map(argument, datum.args))).value
        return value(datum, False)
    except Undefined as error:
        raise ValueError(f"{datum} is undefined: {error}. Correct its data.") from None
    except ArithmeticError:
        return math.nan


def argument(datum: Any) -> Any:
    """Of a compiled function: a string or a number."""
    found = _evaluated(datum)
    return found if isinstance(found, (str, bytes)) else number(datum)


def _title(leaf: Any) -> str:
    kind = "fixed variable" if is_variable(leaf) else "parameter"
    return f"The {kind} {getattr(leaf, 'name', leaf)}"


def bounds(pairs: Sequence[tuple[Any, Any]], owners: Sequence[Any]) -> tuple[Vector, Vector]:
    """Each owner's lower and upper bound, which may be None, a number or an expression."""

    def side(which: int, default: float) -> Vector:
        given = [default if pair[which] is None else pair[which] for pair in pairs]
        return _numbers(given, lambda k: f"A bound of {owners[k].name} ({given[k]})")

    return side(0, -math.inf), side(1, math.inf)


def variable_bounds(variables: Sequence[Any]) -> tuple[Vector, Vector]:
    if found := _plain_bounds(variables):
        return found
    pairs = []
    try:
        for variable in variables:
            pairs.append(variable.bounds)
    except (ArithmeticError, TypeError, ValueError) as error:
        raise ValueError(f"A bound of {variable.name} has no usable value: {error}") from None
    return bounds(pairs, variables)


def _plain_bounds(variables: Sequence[Any]) -> tuple[Vector, Vector] | None:
    """Five times as fast as asking each variable. None unless all is plain numbers."""
    if (
        not (stored := stored_bounds(variables))
        or not set(map(type, stored[0] + stored[1])) <= _PLAIN
    ):
        return None
    lower = np.array([-math.inf if bound is None else bound for bound in stored[0]], float)
    upper = np.array([math.inf if bound is None else bound for bound in stored[1]], float)
    if not all_of((lower < math.inf) & (upper > -math.inf)):
        return None
    domains = dict(zip(keys := list(map(id, stored[2])), stored[2], strict=True))
    ends = np.array([domain.bounds() for domain in domains.values()], float).reshape(-1, 2).T
    if len(domains) > 1:
        places = dict(zip(domains, range(len(domains)), strict=True))
        ends = ends[:, list(map(places.__getitem__, keys))]
    return np.fmax(lower, ends[0]), np.fmin(upper, ends[1])


def discrete(variables: Sequence[Any]) -> list[Any]:
    if stored := stored_bounds(variables):
        samples = dict(zip(map(id, stored[2]), variables, strict=True)).values()
        if all(variable.is_continuous() for variable in samples):
            return []
    return [variable for variable in variables if not variable.is_continuous()]


def initial_values(variables: Sequence[Any]) -> Vector:
    given = [0.0 if (start := variable.value) is None else start for variable in variables]
    return _numbers(given, lambda k: f"The initial value of {variables[k].name}")


def _numbers(given: list[Any], owner: Callable[[int], str]) -> Vector:
    if set(map(type, given)) <= {float, int, np.float64}:
        return np.array(given, float)
    return np.array([number(datum, lambda: owner(k)) for k, datum in enumerate(given)])  # noqa: B023


def check_fixed(variables: Sequence[Any]) -> None:
    if not variables:
        return
    values, (lower, upper) = initial_values(variables), variable_bounds(variables)
    excess = np.maximum(lower - values, values - upper)
    for k in np.flatnonzero(excess > _FIXED_TOLERANCE).tolist():
        raise FixedOutsideBounds(
            f"The variable {variables[k].name} is fixed at {values[k]:.10g}, outside its bounds "
            f"[{lower[k]:.10g}, {upper[k]:.10g}]. Fix it within them, or widen them."
        )

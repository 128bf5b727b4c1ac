"""The operations on a tape: CasADi's codes, each as a symbolic and as a NumPy function."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from functools import partial, reduce
from typing import Any

import casadi as ca
import numpy as np

# Pyomo's operations that CasADi composes from others.
LOG10, IF = 200, 201
CALL = 255  # an external function; it is cut out before an evaluator sees the tape
# `low < value < high`, by whether each comparison is strict.
RANGES = {(False, False): 202, (False, True): 203, (True, False): 204, (True, True): 205}
_COMPARISONS = {
    code: [ca.OP_LT if is_strict else ca.OP_LE for is_strict in strict]
    for strict, code in RANGES.items()
}


def _number(test: Callable[..., Any]) -> Callable[..., Any]:
    return lambda *arguments: test(*arguments) * 1.0


def _between(first: int, second: int) -> Callable[..., Any]:
    return lambda low, value, high: NUMERIC[first](low, value) * NUMERIC[second](value, high)


NUMERIC: Mapping[int, Callable[..., Any]] = {
    ca.OP_ASSIGN: np.positive,
    ca.OP_ADD: np.add,
    ca.OP_SUB: np.subtract,
    ca.OP_MUL: np.multiply,
    ca.OP_DIV: np.divide,
    ca.OP_NEG: np.negative,
    ca.OP_TWICE: lambda a: a + a,
    ca.OP_SQ: np.square,
    ca.OP_INV: np.reciprocal,
    ca.OP_POW: np.power,
    ca.OP_CONSTPOW: np.power,
    ca.OP_SQRT: np.sqrt,
    ca.OP_EXP: np.exp,
    ca.OP_EXPM1: np.expm1,
    ca.OP_LOG: np.log,
    ca.OP_LOG1P: np.log1p,
    ca.OP_SIN: np.sin,
    ca.OP_COS: np.cos,
    ca.OP_TAN: np.tan,
    ca.OP_ASIN: np.arcsin,
    ca.OP_ACOS: np.arccos,
    ca.OP_ATAN: np.arctan,
    ca.OP_ATAN2: np.arctan2,
    ca.OP_SINH: np.sinh,
    ca.OP_COSH: np.cosh,
    ca.OP_TANH: np.tanh,
    ca.OP_ASINH: np.arcsinh,
    ca.OP_ACOSH: np.arccosh,
    ca.OP_ATANH: np.arctanh,
    ca.OP_HYPOT: np.hypot,
    ca.OP_ERF: lambda a: np.vectorize(math.erf, "d")(a),
    # CasADi's own, which the model means, is off SciPy's by up to 1e-6.
    ca.OP_ERFINV: lambda a: ca.erfinv(ca.DM(np.ravel(a))).full().reshape(np.shape(a)),
    ca.OP_FABS: np.abs,
    ca.OP_SIGN: np.sign,
    ca.OP_COPYSIGN: np.copysign,
    ca.OP_FLOOR: np.floor,
    ca.OP_CEIL: np.ceil,
    ca.OP_FMOD: np.fmod,
    ca.OP_FMIN: np.fmin,
    ca.OP_FMAX: np.fmax,
    ca.OP_LT: _number(np.less),
    ca.OP_LE: _number(np.less_equal),
    ca.OP_EQ: _number(np.equal),
    ca.OP_NE: _number(np.not_equal),
    ca.OP_NOT: _number(np.logical_not),
    ca.OP_AND: _number(np.logical_and),
    ca.OP_OR: _number(np.logical_or),
    ca.OP_IF_ELSE_ZERO: lambda test, value: np.where(test, value, 0.0),
    LOG10: np.log10,
    IF: np.where,
    **{code: _between(*tests) for code, tests in _COMPARISONS.items()},
}

NAMES: Mapping[int, str] = {
    getattr(ca, name): name[3:].lower() for name in dir(ca) if name.startswith("OP_")
} | {LOG10: "log10", IF: "Expr_if", ca.OP_FABS: "abs", ca.OP_IF_ELSE_ZERO: "if_else"}

_BINARY = ca.SX.binary
VARIADIC = (ca.OP_ADD, ca.OP_FMIN, ca.OP_FMAX)


def symbolic(op: int, arguments: Sequence[Any]) -> Any:
    """Apply an operation to SX scalars."""
    if op < LOG10 and len(arguments) == 2:
        return _BINARY(op, *arguments)
    if op == ca.OP_ASSIGN:
        return arguments[0]
    if op in VARIADIC:
        return reduce(partial(_BINARY, op), arguments) if arguments else ca.SX(0)
    if op == LOG10:
        return ca.log10(arguments[0])
    if op == IF:
        return ca.if_else(*arguments)
    if op in _COMPARISONS:
        first, second = _COMPARISONS[op]
        return ca.logic_and(symbolic(first, arguments[:2]), symbolic(second, arguments[1:]))
    return ca.SX.unary(op, *arguments)

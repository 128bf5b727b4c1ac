"""Reads an SX graph onto a tape, from the instructions of CasADi's machine."""

from __future__ import annotations

from itertools import chain
from typing import Any

import casadi as ca
import numpy as np

from adaptive_tr.derivatives.casadi_internals import for_instructions
from adaptive_tr.derivatives.tape.graph import Tape
from adaptive_tr.derivatives.tape.operations import NUMERIC
from adaptive_tr.linalg.arrays import indices
from adaptive_tr.problem.limits import check_set_up

_UNARY = [
    getattr(ca, f"OP_{name}")
    for name in "ASSIGN NEG TWICE SQ INV SQRT EXP EXPM1 LOG LOG1P SIN COS TAN ASIN ACOS ATAN SINH "
    "COSH TANH ASINH ACOSH ATANH ERF ERFINV FABS SIGN FLOOR CEIL NOT OUTPUT".split()
]
_OPERANDS = np.full(256, -1)  # by operation; −1 for those that a tape cannot hold
_OPERANDS[[*NUMERIC, ca.OP_INPUT]], _OPERANDS[_UNARY], _OPERANDS[ca.OP_CONST] = 2, 1, 0

# With this option, each instruction but an output writes the next register in turn.
READABLE = {"live_variables": False}


def is_readable(function: Any) -> bool:
    """Whether it is SX, and uses no register twice."""
    if not function.is_a("SXFunction"):
        return False
    return bool(function.sz_w() == function.n_instructions() - function.nnz_out())


def read_sx(function: Any) -> Tape | None:
    """Of a readable function from x and p to f and g, which are all dense.

    None if it calls other functions, or has an operation that NumPy lacks.
    """
    if function.find_functions():
        return None
    check_set_up()
    size = function.n_instructions()
    op = np.fromiter(for_instructions(function, "id", range(size)), np.int64, size)
    if ((counts := _OPERANDS[op]) < 0).any():
        return None
    check_set_up()
    lists = for_instructions(function, "input", indices(counts).data)
    operands = np.fromiter(chain.from_iterable(lists), np.int64, counts.sum())
    check_set_up()
    is_input, is_output, value = op == ca.OP_INPUT, op == ca.OP_OUTPUT, np.zeros(size)
    constants = indices(op == ca.OP_CONST)
    value[constants] = np.fromiter(for_instructions(function, "constant", constants.data), float)
    # An input's two operands say whether it is of x or of p, and which entry.
    n, ends = function.nnz_in(0), np.cumsum(counts)[is_input]
    value[is_input] = n * operands[ends - 2] + operands[ends - 1]
    arguments = indices(~is_output)[operands[np.repeat(~is_input, counts)]]
    counts[is_input], op[is_output] = 0, ca.OP_ASSIGN
    starts = np.concatenate([[0], np.cumsum(counts)])
    return Tape(op, starts, arguments, value, indices(is_output), n, function.nnz_in(1))

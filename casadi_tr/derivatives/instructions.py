"""Reads an SX graph onto a tape, from the instructions of CasADi's machine."""

from __future__ import annotations

from itertools import chain
from typing import Any

import casadi as ca
import numpy as np

from adaptive_tr.linalg.arrays import Index, Vector, indices
from casadi_tr.casadi_internals import instruction_table
from casadi_tr.derivatives.operations import NUMERIC
from casadi_tr.derivatives.tape import Tape

_UNARY = [
    getattr(ca, f"OP_{name}")
    for name in "ASSIGN NEG TWICE SQ INV SQRT EXP EXPM1 LOG LOG1P SIN COS TAN ASIN ACOS ATAN SINH "
    "COSH TANH ASINH ACOSH ATANH ERF ERFINV FABS SIGN FLOOR CEIL NOT OUTPUT".split()
]
_OPERANDS = np.full(256, -1)  # by operation; −1 for those that a tape cannot hold
_OPERANDS[[*NUMERIC, ca.OP_INPUT]], _OPERANDS[_UNARY], _OPERANDS[ca.OP_CONST] = 2, 1, 0
_TABLE_UP_TO = 1_000_000  # instructions, each of which takes some 200 bytes while it is read


def read_sx(x: Any, p: Any, outputs: Any) -> Tape | None:
    """None if the graph calls other functions, or has an operation that NumPy lacks."""
    # Without live variables, each instruction but an output writes the next register in turn.
    function = ca.Function("tape", [ca.vertcat(x, p)], [outputs], {"live_variables": False})
    if function.find_functions():
        return None
    table = instruction_table(function) if function.n_instructions() <= _TABLE_UP_TO else None
    op, operands, constants = _one_by_one(function) if table is None else _from_table(table)
    if ((counts := _OPERANDS[op]) < 0).any():
        return None
    is_input, is_output, value = op == ca.OP_INPUT, op == ca.OP_OUTPUT, np.zeros(op.size)
    value[op == ca.OP_CONST] = constants
    value[is_input] = operands[np.cumsum(counts)[is_input] - 1]
    arguments = indices(~is_output)[operands[np.repeat(~is_input, counts)]]
    counts[is_input], op[is_output] = 0, ca.OP_ASSIGN
    starts = np.concatenate([[0], np.cumsum(counts)])
    return Tape(op, starts, arguments, value, indices(is_output), x.numel(), p.numel())


def _from_table(table: Index) -> tuple[Index, Index, Vector]:
    """The operations, all their operands in a row, and the constants."""
    op, pairs = table[:, 0].astype(np.int64), table[:, 2:]
    operands = pairs[_OPERANDS[op][:, None] > np.arange(2)].astype(np.int64)
    return op, operands, pairs[op == ca.OP_CONST].copy().view("<f8").ravel()


def _one_by_one(function: Any) -> tuple[Index, Index, Vector]:
    size = function.n_instructions()
    op = np.fromiter(map(function.instruction_id, range(size)), np.int64, size)
    operands = map(function.instruction_input, indices(_OPERANDS[op] > 0).tolist())
    constants = map(function.instruction_constant, indices(op == ca.OP_CONST).tolist())
    return op, np.fromiter(chain.from_iterable(operands), np.int64), np.fromiter(constants, float)

"""Gives x**y its derivatives at x = 0, where the usual ∂/∂y = x**y·log(x) is 0·∞."""

from __future__ import annotations

import dataclasses

import casadi as ca
import numpy as np

from adaptive_tr.derivatives.tape.graph import Tape
from adaptive_tr.derivatives.tape.operations import IF
from adaptive_tr.linalg.arrays import indices


def with_powers_of_zero(tape: Tape) -> Tape:
    """Each x**y with a variable y holds y constant where x is 0, and takes no logarithm there."""
    powers = indices(tape.op == ca.OP_POW)
    powers = powers[tape.op[tape.arguments[tape.starts[powers] + 1]] != ca.OP_CONST]
    if not powers.size:
        return tape
    op, value = tape.op.tolist(), tape.value.tolist()
    operands = [tape.children(node) for node in range(len(op))]

    def new(code: int, *children: int, number: float = 0.0) -> int:
        op.append(code)
        value.append(number)
        operands.append(list(children))
        return len(op) - 1

    zero, half, one = (new(ca.OP_CONST, number=number) for number in (0.0, 0.5, 1.0))
    for node in powers.tolist():
        x, y = operands[node]
        is_zero = new(ca.OP_EQ, x, zero)
        # At x = 0 it matters only between which whole numbers y lies, and that has no derivative.
        between = new(ca.OP_MUL, half, new(ca.OP_ADD, new(ca.OP_FLOOR, y), new(ca.OP_CEIL, y)))
        at_zero = new(ca.OP_POW, x, between)
        elsewhere = new(ca.OP_POW, new(IF, is_zero, one, x), y)
        op[node], operands[node] = IF, [is_zero, at_zero, elsewhere]
    return dataclasses.replace(
        tape,
        op=np.array(op),
        value=np.array(value),
        starts=np.cumsum([0, *map(len, operands)]),
        arguments=np.array([child for children in operands for child in children], np.int64),
    )

"""An expression graph as flat arrays, so that NumPy can analyse it whole."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import chain
from typing import Any

import casadi as ca
import numpy as np

from adaptive_tr.arrays import Index, Vector
from casadi_tr.derivatives.operations import NUMERIC, symbolic

_UNARY = [
    getattr(ca, f"OP_{name}")
    for name in "ASSIGN NEG TWICE SQ INV SQRT EXP EXPM1 LOG LOG1P SIN COS TAN ASIN ACOS ATAN SINH "
    "COSH TANH ASINH ACOSH ATANH ERF ERFINV FABS SIGN FLOOR CEIL NOT OUTPUT".split()
]


@dataclass
class Tape:
    """Node k applies `op[k]` to the nodes `arguments[starts[k]:starts[k + 1]]`, in no set order.

    An OP_CONST node's `value` is its number. An OP_INPUT node's is its place among the variables
    and then the parameters. `outputs` are OP_ASSIGN nodes: the objective, then the constraints.
    """

    op: Index
    starts: Index
    arguments: Index
    value: Vector
    outputs: Index
    variables: int
    parameters: int

    def children(self, node: int) -> list[int]:
        return list(self.arguments[self.starts[node] : self.starts[node + 1]].tolist())

    def walk(self, root: int, done: dict[int, Any]) -> Iterator[tuple[int, list[int]]]:
        """The nodes under `root`, children first. The caller must enter each into `done`."""
        stack: list[tuple[int, list[int] | None]] = [(root, None)]
        while stack:
            node, children = stack.pop()
            if node in done:
                continue
            if children is not None:
                yield node, children
            else:
                stack.append((node, children := self.children(node)))
                stack.extend((child, None) for child in reversed(children))

    def to_sx(self) -> tuple[Any, Any, Any, Any]:
        """x, p, f and g."""
        x, p = ca.SX.sym("x", self.variables), ca.SX.sym("p", self.parameters)
        inputs, op, value = x.nonzeros() + p.nonzeros(), self.op.tolist(), self.value.tolist()
        built: dict[int, Any] = {}
        for root in self.outputs.tolist():
            for node, children in self.walk(root, built):
                if op[node] == ca.OP_CONST:
                    built[node] = ca.SX(value[node])
                elif op[node] == ca.OP_INPUT:
                    built[node] = inputs[int(value[node])]
                else:
                    built[node] = symbolic(op[node], [built[child] for child in children])
        f, *g = (built[root] for root in self.outputs.tolist())
        return x, p, ca.densify(f), ca.densify(ca.vcat([ca.SX(0, 1), *g]))


def read_sx(x: Any, p: Any, outputs: Any) -> Tape | None:
    """None if the graph calls other functions, or has an operation that NumPy lacks."""
    # Without live variables, each instruction but an output writes the next register in turn.
    function = ca.Function("tape", [ca.vertcat(x, p)], [outputs], {"live_variables": False})
    size = function.n_instructions()
    op = np.fromiter(map(function.instruction_id, range(size)), np.int64, size)
    if not np.isin(op, [*NUMERIC, ca.OP_INPUT, ca.OP_OUTPUT, ca.OP_CONST]).all():
        return None
    is_constant, is_input, is_output = op == ca.OP_CONST, op == ca.OP_INPUT, op == ca.OP_OUTPUT
    value = np.zeros(size)
    value[is_constant] = list(
        map(function.instruction_constant, np.flatnonzero(is_constant).tolist())
    )
    counts = np.where(np.isin(op, _UNARY), 1, np.where(is_constant, 0, 2))
    read = chain.from_iterable(map(function.instruction_input, np.flatnonzero(counts).tolist()))
    operands = np.fromiter(read, np.int64)
    value[is_input] = operands[np.cumsum(counts)[is_input] - 1]
    arguments = np.flatnonzero(~is_output)[operands[np.repeat(~is_input, counts)]]
    counts[is_input], op[is_output] = 0, ca.OP_ASSIGN
    starts = np.r_[0, np.cumsum(counts)]
    return Tape(op, starts, arguments, value, np.flatnonzero(is_output), x.numel(), p.numel())

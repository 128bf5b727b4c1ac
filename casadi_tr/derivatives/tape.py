"""An expression graph as flat arrays, so that NumPy can analyse it whole."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, fields, replace
from itertools import chain
from typing import Any

import casadi as ca
import numpy as np
import scipy.sparse
from scipy.sparse.csgraph import breadth_first_order

from adaptive_tr.linalg.arrays import Index, Mask, Vector
from adaptive_tr.linalg.caching import cached_property
from casadi_tr.derivatives.operations import NUMERIC, symbolic

_EXPANDABLE = 3_000_000  # numbers in an MX graph's workspace; each becomes several SX nodes
_UNARY = [
    getattr(ca, f"OP_{name}")
    for name in "ASSIGN NEG TWICE SQ INV SQRT EXP EXPM1 LOG LOG1P SIN COS TAN ASIN ACOS ATAN SINH "
    "COSH TANH ASINH ACOSH ATANH ERF ERFINV FABS SIGN FLOOR CEIL NOT OUTPUT".split()
]


def ragged(starts: Index, nodes: Index) -> tuple[Index, Index]:
    """The edges of `nodes`, and for each one its owner's place in `nodes`."""
    first = starts[nodes]
    counts = starts[nodes + 1] - first
    owner = np.repeat(np.arange(nodes.size), counts)
    return np.arange(owner.size) + (first - np.cumsum(counts) + counts)[owner], owner


def _reached(starts: Index, targets: Index, sources: Mask) -> Mask:
    size, edges = sources.size, np.concatenate([targets, np.flatnonzero(sources)])
    graph = scipy.sparse.csr_matrix(
        (np.ones(edges.size), edges, np.append(starts, edges.size)), (size + 1, size + 1)
    )
    is_reached = np.zeros(size + 1, bool)
    is_reached[breadth_first_order(graph, size, return_predecessors=False)] = True
    return is_reached[:size]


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

    def equals(self, other: Tape) -> bool:
        return all(
            np.array_equal(getattr(self, field.name), getattr(other, field.name))
            for field in fields(self)
        )

    def children(self, node: int) -> list[int]:
        return list(self.arguments[self.starts[node] : self.starts[node + 1]].tolist())

    @cached_property
    def parents(self) -> tuple[Index, Index]:
        """The reverse of `starts` and `arguments`."""
        entries = (np.ones(self.arguments.size, np.int8), self.arguments, self.starts)
        by_child = scipy.sparse.csr_matrix(entries, (self.op.size, self.op.size)).tocsc()
        return by_child.indptr, by_child.indices

    def above(self, nodes: Mask) -> Mask:
        """These nodes, and all that depend on them."""
        return _reached(*self.parents, nodes)

    def below(self, nodes: Mask) -> Mask:
        """These nodes, and all that they depend on."""
        return _reached(self.starts, self.arguments, nodes)

    def compacted(self) -> Tape:
        """Without the nodes that no output needs."""
        is_used = self.below(np.isin(np.arange(self.op.size), self.outputs))
        kept, place = np.flatnonzero(is_used), np.cumsum(is_used) - 1
        return replace(
            self,
            op=self.op[kept],
            starts=np.r_[0, np.cumsum(np.diff(self.starts)[kept])],
            arguments=place[self.arguments[ragged(self.starts, kept)[0]]],
            value=self.value[kept],
            outputs=place[self.outputs],
        )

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


def expanded(function: Any) -> Any:
    """An MX function as SX; None if it is too large, or CasADi cannot."""
    try:
        return function.expand() if function.sz_w() <= _EXPANDABLE else None
    except RuntimeError:
        return None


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

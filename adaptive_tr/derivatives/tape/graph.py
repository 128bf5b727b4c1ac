"""An expression graph as flat arrays, so that NumPy can analyse it whole."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, fields, replace
from typing import Any

import casadi as ca
import numpy as np
import scipy.sparse
from scipy.sparse.csgraph import breadth_first_order

from adaptive_tr.derivatives.tape.operations import symbolic
from adaptive_tr.linalg.arrays import Index, Mask, Vector, indices, ragged
from adaptive_tr.linalg.caching import cached_property
from adaptive_tr.problem.limits import check_set_up

_EXPANDABLE = 3_000_000  # numbers in an MX graph's workspace; each becomes several SX nodes
_CHECKED_EVERY = 4096  # nodes, between two looks at the clock


def reached(starts: Index, targets: Index, sources: Mask) -> Mask:
    """The sources, and all to which edges lead from them."""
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
        return reached(*self.parents, nodes)

    def below(self, nodes: Mask) -> Mask:
        """These nodes, and all that they depend on."""
        return reached(self.starts, self.arguments, nodes)

    def has_op(self, codes: Sequence[int]) -> Mask:
        table = np.zeros(256, bool)
        table[list(codes)] = True
        return table[self.op]

    @cached_property
    def is_used(self) -> Mask:
        """The nodes that an output needs."""
        is_output = np.zeros(self.op.size, bool)
        is_output[self.outputs] = True
        return self.below(is_output)

    def compacted(self) -> Tape:
        kept, place = indices(self.is_used), self.is_used.cumsum() - 1
        return replace(
            self,
            op=self.op[kept],
            starts=np.r_[0, np.cumsum(np.diff(self.starts)[kept])],
            arguments=place[self.arguments[ragged(self.starts, kept)[0]]],
            value=self.value[kept],
            outputs=place[self.outputs],
        )

    def cut_at(self, calls: Index) -> Tape:
        """Each call becomes an input, and each of its arguments a further output."""
        edges, counts, op = ragged(self.starts, calls)[0], np.diff(self.starts), self.op.copy()
        counts[calls], op[calls] = 0, ca.OP_INPUT
        return replace(
            self,
            op=np.append(op, np.full(edges.size, ca.OP_ASSIGN)),
            starts=np.concatenate([[0], counts, np.ones(edges.size, np.int64)]).cumsum(),
            arguments=np.append(np.delete(self.arguments, edges), self.arguments[edges]),
            value=np.append(self.value, np.zeros(edges.size)),
            outputs=np.append(self.outputs, op.size + np.arange(edges.size)),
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
        op, starts, arguments = self.op.tolist(), self.starts.tolist(), self.arguments.tolist()
        inputs = indices(is_input := self.op == ca.OP_INPUT)
        constants = indices(is_constant := self.op == ca.OP_CONST)
        symbols = map(
            (x.nonzeros() + p.nonzeros()).__getitem__, self.value[inputs].astype(int).tolist()
        )
        built = dict(zip(inputs.tolist(), symbols, strict=True))
        numbers = list(set(values := self.value[constants].tolist()))
        made = dict(zip(numbers, ca.SX(numbers).nonzeros(), strict=True)) if numbers else {}
        built.update(zip(constants.tolist(), map(made.__getitem__, values), strict=True))
        # A reader meets parents first, so from the end it is only shared nodes that need a walk.
        for root in indices(~(is_input | is_constant))[::-1].tolist():
            if root % _CHECKED_EVERY == 0:
                check_set_up()
            if root in built:
                continue
            try:
                operands = list(map(built.__getitem__, arguments[starts[root] : starts[root + 1]]))
                built[root] = symbolic(op[root], operands)
            except KeyError:
                for node, children in self.walk(root, built):
                    built[node] = symbolic(op[node], [built[child] for child in children])
        f, *g = map(built.__getitem__, self.outputs.tolist())
        return x, p, _dense(f), _dense(ca.vcat(g)) if g else ca.SX(0, 1)


def _dense(matrix: Any) -> Any:
    return matrix if matrix.is_dense() else ca.densify(matrix)


def expanded(function: Any, options: dict[str, Any] | None = None) -> Any:
    """An MX function as SX; None if it is too large, or CasADi cannot."""
    check_set_up()
    try:
        return (
            function.expand(function.name(), options or {})
            if function.sz_w() <= _EXPANDABLE
            else None
        )
    except RuntimeError:
        return None

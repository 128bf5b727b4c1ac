"""Splits a model's outputs into terms, and groups the terms by shape.

A wide inner sum, or a large or much shared subexpression, becomes an *intermediate*: a new
variable with its own defining row. That keeps every shape small and every Hessian sparse.
All leaves live in one vector z: the variables, the intermediates, the parameters, the constants.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import casadi as ca
import numpy as np

from adaptive_tr.derivatives.tape.graph import Tape
from adaptive_tr.derivatives.tape.operations import symbolic
from adaptive_tr.derivatives.tape.sums import SUM, Graph, merge_sums
from adaptive_tr.linalg.arrays import Index, Vector, any_of, indices, ragged
from adaptive_tr.linalg.caching import cached_property
from adaptive_tr.problem.limits import check_set_up

_WIDE_SUM = 12
_LARGE_TREE = 200
_LARGE_SHARED_TREE = 40
# Beyond these, the work per array outweighs the gain, and CasADi takes the graph whole.
_MOST_LEVELS = 300
_MOST_STAGES = 40
_MOST_SHAPES = 1000

_VARIABLE, _PARAMETER, _CONSTANT = (np.uint64(code) for code in (1001, 1002, 1003))


@dataclass
class Group:
    """Instances of one shape: `weights[k]`·expression(z[columns[:, k]]) is added to `rows[k]`."""

    expression: Any
    symbols: list[Any]
    columns: Index
    rows: Index
    weights: Vector
    is_affine: bool

    @cached_property
    def inputs(self) -> Any:
        return ca.vcat(self.symbols) if self.symbols else ca.SX(0, 1)


@dataclass
class Block:
    """Consecutive rows: offsets, plus a linear function of z, plus terms."""

    offsets: Vector
    linear_rows: Index
    linear_columns: Index
    linear_values: Vector
    groups: list[Group]


@dataclass
class Terms:
    """A whole model, as blocks of rows that are sums of terms."""

    stages: list[Block]  # the intermediates' definitions; each reads only earlier ones
    objective: Block
    constraints: Block
    constants: Vector


def find_terms(
    tape: Tape, is_worthwhile: Callable[[int, float], bool] | None = None
) -> Terms | None:
    """None if the model is too deep or too irregular to gain from it.

    `is_worthwhile` is asked with the number of shapes, and of their nodes.
    """
    check_set_up()
    graph = merge_sums(tape)
    shapes = _Shapes(graph, tape.variables)
    if not shapes.classify():
        return None
    if is_worthwhile and not is_worthwhile(*shapes.variety(tape.outputs)):
        return None
    collector = _Collector(tape, graph, shapes)
    roots = [*collector.stages, tape.outputs[:1], tape.outputs[1:]]
    blocks = []
    for nodes in roots:
        if (block := collector.block(nodes)) is None:
            return None
        blocks.append(block)
    return Terms(blocks[:-2], blocks[-2], blocks[-1], np.concatenate(collector.constants))


def _mix(bits: Vector) -> Vector:
    """SplitMix64's finaliser: two different shapes share a hash with odds of 2⁻⁶⁴."""
    bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return bits ^ (bits >> np.uint64(31))


class _Shapes:
    """Each node's shape as a hash, and which nodes are intermediates; found level by level."""

    def __init__(self, graph: Graph, variables: int) -> None:
        self.graph, size = graph, graph.op.size
        self.uses = np.bincount(graph.arguments, minlength=size)
        is_variable = (graph.op == ca.OP_INPUT) & (graph.value < variables)
        leaf = np.where(
            is_variable, _VARIABLE, np.where(graph.op == ca.OP_INPUT, _PARAMETER, _CONSTANT)
        )
        self.own = np.where(graph.op == SUM, np.uint64(0), leaf)
        self.is_cut = np.zeros(size, bool)
        self.size, self.stage = np.ones(size), np.zeros(size, np.int64)

    def seen(self, nodes: Index) -> Vector:
        """The shape as a parent sees it."""
        return np.where(self.is_cut[nodes], _VARIABLE, self.own[nodes])

    def variety(self, outputs: Index) -> tuple[int, float]:
        graph, roots = self.graph, np.concatenate([outputs, indices(self.is_cut)])
        is_sum = graph.op[roots] == SUM
        terms = np.concatenate([roots[~is_sum], graph.arguments[graph.edges(roots[is_sum])[0]]])
        terms = terms[graph.op[terms] != ca.OP_INPUT]
        distinct = terms[np.unique(self.own[terms], return_index=True)[1]]
        return distinct.size, float(self.size[distinct].sum())

    def classify(self) -> bool:
        graph = self.graph
        waiting = np.diff(graph.starts)
        parents = np.repeat(np.arange(waiting.size), waiting)
        # Leaves need no visit, and most edges end in one.
        is_inner = waiting[graph.arguments] > 0
        children, parents = graph.arguments[is_inner], parents[is_inner]
        has_children, waiting = waiting > 0, np.bincount(parents, minlength=waiting.size)
        parents = parents[np.argsort(children, kind="stable")]
        starts = np.r_[0, np.cumsum(np.bincount(children, minlength=waiting.size))]
        level = np.flatnonzero(has_children & (waiting == 0))
        for _ in range(_MOST_LEVELS):
            if not level.size:
                return bool(self.stage.max(initial=0) <= _MOST_STAGES)
            check_set_up()
            self._visit(level[self.uses[level] > 0])
            above = parents[ragged(starts, level)[0]]
            np.subtract.at(waiting, above, 1)
            level = np.sort(above[waiting[above] == 0])
            level = np.concatenate([level[:1], level[1:][level[1:] != level[:-1]]])
        return False

    def _visit(self, nodes: Index) -> None:
        graph = self.graph
        edges, owner = graph.edges(nodes)
        children, op = graph.arguments[edges], graph.op[nodes]
        position = edges - graph.starts[nodes][owner]
        bits = self.seen(children) + _mix(position.astype(np.uint64) + np.uint64(1))
        # A whole exponent is shape: as data, the derivatives of x**1 would be NaN at 0.
        if any_of(
            is_power := ((op == ca.OP_POW) | (op == ca.OP_CONSTPOW))[owner] & (position == 1)
        ):
            exponents = graph.value[children[is_power]] * (
                graph.op[children[is_power]] == ca.OP_CONST
            )
            codes = (exponents == 0) + 2 * (exponents == 1) + 3 * (exponents == 2)
            bits[is_power] += codes.astype(np.uint64) << np.uint64(32)
        first = indices(position == 0)
        self.own[nodes] = _mix(np.add.reduceat(_mix(bits), first) + op.astype(np.uint64))
        size = 1 + np.add.reduceat(self.size[children], first)
        is_wide = (op == SUM) & (graph.starts[nodes + 1] - graph.starts[nodes] > _WIDE_SUM)
        is_cut = is_wide | (size > np.where(self.uses[nodes] > 1, _LARGE_SHARED_TREE, _LARGE_TREE))
        self.is_cut[nodes], self.size[nodes] = is_cut, np.where(is_cut, 1, size)
        self.stage[nodes] = np.maximum.reduceat(self.stage[children], first) + is_cut


class _Collector:
    """Turns nodes into blocks of rows, and terms of one shape into a group."""

    def __init__(self, tape: Tape, graph: Graph, shapes: _Shapes) -> None:
        self.graph, self.shapes, self.group_count = graph, shapes, 0
        cut = np.flatnonzero(shapes.is_cut)
        self.stages = list(_split_by(shapes.stage[cut], cut))
        self.column = np.full(graph.op.size, -1)
        inputs = np.flatnonzero(graph.op == ca.OP_INPUT)
        place = graph.value[inputs].astype(np.int64)
        self.column[inputs] = np.where(place < tape.variables, place, place + cut.size)
        self.differentiable = tape.variables + cut.size
        self.column[np.concatenate([cut[:0], *self.stages])] = np.arange(
            tape.variables, self.differentiable
        )
        self.constants, self.length = [np.zeros(0)], self.differentiable + tape.parameters

    def block(self, nodes: Index) -> Block | None:
        graph = self.graph
        is_sum = graph.op[nodes] == SUM
        sums, singles = np.flatnonzero(is_sum), np.flatnonzero(~is_sum)
        edges, owner = graph.edges(nodes[sums])
        rows, terms, weights = sums[owner], graph.arguments[edges], graph.weights[edges]
        linear = self.column[terms] >= 0
        offsets = np.where(is_sum, graph.value[nodes], 0.0)
        block = Block(offsets, rows[linear], self.column[terms[linear]], weights[linear], [])
        rows, terms = np.append(rows[~linear], singles), np.append(terms[~linear], nodes[singles])
        weights = np.append(weights[~linear], np.ones(singles.size))
        for members in _split_by(self.shapes.own[terms], np.arange(terms.size)):
            check_set_up()
            self.group_count += 1
            if self.group_count > _MOST_SHAPES:
                return None
            block.groups.append(self._group(terms[members], rows[members], weights[members]))
        return block

    def _group(self, terms: Index, rows: Index, weights: Vector) -> Group:
        self.symbols: list[Any] = []
        self.columns: list[Index] = []
        self.met: dict[tuple[int, int], list[tuple[Index, tuple[Any, int]]]] = {}
        expression, degree = self._operation(terms)
        columns = np.array(self.columns, np.int64).reshape(len(self.columns), terms.size)
        return Group(expression, self.symbols, columns, rows, weights, degree < 2)

    def _expression(self, nodes: Index) -> tuple[Any, int]:
        """The shape of `nodes` as SX, and its degree: 0 constant, 1 affine, 2 anything else."""
        if self.graph.op[nodes[0]] == ca.OP_CONST:
            return self._data(self.graph.value[nodes]), 0
        is_leaf = self.column[nodes[0]] >= 0
        identity = self.column[nodes] if is_leaf else nodes
        # What every instance uses twice is one node of the shape.
        similar = self.met.setdefault((is_leaf, identity[0]), [])
        for other, built in similar:
            if np.array_equal(other, identity):
                return built
        if is_leaf:
            built = self._symbol(identity), int(identity[0] < self.differentiable)
        else:
            built = self._operation(nodes)
        similar.append((identity, built))
        return built

    def _operation(self, nodes: Index) -> tuple[Any, int]:
        graph, first = self.graph, self.graph.starts[nodes]
        op, count = int(graph.op[nodes[0]]), graph.starts[nodes[0] + 1] - first[0]
        built = [self._expression(graph.arguments[first + k]) for k in range(count)]
        arguments, degrees = [pair[0] for pair in built], [pair[1] for pair in built]
        if op == SUM:
            terms = [
                self._data(graph.weights[first + k]) * term for k, term in enumerate(arguments)
            ]
            return symbolic(SUM, [*terms, self._data(graph.value[nodes])]), max(degrees, default=0)
        keeps_degree = op == ca.OP_MUL or (op == ca.OP_DIV and not degrees[1])
        return symbolic(op, arguments), min(2, sum(degrees) * (1 if keeps_degree else 2))

    def _data(self, values: Vector) -> Any:
        if (values == values[0]).all():
            return ca.SX(float(values[0]))
        self.constants.append(values)
        self.length += values.size
        return self._symbol(np.arange(self.length - values.size, self.length))

    def _symbol(self, columns: Index) -> Any:
        # CasADi's `cse` takes symbols of one name for one symbol.
        self.symbols.append(ca.SX.sym(f"z{len(self.symbols)}"))
        self.columns.append(columns)
        return self.symbols[-1]


def _split_by(keys: Vector, items: Index) -> Iterator[Index]:
    """`items`, in runs of equal key."""
    if items.size:
        order = np.argsort(keys, kind="stable")
        keys = keys[order]
        yield from np.split(items[order], np.flatnonzero(keys[1:] != keys[:-1]) + 1)

"""A tape as a linear function of element functions, of which those of one shape form a group.

This is partial separability (Griewank and Toint 1982). An element is a connected piece of the
nonlinear graph, so it keeps all that its outputs share, as those of one Runge-Kutta step do.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import casadi as ca
import numpy as np
import scipy.sparse
from scipy.sparse.csgraph import connected_components

from adaptive_tr.derivatives.tape.graph import Tape
from adaptive_tr.derivatives.tape.operations import symbolic
from adaptive_tr.linalg.arrays import Index, Mask, indices, ragged

_VARIABLE, _DATUM = -1, -2  # an argument from outside its element
_LEAST_SAVING = 50  # operations, for which a shape is worth kernels of its own
_FACTORS = {
    ca.OP_ADD: (1.0, 1.0),
    ca.OP_SUB: (1.0, -1.0),
    ca.OP_NEG: (-1.0,),
    ca.OP_TWICE: (2.0,),
    ca.OP_ASSIGN: (1.0,),
}


@dataclass
class Group:
    """`outputs` as expressions of `x` and `data`. Each element has a row in the tables."""

    x: Any
    data: Any
    outputs: Any
    variables: Index  # which entries of the model's x it reads,
    data_entries: Index  # and which of its data


@dataclass
class Elements:
    """(f, g) = weights·(x, data, each group's outputs), where the element runs fastest."""

    p: Any
    data: Any  # as expressions of p
    groups: list[Group]
    weights: Any


def find_elements(tape: Tape) -> Elements:
    """For a tape in which each node comes after its arguments."""
    is_variable = (tape.op == ca.OP_INPUT) & (tape.value < tape.variables)
    varies, factors = tape.above(is_variable), _linear_factors(tape)
    is_operation = varies & ~is_variable
    is_nonlinear = is_operation.copy()
    is_nonlinear[list(factors)] = False
    is_inner = is_operation & tape.below(is_nonlinear)
    is_outer = is_operation & ~is_inner
    is_outer[tape.outputs] = True
    rows, terms, weights = _outer_sums(tape, is_outer, factors)
    is_term = np.zeros(tape.op.size, bool)
    is_term[terms] = True

    column, groups, outputs = np.where(is_variable, tape.value, -1).astype(int), [], []
    for nodes in _by_shape(tape, is_inner, is_variable, is_term):
        groups.append(_group(tape, nodes, is_variable, is_term))
        outputs.append(nodes[:, is_term[nodes[0]]].T.ravel())
    read = [group.data_entries.ravel() for group in groups]
    data = np.unique(np.concatenate([indices(is_term & ~varies), *read]))
    following = np.concatenate([data, *outputs])
    column[following] = tape.variables + np.arange(following.size)
    for group in groups:
        group.data_entries = np.searchsorted(data, group.data_entries)
    shape = tape.outputs.size, tape.variables + following.size
    matrix = scipy.sparse.csc_matrix((weights, (rows, column[terms])), shape)
    _, p, _, expressions = replace(tape, outputs=np.r_[0, data]).compacted().to_sx()
    return Elements(p, expressions, groups, matrix)


def _linear_factors(tape: Tape) -> dict[int, tuple[float, ...]]:
    """For each linear operation, the factors of its arguments."""
    nodes = indices(tape.has_op(list(_FACTORS)))
    found = dict(
        zip(nodes.tolist(), map(_FACTORS.__getitem__, tape.op[nodes].tolist()), strict=True)
    )
    for op, side, power in ((ca.OP_MUL, 0, 1.0), (ca.OP_MUL, 1, 1.0), (ca.OP_DIV, 1, -1.0)):
        nodes = indices(tape.op == op)
        operands = tape.arguments[tape.starts[nodes] + side]
        is_number = (tape.op[operands] == ca.OP_CONST) & (tape.value[operands] != 0)
        factors = np.zeros((is_number.sum(), 2))
        factors[:, 1 - side] = tape.value[operands[is_number]] ** power
        found.update(zip(nodes[is_number].tolist(), map(tuple, factors.tolist()), strict=True))
    return found


def _outer_sums(
    tape: Tape, is_outer: Mask, factors: dict[int, tuple[float, ...]]
) -> tuple[list[int], list[int], list[float]]:
    """Each output as a weighted sum of the nodes under the outer, linear operations."""
    shares = {node: {row: 1.0} for row, node in enumerate(tape.outputs.tolist())}
    for node in indices(is_outer)[::-1].tolist():
        own = shares.pop(node)
        for child, factor in zip(tape.children(node), factors[node], strict=True):
            if factor:
                theirs = shares.setdefault(child, {})
                for row, weight in own.items():
                    theirs[row] = theirs.get(row, 0.0) + factor * weight
    rows = [row for own in shares.values() for row in own]
    terms = [node for node, own in shares.items() for _ in own]
    return rows, terms, [weight for own in shares.values() for weight in own.values()]


def _by_shape(tape: Tape, is_inner: Mask, is_variable: Mask, is_term: Mask) -> list[Index]:
    """For each group, a row of nodes for each element. The rare shapes together make one."""
    inner = indices(is_inner)
    edges, parents = ragged(tape.starts, inner)
    children = tape.arguments[edges]
    within = is_inner[children]
    ends = parents[within], np.searchsorted(inner, children[within])
    links = scipy.sparse.csr_matrix((np.ones(within.sum()), ends), (inner.size, inner.size))
    labels = connected_components(links, directed=False)[1] if inner.size else inner
    order = np.argsort(labels, kind="stable")
    starts = np.r_[0, np.cumsum(np.bincount(labels))]
    place = np.where(is_variable, _VARIABLE, _DATUM)
    place[inner[order]] = np.arange(inner.size) - starts[labels[order]]
    nodes = inner[order]
    first, last = (
        tape.arguments[each] for each in (tape.starts[nodes], tape.starts[nodes + 1] - 1)
    )
    code = np.column_stack([tape.op[nodes], is_term[nodes], place[first], place[last]])
    shapes: dict[bytes, list[Index]] = {}
    for start, end in zip(starts.tolist(), starts[1:].tolist(), strict=False):
        shapes.setdefault(code[start:end].tobytes(), []).append(nodes[start:end])
    tables = list(map(np.array, shapes.values()))
    common = [table for table in tables if table[1:].size >= _LEAST_SAVING]
    rare = [table.ravel() for table in tables if table[1:].size < _LEAST_SAVING]
    return [*common, np.sort(np.concatenate(rare))[None]] if rare else common


def _group(tape: Tape, nodes: Index, is_variable: Mask, is_term: Mask) -> Group:
    """Its `data_entries` are still nodes. What all the elements share is a number in the shape."""
    built: dict[int, Any] = {}
    leaves: dict[bytes, Any] = {}
    symbols: tuple[list[Any], list[Any]] = [], []
    columns: tuple[list[Index], list[Index]] = [], []

    def leaf(column: Index) -> Any:
        if (key := column.tobytes()) in leaves:
            return leaves[key]
        values, is_datum = tape.value[column], not is_variable[column[0]]
        if (tape.op[column] == ca.OP_CONST).all() and (values == values[0]).all():
            return leaves.setdefault(key, ca.SX(values[0]))
        # CasADi's `cse` takes symbols of one name for one symbol.
        symbols[is_datum].append(leaves.setdefault(key, ca.SX.sym(f"z{len(leaves)}")))
        columns[is_datum].append(column)
        return leaves[key]

    for node, starts in zip(nodes[0].tolist(), tape.starts[nodes].T, strict=True):
        arguments = [
            built[child] if child in built else leaf(tape.arguments[starts + k])
            for k, child in enumerate(tape.children(node))
        ]
        built[node] = symbolic(int(tape.op[node]), arguments)
    outputs = ca.vcat([built[node] for node in nodes[0, is_term[nodes[0]]].tolist()])
    x, data = (ca.vertcat(ca.SX(0, 1), *each) for each in symbols)
    variables, entries = (np.array(each, int).reshape(-1, len(nodes)).T for each in columns)
    return Group(x, data, outputs, tape.value[variables].astype(int), entries)

"""Merges each tree of additions, subtractions and constant factors on a tape into one sum."""

from __future__ import annotations

from dataclasses import dataclass

import casadi as ca
import numpy as np

from adaptive_tr.derivatives.tape.graph import Tape
from adaptive_tr.linalg.arrays import Index, Vector, ragged, sum_by

SUM = ca.OP_ADD


@dataclass
class Graph:
    """Like a `Tape`, but a SUM node is `value` + Σ `weights`·arguments. Merged nodes are unused."""

    op: Index
    starts: Index
    arguments: Index
    weights: Vector
    value: Vector

    def edges(self, nodes: Index) -> tuple[Index, Index]:
        """The edges below `nodes`, and for each one its owner's place in `nodes`."""
        return ragged(self.starts, nodes)


def merge_sums(tape: Tape) -> Graph:
    size, child = tape.op.size, tape.arguments
    parent = np.repeat(np.arange(size), np.diff(tape.starts))
    is_linear, weights, kept = _linear_edges(tape)
    is_inner = (
        is_linear[parent] & is_linear[child] & (np.bincount(child, minlength=size)[child] == 1)
    )
    root, factor = np.arange(size), np.ones(size)
    root[child[is_inner]], factor[child[is_inner]] = parent[is_inner], weights[is_inner]
    # Pointer jumping, since a sum of n terms can be a chain n deep.
    climbing = child[is_inner]
    while (climbing := climbing[root[root[climbing]] != root[climbing]]).size:
        above = root[climbing]
        factor[climbing], root[climbing] = factor[climbing] * factor[above], root[above]
    weights *= factor[parent]
    kept &= ~is_inner
    is_offset = kept & is_linear[parent] & (tape.op[child] == ca.OP_CONST)
    parent = root[parent]
    offsets = sum_by(parent[is_offset], weights[is_offset] * tape.value[child[is_offset]], size)
    edges = np.flatnonzero(kept & ~is_offset)
    edges = edges[np.argsort(parent[edges], kind="stable")]
    starts = np.r_[0, np.cumsum(np.bincount(parent[edges], minlength=size))]
    op, value = np.where(is_linear, SUM, tape.op), np.where(is_linear, offsets, tape.value)
    return Graph(op, starts, child[edges], weights[edges], value)


def _linear_edges(tape: Tape) -> tuple[Vector, Vector, Vector]:
    """Which nodes are linear, each edge's coefficient, and which edges are not coefficients."""
    op, first, child = tape.op, tape.starts[:-1], tape.arguments
    is_linear = tape.has_op((ca.OP_ADD, ca.OP_SUB, ca.OP_NEG, ca.OP_TWICE, ca.OP_ASSIGN))
    weights, kept = np.ones(child.size), np.ones(child.size, bool)
    weights[first[op == ca.OP_NEG]] = weights[first[op == ca.OP_SUB] + 1] = -1.0
    weights[first[op == ca.OP_TWICE]] = 2.0
    for code, side in ((ca.OP_MUL, 0), (ca.OP_MUL, 1), (ca.OP_DIV, 1)):
        nodes = np.flatnonzero((op == code) & ~is_linear)
        constants = child[first[nodes] + side]
        scales = (op[constants] == ca.OP_CONST) & (
            (tape.value[constants] != 0) | (code == ca.OP_MUL)
        )
        nodes, factors = nodes[scales], tape.value[constants[scales]]
        weights[first[nodes] + 1 - side] = factors if code == ca.OP_MUL else 1 / factors
        kept[first[nodes] + side], is_linear[nodes] = False, True
    return is_linear, weights, kept

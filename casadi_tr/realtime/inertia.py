"""The inertia of a sparse symmetric matrix, as a graph whose code does not grow with a horizon.

CasADi's own LDLᵀ keeps its pivots to itself, so this one is written out. It is multifrontal (Duff
and Reid 1983): the pivots are cut into runs, and a scalar kernel eliminates each run from its
frontal matrix. Fronts of one pattern share a kernel, and a horizon's stages have few patterns.
"""

from __future__ import annotations

from collections.abc import Iterator
from itertools import accumulate, pairwise
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from adaptive_tr.linalg.arrays import Index, indices
from casadi_tr.nlp import nonzeros
from casadi_tr.realtime.sparse import triplet

# The multiplications in a front, beside which it is cheap to call, and to pass its update on.
_LEAST_WORK, _WORK_PER_ENTRY = 400, 8


class _Kernel:
    """From a front's own entries and its children's updates, to its count of positive pivots and
    its own update. A child is given by its kernel, and by where its boundary lies in this front."""

    def __init__(self, pivots: int, own: Any, children: list[tuple[_Kernel, list[int]]]) -> None:
        size, patterns = own.size1(), [own]
        for child, places in children:
            patterns.append(ca.Sparsity(child.update))
            patterns[-1].enlarge(size, size, places, places)
        inputs = [ca.SX.sym("entries", pattern.nnz()) for pattern in patterns]
        front, positive = sum(map(ca.SX, patterns, inputs), ca.SX(size, size)), ca.SX(0)
        for _ in range(pivots):
            pivot, column = front[0, 0], front[1:, 0]
            positive += pivot > 0
            front = front[1:, 1:] - ca.tril((column / pivot) @ column.T)
        self.update: Any = front.sparsity()
        outputs = [positive, nonzeros(front)]
        self.function = ca.Function("eliminate", inputs, outputs, {"never_inline": True})


class _Front(NamedTuple):
    """One run of pivots."""

    kernel: _Kernel
    children: list[int]
    boundary: Index  # the later unknowns that it updates
    entries: Index  # among those of the matrix


def positive_pivots(matrix: Any) -> Any:
    """Of a symmetric matrix with a full diagonal, in the order of approximate minimum degree."""
    place = np.argsort(matrix.sparsity().amd())
    rows, columns = (place[each] for each in triplet(matrix))
    lower = indices(rows >= columns)
    fronts = _fronts(rows[lower], columns[lower], place.size)
    taken = [lower[front.entries] for front in fronts]
    entries = nonzeros(matrix)[np.concatenate(taken).tolist(), 0]
    parts = ca.vertsplit(entries, [0, *accumulate(map(len, taken))])
    found: list[Any] = []
    for front, own in zip(fronts, parts, strict=True):
        updates = [found[child][1] for child in front.children]
        found.append(front.kernel.function.call([own, *updates]))
    return ca.sum1(ca.vcat([positive for positive, _ in found]))


def _fronts(rows: Index, columns: Index, size: int) -> list[_Front]:
    """Of a lower triangle. A front's whole update goes to the next one that needs any of it."""
    by_column = np.lexsort((rows, columns))
    cuts = [0, *_cuts(rows, columns, size), size]
    first_entries = np.searchsorted(columns[by_column], cuts)
    fronts: list[_Front] = []
    waiting: dict[int, list[int]] = {}
    known: dict[str, _Kernel] = {}
    for k, (first, end) in enumerate(pairwise(cuts)):
        entries, children = by_column[first_entries[k] : first_entries[k + 1]], waiting.pop(k, [])
        boundaries = [fronts[child].boundary for child in children]
        unknowns = np.unique(np.concatenate([rows[entries], *boundaries]))
        own = [np.searchsorted(unknowns, each[entries]).tolist() for each in (rows, columns)]
        below = [
            (fronts[child].kernel, np.searchsorted(unknowns, boundary).tolist())
            for child, boundary in zip(children, boundaries, strict=True)
        ]
        updates = [(child.update.hash(), places) for child, places in below]
        if (key := repr((end - first, own, updates))) not in known:
            pattern = ca.Sparsity.triplet(unknowns.size, unknowns.size, *own)
            known[key] = _Kernel(end - first, pattern, below)
        fronts.append(_Front(known[key], children, boundary := unknowns[end - first :], entries))
        if boundary.size:
            waiting.setdefault(int(np.searchsorted(cuts, boundary[0], "right")) - 1, []).append(k)
    return fronts


def _cuts(rows: Index, columns: Index, size: int) -> Iterator[int]:
    """Where the factor's columns are shortest, which is at the same places in each stage."""
    lower = ca.Sparsity.triplet(size, size, rows.tolist(), columns.tolist())
    transposed_factor, _ = (lower + lower.T).ldl(False)
    counts, work = np.bincount(np.array(transposed_factor.row(), int), minlength=size).tolist(), 0
    for k, (count, following) in enumerate(pairwise(counts)):
        work += (count + 1) * (count + 2) // 2
        if work >= _LEAST_WORK + _WORK_PER_ENTRY * count**2 and count <= following:
            work = 0
            yield k + 1

"""Cuts the repeated calls out of an MX graph.

What is left takes their results y as further variables, and gives their arguments u as further
rows.
"""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from adaptive_tr.derivatives.mx.graph_edits import Replacement, replaced, used_outputs
from adaptive_tr.derivatives.mx.outline import Call, Outline, Outlines
from adaptive_tr.linalg.arrays import Index
from adaptive_tr.problem.limits import check_set_up

_REPEATED = 4  # calls of one Function, from which it is differentiated apart
_WRAPPED = 0.25  # the least share of a wrapper's work that is in its calls
_WIDER = 2  # a Function with this many times the inputs and outputs of one within holds several


@dataclass
class Repeated:
    """All calls of one Function. The arrays have one column for each call."""

    callee: Outline
    outputs: list[int]  # those that the model uses
    arguments: Index  # the places in u of the inputs' nonzeros
    results: Index  # the places in y of those outputs' nonzeros
    order: Index  # a call depends only on those that come earlier in this


@dataclass
class Lifting:
    """The model without its repeated calls, and those calls."""

    groups: list[Repeated]
    outer: tuple[Any, Any, Any, Any]  # (x, y), p, f and (g, u)
    values: Any  # the whole model: a Function from x and p to f, g, y and u


def lifted(x: Any, p: Any, f: Any, g: Any, graph: Any, outlines: Outlines) -> Lifting | None:
    """None if no call is repeated. `graph` is the Function from x and p to f and g."""
    outline = outlines.of(graph)
    while opened := _to_open(outline):
        f, g = _inlined([f, g], opened, outline.function)
        outline = outlines.of(ca.Function("opened", [x, p], [f, g]))
    by_callee, counts = _by_callee(outline)
    if max(counts.values(), default=0) < _REPEATED:
        return None
    # One call of a table or an integrator must not keep the rest from being expanded.
    chosen = [each for each in by_callee if counts[each] >= _REPEATED or each.is_opaque]
    cutter = _Cutter(outline.function)
    groups = [cutter.group(callee, by_callee[callee]) for callee in chosen]
    u, results = ca.vcat(cutter.arguments), ca.vcat(cutter.results)
    y = ca.MX.sym("y", results.numel())
    outer_f, outer_g, outer_u = ca.graph_substitute([f, g, u], *cutter.replacements(y))
    outer = ca.vertcat(x, y), p, outer_f, ca.vertcat(outer_g, outer_u)
    return Lifting(groups, outer, ca.Function("values", [x, p], [f, g, results, u]))


def _by_callee(outline: Outline) -> tuple[dict[Outline, list[Call]], Counter[Outline]]:
    """A `map` counts as so many calls of the Function that it repeats."""
    calls, counts = defaultdict(list), Counter[Outline]()
    for call in outline.calls:
        is_map = call.callee.is_map
        callee = call.callee.mapped if is_map and call.callee.mapped else call.callee
        calls[callee].append(call)
        counts[callee] += call.callee.repeats if is_map else 1
    return calls, counts


def _to_open(outline: Outline) -> list[Call]:
    """The calls that only wrap others, as `mapaccum` does in blocks of ten."""
    by_callee, counts = _by_callee(outline)
    return [
        call
        for callee, calls in by_callee.items()
        if _is_wrapper(callee, counts[callee])
        for call in calls
    ]


def _is_wrapper(callee: Outline, count: int) -> bool:
    function = callee.function
    if callee.has_own_derivatives:
        return False
    if callee.mapped:
        return callee.repeats > 1
    if count < _REPEATED:
        return bool(callee.calls)
    if callee.share_of_calls < _WRAPPED:  # a stage that uses `cumsum`, say
        return False
    inner = _by_callee(callee)[1]
    if len(callee.calls) == 1 == inner.total():  # it may hide a wrapper
        return _is_wrapper(next(iter(inner)), count)
    return any(
        times > 1 and _width(function) >= _WIDER * _width(each.function)
        for each, times in inner.items()
    )


def _width(function: Any) -> int:
    return int(function.nnz_in() + function.nnz_out())


def _inlined(expressions: list[Any], calls: Sequence[Call], graph: Any) -> list[Any]:
    graphs = {callee: _as_graph(callee) for callee in {call.callee for call in calls}}
    return replaced(
        expressions, [Replacement.of_call(graph, call, graphs[call.callee]) for call in calls]
    )


def _as_graph(callee: Outline) -> Any:
    """An MX Function that does the same."""
    if not callee.mapped:
        return callee.function
    outer, inner = callee.function, callee.mapped.function
    if callee.is_map:
        return inner.map(callee.repeats, "unroll")
    shared = [k for k in range(inner.n_in()) if outer.size2_in(k) == inner.size2_in(k)]
    summed = [k for k in range(inner.n_out()) if outer.size2_out(k) == inner.size2_out(k)]
    return inner.map("summed", "serial", callee.repeats, shared, summed)


class _Output(NamedTuple):
    """One output of a Function, in all its calls."""

    nodes: list[Any]
    are_used: list[bool]
    sparsity: Any  # of them all, side by side
    columns: list[int]  # where each begins in that


class _Cutter:
    """Lays out u and y: by Function, then by input or output, then by call."""

    def __init__(self, graph: Any) -> None:
        self.graph = graph
        self.arguments: list[Any] = []
        self.results: list[Any] = []
        self._outputs: list[_Output] = []  # for each of `results`

    def group(self, callee: Outline, calls: list[Call]) -> Repeated:
        check_set_up()
        repeats = [1 if call.callee is callee else call.callee.repeats for call in calls]
        used = [used_outputs(self.graph, call) for call in calls]
        outputs, count = sorted({k for own in used for k in own}), sum(repeats)
        arguments = [
            _append(self.arguments, ca.hcat([call.node.dep(k) for call in calls]), count)
            for k in range(callee.function.n_in())
        ]
        results = []
        for k in outputs:
            nodes = [call.node.get_output(k) for call in calls]
            results.append(_append(self.results, joined := ca.hcat(nodes), count))
            columns = (callee.function.size2_out(k) * np.cumsum([0, *repeats])).tolist()
            self._outputs.append(
                _Output(nodes, [k in own for own in used], joined.sparsity(), columns)
            )
        order = np.repeat([call.instruction for call in calls], repeats)
        none = np.zeros((0, count), np.int64)
        return Repeated(
            callee, outputs, np.vstack([none, *arguments]), np.vstack([none, *results]), order
        )

    def replacements(self, y: Any) -> tuple[list[Any], list[Any]]:
        """The calls' output nodes, and the parts of y that stand for them."""
        old, new = [], []
        edges = np.cumsum([0, *(each.numel() for each in self.results)]).tolist()
        for part, output in zip(ca.vertsplit(y, edges), self._outputs, strict=True):
            nodes, are_used, sparsity, columns = output
            pieces = ca.horzsplit(ca.sparsity_cast(part, sparsity), columns)
            for node, piece, is_used in zip(nodes, pieces, are_used, strict=True):
                if is_used:
                    old.append(node)
                    new.append(piece)
        return old, new


def _append(columns: list[Any], joined: Any, count: int) -> Index:
    """Adds the nonzeros as one more column, and returns their places for each call."""
    first, size = sum(each.numel() for each in columns), joined.nnz()
    columns.append(ca.sparsity_cast(joined, ca.Sparsity.dense(size)) if size else ca.MX(0, 1))
    return first + np.arange(size).reshape(count, size // count).T

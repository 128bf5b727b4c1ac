"""Cuts the Python callbacks that have no derivatives of their own out of an MX graph."""

from __future__ import annotations

from typing import Any, NamedTuple

import casadi as ca

from adaptive_tr.derivatives.mx.graph_edits import Replacement, replaced, used_outputs
from adaptive_tr.derivatives.mx.outline import Call, Outlines

_DIFFERENCES = "CentralDiff", "ForwardDiff", "BackwardDiff", "Smoothing"


class Cut(NamedTuple):
    """One call. Symbols stand for the outputs that are used."""

    function: Any
    used: list[int]
    results: Any
    arguments: Any


def _is_simulator(function: Any) -> bool:
    if function.class_name() != "CallbackInternal":
        return False
    try:
        parts = function.jacobian().find_functions()
    except RuntimeError:
        return True
    return any(part.class_name() in _DIFFERENCES for part in parts)


def _has_simulator(function: Any) -> bool:
    return any(map(_is_simulator, function.find_functions()))


def _body(call: Call) -> Any:
    """Of a Function or a map that has a simulator inside, or else None."""
    callee = call.callee
    if not _has_simulator(callee.function):
        return None
    if callee.is_map and callee.mapped:
        return callee.mapped.function.map(callee.repeats, "unroll")
    return callee.function if callee.function.is_a("MXFunction") else None


def _column(matrices: list[Any]) -> Any:
    columns = (ca.sparsity_cast(each, ca.Sparsity.dense(each.nnz(), 1)) for each in matrices)
    return ca.vertcat(ca.MX(0, 1), *columns)


def cut_simulators(graph: Any) -> tuple[list[Any], list[Cut]] | None:
    """From the Function of (x, p) to (f, g): those four, and the calls; None if there is none."""
    if not (graph.is_a("MXFunction") and _has_simulator(graph)):
        return None
    inputs = [ca.MX.sym(name, graph.sparsity_in(k)) for k, name in enumerate("xp")]
    outputs = graph.call(inputs, True)
    while True:
        graph = ca.Function("model", inputs, outputs)
        calls = Outlines().of(graph).calls
        inlined = [
            Replacement.of_call(graph, call, body) for call in calls if (body := _body(call))
        ]
        if not inlined:
            break
        outputs = replaced(outputs, inlined)
    calls = [call for call in calls if _is_simulator(call.callee.function)]
    used = [used_outputs(graph, call) for call in calls]
    results = [call.node.get_output(k) for call, own in zip(calls, used, strict=True) for k in own]
    columns = [ca.MX.sym("result", each.nnz()) for each in results]
    symbols = list(map(ca.sparsity_cast, columns, [each.sparsity() for each in results]))
    arguments = [_column(list(map(call.node.dep, range(call.node.n_dep())))) for call in calls]
    f, g, *arguments = ca.graph_substitute([*outputs, *arguments], results, symbols)
    following = iter(columns)
    cuts = [
        Cut(call.callee.function, own, ca.vcat([next(following) for _ in own]), argument)
        for call, own, argument in zip(calls, used, arguments, strict=True)
    ]
    return ([*inputs, f, g], cuts) if cuts else None

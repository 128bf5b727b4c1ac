"""Replaces nodes of an MX graph, even where one's arguments hold another's results."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import casadi as ca

from adaptive_tr.derivatives.mx.outline import Call
from adaptive_tr.problem.limits import check_set_up


class Replacement(NamedTuple):
    """The body of `function`, on the node's arguments, takes the node's place."""

    instruction: int
    node: Any
    results: dict[int, Any]  # those that are used, by the output of `function` that gives each
    function: Any

    @classmethod
    def of_call(cls, graph: Any, call: Call, function: Any) -> Replacement:
        results = {k: call.node.get_output(k) for k in used_outputs(graph, call)}
        return cls(call.instruction, call.node, results, function)


def used_outputs(graph: Any, call: Call) -> list[int]:
    registers, function = graph.instruction_output(call.instruction), call.callee.function
    return [k for k, register in enumerate(registers) if register >= 0 and function.nnz_out(k)]


def replaced(expressions: list[Any], replacements: Sequence[Replacement]) -> list[Any]:
    """Symbols stand in for the results at first, and are then defined in the graph's order."""
    ordered = sorted(replacements, key=lambda each: each.instruction)
    results = [result for each in ordered for result in each.results.values()]
    symbols = [ca.MX.sym("result", result.sparsity()) for result in results]
    arguments = [each.node.dep(k) for each in ordered for k in range(each.node.n_dep())]
    cut = iter(ca.graph_substitute([*expressions, *arguments], results, symbols))
    expressions, definitions = [next(cut) for _ in expressions], list[Any]()
    for each in ordered:
        check_set_up()
        is_graph = bool(each.function.is_a("MXFunction"))
        outputs = each.function.call([next(cut) for _ in range(each.node.n_dep())], is_graph)
        definitions += map(outputs.__getitem__, each.results)
    definitions = [ca.project(d, s.sparsity()) for d, s in zip(definitions, symbols, strict=True)]
    return list(ca.substitute_inplace(symbols, definitions, expressions, False)[1])

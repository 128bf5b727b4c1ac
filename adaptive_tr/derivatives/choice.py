"""Chooses the evaluator for CasADi's expressions, by what each is estimated to cost."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import casadi as ca

from adaptive_tr.derivatives import by_shape, scalar_cost
from adaptive_tr.derivatives.evaluators.base import ModelFunctions
from adaptive_tr.derivatives.evaluators.given import Given
from adaptive_tr.derivatives.evaluators.jit import Builder
from adaptive_tr.derivatives.evaluators.lifted import LiftedFunctions, TooLarge
from adaptive_tr.derivatives.evaluators.simulated import Simulated
from adaptive_tr.derivatives.evaluators.whole import WholeFunctions
from adaptive_tr.derivatives.mx.lifting import lifted
from adaptive_tr.derivatives.mx.outline import Outline, Outlines
from adaptive_tr.derivatives.mx.scalar_form import MX_NODE, without_solves
from adaptive_tr.derivatives.mx.simulators import cut_simulators
from adaptive_tr.derivatives.tape.graph import expanded
from adaptive_tr.derivatives.tape.instructions import READABLE

_TINY_MX = 100_000  # operations, times the numbers that each may work on
_TINY_WITH_CALLS = 600  # operations on scalars;
_WITH_PARAMETERS = 8  # this many times more repay their set-up over many solves


def from_expressions(
    x: Any,
    p: Any,
    f: Any,
    g: Any,
    given: Given | None = None,
    graph: Any = None,
    jit: Mapping[str, Any] | None = None,
) -> ModelFunctions:
    """For dense columns of SX or MX."""
    whole = WholeFunctions(x, p, f, g, given=given, graph=graph, build=Builder(jit))
    if whole.build.compiles:
        whole.build_plain = lambda: WholeFunctions(x, p, f, g, given=given)
        return whole
    if not whole.given.is_empty:
        return whole
    if isinstance(x, ca.SX):
        return _by_shape_or(whole, scalar_cost(whole))
    outlines = Outlines()
    outline = outlines.of(whole.graph)
    if outline.is_opaque and (found := cut_simulators(whole.graph)):
        return Simulated(*found, from_expressions)
    return (
        _expanded_if(_is_tiny(outline), whole, outline)
        or _lifted(whole, outlines)
        or _unlifted(whole, outline)
    )


def _by_shape_or(whole: WholeFunctions, cost: float) -> ModelFunctions:
    if not (separable := by_shape(lambda: whole.tape, cost)):
        return whole
    separable.build_plain = _builder_of(whole)
    return separable


def _builder_of(whole: WholeFunctions) -> Callable[[], ModelFunctions]:
    """Of another like it, since this one holds on to its tape."""
    return partial(WholeFunctions, whole.x, whole.p, whole.f, whole.g)


def _is_tiny(outline: Outline) -> bool:
    """Whether scalars are the faster both to build and to evaluate."""
    if outline.calls:
        most = _TINY_WITH_CALLS * (_WITH_PARAMETERS if outline.function.nnz_in(1) else 1)
        return not outline.is_opaque and outline.operations <= most
    return bool(outline.nodes * outline.function.sz_w() <= _TINY_MX)


def _expanded_if(
    is_worthwhile: bool, whole: WholeFunctions, outline: Outline
) -> ModelFunctions | None:
    if not is_worthwhile or (graph := expanded(outline.function, READABLE)) is None:
        return None
    x, p = graph.sx_in()
    f, g = graph(x, p)
    scalar = WholeFunctions(x, p, f, g, graph=graph)
    functions = _by_shape_or(scalar, scalar_cost(scalar))
    functions.build_plain = _builder_of(whole)
    return functions


def _lifted(whole: WholeFunctions, outlines: Outlines) -> ModelFunctions | None:
    try:
        if not (lifting := lifted(whole.x, whole.p, whole.f, whole.g, whole.graph, outlines)):
            return None
        outer = WholeFunctions(*lifting.outer)
        return LiftedFunctions(
            lifting,
            _unlifted(outer, outlines.of(outer.graph)),
            whole,
            partial(_unlifted, whole, outlines.of(whole.graph)),
        )
    except (TooLarge, RuntimeError, ValueError):  # `whole` names a derivative that is lacking
        return None


def _unlifted(whole: WholeFunctions, outline: Outline) -> ModelFunctions:
    """A graph of many small nodes, as a loop makes them, is expanded."""
    outline = without_solves(outline) or outline
    is_loop = not outline.is_opaque and outline.operations <= MX_NODE * outline.nodes
    # MX already works on whole arrays, but hides wide sums.
    return _expanded_if(is_loop, whole, outline) or _by_shape_or(
        whole, math.inf if whole.has_dense_hessian else 0.0
    )

"""A tape in, `Functions` out. docs/architecture.md says which evaluator serves which model."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager

import casadi as ca

from adaptive_tr.derivatives.evaluators.base import GRAPH_LOCK, ModelFunctions
from adaptive_tr.derivatives.evaluators.separable import SeparableFunctions
from adaptive_tr.derivatives.evaluators.whole import WholeFunctions
from adaptive_tr.derivatives.tape.graph import Tape
from adaptive_tr.derivatives.tape.terms import find_terms

__all__ = ["GRAPH_LOCK", "ModelFunctions", "as_written", "from_tape"]

# The cost of set-up in microseconds, fitted to public application models. Only ratios matter.
_WHOLE_EDGE, _CONVERTED_EDGE = 3.0, 4.0  # to differentiate a graph; to build it from a tape
_SWEPT_VARIABLES = 1000  # this many double the cost of an edge, by the sweeps that they need
_BY_SHAPE, _SHAPE, _SHAPE_NODE = 6000.0, 1300.0, 40.0
_SOLVED_OFTEN = 0.4  # a discount for the whole graph, which is the faster to evaluate while small
_SMALL_GRAPH = 25_000  # edges, beyond which the sweeps may cost far more than this estimate


def _whole_cost(edges: int, variables: int, each: float) -> float:
    return edges * each * (1 + variables / _SWEPT_VARIABLES) if edges <= _SMALL_GRAPH else math.inf


def by_shape(read: Callable[[], Tape | None], most: float) -> ModelFunctions | None:
    """None if that would cost more than `most`."""

    def is_worthwhile(shapes: int, nodes: float) -> bool:
        return _BY_SHAPE + _SHAPE * shapes + _SHAPE_NODE * nodes < most

    # Finding that out has a cost too, so there must be room for a few shapes.
    tape = read() if is_worthwhile(3, 0) else None
    terms = tape and find_terms(tape, is_worthwhile)
    return SeparableFunctions(tape, terms) if tape and terms else None


def scalar_cost(whole: WholeFunctions) -> float:
    """Of letting CasADi differentiate an SX graph."""
    each = _WHOLE_EDGE * (_SOLVED_OFTEN if whole.parameters.size else 1)
    return _whole_cost(whole.graph.n_instructions(), whole.size, each)


def from_tape(tape: Tape) -> ModelFunctions:
    cost = _whole_cost(tape.arguments.size, tape.variables, _WHOLE_EDGE + _CONVERTED_EDGE)
    separable = by_shape(lambda: tape, cost)
    functions = separable or WholeFunctions(*tape.to_sx(), tape=tape)
    functions.build_plain = lambda: _literal(tape)
    return functions


@contextmanager
def as_written() -> Iterator[None]:
    """Within it, CasADi builds expressions without simplifying them. Hold `GRAPH_LOCK`."""
    simplifies = ca.GlobalOptions.getSimplificationOnTheFly()
    ca.GlobalOptions.setSimplificationOnTheFly(False)
    try:
        yield
    finally:
        ca.GlobalOptions.setSimplificationOnTheFly(simplifies)


def _literal(tape: Tape) -> ModelFunctions:
    """CasADi turns sqrt(x)**2 into x and x/x into 1, which are defined where the model is not."""
    with as_written():
        expressions = tape.to_sx()
    return WholeFunctions(*expressions, tape=tape)

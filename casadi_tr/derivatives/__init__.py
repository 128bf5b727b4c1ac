"""Expressions in, `Functions` out. docs/architecture.md says which evaluator serves which model."""

from __future__ import annotations

from typing import Any

import casadi as ca

from casadi_tr.derivatives.base import GRAPH_LOCK, ModelFunctions
from casadi_tr.derivatives.separable import SeparableFunctions
from casadi_tr.derivatives.tape import Tape
from casadi_tr.derivatives.terms import find_terms
from casadi_tr.derivatives.whole import WholeFunctions

__all__ = ["GRAPH_LOCK", "ModelFunctions", "from_expressions", "from_tape"]

# Differentiating a whole graph takes up to one sweep of it for each variable.
_SMALL_GRAPH = 20_000
_SMALL_SWEEPS = 2_000_000


def _is_small(nodes: int, variables: int) -> bool:
    return nodes <= _SMALL_GRAPH and nodes * variables <= _SMALL_SWEEPS


def _by_shape(tape: Tape | None) -> ModelFunctions | None:
    terms = tape and find_terms(tape)
    return SeparableFunctions(tape, terms) if tape and terms else None


def from_tape(tape: Tape) -> ModelFunctions:
    separable = None if _is_small(tape.op.size, tape.variables) else _by_shape(tape)
    functions = separable or WholeFunctions(*tape.to_sx(), tape=tape)
    functions.build_plain = lambda: _literal(tape)
    return functions


def _literal(tape: Tape) -> ModelFunctions:
    """CasADi turns sqrt(x)**2 into x and x/x into 1, which are defined where the model is not."""
    simplifies = ca.GlobalOptions.getSimplificationOnTheFly()
    ca.GlobalOptions.setSimplificationOnTheFly(False)
    try:
        expressions = tape.to_sx()
    finally:
        ca.GlobalOptions.setSimplificationOnTheFly(simplifies)
    return WholeFunctions(*expressions, tape=tape)


def from_expressions(
    x: Any, p: Any, f: Any, g: Any, hessian: Any = None, graph: Any = None
) -> ModelFunctions:
    """For dense columns of SX or MX. `hessian` is the user's own `hess_lag`."""
    whole = WholeFunctions(x, p, f, g, user_hessian=hessian, graph=graph)
    if hessian is not None:
        return whole
    if isinstance(x, ca.SX):
        is_whole_best = _is_small(whole.graph.n_instructions(), x.numel())
    else:
        # MX already works on whole arrays, but hides wide sums.
        is_whole_best = not whole.has_dense_hessian
    if is_whole_best or not (separable := _by_shape(whole.tape)):
        return whole
    separable.build_plain = lambda: WholeFunctions(x, p, f, g)
    return separable

"""The report, the covariance and the reduced Hessian for an Opti, in its own symbols."""

from __future__ import annotations

import numbers
from typing import Any

import casadi as ca

from adaptive_tr.analysis.report import Report
from adaptive_tr.derivatives import GRAPH_LOCK
from adaptive_tr.linalg.arrays import Vector
from casadi_tr import analysis
from casadi_tr.opti import OptiSolution
from casadi_tr.plugin import STATE, is_realtime
from casadi_tr.runner import Solved, finished


def report(opti: Any) -> Report:
    """What is violated, binds, is dependent or is badly scaled after a solve, even a failed one.

    Args:
        opti: An Opti, for its latest solve; or the solution that `solve` has returned.
    """
    return analysis.report(_solved(opti))


def covariance(opti: Any, variables: Any, noise: float | None = None) -> Vector:
    """The covariance of a least-squares fit's parameters.

    Args:
        opti: An Opti, or its solution.
        variables: One of its variables, a slice of one, or a list of those. Expressions count too.
        noise: The standard deviation of a weighted residual, if that is known.
    """
    solved, quantities = _solved(opti), []
    for each in [variables] if isinstance(variables, (ca.MX, int)) else variables:
        try:
            quantities += _indices(solved, each)
        except ValueError:  # it is no plain variable
            quantities.append(each)
    return analysis.covariance(solved, quantities, noise)


def reduced_hessian(opti: Any, variables: Any) -> Vector:
    """The objective's Hessian in these variables, as all others follow the optimum.

    Args:
        opti: An Opti, or its solution.
        variables: One of its variables, a slice of one, or a list of those.
    """
    solved = _solved(opti)
    return analysis.reduced_hessian(solved, _indices(solved, variables))


def _solved(opti: Any) -> Solved:
    opti = opti.opti if isinstance(opti, OptiSolution) else opti
    state = vars(opti).get(STATE) if isinstance(opti, ca.Opti) else None
    if not (state and state.plugin) or is_realtime(state.plugin):
        raise ValueError(
            'This needs an Opti whose solver is "adaptive_tr", or its solution. A solver from '
            "nlpsol has a method of this name."
        )
    return finished(state.solved)


def _indices(solved: Solved, variables: Any) -> list[Any]:
    """Into x. Anything but an expression is taken to be an index already."""
    indices: list[Any] = []
    for given in [variables] if isinstance(variables, (ca.MX, numbers.Number)) else variables:
        if not isinstance(given, ca.MX):
            indices.append(given)
            continue
        with GRAPH_LOCK:
            indices += _entries_of_x(solved, ca.vec(given))
    return indices


def _entries_of_x(solved: Solved, column: Any) -> list[int]:
    x = solved.nlp.symbols
    select = ca.Function("select", [x], [column], {"allow_free": True})
    if not select.has_free():
        entries = ca.SX.sym("x", x.numel())
        places = {entry.element_hash(): k for k, entry in enumerate(entries.nonzeros())}
        found = [places.get(each.element_hash(), -1) for each in select(entries).nonzeros()]
        if len(found) == column.numel() and -1 not in found:
            return found
    raise ValueError(f"{column} is not made of the variables of the problem that was solved.")

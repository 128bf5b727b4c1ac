"""Finds the rows that are affine in x, from their operations alone.

A vanishing second derivative proves nothing, since x + floor(x) has one too.
"""

from __future__ import annotations

from typing import Any

import casadi as ca
import numpy as np

from adaptive_tr.derivatives.casadi_internals import for_instructions
from adaptive_tr.derivatives.tape.graph import expanded
from adaptive_tr.linalg.arrays import Index
from adaptive_tr.problem.limits import check_set_up

_CONSTANT, _AFFINE, _OTHER = 0, 1, 2
_CHECKED_EVERY = 256  # instructions, between two looks at the clock
_ANY_NUMBER = {"max_io": 0}  # of outputs
_LINEAR = {
    getattr(ca, f"OP_{name}")
    for name in "ASSIGN ADD SUB NEG TWICE GETNONZEROS SETNONZEROS ADDNONZEROS VERTCAT HORZCAT "
    "DIAGCAT VERTSPLIT HORZSPLIT DIAGSPLIT RESHAPE TRANSPOSE PROJECT SPARSITY_CAST HORZREPMAT "
    "HORZREPSUM".split()
}


def affine_rows(x: Any, p: Any, g: Any) -> tuple[Index, Any]:
    """Which of g's rows are affine, in ascending order, and a column of those alone.

    Evaluating the column runs nothing else that depends on x, so it is safe at any x.
    """
    rows, bodies = _without_curvature(x, p, g)
    if not rows:
        return np.zeros(0, np.int64), None
    if isinstance(x, ca.SX):
        kept = _affine_entries(ca.Function("rows", [x, p], bodies))
        return rows[0][kept], bodies[0][kept.tolist()]
    degrees = _degrees(ca.Function("rows", [x, p], bodies, _ANY_NUMBER))
    found = [(rows[k], bodies[k]) for k in range(len(rows)) if degrees[k, 0] < _OTHER]
    # MX works on whole arrays, so an affine row may share its operations with others.
    if mixed := [k for k in range(len(rows)) if degrees[k, 0] == _OTHER]:
        function = expanded(ca.Function("rows", [x, p], [ca.vcat([bodies[k] for k in mixed])]))
        if function is not None and (kept := _affine_entries(function)).size:
            symbols = function.sx_in()
            alone = ca.Function("rows", symbols, [function(*symbols)[kept.tolist()]])
            found.append((np.concatenate([rows[k] for k in mixed])[kept], alone(x, p)))
    if not found:
        return np.zeros(0, np.int64), None
    affine, column = np.concatenate([part for part, _ in found]), ca.vcat([b for _, b in found])
    if mixed:  # their rows were found last
        order = affine.argsort()
        affine, column = affine[order], column[order.tolist()]
    return affine, column


def _without_curvature(x: Any, p: Any, g: Any) -> tuple[list[Index], list[Any]]:
    """Piece by piece, so that a bound does not drag an integrator along."""
    is_stacked = isinstance(g, ca.MX) and g.is_op(ca.OP_VERTCAT)
    pieces = [g.dep(k) for k in range(g.n_dep())] if is_stacked else [g]
    # Asking CasADi about a piece costs as much as all of x, and most pieces are plainly affine.
    degrees = _degrees(ca.Function("pieces", [x, p], pieces, _ANY_NUMBER)) if is_stacked else {}
    rows, bodies, first = [], [], 0
    for k, piece in enumerate(pieces):
        check_set_up()
        if degrees.get((k, 0), _OTHER) < _OTHER:
            rows.append(first + np.arange(piece.numel()))
            bodies.append(ca.densify(piece))
        elif (chosen := np.flatnonzero(np.logical_not(_is_curved(piece, x)))).size:
            rows.append(first + chosen)
            bodies.append(ca.densify(piece[chosen.tolist()]))
        first += piece.numel()
    return rows, bodies


def _is_curved(piece: Any, x: Any) -> list[bool]:
    try:
        return list(ca.which_depends(piece, x, 2, True)) if piece.numel() else []
    except RuntimeError:  # it calls a function that has no derivatives
        return [True] * piece.numel()


def _affine_entries(function: Any) -> Index:
    degrees = _degrees(function)
    return np.flatnonzero([degrees[0, k] < _OTHER for k in range(function.nnz_out(0))])


def _degrees(function: Any) -> dict[tuple[int, int], int]:
    """In the first input, by output and entry. An MX output has one degree, at entry 0."""
    work, degrees = {-1: _CONSTANT}, dict[tuple[int, int], int]()
    every = range(function.n_instructions())
    program = (for_instructions(function, part, every) for part in ("id", "input", "output"))
    for k, op, inputs, outputs in zip(every, *program, strict=True):
        if k % _CHECKED_EVERY == 0:
            check_set_up()
        if op == ca.OP_OUTPUT:
            place = outputs[0], outputs[1] if len(outputs) > 1 else 0
            degrees[place] = max(degrees.get(place, _CONSTANT), work[inputs[0]])
            continue
        if op == ca.OP_INPUT:
            degree = _CONSTANT if inputs[0] else _AFFINE
        else:
            degree = min(_degree(op, [work[place] for place in inputs]), _OTHER)
        for place in outputs:
            if place >= 0:
                work[place] = degree
    return degrees


def _degree(op: int, arguments: list[int]) -> int:
    if not any(arguments):
        return _CONSTANT
    if op in _LINEAR:
        return max(arguments)
    if op in (ca.OP_MUL, ca.OP_DOT):
        return sum(arguments)
    if op == ca.OP_MTIMES:  # z + x·y
        return max(arguments[0], arguments[1] + arguments[2])
    if (op == ca.OP_DIV and not arguments[1]) or (op == ca.OP_IF_ELSE_ZERO and not arguments[0]):
        return max(arguments)
    return _OTHER

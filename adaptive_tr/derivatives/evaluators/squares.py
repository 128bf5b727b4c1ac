"""Recognises a sum of squares."""

from __future__ import annotations

from typing import Any

import casadi as ca


def split_squares(expression: Any, x: Any) -> tuple[Any, Any] | None:
    """Columns w and r with expression = Σ w·r² + a constant, and w free of x; or None."""

    def is_free(part: Any) -> bool:
        return bool(part.is_constant() or not ca.depends_on(part, x))

    weights: list[Any] = []
    residuals: list[Any] = []
    pending = [(expression, ca.SX(1))]
    while pending and len(pending) + len(residuals) < 100_000:  # shared sums could multiply
        term, weight = pending.pop()
        op = term.op() if term.nnz() else ca.OP_CONST
        if op == ca.OP_SQ:
            weights.append(weight)
            residuals.append(term.dep(0))
        elif op == ca.OP_ADD:
            pending += [(term.dep(0), weight), (term.dep(1), weight)]
        elif op == ca.OP_TWICE:
            pending.append((term.dep(0), 2 * weight))
        elif op in (ca.OP_MUL, ca.OP_DIV) and is_free(factor := term.dep(1)):
            pending.append((term.dep(0), weight * factor if op == ca.OP_MUL else weight / factor))
        elif op == ca.OP_MUL and is_free(factor := term.dep(0)):
            pending.append((term.dep(1), weight * factor))
        elif not is_free(term):
            return None
    return (ca.vcat(weights), ca.vcat(residuals)) if residuals and not pending else None

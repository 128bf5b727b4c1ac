"""The residuals of a fit, read from its objective however the sum of squares is written."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import casadi as ca
import numpy as np
import scipy.sparse

from adaptive_tr.analysis.curvature import Residuals
from adaptive_tr.derivatives.choice import from_expressions
from adaptive_tr.linalg.arrays import Vector, indices

_MOST_TERMS = 20_000_000  # sums that share their terms can multiply without end
_DEPTH = 200  # to which two factors are compared
_SIGNS = {
    ca.OP_ADD: (1.0, 1.0),
    ca.OP_SUB: (1.0, -1.0),
    ca.OP_NEG: (-1.0,),
    ca.OP_TWICE: (2.0,),
    ca.OP_ASSIGN: (1.0,),
}


def residuals(
    x: Any, p: Any, f: Any, at: Vector, parameters: Vector, is_folded: bool = False
) -> Residuals:
    """√w·r, where the SX objective f is Σ w·r² and a constant. A weight of zero drops its term.

    If it `is_folded`, as CasADi's expressions are, a number may be the square of a residual.
    """
    weights, found, reader = [], [], _Reader(x)
    for weight, residual in reader.squares(f):
        weights.append(weight)
        found.append(residual)
    if not found:
        raise _refusal("it has no square")
    data = ca.Function("data", [x, p], [ca.vcat(weights), ca.vcat([ca.SX(0), *reader.constants])])
    w, constants = (each.full().ravel() for each in data(at, parameters))
    if is_folded and constants.max() > 0:
        raise ValueError(
            f"There is no covariance: the objective has the constant term {constants.max():.6g}, "
            "which may be a residual that no variable moves, squared. Remove the constant; or, "
            "if it is one, pass the data as a parameter, so that it stays a residual."
        )
    if not (w >= 0).all():
        raise _refusal("a square has a negative weight")
    functions = from_expressions(x, p, ca.SX(0), ca.vcat(found))
    functions.parameters = parameters
    values = functions.values(at)[1]
    jacobian = functions.jacobian_pattern.to_scipy(functions.derivatives(at)[1])
    used, roots = indices(w > 0), np.sqrt(w[w > 0])
    return Residuals(roots * values[used], scipy.sparse.diags(roots) @ jacobian[used])


def _refusal(reason: str) -> ValueError:
    return ValueError(
        f"The objective is no sum of squares ({reason}), so there is no least-squares covariance. "
        "Write it as a sum of weighted squares; or, for a negative log-likelihood, invert "
        "reduced_hessian."
    )


class _Reader:
    """Takes an objective apart."""

    def __init__(self, x: Any) -> None:
        self.known = dict.fromkeys((each.element_hash() for each in x.nonzeros()), True)
        self.constants: list[Any] = []  # the terms that are no squares, and have no variable

    def squares(self, f: Any) -> Iterator[tuple[Any, Any]]:
        """Each weight with its residual. A residual without a variable is an observation too."""
        pending: list[tuple[Any, Any]] = [(1.0, f)]
        for _ in range(_MOST_TERMS):
            if not pending:
                return
            weight, term = pending.pop()
            op = term.op()
            if op in _SIGNS:
                pending += [
                    (weight if sign == 1 else sign * weight, term.dep(k))
                    for k, sign in enumerate(_SIGNS[op])
                ]
            elif (base := _squared(term)) is not None:
                if base.op() == ca.OP_SQRT:  # the square of a norm
                    pending.append((weight, base.dep(0)))
                else:
                    yield weight, base
            elif op in (ca.OP_MUL, ca.OP_DIV):
                pending += self._product(weight, term)
            elif self.varies(term):
                raise _refusal("one of its terms is no square")
            else:
                self.constants.append(weight * term)
        raise _refusal("it has too many terms")

    def _product(self, weight: Any, term: Any) -> list[tuple[Any, Any]]:
        """The one factor that is no weight, if there is any."""
        factors, divisors = _factors(term)
        if any(map(self.varies, divisors)):
            raise _refusal("a weight depends on a variable")
        varies = list(map(self.varies, factors))
        if not any(varies):
            varies = _likeliest_square(factors)
        for factor, is_varying in zip(factors, varies, strict=True):
            weight = weight if is_varying else weight * factor
        for divisor in divisors:
            weight = weight / divisor
        rest = [factor for factor, is_varying in zip(factors, varies, strict=True) if is_varying]
        if len(rest) == 2 and ca.is_equal(*rest, _DEPTH):
            rest = [rest[0] * rest[0]]
        if len(rest) > 1:
            raise _refusal("one of its terms is a product of different factors")
        if not rest:
            self.constants.append(weight)
        return [(weight, each) for each in rest]

    def varies(self, expression: Any) -> bool:
        """`ca.depends_on` builds a function each time, which would cost far more."""
        seen, pending = set(), [expression]
        while pending:
            node = pending.pop()
            key = node.element_hash()
            if self.known.get(key):
                return True
            if key not in seen and key not in self.known:
                seen.add(key)
                pending += map(node.dep, range(node.n_dep()))
        self.known |= dict.fromkeys(seen, False)
        return False


def _squared(term: Any) -> Any:
    """What a term is the square of, or None."""
    op = term.op()
    if op == ca.OP_SQ or (op == ca.OP_MUL and ca.is_equal(term.dep(0), term.dep(1), _DEPTH)):
        return term.dep(0)
    if op in (ca.OP_POW, ca.OP_CONSTPOW) and term.dep(1).is_constant() and float(term.dep(1)) == 2:
        return term.dep(0)
    return None


def _factors(product: Any) -> tuple[list[Any], list[Any]]:
    """Those of the numerator, and the divisors."""
    factors, divisors, pending = [], [], [product]
    while pending:
        node = pending.pop()
        if node.op() == ca.OP_DIV:
            pending.append(node.dep(0))
            divisors.append(node.dep(1))
        elif node.op() == ca.OP_MUL and _squared(node) is None:
            pending += [node.dep(0), node.dep(1)]
        else:
            factors.append(node)
    return factors, divisors


def _likeliest_square(factors: list[Any]) -> list[bool]:
    """In a product of data, as at a fixed initial state: the first square of a difference."""
    for k, base in enumerate(map(_squared, factors)):
        if base is not None and base.op() in (ca.OP_ADD, ca.OP_SUB):
            return [other == k for other in range(len(factors))]
    return [False] * len(factors)

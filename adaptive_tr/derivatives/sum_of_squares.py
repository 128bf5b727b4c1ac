"""Reads the residuals from an objective, however its sum of squares is written."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import casadi as ca

_MOST_TERMS = 20_000_000  # sums that share their terms can multiply without end
_DEPTH = 200  # to which two factors are compared
_SIGNS = {
    ca.OP_ADD: (1.0, 1.0),
    ca.OP_SUB: (1.0, -1.0),
    ca.OP_NEG: (-1.0,),
    ca.OP_TWICE: (2.0,),
    ca.OP_ASSIGN: (1.0,),
}


class NoSquares(ValueError):
    """Says why an objective is no sum of squares."""


def sum_of_squares(x: Any, f: Any) -> tuple[Any, Any, Any]:
    """Columns w, r and c, with f = Σ w·r² + Σ c, where only r depends on x."""
    reader = _Reader(x)
    if not (squares := list(reader.squares(f))):
        raise NoSquares("it has no square")
    weights, found = map(ca.vcat, zip(*squares, strict=True))
    return ca.SX(weights), found, ca.vcat([ca.SX(0), *reader.constants])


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
                raise NoSquares("one of its terms is no square")
            else:
                self.constants.append(weight * term)
        raise NoSquares("it has too many terms")

    def _product(self, weight: Any, term: Any) -> list[tuple[Any, Any]]:
        """The one factor that is no weight, if there is any."""
        factors, divisors = _factors(term)
        if any(map(self.varies, divisors)):
            raise NoSquares("a weight depends on a variable")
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
            raise NoSquares("one of its terms is a product of different factors")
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

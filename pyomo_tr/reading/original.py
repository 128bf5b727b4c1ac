"""Evaluates the user's own expressions, for the second opinion.

Nothing here may use the reader, its tape or CasADi: a fault in those must not repeat itself. Only
the regrouping of running sums is common to both.
"""

from __future__ import annotations

import math
import numbers
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from itertools import chain
from operator import attrgetter, methodcaller
from typing import Any

import numpy as np
from pyomo.core.expr import numeric_expr

from adaptive_tr.linalg.arrays import EPSILON, Index, Vector
from adaptive_tr.linalg.caching import cached_property
from adaptive_tr.problem.statement import Original
from pyomo_tr.external.functions import UNDEFINED, call_value, varies
from pyomo_tr.garbage_collection import without_collection
from pyomo_tr.model.data import number
from pyomo_tr.pyomo_internals import apply_operation, term_count
from pyomo_tr.reading.identity import identities, objects
from pyomo_tr.reading.running_sums import RunningSums

_ARRAYS_FROM = 1000  # nodes, and
_NODES_PER_LEVEL = 150  # nodes for each level, from which whole levels beat a walk
_MOST_REPEATS = 4  # of the average node, where shared ones are met on several levels
_SAFETY = 100  # a bound on the rounding error is only of the first order

# These never raise, and pass a NaN on.
_ARITHMETIC = {
    numeric_expr.SumExpression,
    numeric_expr.LinearExpression,
    numeric_expr.ProductExpression,
    numeric_expr.MonomialTermExpression,
    numeric_expr.NegationExpression,
}
_SUMS = {numeric_expr.SumExpression, numeric_expr.LinearExpression, numeric_expr.NPV_SumExpression}
_FOLDS = {
    numeric_expr.SumExpression: np.add,
    numeric_expr.MaxExpression: np.maximum,
    numeric_expr.MinExpression: np.minimum,
}
_UFUNCS = {
    numeric_expr.ProductExpression: np.multiply,
    numeric_expr.DivisionExpression: np.divide,
    numeric_expr.PowExpression: np.power,
    numeric_expr.NegationExpression: np.negative,
}


class PyomoOriginal(Original):
    """The objective and the constraints, by Pyomo's own operations."""

    def __init__(self, outputs: Sequence[Any], variables: Sequence[Any], nodes: int) -> None:
        """`nodes` is about how many the outputs have; with 0, they are walked one by one."""
        self.outputs, self.variables, self.nodes = outputs, variables, nodes

    def values(self, x: Vector) -> Vector:
        if not self._levels:
            return _Walk(self.variables, x).values(self.outputs)
        below = np.zeros(0)
        for level in reversed(self._levels):
            below = level.values(x, below)
        return below

    def closer_look(self, x: Vector, outputs: Index) -> tuple[Vector, Vector]:
        walk, roots = _Walk(self.variables, x), [self.outputs[k] for k in outputs]
        return walk.values(roots), _SAFETY * walk.rounding_errors(roots)

    @cached_property
    def _levels(self) -> list[_Level] | None:
        """The expressions by depth, kept for later solves; None where a walk is faster."""
        if self.nodes < _ARRAYS_FROM:
            return None
        levels, budget = [], _MOST_REPEATS * self.nodes
        with without_collection():
            places, items = _Places(self.variables), objects(self.outputs)
            while items.size:
                levels.append(level := _Level(items.size))
                budget -= items.size
                if budget < 0 or _NODES_PER_LEVEL * len(levels) > self.nodes:
                    return None
                if (below := level.enter(items, places, budget)) is None:
                    return None
                items = below
        return levels


def _is_operation(item: Any) -> bool:
    """An external function of parameters is data: it may take strings, and is asked as a whole."""
    return (
        hasattr(item, "is_expression_type")
        and item.is_expression_type()
        and (item.is_potentially_variable() or not _is_call(item))
    )


def _is_call(node: Any) -> bool:
    return isinstance(node, numeric_expr.ExternalFunctionExpression)


def _call(node: Any, arguments: Sequence[float]) -> float:
    try:
        result = call_value(node, arguments)
    except UNDEFINED:
        return math.nan
    return math.nan if isinstance(result, complex) else float(result)


def _operation(node: Any, arguments: Sequence[float]) -> float:
    """Pyomo's own arithmetic, with infinity or NaN where that raises."""
    if isinstance(node, numeric_expr.Expr_ifExpression):
        return math.nan if math.isnan(arguments[0]) else arguments[1 if arguments[0] else 2]
    if not any(map(math.isnan, arguments)):
        if _is_call(node):
            return _call(node, arguments)
        try:
            result = float(apply_operation(node, arguments))
        except (ArithmeticError, TypeError, ValueError):  # a complex power gives the TypeError
            result = float(_ufunc(node)(*arguments))
        if not math.isnan(result):
            return result
    # As in Pyomo's writer, a zero coefficient or exponent removes what it applies to.
    for kind, side, result in (
        (numeric_expr.ProductExpression, 0, 0.0),
        (numeric_expr.ProductExpression, 1, 0.0),
        (numeric_expr.DivisionExpression, 0, 0.0),
        (numeric_expr.PowExpression, 1, 1.0),
    ):
        if isinstance(node, kind) and arguments[side] == 0:
            return result
    return math.nan


def _ufunc(node: Any) -> Any:
    if isinstance(node, numeric_expr.UnaryFunctionExpression):
        name = node.getname()
        return getattr(np, f"arc{name[1:]}" if name[:2] in ("as", "ac", "at") else name)
    if node.is_named_expression_type():
        return np.positive
    return next((ufunc for kind, ufunc in _UFUNCS.items() if isinstance(node, kind)), None)


class _Walk:
    """One node at a time, each once."""

    def __init__(self, variables: Sequence[Any], x: Vector) -> None:
        self.known = dict(zip(map(id, variables), x.tolist(), strict=True))
        self.met: list[tuple[Any, list[float]]] = []  # the operations, each after its arguments
        self.running, self.children = RunningSums(), dict[int, Sequence[Any]]()

    def _children(self, node: Any) -> Sequence[Any]:
        if type(node) in _SUMS:
            return self.running.terms(node) if self.running.observe([node]) else node.args
        is_call = type(node) not in _ARITHMETIC and _is_call(node)
        return list(filter(varies, node.args)) if is_call else node.args

    def values(self, roots: Sequence[Any]) -> Vector:
        known, met, stack = self.known, self.met, list[Any]()
        node, children, arguments = None, iter(roots), list[float]()
        while True:
            for child in children:
                if type(child) is float and child == child:
                    arguments.append(child)
                elif (result := known.get(id(child))) is not None:
                    arguments.append(result)
                elif type(child) in _ARITHMETIC or _is_operation(child):
                    stack.append((node, children, arguments))
                    node, children, arguments = child, iter(below := self._children(child)), []
                    self.children[id(child)] = below
                    break
                else:
                    arguments.append(known.setdefault(id(child), number(child)))
            else:
                if not stack:
                    return np.array(arguments, float)
                result = apply_operation(node, arguments) if type(node) in _ARITHMETIC else math.nan
                known[id(node)] = result = (
                    result if result == result else _operation(node, arguments)
                )
                met.append((node, arguments))
                node, children, arguments = stack.pop()
                arguments.append(result)

    def rounding_errors(self, roots: Sequence[Any]) -> Vector:
        """A running error bound (Higham 2002, section 3.3). A jump excuses nothing."""
        errors: dict[int, float] = {}
        for node, arguments in self.met:
            result = self.known[id(node)]
            given = [errors.get(id(child), 0.0) for child in self.children[id(node)]]
            if isinstance(node, numeric_expr.SumExpression):
                error = sum(given) + EPSILON * sum(map(abs, arguments))
            elif isinstance(node, numeric_expr.Expr_ifExpression):
                error = given[1 if arguments[0] else 2]
            elif not node.is_numeric_type() or _ufunc(node) in (np.floor, np.ceil):
                error = 0.0
            else:
                error = EPSILON * abs(result)
                for k in np.flatnonzero(given):
                    moved = [*arguments[:k], arguments[k] + given[k], *arguments[k + 1 :]]
                    error += abs(_operation(node, moved) - result)
            errors[id(node)] = error if math.isfinite(error) else 0.0
        return np.array([errors.get(id(root), 0.0) for root in roots])


def _alike(keys: Index) -> Iterator[Index]:
    """The places of each distinct key, of which there are few."""
    places = np.arange(keys.size)
    while places.size:
        is_same = keys == keys[0]
        yield places[is_same]
        places, keys = places[~is_same], keys[~is_same]


class _Places:
    """Finds objects among the variables."""

    def __init__(self, variables: Sequence[Any]) -> None:
        known = np.append(identities(objects(variables)), np.iinfo(np.intp).max)
        self.order = np.argsort(known)
        self.sorted = known[self.order]

    def of(self, items: Vector) -> Index:
        """−1 for an object that is none of them."""
        found = np.searchsorted(self.sorted, sought := identities(items))
        return np.where(self.sorted[found] == sought, self.order[found], -1)


_Part = Callable[[Vector, Vector], Vector]  # from x and the values of the level below


@dataclass
class _Level:
    """All the objects at one depth, in parts of one kind."""

    size: int
    parts: list[tuple[Index, _Part]] = field(default_factory=list)

    def values(self, x: Vector, below: Vector) -> Vector:
        values = np.empty(self.size)
        for places, part in self.parts:
            values[places] = part(x, below)
        return values

    def enter(self, items: Vector, variables: _Places, most: int) -> Vector | None:
        """Returns the level below; None if its sums alone have over `most` terms."""
        arguments: list[Any] = []
        for places in _alike(identities(objects(map(type, items)))):
            if not _is_operation((alike := items[places])[0]):
                self.parts.append((places, _leaves(alike, variables)))
            elif type(alike[0]) in _SUMS and _distinct_terms(alike) > most:
                return None
            elif isinstance(alike[0], numeric_expr.UnaryFunctionExpression):
                for same in _alike(objects(map(methodcaller("getname"), alike))):
                    self.parts.append((places[same], _operations(alike[same], arguments)))
            else:
                self.parts.append((places, _operations(alike, arguments)))
        return objects(arguments)


def _distinct_terms(sums: Vector) -> int:
    first = np.unique(identities(sums), return_index=True)[1]
    return sum(map(term_count, sums[first]))


def _leaves(items: Vector, variables: _Places) -> _Part:
    if isinstance(items[0], numbers.Real):
        constants = items.astype(float)
        return lambda x, below: constants
    if ((places := variables.of(items)) >= 0).all():
        return lambda x, below: x[places]
    is_data = places < 0
    _, first, repeats = np.unique(identities(items[is_data]), True, True)
    data = items[is_data][first].tolist()
    places[is_data] = -len(data) + repeats
    return lambda x, below: np.concatenate([x, list(map(number, data))])[places]


def _operations(nodes: Vector, arguments: list[Any]) -> _Part:
    """Adds the arguments of these nodes, which are of one kind, to the level below."""
    repeats: Any = slice(None)
    if not np.diff(np.sort(identities(nodes))).all():
        _, first, repeats = np.unique(identities(nodes), True, True)
        nodes = nodes[first]
    start, children = len(arguments), map(attrgetter("args"), nodes)
    if ufunc := _ufunc(nodes[0]):
        arguments += chain.from_iterable(children)
        end = len(arguments)
        return lambda x, below: ufunc(*below[start:end].reshape(-1, ufunc.nin).T)[repeats]
    lists = list(children)
    arguments += chain.from_iterable(lists)
    edges = start + np.cumsum([0, *map(len, lists)])
    fold = next((fold for kind, fold in _FOLDS.items() if isinstance(nodes[0], kind)), None)
    if fold and all(lists):
        return lambda x, below: fold.reduceat(below[: edges[-1]], edges[:-1])[repeats]
    return lambda x, below: np.array(
        [_operation(node, below[edges[k] : edges[k + 1]].tolist()) for k, node in enumerate(nodes)]
    )[repeats]

"""Reads Pyomo expressions onto a tape: one pass, a whole level of the trees at a time."""

from __future__ import annotations

import numbers
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from itertools import chain, compress
from operator import attrgetter
from typing import Any

import casadi as ca
import numpy as np
from pyomo.core.base.var import VarData
from pyomo.core.expr import numeric_expr, relational_expr
from pyomo.core.expr.base import ExpressionBase

from adaptive_tr.derivatives.tape.graph import Tape
from adaptive_tr.derivatives.tape.operations import CALL, IF, LOG10, RANGES
from adaptive_tr.linalg.arrays import Index, Mask, Vector, filled, indices
from adaptive_tr.problem.limits import check_set_up
from pyomo_tr.external.functions import varies
from pyomo_tr.model.data import is_variable
from pyomo_tr.pyomo_internals import computes_like
from pyomo_tr.reading.identity import Met, first_occurrences, identities, objects
from pyomo_tr.reading.running_sums import RunningSums

# Beside CasADi's codes. The last three stand for classes whose objects must each be asked.
_UNSUPPORTED, _ASK_NODE, _ASK_OTHER, _ASK_LEAF = 251, 252, 253, 254

_OPERATIONS = {
    numeric_expr.SumExpression: ca.OP_ADD,
    numeric_expr.ProductExpression: ca.OP_MUL,
    numeric_expr.DivisionExpression: ca.OP_DIV,
    numeric_expr.PowExpression: ca.OP_POW,
    numeric_expr.NegationExpression: ca.OP_NEG,
    numeric_expr.MaxExpression: ca.OP_FMAX,
    numeric_expr.MinExpression: ca.OP_FMIN,
    numeric_expr.Expr_ifExpression: IF,
    relational_expr.EqualityExpression: ca.OP_EQ,
    relational_expr.NotEqualExpression: ca.OP_NE,
    numeric_expr.UnaryFunctionExpression: _ASK_NODE,
    relational_expr.InequalityExpression: _ASK_NODE,
    relational_expr.RangedExpression: _ASK_NODE,
    ExpressionBase: _ASK_OTHER,
    VarData: ca.OP_INPUT,
}
_LISTED = tuple(kind for kind in _OPERATIONS if kind not in (ExpressionBase, VarData))
_ARGUMENTS = attrgetter("args")
_HAS_ARGUMENTS = np.ones(256, bool)
_HAS_ARGUMENTS[[ca.OP_CONST, ca.OP_INPUT, _UNSUPPORTED, _ASK_LEAF]] = False
_IS_SUM = np.arange(256) == ca.OP_ADD
_FUNCTIONS = {"abs": ca.OP_FABS, "log10": LOG10} | {
    name: getattr(ca, f"OP_{name.upper()}")
    for name in "exp log sqrt sin cos tan asin acos atan sinh cosh tanh asinh acosh atanh "
    "floor ceil".split()
}


@dataclass
class Reading:
    """A tape, and the Pyomo objects that its inputs stand for."""

    tape: Tape
    variables: list[Any]
    parameters: list[Any]  # mutable parameters, fixed variables and units: read at each solve
    named: list[Any]  # named expressions, the only nodes that can be edited in place
    calls: list[Any]  # external functions: each is among `variables`, and its arguments are outputs


@dataclass
class Transcript:
    """A tape whose inputs are not yet told apart, since a variable may be fixed or freed."""

    tape: Tape
    objects: Vector  # by node

    @classmethod
    def of(cls, expressions: Sequence[Any], owner_name: Callable[[int], str]) -> Transcript:
        tape, nodes = _traversed(expressions)
        is_constant = tape.op == ca.OP_CONST
        tape.value[is_constant] = nodes[is_constant]
        for node in indices((tape.op == _UNSUPPORTED) | np.isnan(tape.value))[:1]:
            raise ValueError(f"{owner_name(_owner(tape, node))} {_complaint(nodes[node])}")
        return cls(tape, nodes)

    def joined(self, other: Transcript) -> Transcript:
        """A variable that both use then has two nodes."""
        first, second, size = self.tape, other.tape, self.tape.op.size
        tape = Tape(
            np.concatenate([first.op, second.op]),
            np.concatenate([first.starts[:-1], first.arguments.size + second.starts]),
            np.concatenate([first.arguments, size + second.arguments]),
            np.concatenate([first.value, second.value]),
            np.concatenate([first.outputs, size + second.outputs]),
            0,
            0,
        )
        return Transcript(tape, np.concatenate([self.objects, other.objects]))

    def part(self, outputs: Index) -> Transcript:
        tape = replace(self.tape, outputs=self.tape.outputs[outputs])
        return Transcript(tape.compacted(), self.objects[tape.is_used])

    def edited(self) -> Mask:
        """The named expressions that no longer hold what was read."""
        tape, named = self.tape, self._named()
        now = objects(node.arg(0) for node in self.objects[named])
        then = self.objects[tape.arguments[tape.starts[named]]]
        is_edited = np.zeros(tape.op.size, bool)
        is_edited[named] = identities(now) != identities(then)
        return is_edited

    def reading(self) -> Reading:
        calls = indices(self.tape.op == CALL)
        tape = self.tape.cut_at(calls) if calls.size else self.tape
        inputs = indices(tape.op == ca.OP_INPUT)
        first = first_occurrences(identities(self.objects[inputs]))
        distinct = indices(first == np.arange(first.size))  # by first use, and never by address
        leaves = self.objects[inputs[distinct]]
        is_free = np.array(
            [not leaf.fixed if type(leaf) is VarData else _is_free(leaf) for leaf in leaves], bool
        )
        variables, parameters = leaves[is_free].tolist(), leaves[~is_free].tolist()
        places, value = np.empty(first.size), tape.value.copy()
        places[np.concatenate([distinct[is_free], distinct[~is_free]])] = np.arange(leaves.size)
        value[inputs] = places[first]
        if not calls.size:  # the inputs' entries mean nothing here, so one array serves both
            self.tape.value = value
        tape = replace(tape, value=value, variables=len(variables), parameters=len(parameters))
        return Reading(
            tape,
            variables,
            parameters,
            self.objects[self._named()].tolist(),
            self.objects[calls].tolist(),
        )

    def _named(self) -> Index:
        is_named = self.tape.op == ca.OP_ASSIGN
        is_named[self.tape.outputs] = False
        return indices(is_named)


class _Codes(dict[type, int]):
    """The operation of each class, or which kind of object to ask for it."""

    def __missing__(self, kind: type) -> int:
        if base := next((base for base in _OPERATIONS if issubclass(kind, base)), None):
            is_listed = base is ExpressionBase or computes_like(kind, base)
            code = _OPERATIONS[base] if is_listed else _UNSUPPORTED
        elif issubclass(kind, (float, int, numbers.Real, np.bool_)):  # `Real` is slow to ask
            code = ca.OP_CONST
        else:
            is_named = hasattr(kind, "is_named_expression_type") and hasattr(kind, "args")
            code = ca.OP_ASSIGN if is_named else _ASK_LEAF
        self[kind] = code
        return code


def _ask_node(node: Any) -> int:
    if isinstance(node, numeric_expr.UnaryFunctionExpression):
        return int(_FUNCTIONS.get(node.getname(), _UNSUPPORTED))
    if isinstance(node, relational_expr.InequalityExpression):
        return int(ca.OP_LT if node.strict else ca.OP_LE)
    if isinstance(node, relational_expr.RangedExpression):
        return RANGES[node.strict]
    if not node.is_potentially_variable():
        return int(ca.OP_INPUT)
    return CALL if isinstance(node, numeric_expr.ExternalFunctionExpression) else _UNSUPPORTED


def _ask_leaf(leaf: Any) -> int:
    if isinstance(leaf, np.ndarray) and leaf.size == 1:  # an entry of a column of data
        return int(ca.OP_INPUT)
    is_leaf = hasattr(leaf, "is_named_expression_type") and not leaf.is_expression_type()
    return int(ca.OP_INPUT) if is_leaf else _UNSUPPORTED


def _is_free(leaf: Any) -> bool:
    if isinstance(leaf, numeric_expr.ExternalFunctionExpression):
        return bool(leaf.is_potentially_variable())
    return is_variable(leaf) and not leaf.fixed


def read(expressions: Sequence[Any], owner_name: Callable[[int], str]) -> Reading:
    return Transcript.of(expressions, owner_name).reading()


def _traversed(expressions: Sequence[Any]) -> tuple[Tape, Vector]:
    """The first use of each object is its node."""
    uses, op, counts = _uses(expressions)
    check_set_up()
    first, outputs = first_occurrences(identities(uses)), len(expressions)
    kept = indices(is_first := first == np.arange(first.size))
    children = (is_first.cumsum() + (outputs - 1))[first]
    nodes, op = uses[kept], op[kept]
    lengths = np.concatenate([[0], filled(outputs, 1), np.zeros(op.size, np.int64)])
    lengths[1 + outputs + indices(_HAS_ARGUMENTS[op])] = counts
    for code, ask in ((_ASK_NODE, _ask_node), (_ASK_OTHER, _ask_node), (_ASK_LEAF, _ask_leaf)):
        if (asked := indices(op == code)).size:
            op[asked] = list(map(ask, nodes[asked]))
    op = np.concatenate([np.full(outputs, ca.OP_ASSIGN, np.uint8), op])
    tape = Tape(op, lengths.cumsum(), children, np.zeros(op.size), np.arange(outputs), 0, 0)
    return tape, np.concatenate([uses[:outputs], nodes])


def _uses(expressions: Sequence[Any]) -> tuple[Vector, Index, list[int]]:
    """Each use of an object with its class's code, and the number of each node's arguments."""
    codes, met, level = _Codes(), Met(), list(expressions)
    uses, ops, counts = list[Any](), bytearray(), list[int]()
    running = RunningSums()

    def shortened(node: Any) -> Sequence[Any]:
        return running.terms(node) if codes[type(node)] == ca.OP_ADD else _arguments(node)

    while level:
        check_set_up()
        sums = []
        op = bytes(map(codes.__getitem__, map(type, level)))
        if ca.OP_ADD in op:
            sums = list(compress(level, op.translate(_IS_SUM.data)))
        if not uses:  # linear rows stay flat, since their coefficients are needed one by one
            sums = [node for node in sums if type(node) is not numeric_expr.LinearExpression]
        uses += level
        ops += op
        nodes = met.new(list(compress(level, op.translate(_HAS_ARGUMENTS.data))))
        plain = _arguments if _ASK_OTHER in op else _ARGUMENTS
        arguments = list(map(shortened if running.observe(sums) else plain, nodes))
        counts += map(len, arguments)
        level = list(chain.from_iterable(arguments))
    return objects(uses), np.frombuffer(ops, np.uint8), counts


def _arguments(node: Any) -> Sequence[Any]:
    if node.is_named_expression_type() or isinstance(node, _LISTED):
        return node.args  # type: ignore[no-any-return]
    return list(filter(varies, node.args)) if _ask_node(node) == CALL else ()


def _owner(tape: Tape, node: int) -> int:
    """An output that uses `node`."""
    parent = np.zeros(tape.op.size, np.int64)
    parent[tape.arguments] = np.repeat(np.arange(tape.op.size), np.diff(tape.starts))
    while node >= tape.outputs.size:
        node = parent[node]
    return int(node)


def _complaint(node: Any) -> str:
    if node is None:
        return "uses an Expression that has no value. Set it."
    if isinstance(node, numbers.Real):
        return "contains NaN. Check the data that it was built from."
    return f"contains {node} ({type(node).__name__}), which is not an algebraic expression."

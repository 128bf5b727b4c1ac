"""Reads the expressions of an .nl file, which are in prefix notation, onto a tape."""

from __future__ import annotations

from typing import NamedTuple

import casadi as ca
import numpy as np

from adaptive_tr.command.records import BadFile, Header, Records
from adaptive_tr.derivatives.tape.graph import Tape
from adaptive_tr.derivatives.tape.operations import CALL, IF, LOG10, VARIADIC
from adaptive_tr.linalg.arrays import Index, Vector, any_of, indices

_STRING = 254  # beside CasADi's codes; no tape keeps it
_LIST = -1  # the number of operands follows the operator


def _named(operands: int, **codes: int) -> dict[int, tuple[int, int]]:
    return {code: (getattr(ca, f"OP_{name.upper()}"), operands) for name, code in codes.items()}


# By AMPL's code: ours, and the number of operands.
_OPERATORS = {
    **_named(2, add=0, sub=1, mul=2, div=3, fmod=4, pow=5, atan2=48, lt=22, le=23, eq=24, ne=30),
    **_named(1, floor=13, ceil=14, fabs=15, neg=16, sqrt=39, log=43, exp=44),
    **_named(1, tan=38, sin=41, cos=46, atan=49, asin=51, acos=53),
    **_named(1, tanh=37, sinh=40, cosh=45, atanh=47, asinh=50, acosh=52),
    **_named(_LIST, fmin=11, fmax=12, add=54),
    20: (ca.OP_OR, 2),
    21: (ca.OP_AND, 2),
    34: (ca.OP_NOT, 1),
    35: (IF, 3),
    42: (LOG10, 1),
    59: (ca.OP_ADD, _LIST),  # count; a truth value is 0 or 1
    70: (ca.OP_FMIN, _LIST),  # forall
    71: (ca.OP_FMAX, _LIST),  # exists
    72: (IF, 3),  # implies, else
    73: (ca.OP_EQ, 2),  # if and only if
}
_MIRRORED = {28: ca.OP_LE, 29: ca.OP_LT}  # >= and >
_LESS, _INTEGER_DIVISION, _PIECEWISE_LINEAR, _LOGISTIC = 6, 55, 64, 79
_UNSUPPORTED = {56: "precision", 57: "round", 58: "trunc", 60: "numberof", 74: "alldiff"}


class CallSite(NamedTuple):
    """One use of an external function."""

    function: str
    arguments: list[bytes | None]  # the strings, and None for each number


class Expressions:
    """The graph of a whole file, as it grows.

    Its first nodes are the variables. A sum for each defined variable, constraint and objective
    follows, in this order, and collects its nonlinear part and its linear terms.
    """

    def __init__(self, header: Header, records: Records) -> None:
        self.records, self.n = records, header.variables
        self.first_constraint = header.variables + header.defined_variables
        self.first_objective = self.first_constraint + header.constraints
        sums = self.first_objective + header.objectives - self.n
        self.op: list[int] = [ca.OP_INPUT] * self.n + [ca.OP_ADD] * sums
        self.value: list[float] = [*range(self.n), *[0] * sums]
        self.is_defined = [True] * self.n + [False] * header.defined_variables
        self.parents: list[int] = []
        self.children: list[int] = []
        self.linear: list[tuple[int, Index, Vector]] = []
        self.mirrored: list[int] = []
        self.strings: list[bytes] = []
        self.functions: dict[int, str] = {}

    def read(self, owner: int) -> None:
        """One expression, which is added to the sum `owner`."""
        op, value, parents, children = self.op, self.value, self.parents, self.children
        token, pending = self.records.token, [owner]  # a parent for each operand that is to come
        while pending:
            parent = pending.pop()
            key, number = token()
            node = len(op)
            if key == "v":
                node = self.variable(number)
            elif key == "n":
                op.append(ca.OP_CONST)
                value.append(number)
            elif key == "o" and number in _OPERATORS:
                code, operands = _OPERATORS[number]
                op.append(code)
                value.append(0)
                pending += [node] * (self._count(1) if operands == _LIST else operands)
            elif key == "o":
                node = self._composed(number, pending)
            elif key == "f":
                if number[0] not in self.functions:
                    raise self.records.malformed(f"function {number[0]} has not been declared")
                self.new(CALL, value=number[0])
                pending += [node] * self.records.check_count(number[1])
            else:
                self.new(_STRING, value=len(self.strings))
                self.strings.append(number)
            parents.append(parent)
            children.append(node)

    def variable(self, index: int) -> int:
        """A defined variable must be complete before it is used, so there can be no cycle."""
        if not (0 <= index < self.first_constraint and self.is_defined[index]):
            raise self.records.malformed(f"there is no variable {index}")
        return index

    def add_linear(self, owner: int, variables: Index, coefficients: Vector) -> None:
        for index in variables[(variables < 0) | (variables >= self.n)].tolist():
            self.variable(index)
        self.linear.append((owner, variables, coefficients))

    def new(self, op: int, *operands: int, value: float = 0) -> int:
        self.parents += [len(self.op)] * len(operands)
        self.children += operands
        self.op.append(op)
        self.value.append(value)
        return len(self.op) - 1

    def constant(self, number: float) -> int:
        return self.new(ca.OP_CONST, value=number)

    def _count(self, least: int) -> int:
        if (count := self.records.integer()) < least:
            raise self.records.malformed(f"an operator cannot have {count} operands")
        return self.records.check_count(count)

    def _composed(self, code: int, pending: list[int]) -> int:
        """An operator that a tape has to build from others."""
        new = self.new
        if code in _MIRRORED:
            self.mirrored.append(root := new(_MIRRORED[code]))
            pending += [root] * 2
        elif code == _LESS:
            pending += [difference := new(ca.OP_SUB)] * 2
            root = new(ca.OP_FMAX, difference, self.constant(0))
        elif code == _INTEGER_DIVISION:
            pending += [quotient := new(ca.OP_DIV)] * 2
            whole = new(ca.OP_FLOOR, new(ca.OP_FABS, quotient))
            root = new(ca.OP_MUL, new(ca.OP_SIGN, quotient), whole)
        elif code == _LOGISTIC:
            pending.append(argument := new(ca.OP_ASSIGN))
            root = self._logistic(argument)
        elif code == _PIECEWISE_LINEAR:
            pending.append(argument := new(ca.OP_ASSIGN))
            root = self._piecewise_linear(argument)
        else:
            name = f" ({_UNSUPPORTED[code]})" if code in _UNSUPPORTED else ""
            raise BadFile(
                f"The operator o{code}{name} at {self.records.place()} is unknown to adaptive-tr."
            )
        return root

    def _logistic(self, x: int) -> int:
        """1 / (1 + exp(−x)), in a form whose derivatives overflow on neither side."""
        new, one = self.new, self.constant(1)
        is_negative = new(ca.OP_LT, x, self.constant(0))
        small = new(ca.OP_EXP, new(IF, is_negative, x, new(ca.OP_NEG, x)))
        return new(ca.OP_DIV, new(IF, is_negative, small, one), new(ca.OP_ADD, one, small))

    def _piecewise_linear(self, x: int) -> int:
        """Slopes and breakpoints come in turn. It is 0 at 0."""
        tokens = [self.records.token() for _ in range(2 * self._count(2) - 1)]
        if any(key != "n" for key, _ in tokens):
            raise self.records.malformed("slopes and breakpoints must be numbers")
        slopes, breakpoints = ([number for _, number in tokens[k::2]] for k in (0, 1))
        new, constant = self.new, self.constant
        terms = [new(ca.OP_MUL, constant(slopes[0]), x)]
        for place, before, after in zip(breakpoints, slopes, slopes[1:], strict=False):
            rise = new(ca.OP_SUB, new(ca.OP_FMAX, x, constant(place)), constant(max(place, 0)))
            terms.append(new(ca.OP_MUL, constant(after - before), rise))
        return new(ca.OP_ADD, *terms)

    def tape(self, roots: list[int]) -> tuple[Tape, list[CallSite]]:
        """With these nodes as its outputs. The value of a CALL node is its place in the list."""
        outputs = np.array([self.new(ca.OP_ASSIGN, root) for root in roots], np.int64)
        op, value, parents, children = self._with_linear_terms()
        order = parents.argsort(kind="stable")
        parents, children = parents[order], children[order]
        firsts = parents.searchsorted(np.array(self.mirrored, np.int64))
        children[firsts], children[firsts + 1] = children[firsts + 1], children[firsts]

        is_string, sites = op[children] == _STRING, list[CallSite]()
        if any_of(op[parents[is_string]] != CALL):
            raise BadFile("The file is malformed: a string is used as a number.")
        for call in indices(op == CALL):
            operands = children[slice(*parents.searchsorted([call, call + 1]))]
            given = [self.strings[int(value[k])] if op[k] == _STRING else None for k in operands]
            sites.append(CallSite(self.functions[int(value[call])], given))
            value[call] = len(sites) - 1

        counts = np.bincount(parents[~is_string], minlength=op.size)
        op[(counts == 1) & np.isin(op, VARIADIC)] = ca.OP_ASSIGN
        starts = np.concatenate([[0], counts.cumsum()])
        return Tape(op, starts, children[~is_string], value, outputs, self.n, 0).compacted(), sites

    def _with_linear_terms(self) -> tuple[Index, Vector, Index, Index]:
        """Each is a product of a constant and a variable. A zero only marks a nonlinear one."""
        none = np.zeros(0, np.int64)
        owners, variables, coefficients = zip((0, none, none), *self.linear, strict=True)
        is_term = np.concatenate(coefficients) != 0
        sums = np.repeat(owners, list(map(len, variables)))[is_term]
        products = len(self.op) + np.arange(sums.size)
        constants = products + sums.size
        return (
            np.r_[self.op, np.repeat([ca.OP_MUL, ca.OP_CONST], sums.size)],
            np.r_[self.value, np.zeros(sums.size), np.concatenate(coefficients)[is_term]],
            np.r_[self.parents, sums, products, products],
            np.r_[self.children, products, constants, np.concatenate(variables)[is_term]],
        )

"""Drops the terms of a tape that a zero coefficient multiplies, as Pyomo's writer does.

0·sqrt(x) is then 0 for a negative x too, and 0**x has a slope. The zero may be a parameter, so
this is decided at each solve.
"""

from __future__ import annotations

import dataclasses

import casadi as ca
import numpy as np

from adaptive_tr.derivatives.tape.graph import Tape
from adaptive_tr.derivatives.tape.operations import IF, NUMERIC, RANGES, VARIADIC
from adaptive_tr.linalg.arrays import Index, Mask, Vector, any_of, count, indices, ragged
from adaptive_tr.linalg.caching import cached_property

# The operations that have a value and a slope wherever their arguments do.
_TOTAL = [
    getattr(ca, f"OP_{name}")
    for name in "INPUT CONST ASSIGN ADD MUL NEG FABS FMIN FMAX SIN COS TANH ATAN FLOOR CEIL LT LE "
    "EQ NE".split()
] + [IF, *RANGES.values()]
NONE = np.zeros((2, 0), np.int64)


class Vanishing:
    """Finds a tape's vanishing terms, and remembers them until the parameters change."""

    def __init__(self, tape: Tape) -> None:
        self.tape = tape
        self._parameters: Vector | None = None
        self._nodes = NONE

    def nodes(self, parameters: Vector) -> Index:
        """The nodes to drop, over the 0 or 1 that each becomes. Only parameters change them."""
        if self._parameters is None or not np.array_equal(parameters, self._parameters):
            self._nodes, self._parameters = self._find(parameters), parameters.copy()
        return self._nodes

    def _find(self, parameters: Vector) -> Index:
        tape = self.tape
        is_constant = tape.op == ca.OP_CONST
        if not (parameters.size or self._has_zero(is_constant)) or not any_of(self._is_partial):
            return NONE
        is_parameter = (tape.op == ca.OP_INPUT) & (tape.value >= tape.variables)
        values = np.where(is_constant, tape.value, np.nan)
        values[is_parameter] = parameters[tape.value[is_parameter].astype(int) - tape.variables]
        with np.errstate(all="ignore"):
            vanishes = self._fold(values, is_constant | is_parameter)
        # Elsewhere a zero does no harm, and a controller's data may pass through it at any step.
        nodes = np.flatnonzero(vanishes & self._is_near_partial if vanishes.any() else vanishes)
        return np.array([nodes, values[nodes]], np.int64)

    def _has_zero(self, is_constant: Mask) -> bool:
        """As an operand. One that is only given a name, such as `Objective(expr=0)`, is none."""
        tape = self.tape
        is_zero = is_constant & (tape.value == 0)
        if not any_of(is_zero):
            return False
        named = indices(tape.op == ca.OP_ASSIGN)
        meant = tape.arguments[tape.starts[named]]
        while any_of(is_zero[meant] != is_zero[named]):
            is_zero[named] = is_zero[meant]
        return count(is_zero[tape.arguments]) > count(is_zero[named])

    def _fold(self, values: Vector, is_known: Mask) -> Mask:
        """Evaluate what does not depend on x. Returns the nodes that a zero has made so."""
        tape, (starts, parents) = self.tape, self.tape.parents
        waiting, vanishes = np.diff(tape.starts), np.zeros(values.size, bool)
        new = np.flatnonzero(is_known)
        while new.size:
            edges, child = ragged(starts, new)
            np.subtract.at(waiting, above := parents[edges], 1)
            zeroed = np.unique(above[(values[new] == 0)[child] & ~is_known[above]])
            zeroed = zeroed[self._is_zeroed(zeroed, values)]
            values[zeroed] = tape.op[zeroed] == ca.OP_POW
            vanishes[zeroed] = is_known[zeroed] = True
            ready = np.unique(above[(waiting[above] == 0) & ~is_known[above]])
            for op in np.unique(tape.op[ready]).tolist():
                self._apply(op, ready[tape.op[ready] == op], values)
            is_known[ready] = True
            new = np.concatenate([ready, zeroed, self._choose(above, values, is_known)])
            if not new.size:  # only now is it certain which exponents depend on x
                new = np.flatnonzero((tape.op == ca.OP_POW) & ~is_known)
                new = new[values[tape.arguments[tape.starts[new]]] == 0]
                values[new], vanishes[new], is_known[new] = 0.0, True, True
        return vanishes

    def _is_zeroed(self, nodes: Index, values: Vector) -> Mask:
        tape = self.tape
        op, ends = tape.op[nodes], (tape.starts[nodes], tape.starts[nodes + 1] - 1)
        first, last = (values[tape.arguments[end]] == 0 for end in ends)
        return (
            (op == ca.OP_MUL) & (first | last)
            | (op == ca.OP_DIV) & first
            | (op == ca.OP_POW) & last
        )

    def _apply(self, op: int, nodes: Index, values: Vector) -> None:
        edges, owner = ragged(self.tape.starts, nodes)
        arguments = values[self.tape.arguments[edges]]
        if op in VARIADIC:
            first = np.flatnonzero(np.diff(owner, prepend=-1))
            values[nodes] = NUMERIC[op].reduceat(arguments, first)  # type: ignore[attr-defined]
        else:
            values[nodes] = NUMERIC[op](*arguments.reshape(nodes.size, -1).T)

    def _choose(self, nodes: Index, values: Vector, is_known: Mask) -> Index:
        """Enter the switches whose condition is known, and picks a branch that is."""
        tape = self.tape
        nodes = np.unique(nodes[(tape.op[nodes] == IF) & ~is_known[nodes]])
        condition = tape.arguments[first := tape.starts[nodes]]
        branch = tape.arguments[first + np.where(values[condition] != 0, 1, 2)]
        is_chosen = is_known[condition] & is_known[branch]
        nodes = nodes[is_chosen]
        values[nodes], is_known[nodes] = values[branch[is_chosen]], True
        return nodes

    @cached_property
    def _is_partial(self) -> Mask:
        tape = self.tape
        is_partial = ~tape.has_op(_TOTAL) | np.isinf(tape.value)
        nodes = np.flatnonzero((tape.op == ca.OP_POW) | (tape.op == ca.OP_DIV))
        second = tape.arguments[tape.starts[nodes] + 1]
        number = np.where(tape.op[second] == ca.OP_CONST, tape.value[second], 0.0)
        is_whole = (number > 0) & (number == np.floor(number))
        is_partial[nodes] = np.where(tape.op[nodes] == ca.OP_POW, ~is_whole, number == 0)
        return is_partial

    @cached_property
    def _is_near_partial(self) -> Mask:
        """The nodes of every output that has a partial operation."""
        return self.tape.below(self.tape.above(self._is_partial))


def without(tape: Tape, dropped: Index) -> Tape:
    """The tape with a constant for each of the nodes that `Vanishing` has found."""
    nodes, constants = dropped
    if not nodes.size:
        return tape
    op, value, counts = tape.op.copy(), tape.value.copy(), np.diff(tape.starts)
    op[nodes], value[nodes] = ca.OP_CONST, constants
    arguments = np.delete(tape.arguments, ragged(tape.starts, nodes)[0])
    counts[nodes] = 0
    starts = np.r_[0, np.cumsum(counts)]
    return dataclasses.replace(
        tape, op=op, starts=starts, arguments=arguments, value=value
    ).compacted()

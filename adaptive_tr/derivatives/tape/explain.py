"""Finds the operation behind a NaN or a kink. Runs only when something has gone wrong."""

from __future__ import annotations

from functools import reduce

import casadi as ca
import numpy as np

from adaptive_tr.derivatives.tape.graph import Tape
from adaptive_tr.derivatives.tape.operations import IF, NAMES, NUMERIC, VARIADIC
from adaptive_tr.linalg.arrays import Vector
from adaptive_tr.problem.statement import Kink, Names, listing

_INFIX = {
    ca.OP_ADD: "+",
    ca.OP_SUB: "-",
    ca.OP_MUL: "*",
    ca.OP_DIV: "/",
    ca.OP_POW: "**",
    ca.OP_CONSTPOW: "**",
}
_SWITCHES = (IF, ca.OP_IF_ELSE_ZERO)
_KINKS = (
    *_SWITCHES,
    ca.OP_FABS,
    ca.OP_SIGN,
    ca.OP_FMIN,
    ca.OP_FMAX,
    ca.OP_FLOOR,
    ca.OP_CEIL,
    ca.OP_FMOD,
)
_ROOTS = (ca.OP_SQRT, ca.OP_HYPOT)


class _Values:
    """The value of each node of a tape at one point, computed on demand."""

    def __init__(self, tape: Tape, inputs: Vector) -> None:
        self.tape, self.inputs = tape, inputs
        self.of: dict[int, float] = {}
        self.varies: set[int] = set()

    def evaluate(self, root: int) -> list[int]:
        """Evaluate what `root` needs; returns the nodes that were new."""
        tape, new = self.tape, []
        for node, children in tape.walk(root, self.of):
            op, arguments = int(tape.op[node]), [self.of[child] for child in children]
            if op == ca.OP_CONST:
                self.of[node] = tape.value[node]
            elif op == ca.OP_INPUT:
                self.of[node] = self.inputs[int(tape.value[node])]
            elif op in VARIADIC:
                self.of[node] = reduce(NUMERIC[op], arguments) if arguments else 0.0
            else:
                self.of[node] = np.float64(NUMERIC[op](*arguments))
            is_variable = op == ca.OP_INPUT and tape.value[node] < tape.variables
            if is_variable or not self.varies.isdisjoint(children):
                self.varies.add(node)
            new.append(node)
        return new

    def arguments(self, node: int) -> list[float]:
        return [self.of[child] for child in self.tape.children(node)]

    def live_children(self, node: int) -> list[int]:
        children = self.tape.children(node)
        if self.tape.op[node] not in _SWITCHES:
            return children
        return children[1:2] if self.of[children[0]] else children[2:]


def undefined(tape: Tape, inputs: Vector, output: int, names: Names) -> str:
    values, node = _Values(tape, inputs), int(tape.outputs[output])
    nodes = values.evaluate(node)
    if np.isfinite(values.of[node]):
        steep = (node for node in nodes if node in values.varies and _has_no_slope(values, node))
        if (node := next(steep, -1)) < 0:
            return ""
    while bad := [
        child for child in values.live_children(node) if not np.isfinite(values.of[child])
    ]:
        node = bad[0]
    below: dict[int, None] = {}
    for child, _ in tape.walk(node, below):
        below[child] = None
    places = np.unique([int(tape.value[child]) for child in below if tape.op[child] == ca.OP_INPUT])

    def describe(place: int) -> str:
        is_variable = place < tape.variables
        name = names.variable(place) if is_variable else names.parameter(place - tape.variables)
        return f"{name} = {inputs[place]:.6g}"

    return _operation(values, node) + (f" at {listing(places, describe)}" if places.size else "")


def _operation(values: _Values, node: int) -> str:
    op, shown = int(values.tape.op[node]), [f"{value:.6g}" for value in values.arguments(node)[:3]]
    if not shown:
        return f"the number {values.of[node]}"
    if op == ca.OP_INV:
        return f"1 / {shown[0]}"
    if op in _INFIX:
        return f" {_INFIX[op]} ".join(f"({text})" if text[0] == "-" else text for text in shown)
    return f"{NAMES[op]}({', '.join(shown)})"


def _has_no_slope(values: _Values, node: int) -> bool:
    op, arguments = values.tape.op[node], values.arguments(node)
    if op in (*_ROOTS, ca.OP_ATAN2):
        return not any(arguments)
    if op in (ca.OP_POW, ca.OP_CONSTPOW):
        varies = values.tape.children(node)[1] in values.varies
        return bool(arguments[0] <= 0 if varies else arguments[0] == 0 and arguments[1] < 1)
    return op in (ca.OP_ASIN, ca.OP_ACOS, ca.OP_ACOSH) and abs(arguments[0]) == 1


def kinks(tape: Tape, inputs: Vector) -> list[Kink]:
    if not np.isin(tape.op, _KINKS + _ROOTS).any():
        return []
    values = _Values(tape, inputs)
    found = sorted(
        Kink(distance, output, NAMES[int(tape.op[node])])
        for output, root in enumerate(tape.outputs.tolist())
        for node in values.evaluate(root)
        if node in values.varies and (distance := _distance_to_kink(values, node)) < np.inf
    )
    nearest = {(kink.output, kink.operation): kink for kink in reversed(found)}
    return sorted(nearest.values())


def _distance_to_kink(values: _Values, node: int) -> float:
    op = values.tape.op[node]
    if op in _ROOTS:  # a norm is smooth away from zero
        return values.of[node] if values.of[node] < 1e-5 else np.inf
    if op not in _KINKS:
        return np.inf
    if op in _SWITCHES:
        node = values.tape.children(node)[0]
        if node not in values.varies:
            return np.inf
    arguments = values.arguments(node) or [values.of[node]]
    if op in (ca.OP_FLOOR, ca.OP_CEIL, ca.OP_FMOD):
        periods = arguments[0] / (arguments[1] if op == ca.OP_FMOD else 1.0)
        return float(abs(periods - np.round(periods)))
    terms = [term for child in values.tape.children(node) for term in values.arguments(child)]
    size = max(1.0, *map(abs, arguments + terms))
    if op in (ca.OP_FMIN, ca.OP_FMAX):  # of any number of arguments, the two that lead
        arguments = sorted(arguments, reverse=op == ca.OP_FMAX)
    return abs(arguments[0] - (arguments[1] if len(arguments) > 1 else 0.0)) / size

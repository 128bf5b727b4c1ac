"""Expressions of a Pyomo model, with their values and derivatives at a solution."""

from __future__ import annotations

import dataclasses
from itertools import filterfalse
from typing import Any, NamedTuple

import numpy as np
from pyomo.core.expr.visitor import identify_mutable_parameters

from adaptive_tr.derivatives import GRAPH_LOCK, from_tape
from adaptive_tr.derivatives.tape import vanishing
from adaptive_tr.linalg.arrays import Mask, Vector, is_finite
from adaptive_tr.linalg.sparse import Sparse
from adaptive_tr.problem.chained import Chained, Wiring
from adaptive_tr.problem.statement import Functions
from pyomo_tr.external.functions import varies
from pyomo_tr.model import data
from pyomo_tr.reading.reader import Reading, read
from pyomo_tr.reading.wiring import wire
from pyomo_tr.session import Solution


class InAllInputs:
    """A reading's outputs, differentiated with respect to its parameters as well."""

    def __init__(
        self,
        reading: Reading,
        inputs: Vector,
        members: list[Any],
        counts: Mask,
        is_plain: bool,
        wiring: Wiring | None = None,
    ) -> None:
        """`inputs` are x and then the parameters. `counts` says which constraints bind, and so
        must have derivatives."""
        leaves, moving = reading.parameters, set(map(id, members))
        _check_visible(reading, moving)
        self.inputs, size = inputs, inputs.size - len(leaves)
        self.places = {id(leaf): size + k for k, leaf in enumerate(leaves)}
        # A zero that is about to change drops no term.
        parameters = np.where([id(leaf) in moving for leaf in leaves], np.nan, inputs[size:])
        tape = vanishing.without(reading.tape, vanishing.Vanishing(reading.tape).nodes(parameters))
        with GRAPH_LOCK:
            functions = from_tape(
                dataclasses.replace(tape, variables=tape.variables + tape.parameters, parameters=0)
            )
        self.functions: Functions = functions.plain() if is_plain else functions
        if wiring:
            self.functions = Chained(self.functions, wiring)
        self.gradient, values = self.functions.derivatives(self.inputs)
        pattern, has_value = self.functions.jacobian_pattern, np.isfinite(values)
        self.jacobian = Sparse(pattern, np.where(has_value, values, 0.0))
        self.has_slope = np.isfinite(self.gradient)
        self.has_slope[pattern.cols[~has_value & counts[pattern.rows]]] = False

    def direction(self, changes: list[tuple[Any, float]]) -> Vector:
        """Of the inputs, as these parameters change by so much."""
        direction = np.zeros(self.inputs.size)
        for parameter, change in changes:
            if (place := self.places.get(id(parameter))) is not None:
                if not self.has_slope[place]:
                    raise ValueError(
                        f"The model has no finite derivative in {parameter.name} here."
                    )
                direction[place] = change
        return direction


def _check_visible(reading: Reading, moving: set[int]) -> None:
    """The data that an external function is given is passed on as it is, with no derivative."""
    for node in (*reading.parameters, *reading.calls):
        if isinstance(node, np.ndarray) or not node.is_expression_type():
            continue
        for argument in filterfalse(varies, node.args):
            for parameter in identify_mutable_parameters(argument):
                if id(parameter) in moving:
                    raise ValueError(
                        f"{parameter.name} is an argument of {node.getname()}, which is not "
                        "differentiated by its data. Make it a fixed variable."
                    )


def numbers(leaves: list[Any], known: dict[int, float]) -> Vector:
    """Their known values, or else those that they have now."""
    return np.array(
        [known[id(each)] if id(each) in known else data.number(each) for each in leaves], float
    )


def solved_values(solution: Solution) -> dict[int, float]:
    """By the id of each variable and parameter. The model may have others by now."""
    translation = solution.translation
    leaves = map(id, (*translation.variables, *translation.parameters))
    return dict(zip(leaves, np.r_[solution.result.x, solution.data[0]].tolist(), strict=True))


class Quantity(NamedTuple):
    """An expression at a solution."""

    value: float
    gradient: Vector  # in x
    slopes: dict[int, float]  # in the parameters that are asked for, by their id


def is_expression(component: Any) -> bool:
    """An objective and a named expression are, too."""
    is_scalar = hasattr(component, "is_numeric_type") and not component.is_indexed()
    return is_scalar and bool(component.is_numeric_type())


def quantity(
    solution: Solution, expression: Any, members: list[Any], known: dict[int, float]
) -> Quantity:
    """`known` is from `solved_values`."""
    name, places = getattr(expression, "name", "The expression"), solution.translation.places
    reading = read([expression], lambda k: name)
    variables, wiring = wire(reading, [], 0)
    inputs = numbers([*variables, *reading.parameters], known)
    found = InAllInputs(reading, inputs, members, np.zeros(0, bool), True, wiring)
    pairs = list(zip((*variables, *reading.parameters), found.gradient.tolist(), strict=True))
    gradient, moving = np.zeros(solution.result.x.size), set(map(id, members))
    for leaf, slope in pairs:
        if id(leaf) in places:
            gradient[places[id(leaf)]] = slope
    slopes = {id(leaf): slope for leaf, slope in pairs if id(leaf) in moving}
    if not is_finite(np.r_[gradient, list(slopes.values())]):
        raise ValueError(f"{name} has no finite derivative at the solution.")
    return Quantity(found.functions.values(inputs)[0], gradient, slopes)

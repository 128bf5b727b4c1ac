"""The derivatives of a Pyomo model's solution with respect to its parameters."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence
from itertools import filterfalse
from typing import Any

import numpy as np
from pyomo.common.collections import ComponentMap
from pyomo.core.expr.visitor import identify_mutable_parameters

from adaptive_tr.analysis.active_set import active_set
from adaptive_tr.analysis.linearization import Linearization
from adaptive_tr.derivatives import GRAPH_LOCK, from_tape
from adaptive_tr.derivatives.tape import vanishing
from adaptive_tr.linalg.arrays import Mask, Vector
from adaptive_tr.linalg.sparse import Sparse
from adaptive_tr.problem.chained import Chained, Wiring
from adaptive_tr.problem.statement import Functions
from pyomo_tr.external.functions import varies
from pyomo_tr.model import data
from pyomo_tr.model.components import parameter_members
from pyomo_tr.reading.reader import Reading, read
from pyomo_tr.session import Solution


class _InAllInputs:
    """A reading's outputs, differentiated with respect to its parameters as well."""

    def __init__(
        self,
        reading: Reading,
        x: Vector,
        members: list[Any],
        counts: Mask,
        is_plain: bool,
        wiring: Wiring | None = None,
    ) -> None:
        """`counts` says which constraints bind, and so must have derivatives."""
        leaves, moving = reading.parameters, set(map(id, members))
        _check_visible(reading, moving)
        parameters = np.array(list(map(data.number, leaves)), float)
        self.inputs = np.r_[x, parameters]
        self.places = {id(leaf): x.size + k for k, leaf in enumerate(leaves)}
        # A zero that is about to change drops no term.
        parameters[[id(leaf) in moving for leaf in leaves]] = np.nan
        tape = vanishing.without(reading.tape, vanishing.Vanishing(reading.tape).nodes(parameters))
        with GRAPH_LOCK:
            functions = from_tape(
                dataclasses.replace(tape, variables=tape.variables + tape.parameters, parameters=0)
            )
        self.functions: Functions = functions.plain() if is_plain else functions
        if wiring:
            self.functions = Chained(self.functions, wiring)
        gradient, values = self.functions.derivatives(self.inputs)
        pattern, is_finite = self.functions.jacobian_pattern, np.isfinite(values)
        self.jacobian = Sparse(pattern, np.where(is_finite, values, 0.0))
        self.has_slope = np.isfinite(gradient)
        self.has_slope[pattern.cols[~is_finite & counts[pattern.rows]]] = False

    def direction(self, parameter: Any) -> Vector:
        unit = np.zeros(self.inputs.size)
        if (place := self.places.get(id(parameter))) is not None:
            if not self.has_slope[place]:
                raise ValueError(f"The model has no finite derivative in {parameter.name} here.")
            unit[place] = 1.0
        return unit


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


def sensitivity(solution: Solution, parameters: Sequence[Any]) -> ComponentMap:
    translation, problem, result = solution.translation, solution.problem, solution.result
    members = parameter_members(parameters, translation.model, translation.parameters)
    if not translation.still_states(solution.data):
        raise ValueError("The model has changed since it was solved. Solve it again first.")
    size, signs = result.x.size, active_set(problem, result)
    binds = signs != 0
    is_plain, derivatives = problem.functions is not translation.functions_used, ComponentMap()
    with np.errstate(all="ignore"):
        system = Linearization(problem, result, binds)
        model = _InAllInputs(
            translation.reading, result.x, members, binds[size:], is_plain, translation.wiring
        )
        hessian = model.functions.hessian(
            model.inputs, problem.sense * translation.sense, result.multipliers
        )
        sides = _active_sides(solution, signs)
        bounds = _InAllInputs(sides, np.zeros(0), members, binds, is_plain)
        for parameter in members:
            direction = model.direction(parameter)
            moves = bounds.jacobian.dot(bounds.direction(parameter))
            moves[size:] -= model.jacobian.dot(direction)
            change = system.derivative(hessian.dot(direction)[:size], moves).dx
            derivatives[parameter] = ComponentMap(
                zip(translation.variables, change.tolist(), strict=True)
            )
    return derivatives


def _active_sides(solution: Solution, signs: Vector) -> Reading:
    """The bound that holds each variable, and then each constraint, as an expression."""
    translation = solution.translation
    pairs = [(variable.lower, variable.upper) for variable in translation.variables]
    pairs += [(low, high) for low, _, high in translation.sides]
    sides = [pair[int(sign > 0)] for pair, sign in zip(pairs, signs, strict=True)]
    return read([0.0, *(0.0 if side is None else side for side in sides)], lambda k: "A bound")

"""The derivatives of a Pyomo model's solution with respect to its parameters."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np
from pyomo.common.collections import ComponentMap
from pyomo.core import value

from adaptive_tr.arrays import Vector
from adaptive_tr.linalg.sparse import Sparse
from adaptive_tr.sensitivity import Sensitivity
from casadi_tr.derivatives import GRAPH_LOCK, ModelFunctions, from_tape
from pyomo_tr.components import parameter_members
from pyomo_tr.reader import Reading, read
from pyomo_tr.session import Solution


class _InAllInputs:
    """A reading's outputs, differentiated with respect to its parameters as well."""

    def __init__(self, reading: Reading, inputs: Vector) -> None:
        tape = dataclasses.replace(reading.tape, variables=inputs.size, parameters=0)
        with GRAPH_LOCK:
            self.functions: ModelFunctions = from_tape(tape)
        self.inputs = inputs
        self.places = ComponentMap(
            (leaf, k) for k, leaf in enumerate(reading.variables + reading.parameters)
        )
        values = self.functions.derivatives(inputs)[1]
        self.jacobian = Sparse(
            self.functions.jacobian_pattern, np.where(np.isfinite(values), values, 0.0)
        )

    def direction(self, parameter: Any) -> Vector:
        unit = np.zeros(self.inputs.size)
        if parameter in self.places:
            unit[self.places[parameter]] = 1.0
        return unit


def sensitivity(solution: Solution, parameters: Sequence[Any]) -> ComponentMap:
    translation, result = solution.translation, solution.result
    members, size = parameter_members(parameters), result.x.size
    if not translation.is_unchanged(solution.problem):
        raise ValueError("The model has changed since it was solved. Solve it again first.")
    derivatives = ComponentMap()
    with np.errstate(all="ignore"):
        system = Sensitivity(solution.problem, result)
        model = _InAllInputs(translation.reading, np.r_[result.x, translation.functions.parameters])
        hessian = model.functions.hessian(model.inputs, 1.0, result.multipliers)
        bounds = _active_bounds(solution)
        for parameter in members:
            direction = model.direction(parameter)
            moves = bounds.jacobian.dot(bounds.direction(parameter))
            rows = model.jacobian.dot(direction) - moves[size:]
            change = system.change(hessian.dot(direction)[:size], rows, moves[:size])
            derivatives[parameter] = ComponentMap(
                zip(translation.variables, change.tolist(), strict=True)
            )
    return derivatives


def _active_bounds(solution: Solution) -> _InAllInputs:
    """The bound that holds each variable, and then each constraint, as an expression."""
    translation, result = solution.translation, solution.result
    pairs = [(variable.lower, variable.upper) for variable in translation.variables]
    pairs += [(low, high) for low, _, high in translation.sides]
    multipliers = np.r_[result.bound_multipliers, result.multipliers]
    sides = [pair[int(multiplier > 0)] for pair, multiplier in zip(pairs, multipliers, strict=True)]
    reading = read([0.0, *(0.0 if side is None else side for side in sides)], lambda k: "A bound")
    return _InAllInputs(reading, np.array([value(leaf) for leaf in reading.parameters], float))

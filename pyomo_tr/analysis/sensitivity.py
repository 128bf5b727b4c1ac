"""The derivatives of a Pyomo model's solution by its parameters, and estimates from them."""

from __future__ import annotations

import warnings
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
from pyomo.common.collections import ComponentMap

from adaptive_tr.analysis.active_set import active_set
from adaptive_tr.analysis.linearization import Linearization, Response
from adaptive_tr.linalg.arrays import Vector, indices
from adaptive_tr.linalg.caching import cached_property
from adaptive_tr.problem.statement import listing
from pyomo_tr.analysis.quantities import (
    InAllInputs,
    Quantity,
    is_expression,
    numbers,
    quantity,
    solved_values,
)
from pyomo_tr.model.components import parameter_members
from pyomo_tr.reading.case import assignments
from pyomo_tr.reading.reader import read
from pyomo_tr.session import Solution

_Changes = list[tuple[Any, float]]


class _Responses:
    """Of one solution, to changes of these parameters."""

    def __init__(self, solution: Solution, members: list[Any]) -> None:
        translation, problem, result = solution.translation, solution.problem, solution.result
        if not translation.still_states(solution.data):
            raise ValueError("The model has changed since it was solved. Solve it again first.")
        self.solution, self.members, self.n = solution, members, result.x.size
        self.signs, self.known = active_set(problem, result), solved_values(solution)
        self.known |= dict(
            zip(map(id, members), numbers(members, self.known).tolist(), strict=True)
        )
        self.is_plain = problem.functions is not translation.functions_used
        self.system = Linearization(problem, result, self.signs != 0)
        inputs, binds = np.r_[result.x, solution.data[0]], self.signs[self.n :] != 0
        self.model = InAllInputs(
            translation.reading, inputs, members, binds, self.is_plain, translation.wiring
        )
        weight = problem.sense * translation.sense
        self.hessian = self.model.functions.hessian(inputs, weight, result.multipliers)
        self.bounds, self._quantities = self.sides(self.signs), ComponentMap()

    def sides(self, signs: Vector) -> InAllInputs:
        """The upper bound of each variable and constraint whose sign is 1, and else the lower."""
        translation = self.solution.translation
        pairs = [(variable.lower, variable.upper) for variable in translation.variables]
        pairs += [(low, high) for low, _, high in translation.sides]
        sides = [
            pair[int(sign > 0)] if sign else None for pair, sign in zip(pairs, signs, strict=True)
        ]
        reading = read(
            [0.0, *(0.0 if side is None else side for side in sides)], lambda k: "A bound"
        )
        inputs = numbers(reading.parameters, self.known)
        return InAllInputs(reading, inputs, self.members, signs != 0, self.is_plain)

    def to(self, changes: _Changes) -> Response:
        direction = self.model.direction(changes)
        moves = self.bounds.jacobian.dot(self.bounds.direction(changes))
        moves[self.n :] -= self.model.jacobian.dot(direction)
        return self.system.derivative(self.hessian.dot(direction)[: self.n], moves)

    @cached_property
    def rows(self) -> dict[int, int]:
        return {id(row): k for k, row in enumerate(self.solution.translation.constraints)}

    def quantity(self, expression: Any) -> Quantity:
        if expression not in self._quantities:
            with np.errstate(all="ignore"):
                found = quantity(self.solution, expression, self.members, self.known)
            self._quantities[expression] = found
        return self._quantities[expression]  # type: ignore[no-any-return]


class FirstOrder(Mapping[Any, float]):
    """By variable. An objective or an expression is a key too, and a constraint gives its dual."""

    def __init__(self, responses: _Responses, changes: _Changes, has_values: bool) -> None:
        """It holds the changes alone, unless it `has_values` of the solution added to them."""
        self._responses, self._changes, self._weight = responses, changes, float(has_values)
        self._response, self._solution = responses.to(changes), responses.solution

    def __getitem__(self, component: Any) -> float:
        solution, response, weight = self._solution, self._response, self._weight
        if (k := solution.translation.places.get(id(component))) is not None:
            return float(weight * solution.result.x[k] + response.dx[k])
        if (k := self._responses.rows.get(id(component))) is not None:
            multiplier = weight * solution.result.multipliers[k] + response.dy[k]
            return float(0.0 - solution.problem.sense * multiplier)
        if not is_expression(component):
            raise KeyError(
                f"{getattr(component, 'name', repr(component))} is no single variable, expression, "
                "objective or active constraint of the model that was solved."
            )
        found = self._responses.quantity(component)
        direct = sum(found.slopes.get(id(each), 0.0) * change for each, change in self._changes)
        return float(weight * found.value + found.gradient @ response.dx + direct)

    def __contains__(self, component: Any) -> bool:
        return id(component) in self._solution.translation.places

    def __iter__(self) -> Iterator[Any]:
        return iter(self._solution.translation.variables)

    def __len__(self) -> int:
        return self._responses.n

    def __repr__(self) -> str:
        variables = self._solution.translation.variables
        shown = listing(
            np.arange(len(self)), lambda k: f"{variables[k].name}: {self[variables[k]]:.6g}"
        )
        return f"{{{shown}}}"


class Estimate(FirstOrder):
    """The solution at other values of the parameters, to first order.

    `crossed` has the variables and constraints that it takes past a bound, or off one.
    """

    def __init__(self, responses: _Responses, changes: _Changes) -> None:
        super().__init__(responses, changes, has_values=True)
        solution, (dx, dy, *_), n = self._solution, self._response, responses.n
        problem, result, model = solution.problem, solution.result, responses.model
        direction = model.direction(changes)
        direction[:n] = dx
        values = np.r_[result.x + dx, result.constraints + model.jacobian.dot(direction)]
        lower = np.r_[problem.lower, problem.constraint_lower]
        upper = np.r_[problem.upper, problem.constraint_upper]
        is_past = np.zeros(values.size, bool)
        for sign, bounds in ((-1, lower), (1, upper)):
            sides = responses.sides(sign * np.isfinite(bounds))
            moved = bounds + sides.jacobian.dot(sides.direction(changes))
            is_past |= sign * (values - moved) > solution.options.tol * np.maximum(1, abs(values))
        dz = -(responses.hessian.dot(direction) + model.jacobian.transposed_dot(dy))[:n]
        multipliers = np.r_[result.bound_multipliers + dz, result.multipliers + dy]
        is_released = (responses.signs * multipliers < -solution.options.tol) & (lower < upper)
        components = [*solution.translation.variables, *solution.translation.constraints]
        self.crossed = [
            components[k] for k in indices(np.where(responses.signs, is_released, is_past))
        ]


def sensitivity(solution: Solution, parameters: Sequence[Any]) -> ComponentMap:
    translation = solution.translation
    members = parameter_members(parameters, translation.model, translation.parameters)
    with np.errstate(all="ignore"):
        responses = _Responses(solution, members)
        return ComponentMap((each, FirstOrder(responses, [(each, 1.0)], False)) for each in members)


def estimate(solution: Solution, values: Any) -> Estimate:
    pairs = values.items() if isinstance(values, Mapping) else values
    new = list(assignments(pairs, solution.translation))
    with np.errstate(all="ignore"):
        responses = _Responses(solution, [member for member, _ in new])
        found = Estimate(
            responses, [(each, number - responses.known[id(each)]) for each, number in new]
        )
    if crossed := found.crossed:
        which = listing(np.arange(len(crossed)), lambda k: crossed[k].name)
        message = (
            f"The estimate crosses a bound, or leaves one, at {which}. Solve again to be sure."
        )
        warnings.warn(message, stacklevel=3)
    return found

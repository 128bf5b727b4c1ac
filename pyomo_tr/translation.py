"""A Pyomo model as a `Problem`. The structure is read once, the numbers at every solve."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import partial
from itertools import accumulate, compress
from operator import attrgetter, is_
from typing import Any

import numpy as np
from pyomo.core import is_potentially_variable, minimize

from adaptive_tr.linalg.arrays import Index, Vector
from adaptive_tr.problem.statement import Names, Problem, listing
from casadi_tr.derivatives import GRAPH_LOCK, ModelFunctions, from_tape, vanishing
from pyomo_tr import components, data
from pyomo_tr.archive import Archive, edition
from pyomo_tr.original import PyomoOriginal

_MOST_KEPT, _MOST_KEPT_NODES = 3, 300_000  # besides the latest; a node takes some 200 bytes


def _same(these: Sequence[Any], those: Sequence[Any]) -> bool:
    return len(these) == len(those) and all(map(is_, these, those))


class Translator:
    """Remembers the latest translations, since a routine that fixes or deactivates will undo it."""

    def __init__(self) -> None:
        self.archive = Archive()
        self.latest: list[Translation] = []

    def translate(self, model: Any) -> Translation:
        parts = _active_parts(model)
        found = next((each for each in self.latest if each.describes(*parts)), None)
        found = found or Translation(*parts, self.archive)
        others = [each for each in self.latest if each is not found][:_MOST_KEPT]
        nodes = accumulate(each.reading.tape.op.size for each in others)
        self.latest = [found, *compress(others, (total <= _MOST_KEPT_NODES for total in nodes))]
        return found


def translate(model: Any) -> Translation:
    return Translator().translate(model)


def _active_parts(model: Any) -> tuple[Any, Any, list[Any]]:
    components.check_supported(model)
    return model, components.active_objective(model), components.active_constraints(model)


class Translation:
    def __init__(
        self, model: Any, objective: Any, constraints: list[Any], archive: Archive
    ) -> None:
        self.model, self.objective, self.constraints = model, objective, constraints
        self.sense = self._sense()
        self.reading, self.sides = archive.read(objective, self.sense, constraints)
        goal = 0.0 if objective is None else objective if self.sense > 0 else -objective
        outputs = [goal, *(side[1] for side in self.sides)]
        self.variables, self.parameters = self.reading.variables, self.reading.parameters
        self.fixed = list(filter(data.is_variable, self.parameters))
        self._may_hold_variables = [
            k
            for k, (low, _, high) in enumerate(self.sides)
            if is_potentially_variable(low) or is_potentially_variable(high)
        ]
        self.expressions = self._editable_expressions()
        variables, parameters = self.variables, self.parameters
        self.names = Names(
            lambda k: variables[k].name,
            lambda k: constraints[k].name,
            lambda k: getattr(parameters[k], "name", str(parameters[k])),
            "the objective" if objective is None else objective.name,
        )
        self.original = PyomoOriginal(outputs, variables, self.reading.tape.op.size)
        self.vanishing = vanishing.Vanishing(self.reading.tape)
        self._built: tuple[Index, ModelFunctions] | None = None

    def describes(self, model: Any, objective: Any, constraints: list[Any]) -> bool:
        # Pyomo's expressions are immutable, so an edit always replaces an object.
        return (
            model is self.model
            and objective is self.objective
            and self._sense() == self.sense
            and _same(constraints, self.constraints)
            and _same(self._editable_expressions(), self.expressions)
            and all(variable.fixed for variable in self.fixed)
            and not any(variable.fixed for variable in self.variables)
        )

    def problem(self) -> Problem:
        self._check_continuous()
        parameters = self.parameter_values()
        data.check_fixed([variable for variable in self.fixed if variable.is_numeric_type()])
        problem = Problem(
            self._functions(parameters),
            data.initial_values(self.variables),
            *data.variable_bounds(self.variables),
            *self.constraint_bounds(),
            self.names,
            self.sense,
            original=self.original,
        )
        self._read_suffixes(problem)
        return problem

    def parameter_values(self) -> Vector:
        return np.array(list(map(data.number, self.parameters)), float)

    def still_states(self, problem: Problem, parameters: Vector) -> bool:
        """Whether the model is as it was when `problem` was made from it."""
        current = self if self.describes(*_active_parts(self.model)) else translate(self.model)
        # `pyomo.kernel` and matrix constraints make their expressions anew each time.
        if current is not self and not (
            _same(current.constraints, self.constraints)
            and _same(current.variables + current.parameters, self.variables + self.parameters)
            and current.reading.tape.equals(self.reading.tape)
        ):
            return False
        now = (*data.variable_bounds(self.variables), *current.constraint_bounds())
        then = attrgetter("lower", "upper", "constraint_lower", "constraint_upper")(problem)
        return all(map(np.array_equal, (self.parameter_values(), *now), (parameters, *then)))

    def _sense(self) -> float:
        return 1.0 if self.objective is None or self.objective.sense == minimize else -1.0

    def _editable_expressions(self) -> list[Any]:
        return [
            *map(edition, self.constraints),
            *(named.arg(0) for named in self.reading.named),
        ]

    def _check_continuous(self) -> None:
        discrete = data.discrete(self.variables)
        if discrete:
            which = listing(np.arange(len(discrete)), lambda k: discrete[k].name)
            raise ValueError(
                f"adaptive_tr solves continuous models, but {which} must be integer or binary. Fix "
                "them, relax them with the transformation core.relax_integer_vars, or use mindtpy."
            )

    def _functions(self, parameters: Vector) -> ModelFunctions:
        dropped = self.vanishing.nodes(parameters)
        if not (self._built and np.array_equal(dropped, self._built[0])):
            with GRAPH_LOCK:
                self._built = dropped, from_tape(vanishing.without(self.reading.tape, dropped))
        self._built[1].parameters = parameters
        return self._built[1]

    def constraint_bounds(self) -> tuple[Vector, Vector]:
        for k in self._may_hold_variables:
            self.constraints[k].to_bounded_expression()  # raises if one has been freed since
        return data.bounds([(low, high) for low, _, high in self.sides], self.constraints)

    def _read_suffixes(self, problem: Problem) -> None:
        found = components.exported_suffixes(self.model)
        if scales := _suffix(found, "scaling_factor"):
            for component, factor in scales.values():
                if not 0 < factor < math.inf:
                    raise ValueError(
                        f"The scaling_factor of {component.name} is {factor}; it must be positive."
                    )
            problem.objective_scale = _entries(scales, [self.objective], np.nan)[0]
            problem.variable_scales = _entries(scales, self.variables, np.nan)
            problem.constraint_scales = _entries(scales, self.constraints, np.nan)
        duals, lower, upper = map(partial(_suffix, found), ("dual", "ipopt_zL_in", "ipopt_zU_in"))
        if duals or lower or upper:
            problem.multipliers = -self.sense * _entries(duals, self.constraints, 0.0)
            sides = _entries(lower, self.variables, 0.0) + _entries(upper, self.variables, 0.0)
            problem.bound_multipliers = -self.sense * sides


def _suffix(found: list[Any], name: str) -> dict[int, tuple[Any, float]]:
    return {
        id(key): (key, data.number(entry, partial("The {} of {}".format, name, key)))
        for suffix in found
        if suffix.local_name == name
        for key, entry in suffix.items()
        if entry is not None
    }


def _entries(suffix: dict[int, tuple[Any, float]], keys: list[Any], default: float) -> Vector:
    """An entry for an indexed component stands for all its members."""

    def entry(key: Any) -> float:
        parent = key.parent_component() if hasattr(key, "parent_component") else None
        return (suffix.get(id(key)) or suffix.get(id(parent)) or (key, default))[1]

    return np.array([entry(key) for key in keys], float) if suffix else np.full(len(keys), default)

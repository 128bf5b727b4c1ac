"""A Pyomo model as a `Problem`. The structure is read once, the numbers at every solve."""

from __future__ import annotations

import gc
import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from operator import attrgetter, is_
from typing import Any

import numpy as np
from pyomo.common.numeric_types import native_numeric_types
from pyomo.core import minimize, value

from adaptive_tr.arrays import Vector
from adaptive_tr.problem import Names, Problem, listing
from casadi_tr.derivatives import GRAPH_LOCK, from_tape
from casadi_tr.nlp import without_huge
from pyomo_tr import components
from pyomo_tr.reader import read


def _expression(constraint: Any) -> Any:
    """A matrix constraint has none, and so always counts as edited."""
    return getattr(constraint, "expr", object())


@contextmanager
def without_collection() -> Iterator[None]:
    """Each full collection would visit the whole model, and we create no cycles."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


def _same(these: Sequence[Any], those: Sequence[Any]) -> bool:
    return len(these) == len(those) and all(map(is_, these, those))


def translate(model: Any, earlier: Translation | None = None) -> Translation:
    """`earlier` itself, if the model's structure has not changed since."""
    components.check_supported(model)
    objective = components.active_objective(model)
    constraints = components.active_constraints(model)
    if earlier and earlier.describes(model, objective, constraints):
        return earlier
    return Translation(model, objective, constraints)


class Translation:
    def __init__(self, model: Any, objective: Any, constraints: list[Any]) -> None:
        self.model, self.objective, self.constraints = model, objective, constraints
        self.sense = self._sense()
        self.sides = [constraint.to_bounded_expression() for constraint in constraints]
        goal = 0.0 if objective is None else objective if self.sense > 0 else -objective
        owners = [objective, *constraints]
        self.reading = read([goal, *(side[1] for side in self.sides)], lambda k: owners[k].name)
        self.variables, self.parameters = self.reading.variables, self.reading.parameters
        self.fixed = [leaf for leaf in self.parameters if leaf.is_variable_type()]
        self.expressions = self._editable_expressions()
        variables, parameters = self.variables, self.parameters
        self.names = Names(
            lambda k: variables[k].name,
            lambda k: constraints[k].name,
            lambda k: getattr(parameters[k], "name", str(parameters[k])),
            "the objective" if objective is None else objective.name,
        )
        with GRAPH_LOCK:
            self.functions = from_tape(self.reading.tape)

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
        self.functions.parameters = np.array([_number(leaf) for leaf in self.parameters], float)
        start = np.array([variable.value or 0.0 for variable in self.variables], float)
        bounds = _bounds([variable.bounds for variable in self.variables])
        problem = Problem(
            self.functions, start, *bounds, *self._constraint_bounds(), self.names, self.sense
        )
        self._read_suffixes(problem)
        return problem

    def is_unchanged(self, problem: Problem) -> bool:
        """Whether the model still states `problem`, the latest that was made from it."""
        parameters = self.functions.parameters
        if not self.describes(
            self.model,
            components.active_objective(self.model),
            components.active_constraints(self.model),
        ):
            return False
        now, current = self.problem(), self.functions.parameters
        self.functions.parameters = parameters
        bounds = attrgetter("lower", "upper", "constraint_lower", "constraint_upper")
        return all(map(np.array_equal, (current, *bounds(now)), (parameters, *bounds(problem))))

    def _sense(self) -> float:
        return 1.0 if self.objective is None or self.objective.sense == minimize else -1.0

    def _editable_expressions(self) -> list[Any]:
        return [
            *map(_expression, self.constraints),
            *(named.arg(0) for named in self.reading.named),
        ]

    def _check_continuous(self) -> None:
        discrete = [variable for variable in self.variables if not variable.is_continuous()]
        if discrete:
            which = listing(np.arange(len(discrete)), lambda k: discrete[k].name)
            raise ValueError(
                f"adaptive_tr solves continuous models, but {which} must be integer or binary. Fix "
                "them, relax them with the transformation core.relax_integer_vars, or use mindtpy."
            )

    def _constraint_bounds(self) -> tuple[Vector, Vector]:
        plain = native_numeric_types | {type(None)}
        return _bounds(
            [
                (low, high)
                if type(low) in plain and type(high) in plain
                else _evaluated(constraint)
                for constraint, (low, _, high) in zip(self.constraints, self.sides, strict=True)
            ]
        )

    def _read_suffixes(self, problem: Problem) -> None:
        if scales := self._suffix("scaling_factor"):
            for component, factor in scales.values():
                if not 0 < factor < math.inf:
                    raise ValueError(
                        f"The scaling_factor of {component.name} is {factor}; it must be positive."
                    )
            problem.objective_scale = _entries(scales, [self.objective], np.nan)[0]
            problem.variable_scales = _entries(scales, self.variables, np.nan)
            problem.constraint_scales = _entries(scales, self.constraints, np.nan)
        duals, lower, upper = map(self._suffix, ("dual", "ipopt_zL_in", "ipopt_zU_in"))
        if duals or lower or upper:
            problem.multipliers = -self.sense * _entries(duals, self.constraints, 0.0)
            sides = _entries(lower, self.variables, 0.0) + _entries(upper, self.variables, 0.0)
            problem.bound_multipliers = -self.sense * sides

    def _suffix(self, name: str) -> dict[int, tuple[Any, float]]:
        entries: dict[int, tuple[Any, float]] = {}
        for suffix in components.suffixes(self.model, name):
            entries |= {
                id(key): (key, value(entry)) for key, entry in suffix.items() if entry is not None
            }
        return entries


def _entries(suffix: dict[int, tuple[Any, float]], keys: list[Any], default: float) -> Vector:
    """An entry for an indexed component stands for all its members."""

    def entry(key: Any) -> float:
        parent = key.parent_component() if hasattr(key, "parent_component") else None
        return (suffix.get(id(key)) or suffix.get(id(parent)) or (key, default))[1]

    return np.array([entry(key) for key in keys], float) if suffix else np.full(len(keys), default)


def _number(leaf: Any) -> float:
    number = value(leaf, exception=False)
    if number is None or number != number:
        kind = "fixed variable" if leaf.is_variable_type() else "parameter"
        raise ValueError(
            f"The {kind} {leaf.name} {'has no value' if number is None else 'is NaN'}. Give it one."
        )
    return float(number)


def _evaluated(constraint: Any) -> tuple[Any, Any]:
    low, _, high = constraint.to_bounded_expression()
    bounds = [None if side is None else value(side, exception=False) for side in (low, high)]
    if (bounds[0] is None) != (low is None) or (bounds[1] is None) != (high is None):
        sides = " and ".join(str(side) for side in (low, high) if side is not None)
        raise ValueError(
            f"A bound of {constraint.name} has no value ({sides}). Give its parameters one."
        )
    return bounds[0], bounds[1]


def _bounds(pairs: list[tuple[Any, Any]]) -> tuple[Vector, Vector]:
    lower = np.array([-math.inf if low is None else low for low, _ in pairs], float)
    upper = np.array([math.inf if high is None else high for _, high in pairs], float)
    return without_huge(lower), without_huge(upper)

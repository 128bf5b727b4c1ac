"""A Pyomo model as a `Problem`. The structure is read once, the numbers at every solve."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import accumulate, compress
from typing import Any

import numpy as np
from pyomo.core import is_potentially_variable, minimize

from adaptive_tr.command import library
from adaptive_tr.derivatives import GRAPH_LOCK, ModelFunctions, from_tape
from adaptive_tr.derivatives.tape import vanishing
from adaptive_tr.linalg.arrays import Index, Vector
from adaptive_tr.linalg.caching import cached_property
from adaptive_tr.problem.chained import Chained
from adaptive_tr.problem.limits import check_set_up
from adaptive_tr.problem.statement import Functions, Names, Original, Problem
from pyomo_tr.external.grey_boxes import GreyBox, WithBoxes, boxes_of
from pyomo_tr.model import data
from pyomo_tr.model.components import Parts, active_parts, are_same
from pyomo_tr.pyomo_internals import compiled_function
from pyomo_tr.reading.archive import Archive, edition
from pyomo_tr.reading.original import PyomoOriginal
from pyomo_tr.reading.suffixes import read_suffixes
from pyomo_tr.reading.wiring import hidden_rows, wire

_MOST_KEPT, _MOST_KEPT_NODES = 3, 300_000  # besides the latest; a node takes some 200 bytes


class Translator:
    """Remembers the latest translations, since a routine that fixes or deactivates will undo it."""

    def __init__(self) -> None:
        self.archive = Archive()
        self.latest: list[Translation] = []

    def translate(self, model: Any) -> Translation:
        parts = active_parts(model)
        found = next((each for each in self.latest if each.describes(parts)), None)
        found = found or Translation(parts, self.archive)
        others = [each for each in self.latest if each is not found][:_MOST_KEPT]
        nodes = accumulate(each.node_count for each in others)
        self.latest = [found, *compress(others, (total <= _MOST_KEPT_NODES for total in nodes))]
        return found


def translate(model: Any) -> Translation:
    return Translator().translate(model)


_MIXED_INTEGER = (
    "For a mixed-integer solve, run `pip install highspy`, and then `import pyomo_tr; "
    'pyomo_tr.register_as_ipopt(); SolverFactory("mindtpy").solve(model, mip_solver="appsi_highs", '
    'nlp_solver="ipopt")`.'
)


class Translation:
    """The structure of one model, from which each solve makes its `Problem`."""

    def __init__(self, parts: Parts, archive: Archive) -> None:
        self.parts, (self.model, self.objective, self.stated, _) = parts, parts
        self.boxes, self.sense, objective = boxes_of(parts.boxes), self._sense(), self.objective
        self.constraints = constraints = self.stated + [
            row for box in self.boxes for row in box.rows
        ]
        self.reading, sides = archive.read(
            objective, self.sense, constraints + hidden_rows(self.boxes)
        )
        check_set_up()
        self.sides, self.parameters = sides[: len(constraints)], self.reading.parameters
        self.variables, self.wiring = wire(self.reading, self.boxes, len(constraints))
        self.fixed = list(filter(data.is_variable, self.parameters))
        self._has_calls_of_data = any(map(compiled_function, self.parameters))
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
        self.original = self._original()
        self.vanishing = vanishing.Vanishing(self.reading.tape)
        self._built: tuple[Index, ModelFunctions, Functions] | None = None

    @property
    def node_count(self) -> int:
        tape = self.reading.tape
        return tape.op.size

    def describes(self, parts: Parts) -> bool:
        # Pyomo's expressions are immutable, so an edit always replaces an object.
        return (
            parts.model is self.model
            and parts.objective is self.objective
            and len(parts.boxes) == len(self.boxes)
            and all(map(GreyBox.describes, self.boxes, parts.boxes))
            and self._sense() == self.sense
            and are_same(parts.constraints, self.stated)
            and are_same(self._editable_expressions(), self.expressions)
            and all(variable.fixed for variable in self.fixed)
            and not any(variable.fixed for variable in self.variables)
        )

    def problem(self) -> Problem:
        if self.reading.calls or self._has_calls_of_data:
            library.register_all()
        parameters = self.parameter_values()
        data.check_fixed([variable for variable in self.fixed if variable.is_numeric_type()])
        functions, start = self._functions(parameters), data.initial_values(self.variables)
        bounds = (*data.variable_bounds(self.variables), *self.constraint_bounds())
        self.data_used = (parameters, *bounds)
        problem = Problem(
            functions,
            start,
            *bounds,
            self.names,
            self.sense,
            original=self.original,
            look_up=self._look_up,
        )
        if discrete := set(map(id, data.discrete(self.variables))):
            problem.integers = [k for k, each in enumerate(self.variables) if id(each) in discrete]
            problem.mixed_integer_advice = _MIXED_INTEGER
        read_suffixes(problem, self.parts, self.variables, self.constraints)
        return problem

    @cached_property
    def places(self) -> dict[int, int]:
        """In x, by the id of each variable."""
        return {id(variable): k for k, variable in enumerate(self.variables)}

    def _look_up(self, x: Vector, variable: Any) -> Any:
        """An indexed variable gives a dict. One that is not solved for has the model's value."""
        if hasattr(variable, "is_indexed") and variable.is_indexed():
            return {index: self._look_up(x, member) for index, member in variable.items()}
        if not data.is_variable(variable):
            raise KeyError(f"{getattr(variable, 'name', repr(variable))} is no variable.")
        return (
            float(x[self.places[id(variable)]]) if id(variable) in self.places else variable.value
        )

    def parameter_values(self) -> Vector:
        return np.array(list(map(data.number, self.parameters)), float)

    def still_states(self, data_used: Sequence[Vector]) -> bool:
        """Whether the model is as it was when a problem was made from it with these data."""
        current = self if self.describes(active_parts(self.model)) else translate(self.model)
        # `pyomo.kernel` and matrix constraints make their expressions anew each time.
        if current is not self and not (
            are_same(current.constraints, self.constraints)
            and are_same(current.variables + current.parameters, self.variables + self.parameters)
            and current.reading.tape.equals(self.reading.tape)
        ):
            return False
        now = (*data.variable_bounds(self.variables), *current.constraint_bounds())
        return all(map(np.array_equal, (self.parameter_values(), *now), data_used))

    def _sense(self) -> float:
        return 1.0 if self.objective is None or self.objective.sense == minimize else -1.0

    def _editable_expressions(self) -> list[Any]:
        return [
            *map(edition, self.constraints),
            *(named.arg(0) for named in self.reading.named),
        ]

    def _functions(self, parameters: Vector) -> Functions:
        dropped = self.vanishing.nodes(parameters)
        if not (self._built and np.array_equal(dropped, self._built[0])):
            with GRAPH_LOCK:
                inner = from_tape(vanishing.without(self.reading.tape, dropped))
            self._built = dropped, inner, Chained(inner, self.wiring) if self.wiring else inner
        _, inner, functions = self._built
        inner.parameters = parameters
        if isinstance(functions, Chained):
            functions.forget()
        for box in self.boxes:
            box.simulator.inputs = None
        self.functions_used = functions
        return functions

    def _original(self) -> Original:
        objective, boxes = self.objective, self.boxes
        goal = 0.0 if objective is None else objective if self.sense > 0 else -objective
        goal = sum((row.expr for box in boxes for row in box.summands), goal)
        results = [result for box in boxes for call in box.calls for result in call.placeholders]
        nodes = 0 if self.reading.calls else self.node_count
        original = PyomoOriginal(
            [goal, *(side[1] for side in self.sides)], self.variables + results, nodes
        )
        return WithBoxes(original, boxes, self.variables) if boxes else original

    def constraint_bounds(self) -> tuple[Vector, Vector]:
        for k in self._may_hold_variables:
            self.constraints[k].to_bounded_expression()  # raises if one has been freed since
        return data.bounds([(low, high) for low, _, high in self.sides], self.constraints)

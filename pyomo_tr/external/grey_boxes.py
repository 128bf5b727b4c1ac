"""PyNumero's grey-box blocks, as calls with rows of their own. Names and signs are cyipopt's."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse
from pyomo.core import Var

from adaptive_tr.linalg.arrays import Index, Mask, Vector, are_equal, sum_by
from adaptive_tr.linalg.sparse import Pattern
from adaptive_tr.problem.calls import Call
from adaptive_tr.problem.statement import Original
from pyomo_tr.external.functions import UNDEFINED, PyomoCall
from pyomo_tr.model import data
from pyomo_tr.model.components import are_same

_DENSE_UP_TO = 40_000  # entries of a matrix; beyond this, it keeps the pattern that it first shows
_MOST_DIFFERENCED = 200  # inputs, each of which costs one Jacobian at every step

# The three kinds of result, by the words in the names of their methods.
EQUATIONS, OUTPUTS, OBJECTIVE = "equality_constraints", "outputs", "objective"


@dataclass(eq=False)
class Row:
    """Stands for a constraint, which sets `expr` to `bound`; or with no bound, for an input."""

    name: str
    expr: Any
    bound: float | None = None
    scale: float = math.nan

    def to_bounded_expression(self) -> tuple[Any, Any, Any]:
        return self.bound, self.expr, self.bound


class Simulator:
    """The user's object, which blocks may share. Setting its inputs may be the real work."""

    def __init__(self, model: Any) -> None:
        self.model = model
        self.inputs: Vector | None = None

    def at(self, inputs: Vector) -> Any:
        if self.inputs is None or not are_equal(self.inputs, inputs):
            self.inputs = None
            self.model.set_input_values(inputs.copy())
            self.inputs = inputs.copy()
        return self.model


class GreyBox:
    """One block: its inputs, its outputs, and the rows and calls that it adds."""

    def __init__(self, block: Any, simulator: Simulator) -> None:
        self.block, self.simulator, model, name = block, simulator, simulator.model, block.name
        self.inputs, self.outputs = list(block.inputs.values()), list(block.outputs.values())
        self.arguments = [Row(variable.name, variable) for variable in self.inputs]
        equations = [f"{name}.{label}" for label in model.equality_constraint_names()]
        outputs = [f"{name}.output_constraints[{label}]" for label in model.output_names()]
        has_objective = hasattr(model, "has_objective") and model.has_objective()
        counts = {EQUATIONS: len(equations), OUTPUTS: len(outputs), OBJECTIVE: int(has_objective)}
        self.calls = [BoxCall(self, kind, count) for kind, count in counts.items() if count]
        results = {call.kind: call.placeholders for call in self.calls}
        gaps = [u - y for u, y in zip(results.get(OUTPUTS, []), self.outputs, strict=True)]
        self.rows = [
            *_rows(
                equations,
                results.get(EQUATIONS, []),
                model.get_equality_constraint_scaling_factors(),
            ),
            *_rows(outputs, gaps, model.get_output_constraint_scaling_factors()),
        ]
        self.summands = [
            Row(f"{name}'s objective", result) for result in results.get(OBJECTIVE, [])
        ]

    def describes(self, block: Any) -> bool:
        if block is not self.block or block.get_external_model() is not self.simulator.model:
            return False
        now = [*block.inputs.values(), *block.outputs.values()]
        return are_same(now, self.inputs + self.outputs)


def boxes_of(blocks: Sequence[Any]) -> list[GreyBox]:
    simulators: dict[int, Simulator] = {}
    boxes = []
    for block in blocks:
        try:
            model = block.get_external_model()
        except AttributeError:
            model = None
        if model is None:
            raise ValueError(f"The grey box {block.name} has no model. Call set_external_model.")
        boxes.append(GreyBox(block, simulators.setdefault(id(model), Simulator(model))))
    return boxes


def _rows(names: list[str], bodies: list[Any], scales: Any) -> list[Row]:
    scales = [math.nan] * len(names) if scales is None else scales
    return [
        Row(name, body, 0.0, float(scale))
        for name, body, scale in zip(names, bodies, scales, strict=True)
    ]


class BoxCall(PyomoCall):
    """A grey box's equations, outputs or objective, as one call."""

    def __init__(self, box: GreyBox, kind: str, results: int) -> None:
        super().__init__(box.block.name, results, box.inputs)
        self.box, self.simulator, self.kind = box, box.simulator, kind
        self.has_hessian = hasattr(box.simulator.model, f"evaluate_hessian_{kind}")
        self._holder = Var(range(results))  # belongs to no model
        self._holder.construct()
        self.placeholders = list(self._holder.values())
        self._patterns: dict[int, Pattern] = {}

    def run(self, at: Vector) -> Vector:
        """Setting the inputs may be the real work, so the box's other simulators run with it."""
        for other in self.box.calls:
            if other is not self and self.is_simulator is not False and other.is_simulator:
                Call.run(other, at)
        return super().run(at)

    def values(self, at: Vector) -> Vector:
        try:
            values = getattr(self.simulator.at(at), f"evaluate_{self.kind}")()
        except UNDEFINED as error:
            return self.undefined(error, self.results)
        if np.size(values) != self.results:
            raise ValueError(
                f"evaluate_{self.kind} of {self.name} must return {self.results} numbers, "
                f"not {np.size(values)}."
            )
        return np.array(values, float).ravel()

    def own_jacobian(self, at: Vector, is_live: Mask) -> Vector | None:
        return self._entries(1, at, np.ones(self.results))

    def own_hessian(self, at: Vector, is_live: Mask, weights: Vector) -> Vector | None:
        return self._entries(2, at, weights)

    def jacobian_places(self, at: Vector) -> tuple[Index, Index]:
        return (pattern := self._pattern(1, at)).rows, pattern.cols

    def hessian_places(self, at: Vector) -> tuple[Index, Index]:
        return (pattern := self._pattern(2, at)).rows, pattern.cols

    def has_affordable_hessian(self) -> bool:
        return self.has_hessian or self.arguments <= _MOST_DIFFERENCED

    def _pattern(self, order: int, at: Vector) -> Pattern:
        if order not in self._patterns:
            shape = self._shape(order)
            places = super().jacobian_places if order == 1 else super().hessian_places
            is_large = shape[0] * shape[1] > _DENSE_UP_TO
            shown = self._matrix(order, at, np.ones(self.results)) if is_large else None
            self._patterns[order] = Pattern(
                shape, *(places(at) if shown is None else (shown.row, shown.col))
            )
        return self._patterns[order]

    def _shape(self, order: int) -> tuple[int, int]:
        return self.results if order == 1 else self.arguments, self.arguments

    def _entries(self, order: int, at: Vector, weights: Vector) -> Vector | None:
        pattern = self._pattern(order, at)
        try:
            matrix = self._matrix(order, at, weights)
        except _Misshapen:
            raise
        except UNDEFINED as error:
            return self.undefined(error, pattern.rows.size)
        if matrix is None:
            return None
        is_entry, known = matrix.data != 0, pattern.rows * self.arguments + pattern.cols
        keys = (matrix.row.astype(np.int64) * self.arguments + matrix.col)[is_entry]
        if any(np.append(known, -1)[slots := known.searchsorted(keys)] != keys):
            raise _Misshapen(
                f"A derivative of {self.name} has an entry that it lacked at the start. Return the "
                "same entries each time, zeros included."
            )
        return sum_by(slots, matrix.data[is_entry], known.size)

    def _matrix(self, order: int, at: Vector, weights: Vector) -> Any:
        """The Jacobian or the Hessian's lower triangle; None if the box has none."""
        if order == 2 and not self.has_hessian:
            return None
        model, is_objective = self.simulator.at(at), self.kind == OBJECTIVE
        if order == 1:
            method = "evaluate_grad_objective" if is_objective else f"evaluate_jacobian_{self.kind}"
        else:
            method = f"evaluate_hessian_{self.kind}"
        if order == 2 and self.kind == EQUATIONS:
            model.set_equality_constraint_multipliers(weights.copy())
        elif order == 2 and self.kind == OUTPUTS:
            model.set_output_constraint_multipliers(weights.copy())
        try:
            found = getattr(model, method)()
        except NotImplementedError:
            return None
        matrix = scipy.sparse.coo_matrix(
            found if scipy.sparse.issparse(found) else np.atleast_2d(found)
        )
        if matrix.shape != self._shape(order) or (order == 2 and any(matrix.row < matrix.col)):
            part = "the lower triangle of " * (order == 2)
            raise _Misshapen(
                f"{method} of {self.name} must return {part}a matrix of shape {self._shape(order)}."
            )
        return matrix * weights[0] if is_objective else matrix


class _Misshapen(ValueError):
    """A grey box has returned an array of the wrong size."""


class WithBoxes(Original):
    """For the second opinion: `inner` takes the boxes' results after the variables."""

    def __init__(self, inner: Original, boxes: Sequence[GreyBox], variables: Sequence[Any]) -> None:
        self.inner, self.boxes, self.variables = inner, boxes, variables

    def values(self, x: Vector) -> Vector:
        return self.inner.values(self._extended(x))

    def closer_look(self, x: Vector, outputs: Index) -> tuple[Vector, Vector]:
        return self.inner.closer_look(self._extended(x), outputs)

    def _extended(self, x: Vector) -> Vector:
        known, parts = dict(zip(map(id, self.variables), x.tolist(), strict=True)), [x]
        for box in self.boxes:
            at = np.array(
                [known[id(each)] if id(each) in known else data.number(each) for each in box.inputs]
            )
            box.simulator.inputs = None
            parts += [call.values(at) for call in box.calls]
        return np.concatenate(parts)

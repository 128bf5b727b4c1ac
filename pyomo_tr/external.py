"""Pyomo's external functions, in Python or from a compiled AMPL library, as calls."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from adaptive_tr.linalg.arrays import Mask, Vector, indices
from adaptive_tr.problem.calls import Call
from pyomo_tr import data
from pyomo_tr.pyomo_internals import external_function, highest_derivative

UNDEFINED = (ArithmeticError, ValueError)  # how Python code says so; all else is the user's to see


def varies(argument: Any) -> bool:
    """Other arguments are data, such as strings, and are passed on as they are."""
    return hasattr(argument, "is_potentially_variable") and argument.is_potentially_variable()


def with_numbers(node: Any, numbers: Sequence[float]) -> list[Any]:
    """All the node's arguments, with these in the place of those that vary."""
    following = iter(numbers)
    return [next(following) if varies(argument) else argument for argument in node.args]


class PyomoCall(Call):
    def __init__(self, name: str, results: int, arguments: Sequence[Any]) -> None:
        super().__init__(name, results, len(arguments))
        self.expressions = arguments

    def limits(self) -> tuple[Vector, Vector]:
        pairs = [
            each.bounds if data.is_variable(each) and not each.fixed else (None, None)
            for each in self.expressions
        ]
        return data.bounds(pairs, self.expressions)

    def undefined(self, error: Exception, size: int) -> Vector:
        self.failure = f"{type(error).__name__}: {error}"
        return np.full(size, math.nan)


class ExternalCall(PyomoCall):
    def __init__(self, node: Any) -> None:
        self.function = external_function(node)
        self.places = indices(np.array(list(map(varies, node.args))))
        super().__init__(self.function.name, 1, list(filter(varies, node.args)))
        self.order: int | None = None
        self.given, self.varying = list(node.args), self.places.tolist()
        rows, cols = (self.places[each] for each in self.hessian_places(self.places))
        self.packed = cols + rows * (rows + 1) // 2

    def values(self, at: Vector) -> Vector:
        try:
            value = self.function.evaluate(self._arguments(at))
        except UNDEFINED as error:
            return self.undefined(error, 1)
        return np.array([math.nan if isinstance(value, complex) else value], float)

    def own_jacobian(self, at: Vector, is_live: Mask) -> Vector | None:
        return self._derivative(1, at, is_live, self.places)

    def own_hessian(self, at: Vector, is_live: Mask, weights: Vector) -> Vector | None:
        entries = self._derivative(2, at, is_live, self.packed)
        return None if entries is None else weights[0] * entries

    def _arguments(self, at: Vector) -> list[Any]:
        arguments = self.given.copy()
        for place, number in zip(self.varying, at.tolist(), strict=True):
            arguments[place] = number
        return arguments

    def _derivative(self, order: int, at: Vector, is_live: Mask, entries: Vector) -> Vector | None:
        if self.order is not None and order > self.order:
            return None
        arguments, is_fixed = self._arguments(at), [True] * len(self.given)
        for place, moves in zip(self.varying, is_live.tolist(), strict=True):
            is_fixed[place] = not moves
        try:
            if self.order is None:
                self.order = highest_derivative(self.function, arguments, is_fixed)
            if order > self.order:
                return None
            found = self.function.evaluate_fgh(arguments, is_fixed, order)[order]
        except UNDEFINED as error:
            return self.undefined(error, entries.size)
        return np.array(found, float)[entries]

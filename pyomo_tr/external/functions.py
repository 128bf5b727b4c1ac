"""Pyomo's external functions, in Python or from a compiled AMPL library, as calls."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from pyomo.common.numeric_types import native_types

from adaptive_tr.command.calls import LibraryCall, packed_places
from adaptive_tr.command.library import Library
from adaptive_tr.linalg.arrays import Mask, Vector, indices
from adaptive_tr.problem.calls import Call
from pyomo_tr.model import ampl_library, data
from pyomo_tr.pyomo_internals import apply_operation, external_function, highest_derivative

UNDEFINED = (ArithmeticError, ValueError)  # how Python code says so; all else is the user's to see


def varies(argument: Any) -> bool:
    """Other arguments are data, such as strings, and are passed on as they are."""
    return hasattr(argument, "is_potentially_variable") and argument.is_potentially_variable()


def with_numbers(node: Any, numbers: Sequence[float]) -> list[Any]:
    """All the node's arguments, with these in the place of those that vary."""
    following = iter(numbers)
    return [next(following) if varies(argument) else argument for argument in node.args]


def call_value(node: Any, numbers: Sequence[float]) -> Any:
    """With these numbers for the arguments that vary."""
    arguments = with_numbers(node, numbers)
    if compiled := ampl_library.find(node):
        return compiled[0].evaluate(compiled[1], _as_passed(arguments)).value
    return apply_operation(node, arguments)


def _as_passed(arguments: Sequence[Any]) -> list[Any]:
    return [each if type(each) is float else data.argument(each) for each in arguments]


def call_of(node: Any) -> Call:
    compiled = ampl_library.find(node)
    return CompiledCall(node, *compiled) if compiled else ExternalCall(node)


def _limits(arguments: Sequence[Any]) -> tuple[Vector, Vector]:
    pairs = [
        each.bounds if data.is_variable(each) and not each.fixed else (None, None)
        for each in arguments
    ]
    return data.bounds(pairs, arguments)


class PyomoCall(Call):
    """A call whose arguments are Pyomo expressions."""

    def __init__(self, name: str, results: int, arguments: Sequence[Any]) -> None:
        super().__init__(name, results, len(arguments))
        self.expressions = arguments

    def limits(self) -> tuple[Vector, Vector]:
        return _limits(self.expressions)

    def undefined(self, error: Exception, size: int) -> Vector:
        self.failure = f"{type(error).__name__}: {error}"
        return np.full(size, math.nan)


class ExternalCall(PyomoCall):
    """One use of an `ExternalFunction`, evaluated through Pyomo."""

    def __init__(self, node: Any) -> None:
        self.function = external_function(node)
        self.places = indices(np.array(list(map(varies, node.args))))
        super().__init__(self.function.name, 1, list(filter(varies, node.args)))
        self.order: int | None = None
        self.given, self.varying = list(node.args), self.places.tolist()
        self.packed = packed_places(self.places, *self.hessian_places(self.places))

    @property
    def identity(self) -> tuple[Any, ...]:
        """The same for two uses of one function with the same data. The last datum names it."""
        data = (None if varies(each) else each for each in self.given[:-1])
        return id(self.function), *(
            each if type(each) in native_types else id(each) for each in data
        )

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


class CompiledCall(LibraryCall):
    """One use of a compiled function, evaluated by its library directly."""

    def __init__(self, node: Any, library: Library, function: str) -> None:
        self.node = node
        super().__init__(external_function(node).name, library, function, self.data())

    def data(self) -> Sequence[Any]:
        return [None if varies(each) else data.argument(each) for each in self.node.args]

    def limits(self) -> tuple[Vector, Vector]:
        return _limits(list(filter(varies, self.node.args)))

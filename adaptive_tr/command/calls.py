"""One use of a function from a compiled AMPL library."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from adaptive_tr.command.library import Evaluation, Library, Undefined
from adaptive_tr.linalg.arrays import Index, Mask, Vector, indices
from adaptive_tr.problem.calls import Call


class LibraryCall(Call):
    """Its arguments are those of the function that are not data."""

    def __init__(self, name: str, library: Library, function: str, given: Sequence[Any]) -> None:
        """`given` has each datum, which is a string or a number, and None for the others."""
        self.library, self.function, self.given = library, function, given
        is_argument = np.array([each is None for each in given], bool)
        is_real = np.array([not isinstance(each, (str, bytes)) for each in given], bool)
        super().__init__(name, 1, int(is_argument.sum()))
        # The library numbers its derivatives by the real arguments alone.
        self.reals, self.places = int(is_real.sum()), indices(is_argument[is_real])
        self.packed = packed_places(self.places, *self.hessian_places(self.places))

    def limits(self) -> tuple[Vector, Vector]:
        return np.full(self.arguments, -math.inf), np.full(self.arguments, math.inf)

    def data(self) -> Sequence[Any]:
        """Like `given`, as it is now."""
        return self.given

    def values(self, at: Vector) -> Vector:
        evaluation = self._evaluate(at)
        return np.array([evaluation.value if evaluation else math.nan])

    def own_jacobian(self, at: Vector, is_live: Mask) -> Vector | None:
        return self._derivative(1, at, is_live, self.places, is_live)

    def own_hessian(self, at: Vector, is_live: Mask, weights: Vector) -> Vector | None:
        rows, cols = self.hessian_places(at)
        entries = self._derivative(2, at, is_live, self.packed, is_live[rows] & is_live[cols])
        return None if entries is None else weights[0] * entries

    def _derivative(
        self, order: int, at: Vector, is_live: Mask, entries: Index, is_needed: Mask
    ) -> Vector | None:
        is_fixed = np.ones(self.reals, bool)
        is_fixed[self.places] = ~is_live
        if not (evaluation := self._evaluate(at, order, is_fixed.tolist())):
            return np.full(entries.size, math.nan)
        found = evaluation.gradient if order == 1 else evaluation.hessian
        # What the function leaves for a fixed argument has no meaning.
        return None if found is None else np.where(is_needed, np.array(found)[entries], 0.0)

    def _evaluate(self, at: Vector, *derivatives: Any) -> Evaluation | None:
        numbers = iter(at.tolist())
        arguments = [next(numbers) if each is None else each for each in self.data()]
        try:
            return self.library.evaluate(self.function, arguments, *derivatives)
        except Undefined as error:
            self.failure = f"{type(error).__name__}: {error}"
            return None


def packed_places(places: Index, rows: Index, cols: Index) -> Index:
    """Where these second derivatives in the arguments `places` lie in AMPL's packed triangle."""
    return np.asarray(places[cols] + places[rows] * (places[rows] + 1) // 2)

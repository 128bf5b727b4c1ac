"""The first point."""

from __future__ import annotations

from collections.abc import Callable, Iterator

import numpy as np

from adaptive_tr import diagnosis
from adaptive_tr.arrays import Vector, generic_vector
from adaptive_tr.box import Box
from adaptive_tr.evaluation import Point
from adaptive_tr.problem import Names
from adaptive_tr.result import Status, Stop


def defined_start(
    given: Point,
    box: Box,
    is_defined: Callable[[Point], bool],
    names: Names,
    note: Callable[[str], None],
) -> Point:
    """`given`, or a point near it if the model is undefined there."""
    if is_defined(given):
        return given
    cause = diagnosis.undefined(given, names)
    for x in _nearby(given.x, box):
        if is_defined(point := given.evaluator.at(x)):
            note(f"The initial point was moved a little, because there {cause}.")
            return point
    raise Stop(
        Status.UNDEFINED,
        f"At the initial point, {cause}. Give initial values, or bounds, at which it is defined.",
    )


def _nearby(x: Vector, box: Box) -> Iterator[Vector]:
    sizes = np.maximum(1.0, np.abs(x))
    # Unequal shifts, so that differences of variables leave zero too.
    uneven = sizes * (1 + 0.5 * np.tanh(generic_vector(x.size)))
    for share in (1e-4, 1e-2):
        yield box.interior(x, share)
        for shift in (
            uneven,
            -uneven,
            *(sizes * generic_vector(x.size, seed) for seed in (1, 2, 3)),
        ):
            yield box.interior(x + share * shift, share)

"""How much a function's values scatter about a smooth one (Moré and Wild 2011)."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np

from adaptive_tr.linalg.arrays import Vector, any_of, is_finite

# Uneven, since the rounding of a straight line at even steps can itself be a straight line.
_PLACES = np.array([0.0, 0.13, 0.37, 0.52, 0.81, 1.0])


class Line(NamedTuple):
    """What a few close points along one direction show of each result."""

    noise: Vector  # a standard deviation
    step: Vector  # to the last point
    curvature: Vector  # stepᵀ·H·step


def along_line(values: Callable[[Vector], Vector], at: Vector, steps: Iterable[Vector]) -> Line:
    """So close together a smooth function is a parabola, and what is left is noise.

    Each further step is for results that are printed too coarsely to change along the last.
    """
    basis, size = np.vander(_PLACES, 3), values(at).size
    line = Line(np.zeros(size), 0 * at, np.zeros(size))
    for step in steps:
        changes = np.array([values(at + place * step) for place in _PLACES]) - values(at)
        if not is_finite(changes.ravel()):
            break
        parabola = np.linalg.lstsq(basis, changes, rcond=None)[0]
        squares = ((changes - basis @ parabola) ** 2).sum(axis=0)
        noise = np.sqrt(squares / (_PLACES.size - 3))
        line = Line(np.where(line.noise > 0, line.noise, noise), step, 2 * parabola[0])
        if not any_of(~changes.any(axis=0)):
            break
    return line

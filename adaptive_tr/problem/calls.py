"""Code that a model calls and we cannot see. Only a derivative that it lacks is differenced."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import lru_cache
from typing import Any

import numpy as np

from adaptive_tr.linalg.arrays import Index, Mask, Vector, any_of, indices, is_finite

# Relative steps, near the roots of the precision that balance truncation against rounding.
_SLOPE_STEP, _BEND_STEP, _BEND_STEP_OF_DIFFERENCES = 6e-6, 1e-7, 1e-4
_LONG_STEPS = (1e-1, 1e-2, 1e-3, 1e-4, 1e-5)
_LEAST_SIZE = 0.01  # of an argument


class Call(ABC):
    """A few results of a few arguments. Where it is undefined, its answers are NaN."""

    def __init__(self, name: str, results: int, arguments: int) -> None:
        self.name, self.results, self.arguments = name, results, arguments
        self.failure = ""  # what the code said, when it was last undefined
        self.lacks: set[str] = set()
        # For one solve:
        self.known_limits: tuple[Vector, Vector] | None = None
        self.runs: dict[bytes, Vector] = {}  # calls of one function may share it
        self.is_simulator: bool | None = None  # whether it lacks derivatives, once that is known
        self.surrogate: Any = None  # it has the slopes at the latest iterate

    def forget(self) -> None:
        self.known_limits = self.is_simulator = self.surrogate = None
        self.runs.clear()

    def run(self, at: Vector) -> Vector:
        """The values. A simulator is never run twice at one point."""
        if self.is_simulator is False:
            return self.values(at)
        if (key := (at + 0.0).tobytes()) not in self.runs:
            self.runs[key] = self.values(at)
        return self.runs[key]

    @abstractmethod
    def values(self, at: Vector) -> Vector: ...

    @abstractmethod
    def own_jacobian(self, at: Vector, is_live: Mask) -> Vector | None:
        """The entries at `jacobian_places`; None if the code has none. Others than the live
        arguments never change."""

    @abstractmethod
    def own_hessian(self, at: Vector, is_live: Mask, weights: Vector) -> Vector | None:
        """Likewise, of the weighted sum of the results."""

    @abstractmethod
    def limits(self) -> tuple[Vector, Vector]:
        """Bounds that the arguments are known to keep, and that differences keep too."""

    def jacobian_places(self, at: Vector) -> tuple[Index, Index]:
        return _every_place(self.results, self.arguments)

    def hessian_places(self, at: Vector) -> tuple[Index, Index]:
        """The lower triangle, row by row."""
        return _triangle(self.arguments)

    def has_affordable_hessian(self) -> bool:
        return True

    def jacobian(self, at: Vector, is_live: Mask) -> Vector:
        if self.surrogate and self.surrogate.covers(at, is_live):
            return np.asarray(self.surrogate.own_jacobian(at, is_live))
        own = self.own_jacobian(at, is_live)
        self.is_simulator = own is None
        if own is not None:
            return own
        self.lacks.add("first")
        slopes, here = np.zeros((self.results, self.arguments)), self.run(at)
        for k, step, is_roomy in self._steps(at, is_live, _SLOPE_STEP):
            slopes[:, k], is_flat = _slope(self.run, at, here, k, step, is_roomy)
            if any_of(is_flat):
                slopes[:, k] = self._beyond_rounding(at, here, k, is_flat, slopes[:, k])
        return slopes[self.jacobian_places(at)]

    def hessian(self, at: Vector, is_live: Mask, weights: Vector) -> Vector:
        if (own := self.own_hessian(at, is_live, weights)) is not None:
            return own
        if self.surrogate and self.surrogate.has_noise and self.surrogate.covers(at, is_live):
            return np.asarray(self.surrogate.own_hessian(at, is_live, weights))
        self.lacks.add("second")
        rows, cols = self.jacobian_places(at)

        def gradient(point: Vector) -> Vector:
            return np.bincount(cols, weights[rows] * self.jacobian(point, is_live), self.arguments)

        bends, here = np.zeros((self.arguments, self.arguments)), gradient(at)
        size = _BEND_STEP_OF_DIFFERENCES if "first" in self.lacks else _BEND_STEP
        for k, step, is_roomy in self._steps(at, is_live, size):
            bends[k] = (gradient(_moved(at, k, step)) - here) / step
            if is_roomy and not is_finite(bends[k][is_live]):
                bends[k] = (here - gradient(_moved(at, k, -step))) / step
        bends = np.where(is_live & is_live[:, None], (bends + bends.T) / 2, 0.0)
        return bends[self.hessian_places(at)]

    def _beyond_rounding(
        self, at: Vector, here: Vector, k: int, is_flat: Mask, slopes: Vector
    ) -> Vector:
        """A result that has not changed may only be printed with few digits. If it changes both
        ways over a long step, its slope is taken over the shortest step that shows it well."""
        only, latest = np.arange(self.arguments) == k, None
        for size in _LONG_STEPS:
            [(_, step, is_roomy)] = self._steps(at, only, size, least_size=1.0)
            wider, is_still_flat = _slope(self.run, at, here, k, step, is_roomy)
            is_flat = is_flat & ~is_still_flat & np.isfinite(wider)
            if not any_of(is_flat):
                break
            slopes = np.where(is_flat, wider if latest is None else latest, slopes)
            latest = wider
        return slopes

    def _steps(
        self, at: Vector, is_live: Mask, size: float, least_size: float = _LEAST_SIZE
    ) -> list[tuple[int, float, bool]]:
        """For each live argument a step that can be taken twice, and whether backwards too."""
        lower, upper = self.known_limits = self.known_limits or self.limits()
        below, above = at - lower, upper - at
        steps = np.minimum(size * np.maximum(abs(at), least_size), np.maximum(below, above) / 2)
        is_roomy = np.minimum(below, above) >= 2 * steps
        steps = np.where(above >= 2 * steps, steps, -steps)
        return [(k, steps[k], is_roomy[k]) for k in indices(is_live & (steps != 0))]


@lru_cache(maxsize=32)
def _every_place(rows: int, cols: int) -> tuple[Index, Index]:
    return np.divmod(np.arange(rows * cols), max(cols, 1))


@lru_cache(maxsize=32)
def _triangle(size: int) -> tuple[Index, Index]:
    rows, cols = np.tril_indices(size)
    return rows, cols


def _moved(at: Vector, k: int, step: float) -> Vector:
    moved = at.copy()
    moved[k] += step
    return moved


def _slope(
    values: Callable[[Vector], Vector],
    at: Vector,
    here: Vector,
    k: int,
    step: float,
    is_roomy: bool,
) -> tuple[Vector, Mask]:
    """Of the second order: central, or one-sided next to a bound or to the end of the domain.

    Also which results have stayed exactly as they were, over one of the two steps.
    """
    ahead = values(_moved(at, k, step))
    if is_roomy and is_finite(behind := values(_moved(at, k, -step))):
        if is_finite(ahead):
            return (ahead - behind) / (2 * step), (ahead == here) | (behind == here)
        ahead, step = behind, -step
    further = values(_moved(at, k, 2 * step))
    return (4 * (ahead - here) - (further - here)) / (2 * step), (ahead == here) | (
        further == ahead
    )

"""Array types, and the few vector helpers that every module needs.

On a small model a step costs what its calls cost. These take a third of the time of NumPy's
reductions, such as `max`, `sum` and `any`.
"""

from __future__ import annotations

import math
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.linalg.blas import dasum, idamax

Vector = NDArray[Any]
Index = NDArray[Any]
Mask = NDArray[Any]

EPSILON = float(np.finfo(float).eps)
ROUNDING = 10 * EPSILON  # of a sum, relative to its terms
NOISE = 1e3 * EPSILON  # likewise, of a long computation or of two ways to do it
_BOOL = np.dtype(bool)
_SHARED_DRAW = 2048  # numbers that serve all small models, since a generator is slow to seed
_ALIGNED_FROM = 256  # entries, from which OpenBLAS's sum rounds by the vector's address


def norm(vector: Vector) -> float:
    return math.sqrt(vector.dot(vector))


def inf_norm(vector: Vector) -> float:
    """The infinity norm; 0 for an empty vector."""
    if not vector.size:
        return 0.0
    if vector.ndim == 1 and dasum(vector) < math.inf:  # BLAS passes over NaN
        return float(abs(vector.item(idamax(vector))))
    return float(abs(vector).max())


def min_or_zero(vector: Vector) -> float:
    """The lowest entry, or 0 if that is lower."""
    return min(vector.item(vector.argmin()), 0.0) if vector.size else 0.0


def one_norm(vector: Vector) -> float:
    """The 1-norm."""
    if vector.size >= _ALIGNED_FROM:
        return float(np.add.reduce(abs(vector)))
    return float(dasum(vector)) if vector.size else 0.0


def is_finite(vector: Vector) -> bool:
    return not vector.size or dasum(vector) < math.inf or bool(np.isfinite(vector).all())


def finite(values: Vector) -> Vector:
    """With zeros for NaN and infinity."""
    return values if is_finite(values) else np.where(np.isfinite(values), values, 0.0)


def any_of(mask: Mask) -> bool:
    return 1 in mask.tobytes() if mask.dtype is _BOOL else mask.nonzero()[0].size > 0


def all_of(mask: Mask) -> bool:
    return 0 not in mask.tobytes() if mask.dtype is _BOOL else mask.nonzero()[0].size == mask.size


def count(mask: Mask) -> int:
    return mask.nonzero()[0].size


def indices(mask: Mask) -> Index:
    return mask.nonzero()[0]


def are_equal(first: Vector, second: Vector) -> bool:
    return first is second or (first.shape == second.shape and 1 not in (first != second).tobytes())


def filled(size: int, value: float) -> Vector:
    """`np.full` and `np.ones` take three times as long."""
    vector = np.empty(size, type(value))
    vector.fill(value)
    return vector


def clip(vector: Vector, lower: Vector | float, upper: Vector | float) -> Vector:
    """`np.clip` without its overhead, which dominates on small models."""
    return np.minimum(np.maximum(vector, lower), upper)


def sum_by(index: Index, values: Vector, size: int) -> Vector:
    """`out[index[k]] += values[k]`, as floats even when there is nothing to add."""
    return np.bincount(index, values, size) if index.size else np.zeros(size)


def ragged(starts: Index, nodes: Index) -> tuple[Index, Index]:
    """The ranges starts[k]:starts[k + 1] of `nodes`, joined; and each entry's place in `nodes`."""
    first = starts[nodes]
    counts = starts[nodes + 1] - first
    owner = np.arange(nodes.size).repeat(counts)
    return np.arange(owner.size) + (first - counts.cumsum() + counts)[owner], owner


def generic_vector(size: int, seed: int = 0) -> Vector:
    """A repeatable, read-only vector that shares no symmetry with any model."""
    return _normal_numbers(max(size, _SHARED_DRAW), seed)[:size]


@lru_cache(maxsize=4)
def _normal_numbers(size: int, seed: int) -> Vector:
    vector = np.random.default_rng(seed).standard_normal(size)
    vector.flags.writeable = False
    return vector

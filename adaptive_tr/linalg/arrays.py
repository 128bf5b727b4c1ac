"""Array types, and the few vector helpers that every module needs."""

from __future__ import annotations

import math
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

Vector = NDArray[Any]
Index = NDArray[Any]
Mask = NDArray[Any]

EPSILON = float(np.finfo(float).eps)


def norm(vector: Vector) -> float:
    return math.sqrt(vector @ vector)


def largest(vector: Vector) -> float:
    """The infinity norm; 0 for an empty vector."""
    return float(np.maximum.reduce(np.abs(vector), None)) if vector.size else 0.0


def clip(vector: Vector, lower: Vector | float, upper: Vector | float) -> Vector:
    """`np.clip` without its overhead, which dominates on small models."""
    return np.minimum(np.maximum(vector, lower), upper)


def sum_by(index: Index, values: Vector, size: int) -> Vector:
    """`out[index[k]] += values[k]`, as floats even when there is nothing to add."""
    return np.bincount(index, values, size) if index.size else np.zeros(size)


@lru_cache(maxsize=4)
def generic_vector(size: int, seed: int = 0) -> Vector:
    """A repeatable, read-only vector that shares no symmetry with any model."""
    vector = np.random.default_rng(seed).standard_normal(size)
    vector.flags.writeable = False
    return vector

"""nlpsol's numeric arguments, read by the rules of any `casadi.Function`."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import casadi as ca
import numpy as np

from adaptive_tr.linalg.arrays import Vector
from adaptive_tr.settings.values import nearest

DEFAULTS = {
    "x0": 0.0,
    "p": 0.0,
    "lbx": -np.inf,
    "ubx": np.inf,
    "lbg": -np.inf,
    "ubg": np.inf,
    "lam_x0": 0.0,
    "lam_g0": 0.0,
}


def read_batch(arguments: Mapping[str, Any], shapes: Mapping[str, Any]) -> list[dict[str, Vector]]:
    """Flat arrays with the defaults filled in: one set for each block of columns that is given."""
    for name in arguments.keys() - DEFAULTS.keys():
        raise ValueError(f"Unknown argument {name!r}; did you mean {nearest(name, DEFAULTS)!r}?")
    blocks = {name: _blocks(name, arguments.get(name), shape) for name, shape in shapes.items()}
    if (count := max(map(len, blocks.values()))) == 1:
        return [{name: given[0] for name, given in blocks.items()}]
    for name in (name for name, given in blocks.items() if count % len(given)):
        raise ValueError(
            f"Argument {name} has columns for {len(blocks[name])} solves, but another for {count}."
        )
    return [{name: given[k % len(given)] for name, given in blocks.items()} for k in range(count)]


def read_one(arguments: Mapping[str, Any], shapes: Mapping[str, Any]) -> dict[str, Vector]:
    inputs, *more = read_batch(arguments, shapes)
    if more:
        raise ValueError(f"The arguments have columns for {len(more) + 1} solves; give one set.")
    return inputs


def _blocks(name: str, given: Any, shape: Any) -> list[Vector]:
    size = shape.nnz()
    if given is None or type(given) in (int, float):
        return [np.zeros(size) + (DEFAULTS[name] if given is None else given)]
    if type(given) is ca.DM and given.is_column() and given.size1() == size == given.nnz():
        return [np.fromiter(given.nonzeros(), float, size)]  # twice as fast as `full`
    array = _array(name, getattr(given, "cat", given))
    if array.shape == (size,):
        return [array]
    if array.size <= 1:  # to CasADi an empty matrix is zero, even as a bound
        return [np.full(size, array.item() if array.size else 0.0)]
    rows, columns = shape.shape
    if array.shape != (rows, columns) and array.size == size == max(array.shape):
        return [array.ravel()]
    matrix = array[:, None] if array.ndim == 1 else array
    if matrix.ndim == 2 and len(matrix) == rows and columns:
        if columns % matrix.shape[1] == 0:
            matrix = np.tile(matrix, columns // matrix.shape[1])
        if matrix.shape[1] % columns == 0:
            blocks = matrix.T.reshape(-1, rows * columns)
            return list(blocks if shape.is_dense() else blocks[:, shape.find()])
    raise ValueError(
        f"Argument {name} has shape {array.shape}, but the problem needs {shape.shape}, "
        "or one number for all entries."
    )


def _array(name: str, given: Any) -> Vector:
    if isinstance(given, ca.DM):
        return given.full()
    try:
        array = np.asarray(given.toarray() if hasattr(given, "toarray") else given)
        if array.dtype.kind != "c":
            return array.astype(float)
    except (TypeError, ValueError):
        pass
    try:
        if isinstance(given, (list, tuple)):
            return np.asarray(ca.vcat(given).full())  # it mixes numbers and DM
    except (AttributeError, NotImplementedError, RuntimeError, TypeError):
        pass
    raise ValueError(f"Argument {name} must be real numbers, not {given!r}.")

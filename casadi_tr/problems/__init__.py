"""The papers' test problems, as `(nlp, arguments)` pairs that `compare` and `nlpsol` take."""

from __future__ import annotations

from typing import Any

import casadi as ca
import numpy as np

from adaptive_tr.settings.values import nearest
from casadi_tr.problems import mgh as _mgh
from casadi_tr.problems import scalable as _scalable

__all__ = ["NAMES", "mgh", "problem", "scalable"]

_ALL = _scalable.PROBLEMS | _mgh.PROBLEMS
NAMES = tuple(sorted(_ALL))


def problem(name: str, n: int | None = None) -> tuple[dict[str, Any], dict[str, Any]]:
    """One problem, with `n` variables or its usual number."""
    if name not in _ALL:
        raise ValueError(f"Unknown problem {name!r}; did you mean {nearest(name, _ALL)!r}?")
    entry = _ALL[name]
    n = entry.size if n is None else n
    if n != entry.size and not (entry.multiple and n >= 2 and n % entry.multiple == 0):
        allowed = f"at least 2 and a multiple of {entry.multiple}" if entry.multiple else entry.size
        raise ValueError(f"The size of {name} must be {allowed}, not {n}.")
    x = ca.SX.sym("x", n)
    start = entry.start(n) if callable(entry.start) else np.resize(entry.start, n)
    return {"x": x, "f": entry.objective(x)}, {"x0": np.array(start, float)}


def mgh() -> dict[str, Any]:
    """Moré, Garbow and Hillstrom's problems for minimisation, at their usual sizes."""
    return {name: problem(name) for name in _mgh.PROBLEMS}


def scalable(n: int = 100) -> dict[str, Any]:
    """Every problem that the papers scale, with `n` variables: a multiple of 4."""
    return {name: problem(name, n) for name in (*_scalable.PROBLEMS, *_mgh.SCALED_BY_THE_PAPERS)}

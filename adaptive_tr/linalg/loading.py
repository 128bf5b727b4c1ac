"""Loads SciPy without two costs that a short script would feel, if we are the first to load it."""

from __future__ import annotations

import os
from collections.abc import Iterator
from contextlib import contextmanager
from importlib import import_module
from types import ModuleType
from typing import Any

import numpy as np  # before the rest, so that its own OpenBLAS is left as it is

_IDLE_SPIN = "OPENBLAS_THREAD_TIMEOUT"  # in cycles, as a power of two; 28 by default


def load_scipy() -> None:
    with _short_idle_spin(), _without_f2py():
        import_module("scipy.linalg")


@contextmanager
def _short_idle_spin() -> Iterator[None]:
    """The threads of SciPy's OpenBLAS each spin for 0.1 s whenever they fall idle, as they do at
    once. This makes it a millisecond."""
    is_chosen = _IDLE_SPIN in os.environ
    os.environ.setdefault(_IDLE_SPIN, "21")
    try:
        yield
    finally:
        if not is_chosen:
            os.environ.pop(_IDLE_SPIN, None)


class _F2pyOnDemand(ModuleType):
    """What SciPy's copy of NumPy's names keeps."""

    def __getattr__(self, name: str) -> Any:
        return getattr(import_module("numpy.f2py"), name)


@contextmanager
def _without_f2py() -> Iterator[None]:
    """SciPy copies all of NumPy's names, which would import the Fortran compiler's front end."""
    names, stand_in = vars(np), _F2pyOnDemand("numpy.f2py")
    names.setdefault("f2py", stand_in)
    try:
        yield
    finally:
        if names.get("f2py") is stand_in:
            del names["f2py"]

"""Reads the value of one option, which may be given as text."""

from __future__ import annotations

import dataclasses
import difflib
import math
import numbers
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np


def nearest(given: Any, valid: Iterable[str]) -> str:
    """The valid word that `given` extends, or else the one most like it."""
    text, valid = str(given).lower(), list(valid)
    if close := difflib.get_close_matches(text, valid, n=1, cutoff=0.85):
        return close[0]
    stems = [name for name in valid if text.startswith(name)]
    return difflib.get_close_matches(text, stems or valid, n=1, cutoff=0)[0]


def word(value: Any, valid: Iterable[str]) -> str:
    given = str(value).strip().lower().replace("-", "_")
    if given not in valid:
        raise ValueError(f"did you mean {nearest(given, valid)!r}? Choose from {', '.join(valid)}")
    return given


def number(value: Any) -> float:
    try:
        if isinstance(value, str):
            value = float(value.strip().lower().replace("d", "e"))  # Fortran's 1d-8, as Ipopt takes
        if not isinstance(value, bool) and isinstance(value, numbers.Real) and value == value:
            return float(value)
    except ValueError:
        pass
    raise ValueError("expected a number")


def positive(value: Any) -> float:
    if not 0 < (found := number(value)) < math.inf:
        raise ValueError("expected a positive number")
    return found


def nonnegative(value: Any) -> float:
    if (found := number(value)) < 0:
        raise ValueError("expected a number, 0 or more")
    return found


def count(value: Any) -> int:
    if (found := number(value)) < 0 or not found.is_integer():
        raise ValueError("expected a whole number, 0 or more")
    return int(found)


def boolean(value: Any) -> bool:
    if isinstance(value, (bool, np.bool_, numbers.Real)) and value in (0, 1):
        return bool(value)
    yes = ("yes", "true", "on", "1")
    return word(value, (*yes, "no", "false", "off", "0")) in yes


def option(default: Any, parse: Callable[[Any], Any]) -> Any:
    """A field of a table of options."""
    return dataclasses.field(default=default, metadata={"parse": parse})


def parsers(table: type) -> dict[str, Callable[[Any], Any]]:
    return {
        field.name: field.metadata["parse"] for field in dataclasses.fields(table) if field.metadata
    }

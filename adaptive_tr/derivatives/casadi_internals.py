"""All of CasADi's private names and formats that reading a graph needs."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from itertools import repeat
from typing import Any

import casadi as ca
import numpy as np


def for_instructions(function: Any, question: str, which: Iterable[int]) -> Iterator[Any]:
    """The answers of `function.instruction_<question>`, four times as fast as through the proxy."""
    builtin = getattr(ca.casadi._casadi, f"Function_instruction_{question}")
    return map(builtin, repeat(function.this), which)


def _serialised(function: Any) -> bytes:
    """With the name of each field."""
    letters = np.frombuffer(function.serialize({"debug": True}).encode(), np.uint8) - ord("a")
    return (letters[::2] | letters[1::2] << 4).tobytes()


def declares_derivative(function: Any) -> bool:
    """Whether a graph has the option `custom_jacobian`, or derivatives in the option `cache`.

    Both show in its cache, beside those that CasADi has made. Only the serialised form tells them
    apart, and one that cannot be serialised counts as declaring.
    """
    if not ((function.is_a("SXFunction") or function.is_a("MXFunction")) and function.cache()):
        return False
    try:
        data = _serialised(function)
    except RuntimeError:
        return True
    has_cache = data.count(b"::cache_initDJ" + bytes(8)) < data.count(b"::cache_initDJ")
    return has_cache or f"jac_{function.name()}".encode() in data

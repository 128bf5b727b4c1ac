"""All that touches CasADi's private names and formats."""

from __future__ import annotations

import struct
from collections.abc import Callable, Iterable, Iterator
from itertools import repeat
from typing import Any, NamedTuple

import casadi as ca
import numpy as np


def opti_callback(opti: Any) -> Any:
    """The function given to `opti.callback`, or None."""
    return getattr(opti, "_fh", None)


def wrap_builtin(name: str, wrap: Callable[[Any], Any]) -> None:
    """Beneath the public function, so that it holds for names that were imported earlier too."""
    builtins = ca.casadi._casadi
    setattr(builtins, name, wrap(getattr(builtins, name)))


class LazyFunction(ca.Function):
    """A `casadi.Function` that is built when CasADi first looks at it."""

    def build(self) -> Any:
        raise NotImplementedError

    def __getattr__(self, name: str) -> Any:
        if name != "this":  # where SWIG keeps the C++ object
            raise AttributeError(f"{type(self).__name__!r} object has no attribute {name!r}")
        return self.__dict__.setdefault("this", self.build().this)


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


class TimeGrid(NamedTuple):
    """The arguments with which an integrator of fixed steps was made."""

    start: float
    ends: list[float]
    steps: int  # its option number_of_finite_elements


def time_grid(integrator: Any) -> TimeGrid | None:
    """No method tells it, so it is read from the serialised form. The caller must check it."""
    data = _serialised(integrator)
    try:
        # The outermost integrator's fields come last. Each name is followed by letters for types.
        [start] = struct.unpack_from("<d", data.rsplit(b"Integrator::t0d", 1)[1])
        times = data.rsplit(b"Integrator::toutVJ", 1)[1]
        [count] = struct.unpack_from("<q", times)
        ends = [struct.unpack_from("<xd", times, 8 + 9 * k)[0] for k in range(count)]
        [steps] = struct.unpack_from("<q", data.rsplit(b"Integrator::nk_targetJ", 1)[1])
    except (IndexError, struct.error):
        return None
    return TimeGrid(start, ends, steps)

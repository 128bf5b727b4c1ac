"""All that touches CasADi's private names and formats."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import casadi as ca
import numpy as np

_SAMPLE = 16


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


def instruction_table(function: Any) -> Any:
    """An SX function's instructions, as rows of 32-bit operation, result and two operands.

    It is cut from the serialised function, three times as fast as asking for each. That format is
    CasADi's own affair, so a sample is checked; None if it does not agree.
    """
    size = function.n_instructions()
    sample = np.unique(np.linspace(0, size - 1, _SAMPLE).astype(int)).tolist()
    expected = np.array([_instruction(function, k) for k in sample], "<i4")
    text, first = function.serialize(), _letters(expected[0, :3])
    at = text.rfind(_letters(expected[-1]), 0) + 32  # two letters to a byte
    while at >= 32 * size:
        if text.startswith(first, at - 32 * size):
            letters = np.frombuffer(text[at - 32 * size : at].encode(), np.uint8) - ord("a")
            table = (letters[::2] | letters[1::2] << 4).view("<i4").reshape(size, 4)
            if (table[sample] == expected).all():
                return table
        at = text.rfind(_letters(expected[-1]), 0, at - 1) + 32
    return None


def _instruction(function: Any, k: int) -> list[int]:
    op, inputs = function.instruction_id(k), function.instruction_input(k)
    outputs = function.instruction_output(k)
    if op == ca.OP_OUTPUT:
        return [op, outputs[0], inputs[0], outputs[1]]
    if op == ca.OP_CONST:
        return [op, *outputs, *np.array([function.instruction_constant(k)], "<f8").view("<i4")]
    return [op, *outputs, inputs[0], inputs[-1]]


def _letters(numbers: Any) -> str:
    return "".join(chr(97 + byte % 16) + chr(97 + byte // 16) for byte in numbers.tobytes())

"""All that touches CasADi's private names."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from itertools import repeat
from typing import Any

import casadi as ca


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

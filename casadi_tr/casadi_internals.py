"""All of CasADi's private names that standing in for nlpsol and Opti needs."""

from __future__ import annotations

from collections.abc import Callable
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

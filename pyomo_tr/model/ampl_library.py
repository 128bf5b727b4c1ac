"""The compiled AMPL library behind an `ExternalFunction`."""

from __future__ import annotations

from typing import Any

from adaptive_tr.command.library import Library, loaded
from pyomo_tr.pyomo_internals import compiled_function


def find(node: Any) -> tuple[Library, str] | None:
    """The library and the name of the compiled function that an expression calls, if it does."""
    if not (found := compiled_function(node)):
        return None
    path, name = found
    (library := loaded(path)).check(name, node.nargs())
    return library, name

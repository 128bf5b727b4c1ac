"""All that touches CasADi's private names."""

from __future__ import annotations

from typing import Any


def opti_callback(opti: Any) -> Any:
    """The function given to `opti.callback`, or None."""
    return getattr(opti, "_fh", None)


def forget_opti_callback(opti: Any) -> None:
    """`opti.callback()` clears the callback in C++ alone."""
    opti.__dict__.pop("_fh", None)

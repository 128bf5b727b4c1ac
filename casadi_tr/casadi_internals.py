"""All that touches CasADi's private names."""

from __future__ import annotations

from typing import Any


def opti_callback(opti: Any) -> Any:
    """The function given to `opti.callback`, or None."""
    return getattr(opti, "_fh", None)

"""What the classic and the newer solver class share. Importing it loads no numerical library."""

from __future__ import annotations

import gc
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import cached_property
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from pyomo.common.collections import ComponentMap

    from pyomo_tr.session import Session


@contextmanager
def without_collection() -> Iterator[None]:
    """Each full collection would visit the whole model, and we create no cycles."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


class AdaptiveTrBase:
    method = "auto"

    @cached_property
    def _session(self) -> Session:
        from pyomo_tr.session import Session

        return Session()

    def version(self) -> tuple[int, ...]:
        from adaptive_tr import __version__

        return tuple(int(part) for part in __version__.split("."))

    def stats(self) -> dict[str, Any]:
        """How the latest solve went."""
        return self._session.latest().result.stats()

    def sensitivity(self, parameters: Sequence[Any]) -> ComponentMap:
        """The latest solution's derivatives, as `derivatives[parameter][variable]`."""
        from pyomo_tr.sensitivity import sensitivity

        return sensitivity(self._session.latest(), parameters)

    def __getstate__(self) -> dict[str, Any]:
        """A copy translates afresh; CasADi's buffers cannot be copied."""
        return {name: value for name, value in self.__dict__.items() if name != "_session"}

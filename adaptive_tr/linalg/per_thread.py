"""Holds objects that may be used, and dropped, only by the thread that made them."""

from __future__ import annotations

import threading
import weakref
from collections.abc import Callable
from typing import Any, Generic, TypeVar

T = TypeVar("T")


class _Store(threading.local):
    def __init__(self) -> None:
        self.objects: dict[weakref.ref[Any], Any] = {}


_store = _Store()


class PerThread(Generic[T]):
    """Each thread gets its own object, and the thread owns it.

    A `threading.local` of its own would drop them all in whichever thread collects it.
    """

    def __init__(self, make: Callable[[], T]) -> None:
        self.make, self.key = make, weakref.ref(self)
        weakref.finalize(self, _drop_orphans).atexit = False

    def get(self) -> T:
        if self.key not in _store.objects:
            _drop_orphans()
            _store.objects[self.key] = self.make()
        return _store.objects[self.key]


def _drop_orphans() -> None:
    for key in [key for key in list(_store.objects) if key() is None]:
        _store.objects.pop(key, None)

"""Holds objects that may be used, and dropped, only by the thread that made them."""

from __future__ import annotations

import ctypes
import os
import threading
import weakref
from collections.abc import Callable
from typing import Any, Generic, TypeVar

T = TypeVar("T")


class _Objects(dict[weakref.ref[Any], Any]):
    """One thread's, by their owners."""


_of_all_threads: weakref.WeakValueDictionary[int, _Objects] = weakref.WeakValueDictionary()


class _Store(threading.local):
    """Each thread's own objects."""

    def __init__(self) -> None:
        self.objects = _of_all_threads[threading.get_ident()] = _Objects()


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


_held: list[_Objects | None] = []


def _hold_all() -> None:
    """A forked child drops what the other threads own, even before its own hooks run."""
    _held.extend(each() for each in _of_all_threads.valuerefs())


def _start_afresh() -> None:
    """It has the objects but not their threads, so it may never use or drop them, even at exit."""
    ctypes.pythonapi.Py_IncRef(ctypes.py_object(_held.copy()))
    _held.clear()
    _store.objects = _of_all_threads[threading.get_ident()] = _Objects()


def hold_across_forks(lock: Any) -> None:
    """Else a child could inherit the lock from a thread that it does not have."""
    if hasattr(os, "register_at_fork"):
        os.register_at_fork(
            before=lock.acquire, after_in_parent=lock.release, after_in_child=lock.release
        )


if hasattr(os, "register_at_fork"):
    os.register_at_fork(before=_hold_all, after_in_parent=_held.clear, after_in_child=_start_afresh)

"""Keeps BLAS on one thread for vector operations and small factorizations.

Waking threads for those costs more than it gains, and ten times more when another process holds a
core.
"""

from __future__ import annotations

import threading
from collections.abc import Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from functools import cache
from typing import Any

from threadpoolctl import ThreadpoolController

from adaptive_tr.linalg.per_thread import hold_across_forks

_THREADS_PAY_FROM = 2000  # rows of a dense matrix

_lock = threading.Lock()
hold_across_forks(_lock)
_limit = ExitStack()
_solves = 0  # the limit is the whole process's, so the last solve to end lifts it


@cache
def _controller() -> Any:
    return ThreadpoolController()


@contextmanager
def one_blas_thread() -> Iterator[None]:
    global _solves
    with _lock:
        if not _solves:
            _limit.enter_context(_controller().limit(limits=1, user_api="blas"))
        _solves += 1
    try:
        yield
    finally:
        with _lock:
            _solves -= 1
            if not _solves:
                _limit.close()


def threads_for(rows: int, unthreaded: int) -> AbstractContextManager[None]:
    """For dense work, which BLAS itself keeps to one thread up to `unthreaded` rows."""
    return one_blas_thread() if unthreaded < rows < _THREADS_PAY_FROM else nullcontext()

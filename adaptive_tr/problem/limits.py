"""Ends a solve when its time is up or Ctrl-C is pressed, during its set-up too."""

from __future__ import annotations

import math
import signal
import threading
import time
from contextvars import ContextVar
from types import TracebackType
from typing import Any

from adaptive_tr.problem.result import Status, Stop

_GRACE = 0.25  # seconds by which set-up may overrun, so that a small model is always read whole


class Limits:
    """A context for one solve, which may take so many `seconds` from now.

    CasADi turns some KeyboardInterrupts into other errors, and drops others. So each is also
    remembered here, and raised again by the next check, or at the latest when the context ends.
    """

    def __init__(self, seconds: float = math.inf) -> None:
        self.started = time.perf_counter()
        self.deadline = self.started + seconds
        self.is_interrupt_pending = self.was_interrupted = False
        self._outer_handler: Any = None

    def __enter__(self) -> Limits:
        self._token = _current.set(self)
        if threading.current_thread() is threading.main_thread():
            handler = signal.getsignal(signal.SIGINT)
            is_ours = isinstance(getattr(handler, "__self__", None), Limits)
            if is_ours or handler is signal.default_int_handler:  # the user's own one stays
                self._outer_handler = signal.signal(signal.SIGINT, self._on_interrupt)
        return self

    def __exit__(
        self, kind: type | None, error: BaseException | None, trace: TracebackType | None
    ) -> None:
        if self._outer_handler:
            signal.signal(signal.SIGINT, self._outer_handler)
        _current.reset(self._token)
        if self.is_interrupt_pending and not isinstance(error, KeyboardInterrupt):
            raise KeyboardInterrupt from None

    def check(self) -> None:
        if self.is_interrupt_pending:
            raise KeyboardInterrupt
        if time.perf_counter() > self.deadline:
            raise Stop(
                Status.TIME_LIMIT, "Out of time. Raise time_limit, or solve again from here."
            )

    def lift(self) -> None:
        """The outcome is decided, and what remains is to report it."""
        self.deadline = math.inf

    def lift_if_over(self) -> None:
        """Time has run out while an answer was in hand, which has yet to be checked."""
        if time.perf_counter() > self.deadline:
            self.lift()

    def _on_interrupt(self, number: int, frame: object) -> None:
        self.is_interrupt_pending = self.was_interrupted = True
        raise KeyboardInterrupt


_current: ContextVar[Limits | None] = ContextVar("limits", default=None)


def check_set_up() -> None:
    """Call this between the pieces of any long set-up. Outside a solve it does nothing."""
    if not (limits := _current.get()):
        return
    if limits.is_interrupt_pending:
        raise KeyboardInterrupt
    if time.perf_counter() > limits.deadline + _GRACE:
        raise Stop(
            Status.TIME_LIMIT,
            "Out of time while reading or differentiating the model. Raise time_limit.",
        )

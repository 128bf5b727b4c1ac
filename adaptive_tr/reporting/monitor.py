"""Watches a solve: the history, the log, the callback and the step limit."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from adaptive_tr.linalg.arrays import Vector
from adaptive_tr.problem.candidate import Candidate, Incumbent
from adaptive_tr.problem.result import (
    BarrierStep,
    Event,
    Iterate,
    Outcome,
    Status,
    Stop,
    empty_history,
)
from adaptive_tr.reporting.log import Log, Row
from adaptive_tr.settings.options import Options

_START, _FULL_STEP = BarrierStep(0.0, 0.0, 0.0), BarrierStep()


class Monitor:
    """Every method reports its steps and events here."""

    as_posed: Callable[[Candidate], tuple[Vector, Vector, Vector]]  # set once the presolve is done
    look_up: Callable[[Vector, Any], Any]  # likewise

    def __init__(
        self,
        options: Options,
        sense: float,
        logs: Sequence[Log],
        user_errors: Mapping[str, Any],
        notes: Sequence[str] = (),
    ) -> None:
        self.options, self.sense = options, sense
        self.logs, self.step_logs = logs, [log for log in logs if log.shows_steps]
        self.is_introduced, self.step_limit = False, options.step_limit
        self.watcher: Callable[[Candidate], Outcome | None] | None = None  # it may end the solve
        self.restorers: list[Callable[[Candidate], Candidate]] = []  # undo each substitution
        self.user_errors = user_errors  # NumPy's settings, under which the callback runs
        self.barrier_history: list[BarrierStep] = []
        self.notes = list(notes)
        self.events: list[Event] = []
        self.optima: list[float] = []  # the objective at each that an attempt has ended at
        self.incumbent = Incumbent(options.constr_viol_tol)
        self.history = empty_history()

    @property
    def steps(self) -> int:
        return len(self.history["obj"]) - 1

    def introduce(self, variables: int, rows: int) -> None:
        """The head of the log."""
        for log in () if self.is_introduced else self.logs:
            log.head(variables, rows, self.notes)
        self.is_introduced = True

    def event(self, text: str) -> None:
        """A change of phase, or a recovery."""
        self.events.append(Event(max(self.steps, 0), text))
        for log in self.logs:
            log.event(text)

    def note(self, text: str) -> None:
        """Tell the user once, in the log and in the final message."""
        if text not in self.notes:
            self.notes.append(text)
            for log in self.logs:
                log.note(text)

    def before_step(self) -> None:
        if self.steps >= self.step_limit:
            raise Stop(
                Status.ITERATION_LIMIT,
                f"Out of steps after {self.steps}. Raise max_iter, or solve again from here.",
            )

    def record(
        self,
        candidate: Candidate,
        optimality: float,
        radius: float,
        step_norm: float = 0.0,
        ratio: float = math.nan,
        phase: str = "",
        barrier: BarrierStep = _FULL_STEP,
    ) -> None:
        """The start, or the point that an accepted step has reached."""
        point = candidate.point
        self.incumbent.reach(candidate)
        objective, evaluations = self.sense * point.objective, point.evaluator.counts.objective
        row = (objective, candidate.infeasibility, optimality, radius, step_norm, evaluations)
        self._append(row, ratio, phase, barrier if self.steps >= 0 or barrier.mu else _START)
        if (callback := self.options.callback) or self.watcher:
            for restore in reversed(self.restorers):
                candidate = restore(candidate)
        if callback:
            x, multipliers = candidate.point.x.copy(), self.as_posed(candidate)
            iterate = Iterate(self.steps, x, *row[:4], *multipliers, self.look_up)
            with np.errstate(**self.user_errors):
                if callback(iterate):
                    raise Stop(Status.INTERRUPTED, "Stopped by the callback.")
        if self.watcher and (outcome := self.watcher(candidate)):
            raise Stop(outcome.status, outcome.message, outcome.word)

    def count_presolve_as_step(self, start: Candidate, length: float) -> None:
        """For a solve that has no step: the user's start comes before the point that it has."""
        objective, inf_pr, inf_du, radius, _, evaluations = (
            column.pop() for column in self.history.values()
        )
        self.barrier_history.clear()
        first = self.sense * start.point.objective, start.infeasibility, inf_du, radius, 0.0, 1
        self._append(first, math.nan, "", _START)
        second = objective, inf_pr, inf_du, radius, length, evaluations
        self._append(second, math.nan, "presolve", _FULL_STEP)

    def _append(self, figures: Any, ratio: float, phase: str, barrier: BarrierStep) -> None:
        for column, value in zip(self.history.values(), figures, strict=True):
            column.append(value)
        self.barrier_history.append(barrier)
        for log in self.step_logs:
            log.row(Row._make((self.steps, *figures, ratio, phase, barrier)))

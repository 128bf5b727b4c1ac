"""The log of a solve, in our own form. docs/outcomes.md explains its columns."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple, TextIO

from adaptive_tr.problem.result import BarrierStep, Result
from adaptive_tr.settings.options import Options

_HEADER = (
    " iter        objective   inf_pr   inf_du   radius     step   ratio"
    "      mu delta_w alpha_pr alpha_du  evals  phase"
)
_ROWS_PER_HEADER = 25


class Row(NamedTuple):
    """The start, or one accepted step."""

    step: int
    objective: float  # in the user's sense
    inf_pr: float
    inf_du: float
    radius: float
    step_norm: float
    evaluations: int  # so far
    ratio: float
    phase: str
    barrier: BarrierStep


def write_lines(stream: TextIO, *lines: str) -> None:
    """Letters that the stream's encoding lacks are escaped: an error would lose the answer."""
    encoding = getattr(stream, "encoding", None) or "utf-8"
    text = "".join(line + "\n" for line in lines)
    stream.write(text.encode(encoding, "backslashreplace").decode(encoding))
    stream.flush()


class Log:
    """Writes to one stream. Level 1 has the head and the end, and level 2 the steps too."""

    STEPS_LEVEL = 2

    def __init__(self, stream: TextIO, level: int, options: Options) -> None:
        self.stream, self.level, self.options = stream, level, options
        self.shows_steps = level >= self.STEPS_LEVEL

    def write(self, *lines: str) -> None:
        write_lines(self.stream, *lines)

    def title(self) -> str:
        return "adaptive-tr"

    def head(self, variables: int, rows: int, notes: Sequence[str]) -> None:
        size = f"{variables} variables, {rows} general constraints"
        self.write(f"{self.title()}, method {self.options.method.name}: {size}")
        if ignored := self.options.ipopt.ignored:
            self.write(f"Options without effect here: {', '.join(ignored)}.")
        self.write(*(f"Note: {note}" for note in notes))

    def row(self, row: Row) -> None:
        if row.step % _ROWS_PER_HEADER == 0:
            self.write(_HEADER)
        ratio = "-" if math.isnan(row.ratio) else f"{min(max(row.ratio, -999), 9999):.2f}"
        barrier = row.barrier
        self.write(
            f"{row.step:5d} {row.objective:16.9e} {row.inf_pr:8.2e} {row.inf_du:8.2e} "
            f"{row.radius:8.2e} {row.step_norm:8.2e} {ratio:>7} {_unless_zero(barrier.mu):>7} "
            f"{_unless_zero(barrier.delta_w):>7} {barrier.alpha_primal:8.2g} "
            f"{barrier.alpha_dual:8.2g} {row.evaluations:6d}  {row.phase}".rstrip()
        )

    def event(self, text: str) -> None:
        if self.shows_steps:
            self.write(f"      {text}")

    def note(self, text: str) -> None:
        self.write(f"Note: {text}")

    def end(self, result: Result, sense: float, verdict: str) -> None:
        """`verdict` is the message without its notes."""
        counts = result.counts
        self.write(
            verdict,
            f"Objective {sense * result.objective:.12g} after {result.steps} steps "
            f"({counts.objective} values, {counts.gradient} gradients, {counts.hessian} Hessians) "
            f"in {result.seconds:.3f} s.",
        )


def _unless_zero(number: float) -> str:
    return f"{number:.1e}" if number else "-"

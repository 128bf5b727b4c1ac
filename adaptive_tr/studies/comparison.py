"""Runs methods over problems, and reads the table that results."""

from __future__ import annotations

import csv
import dataclasses
import math
import time
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
from tqdm.auto import tqdm

from adaptive_tr.linalg.arrays import Vector
from adaptive_tr.methods import METHODS, Method
from adaptive_tr.problem.result import Status
from adaptive_tr.reporting import plots
from adaptive_tr.settings.options import Options, parse_options
from adaptive_tr.settings.values import nearest
from adaptive_tr.studies.case import Case
from adaptive_tr.studies.starts import solve_from_starts

Methods = Iterable[str | Method] | Mapping[str, Mapping[str, Any]] | None
_COSTS = ("steps", "evaluations", "gradients", "hessians", "seconds")


@dataclass(frozen=True)
class Row:
    """One method on one problem."""

    problem: str
    method: str
    solved: bool
    outcome: str
    steps: int = 0
    evaluations: int = 0
    gradients: int = 0
    hessians: int = 0
    seconds: float = 0.0
    objective: float = math.nan
    message: str = ""


Cost = str | Callable[[Row], float]


@dataclass
class Comparison:
    """A row for each problem and method, and the summaries of those rows."""

    rows: list[Row]

    @property
    def methods(self) -> list[str]:
        return list(dict.fromkeys(row.method for row in self.rows))

    @property
    def problems(self) -> list[str]:
        return list(dict.fromkeys(row.problem for row in self.rows))

    def costs(self, cost: Cost = "evaluations") -> dict[str, Vector]:
        """For each method, its cost on each problem; infinite where it failed."""
        if isinstance(cost, str) and cost not in _COSTS:
            raise ValueError(f"Unknown cost {cost!r}; did you mean {nearest(cost, _COSTS)!r}?")
        places = {problem: k for k, problem in enumerate(self.problems)}
        table = {method: np.full(len(places), np.inf) for method in self.methods}
        for row in self.rows:
            if row.solved:
                table[row.method][places[row.problem]] = (
                    getattr(row, cost) if isinstance(cost, str) else cost(row)
                )
        return table

    def solved_within(self, budget: float, cost: Cost = "evaluations") -> dict[str, float]:
        """The share of the problems that each method solves at no more than this cost."""
        return {
            method: float(np.mean(np.isfinite(costs) & (costs <= budget)))
            for method, costs in self.costs(cost).items()
        }

    def ratios(self, cost: Cost = "evaluations") -> dict[str, Vector]:
        """Dolan and Moré's performance ratios: each cost over the least on its problem."""
        floor = 1e-9 if cost == "seconds" else 1  # a start that is a solution takes no steps
        table = {method: np.maximum(costs, floor) for method, costs in self.costs(cost).items()}
        least = np.min(list(table.values()), axis=0)
        return {
            method: costs / np.where(np.isfinite(least), least, 1.0)
            for method, costs in table.items()
        }

    def plot_profile(
        self, path: str | Path | None = None, cost: Cost = "evaluations", title: str = ""
    ) -> Any:
        """The performance profiles as a Matplotlib figure, saved to `path` if there is one."""
        return plots.plot_profile(
            self.ratios(cost), cost if isinstance(cost, str) else "cost", title, path
        )

    def to_csv(self, path: str | Path) -> None:
        # The byte-order mark makes Excel read the file as UTF-8.
        with open(path, "w", newline="", encoding="utf-8-sig") as file:
            writer = csv.writer(file)
            writer.writerow(field.name for field in dataclasses.fields(Row))
            writer.writerows(map(_cell, dataclasses.astuple(row)) for row in self.rows)

    def __str__(self) -> str:
        header = (
            "problem",
            "method",
            "outcome",
            "steps",
            "evaluations",
            "gradients",
            "seconds",
            "objective",
        )
        lines = [header] + [
            (
                row.problem,
                row.method,
                row.outcome,
                str(row.steps),
                str(row.evaluations),
                str(row.gradients),
                f"{row.seconds:.3f}",
                f"{row.objective:.6g}",
            )
            for row in self.rows
        ]
        widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
        return "\n".join(
            "  ".join(
                text.ljust(width) if k < 3 else text.rjust(width)
                for k, (text, width) in enumerate(zip(line, widths, strict=True))
            )
            for line in lines
        )


_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")


def _cell(value: Any) -> Any:
    """An apostrophe keeps text that a spreadsheet would take for a formula, number or date."""
    if not isinstance(value, str) or not value:
        return value
    word = value.lower()
    is_date = word[:3] in _MONTHS and word[-1].isdigit()
    return f"'{value}" if not value[0].isalpha() or is_date or word in ("true", "false") else value


def compare(
    problems: Any,
    as_case: Callable[[Any], Case],
    methods: Methods,
    options: Mapping[str, Any] | None,
    progress: bool,
    name_of: Callable[[Any], str | None] = lambda _: None,
) -> Comparison:
    cases = _named(problems, name_of)
    if isinstance(methods, Mapping):
        entrants = dict(methods)
    else:
        chosen = (
            METHODS
            if methods is None
            else [methods]
            if isinstance(methods, (str, Method))
            else methods
        )
        entrants = {getattr(method, "name", str(method)): {"method": method} for method in chosen}
    settings = {
        label: parse_options({"time_limit": 60}, options or {}, own)
        for label, own in entrants.items()
    }
    rows, built = [], {}
    with tqdm(
        product(cases, settings),
        total=len(cases) * len(settings),
        unit="solve",
        disable=not progress,
    ) as bar:
        for name, label in bar:
            bar.set_postfix_str(f"{name} {label}", refresh=False)
            try:
                if name not in built:
                    built = {name: as_case(cases[name])}
                rows.append(_row(name, label, built[name], settings[label]))
            except Exception as error:
                rows.append(
                    Row(name, label, False, "error", message=f"{type(error).__name__}: {error}")
                )
    return Comparison(rows)


def _row(name: str, label: str, case: Case, options: Options) -> Row:
    with case.problem() as problem:
        started = time.perf_counter()
        result = solve_from_starts(problem, options)
    if result.outcome.status is Status.INTERRUPTED and not options.callback:
        raise KeyboardInterrupt
    counts, outcome = result.counts, result.outcome
    # Derivatives are built once for all methods, so the first must not pay for them.
    seconds = time.perf_counter() - started - counts.derivative_setup_seconds
    work = (
        result.stats()["iter_count"],
        counts.objective,
        counts.gradient,
        counts.hessian,
        seconds,
    )
    return Row(
        name,
        label,
        result.success,
        outcome.status.name.lower(),
        *work,
        problem.sense * result.objective,
        outcome.message,
    )


def _named(problems: Any, name_of: Callable[[Any], str | None]) -> dict[str, Any]:
    """A dict of problems as it is; a list with a distinct name for each."""
    if isinstance(problems, Mapping):
        return {str(name): problem for name, problem in problems.items()}
    problems = list(problems)
    names = [name_of(problem) or f"problem {k + 1}" for k, problem in enumerate(problems)]
    return {
        name if names.count(name) == 1 else f"{name} {k + 1}": problem
        for k, (name, problem) in enumerate(zip(names, problems, strict=True))
    }

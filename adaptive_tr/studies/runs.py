"""What a sweep or a multistart returns. It prints as a short table."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from adaptive_tr.analysis import tables

_SHOWN = 3  # columns of a scenario, and of x


@dataclass
class Run:
    """One solve. If it raised an error, `message` has it and there is no `x`."""

    success: bool
    status: str
    message: str = field(repr=False)
    objective: float = np.nan
    x: Any = field(default=None, repr=False)
    stats: dict[str, Any] = field(default_factory=dict, repr=False)
    scenario: Any = None  # in a sweep
    count: int = 1  # in a multistart: how many starts ended at this minimum
    duals: Any = field(default=None, repr=False)


class Runs(list[Run]):
    """A list of runs."""

    def __init__(self, runs: Iterable[Run], name: Callable[[int], str], labels: Any = None) -> None:
        """`name` gives that of each variable, and `labels` are those of the rows."""
        super().__init__(runs)
        size = max((len(run.x) for run in self if run.x is not None), default=0)
        self._names, self._labels = list(map(name, range(size))), labels

    def to_dataframe(self) -> Any:
        """With pandas: a row for each run, with its scenario, its outcome and all its variables."""
        import pandas

        labels = (
            self._labels if self._labels is not None and len(self._labels) == len(self) else None
        )
        return pandas.DataFrame([self._row(run) for run in self], index=labels)

    def _row(self, run: Run, most: int | None = None) -> dict[str, Any]:
        given = list(_flat(run.scenario or {}))[:most]
        outcome: dict[str, Any] = {"status": run.status, "objective": float(run.objective)}
        if most is None:
            outcome |= {"success": run.success, "message": run.message}
        if run.scenario is None:
            outcome["count"] = run.count
        x = run.x.values() if isinstance(run.x, Mapping) else () if run.x is None else run.x
        row = dict(given)
        # A name that the user has given too keeps the user's column.
        for name, entry in (
            *outcome.items(),
            *zip(self._names[:most], map(float, x), strict=False),
        ):
            row[f"{name} (result)" if name in row else name] = entry
        return row

    def table(self, title: str) -> tables.Table:
        header = list(dict.fromkeys(name for run in self[:10] for name in self._row(run, _SHOWN)))
        return tables.table(
            title,
            header,
            self,
            lambda run: [self._row(run, _SHOWN).get(name, "") for name in header],
        )

    @property
    def summary(self) -> str:
        return f"{sum(run.success for run in self)} of {len(self)} solves succeeded."

    def __repr__(self) -> str:
        return tables.as_text(self.summary, [self.table("Runs")])

    def _repr_html_(self) -> str:
        return tables.as_html(self.summary, [self.table("Runs")])


def _flat(scenario: Mapping[Any, Any]) -> Iterable[tuple[str, Any]]:
    """With a column for each number."""
    for key, given in scenario.items():
        name = getattr(key, "name", str(key))
        if isinstance(given, Mapping):
            yield from ((f"{name}[{index}]", entry) for index, entry in given.items())
        elif isinstance(given, (list, tuple, np.ndarray)):
            yield from ((f"{name}[{k}]", entry) for k, entry in enumerate(np.ravel(given).tolist()))
        else:
            yield name, given


@dataclass(repr=False)
class Multistart:
    """What the solves from several starts have found."""

    minima: Runs  # distinct, the best first
    runs: Runs  # one for each start

    @property
    def failures(self) -> list[Run]:
        return [run for run in self.runs if not run.success]

    def to_dataframe(self) -> Any:
        """Of the minima."""
        return self.minima.to_dataframe()

    def __repr__(self) -> str:
        return tables.as_text(self.runs.summary, [self.minima.table("Distinct optima")])

    def _repr_html_(self) -> str:
        return tables.as_html(self.runs.summary, [self.minima.table("Distinct optima")])

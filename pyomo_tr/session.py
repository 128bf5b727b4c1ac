"""What both of Pyomo's solver interfaces do: translate, solve, and remember for the next solve."""

from __future__ import annotations

import math
import time
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, TextIO

import numpy as np
from pyomo.core.staleflag import StaleFlagManager

from adaptive_tr.linalg.arrays import Index, Vector, are_equal
from adaptive_tr.problem.limits import Limits
from adaptive_tr.problem.result import Counts, Outcome, Result, Status, Stop
from adaptive_tr.problem.statement import Problem
from adaptive_tr.settings.options import Options, parse_options
from adaptive_tr.studies.starts import solve_from_starts
from pyomo_tr.garbage_collection import without_collection
from pyomo_tr.model.components import Parts
from pyomo_tr.reading.archive import Archive
from pyomo_tr.reading.case import PyomoCase
from pyomo_tr.reading.translation import Translation, Translator

_FEW_CHANGES = 20  # variables and rows that have come or gone; more make it another problem


@dataclass
class Answer:
    """A result in Pyomo's terms and signs. It can be pickled along with its model."""

    model: Any
    variables: list[Any]
    constraints: list[Any]
    sense: float
    result: Result
    boxes: list[tuple[Any, list[str]]]  # each grey box, with the names of its rows

    @property
    def objective(self) -> float:
        return self.sense * self.result.objective

    def duals(self) -> list[float]:
        return list((0.0 - self.sense * self.result.multipliers[: len(self.constraints)]).tolist())

    def box_duals(self) -> list[tuple[Any, dict[str, float]]]:
        duals = iter((0.0 - self.sense * self.result.multipliers[len(self.constraints) :]).tolist())
        return [(block, {name: next(duals) for name in names}) for block, names in self.boxes]

    def variable_suffixes(self) -> dict[str, list[float]]:
        multipliers, sense = self.result.bound_multipliers, self.sense
        parts = {
            "rc": multipliers,
            "ipopt_zL_out": np.minimum(multipliers, 0),
            "ipopt_zU_out": np.maximum(multipliers, 0),
        }
        return {name: (0.0 - sense * part).tolist() for name, part in parts.items()}

    def load_values(self) -> None:
        StaleFlagManager.mark_all_as_stale()
        for variable, number in zip(self.variables, self.result.x.tolist(), strict=True):
            variable.set_value(number, True)
        StaleFlagManager.mark_all_as_stale(delayed=True)


@dataclass
class Solution:
    """A result, with all that led to it."""

    translation: Translation
    problem: Problem
    result: Result
    data: Sequence[Vector]  # the parameters and the bounds, as the model stated them
    options: Options
    has_point: bool = True

    @property
    def answer(self) -> Answer:
        read = self.translation
        boxes = [(box.block, [row.name for row in box.rows]) for box in read.boxes]
        return Answer(
            read.model, read.variables, read.stated, self.problem.sense, self.result, boxes
        )


class Session:
    """One solver object's translations and latest solution."""

    def __init__(self) -> None:
        self.translator: Translator | None = None
        self.last: Solution | None = None

    def solve(
        self,
        model: Any,
        layers: Sequence[Mapping[str, Any]],
        streams: Sequence[TextIO],
        as_ipopt: bool = False,
        loads: bool = False,
    ) -> Solution:
        """If it `loads`, an exception leaves the progress so far in the model's variables."""
        # A solve that raises must not leave the solution of the one before.
        last, self.last = self.last, None
        options = parse_options(*layers, as_ipopt=as_ipopt)
        # Taken out while in use, so that a solve from another thread or a callback gets its own.
        translator, self.translator = self.translator or Translator(), None
        with Limits(options.time_limit) as limits:
            try:
                with without_collection():
                    translation = translator.translate(model)
                    problem = translation.problem()
            except Stop as stop:
                limits.lift()
                self.last = _unread(model, stop.outcome, options, limits, streams)
                return self.last
            if last and last.result.success and problem.multipliers is None:
                _continue(last, translation, problem)

            def keep(result: Result) -> None:
                self.last = Solution(translation, problem, result, translation.data_used, options)
                if loads and not np.array_equal(result.x, problem.start):
                    self.last.answer.load_values()

            case = partial(PyomoCase.of, translation)
            result = solve_from_starts(problem, options, streams, limits, keep, case)
        self.last = solution = Solution(
            translation, problem, result, translation.data_used, options
        )
        # CasADi may have reported Ctrl-C as the lack of a derivative, which would be cached.
        self.translator = None if limits.was_interrupted else translator
        if result.outcome.status is Status.UNDEFINED:
            raise ValueError(result.outcome.message)
        return solution

    def latest(self) -> Solution:
        if self.last is None:
            raise RuntimeError("There is no finished solve to report on: call solve() first.")
        return self.last


def _unread(
    model: Any, outcome: Outcome, options: Options, limits: Limits, streams: Sequence[TextIO]
) -> Solution:
    """Time has run out before the model was read, so there is no point to return."""
    for stream in streams if options.print_level else ():
        stream.write(outcome.message + "\n")
    nothing = Translation(Parts(model, None, [], []), Archive())
    seconds, none = time.perf_counter() - limits.started, np.zeros(0)
    result = Result(
        outcome, none, math.nan, none, none, none, options.method.name, Counts(), seconds
    )
    result.translation_seconds = seconds
    return Solution(nothing, nothing.problem(), result, nothing.data_used, options, has_point=False)


def _continue(last: Solution, translation: Translation, problem: Problem) -> None:
    """If the variables still hold the last solution, start from its multipliers too."""
    old, result = last.translation, last.result
    if old.model is not translation.model or old.objective is not translation.objective:
        return
    columns = _places(translation.variables, old.variables)
    rows, is_known = _places(translation.constraints, old.constraints), columns >= 0
    changes = columns.size + rows.size + result.x.size + result.multipliers.size
    changes -= 2 * int(np.count_nonzero(is_known) + np.count_nonzero(rows >= 0))
    if changes <= _FEW_CHANGES and are_equal(problem.start[is_known], result.x[columns[is_known]]):
        sign = last.problem.sense * old.sense  # an option may have reversed the sense
        problem.multipliers = sign * np.append(result.multipliers, 0.0)[rows]
        problem.bound_multipliers = sign * np.append(result.bound_multipliers, 0.0)[columns]


def _places(these: list[Any], those: list[Any]) -> Index:
    """Where each of these is among those, or −1."""
    if these is those:
        return np.arange(len(these))
    places = dict(zip(map(id, those), range(len(those)), strict=True))
    return np.array([places.get(id(each), -1) for each in these], np.int64)

"""What both of Pyomo's solver interfaces do: translate, solve, and remember for the next solve."""

from __future__ import annotations

import time
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TextIO

import numpy as np
from pyomo.core.staleflag import StaleFlagManager

from adaptive_tr.options import Options, parse_options
from adaptive_tr.problem import Problem
from adaptive_tr.result import Result, Status
from adaptive_tr.solve import solve
from pyomo_tr.translation import Translation, translate, without_collection


@dataclass
class Solution:
    """A result in Pyomo's terms and signs."""

    translation: Translation
    problem: Problem
    result: Result

    @property
    def objective(self) -> float:
        return self.problem.sense * self.result.objective

    def duals(self) -> list[float]:
        return list((0.0 - self.problem.sense * self.result.multipliers).tolist())

    def variable_suffixes(self) -> dict[str, list[float]]:
        multipliers, sense = self.result.bound_multipliers, self.problem.sense
        parts = {
            "rc": multipliers,
            "ipopt_zL_out": np.minimum(multipliers, 0),
            "ipopt_zU_out": np.maximum(multipliers, 0),
        }
        return {name: (0.0 - sense * part).tolist() for name, part in parts.items()}

    def load_values(self) -> None:
        StaleFlagManager.mark_all_as_stale()
        for variable, number in zip(
            self.translation.variables, self.result.x.tolist(), strict=True
        ):
            variable.set_value(number, True)
        StaleFlagManager.mark_all_as_stale(delayed=True)


class Session:
    def __init__(self) -> None:
        self.translation: Translation | None = None
        self.last: Solution | None = None

    def solve(
        self, model: Any, layers: Sequence[Mapping[str, Any]], streams: Sequence[TextIO]
    ) -> Solution:
        return self.run(model, parse_options(*layers), streams)

    def run(self, model: Any, options: Options, streams: Sequence[TextIO] = ()) -> Solution:
        started = time.perf_counter()
        # Taken out while in use, so that a solve from another thread or a callback gets its own.
        earlier, self.translation = self.translation, None
        with without_collection():
            translation = translate(model, earlier)
            problem = translation.problem()
        last = self.last
        continues = last and last.translation is translation and last.result.success
        if (
            last
            and continues
            and problem.multipliers is None
            and np.array_equal(problem.start, last.result.x)
        ):
            problem.multipliers = last.result.multipliers
            problem.bound_multipliers = last.result.bound_multipliers
        result = solve(problem, options, streams, started)
        self.translation, self.last = translation, Solution(translation, problem, result)
        if result.outcome.status is Status.UNDEFINED:
            raise ValueError(result.outcome.message)
        return self.last

    def latest(self) -> Solution:
        if self.last is None:
            raise RuntimeError("There is no solve to report on yet: call solve() first.")
        return self.last

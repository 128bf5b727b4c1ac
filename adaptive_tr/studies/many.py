"""Multistart and parameter sweeps, on any `concurrent.futures.Executor`."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from tqdm.auto import tqdm

from adaptive_tr.linalg.arrays import Vector, clip, inf_norm
from adaptive_tr.problem.result import Status
from adaptive_tr.settings.options import parse_options
from adaptive_tr.studies.case import Case
from adaptive_tr.studies.runs import Multistart, Run, Runs
from adaptive_tr.studies.starts import hypercube, solve_from_starts
from adaptive_tr.studies.workers import Failure, attempted, elsewhere, while_it_pays


@dataclass
class _Task:
    """One solve for a worker: a scenario of a sweep, or a start."""

    scenario: Any = None
    start: Vector | None = None


def sweep(
    case: Case,
    scenarios: Any,
    options: Mapping[str, Any] | None,
    executor: Executor | None,
    progress: bool,
) -> Runs:
    labels = None
    if hasattr(scenarios, "columns"):  # a DataFrame
        table: Any = scenarios
        labels, scenarios = getattr(table, "index", None), table.to_dict("records")
    scenarios = list(scenarios)
    for scenario in scenarios:
        if not isinstance(scenario, Mapping):
            raise ValueError(f"A scenario is {case.scenario_form}, not {scenario!r}.")
    runs = _run_all(
        case, [_Task(case.encode(scenario)) for scenario in scenarios], options, executor, progress
    )
    for run, scenario in zip(runs, scenarios, strict=True):
        run.scenario = scenario
    return _for_user(runs, case, labels)


def _for_user(runs: list[Run], case: Case, labels: Any = None) -> Runs:
    """In the front end's terms."""
    for run in runs:
        if run.x is not None:
            run.x, run.duals = case.values(run.x), case.duals(run.duals)
    return Runs(runs, case.names().variable, labels)


def multistart(
    case: Case,
    starts: int,
    seed: int,
    options: Mapping[str, Any] | None,
    executor: Executor | None,
    progress: bool,
) -> Multistart:
    if not isinstance(starts, (int, np.integer)) or starts < 1:
        raise ValueError(f"starts must be a whole number, 1 or more, not {starts!r}.")
    with case.problem() as problem, np.errstate(invalid="ignore"):
        problem.validate()
    own = clip(problem.start, problem.lower, problem.upper)
    tasks = [_Task(start=x) for x in (own, *hypercube(problem, starts - 1, seed))]
    runs = _run_all(case, tasks, options, executor, progress)
    minima: list[Run] = []
    for run in sorted(
        (run for run in runs if run.success), key=lambda run: problem.sense * run.objective
    ):
        same = (
            known
            for known in minima
            if inf_norm((known.x - run.x) / np.maximum(1.0, np.abs(run.x))) <= 1e-4
        )
        if known := next(same, None):
            known.count += 1
        else:
            minima.append(dataclasses.replace(run))
    return Multistart(_for_user(minima, case), _for_user(runs, case))


def _run_all(
    case: Case,
    tasks: Sequence[_Task],
    options: Mapping[str, Any] | None,
    executor: Executor | None,
    progress: bool,
) -> list[Run]:
    parsed = parse_options(options or {})  # a bad option is the caller's error, not each run's
    job, results = partial(_run, dict(options or {})), {}
    with tqdm(total=len(tasks), unit="solve", disable=not progress) as bar:
        # Only a process of its own contains the crash of code that is not ours.
        if not (executor or parsed.callback or case.calls_other_code):
            for k, result in enumerate(while_it_pays(tasks, partial(attempted, job, case))):
                if isinstance(result, Run) and result.status == Status.INTERRUPTED.value:
                    raise KeyboardInterrupt
                results[k] = result
                bar.update()
        done = len(results)
        for k, found in elsewhere(case, job, tasks[done:], executor):
            results[done + k] = found  # type: ignore[assignment]
            bar.update()
    return [
        each if isinstance(each, Run) else Run(False, "Error", str(Failure(each)))
        for _, each in sorted(results.items())
    ]


def _run(options: dict[str, Any], case: Case, task: _Task) -> Run:
    with case.problem(task.scenario) as problem:
        if task.start is not None:
            problem.start, problem.multipliers = task.start, None
        result = solve_from_starts(problem, parse_options(options))
    outcome, objective = result.outcome, problem.sense * result.objective
    summary = result.success, outcome.status.value, outcome.message, objective
    return Run(*summary, result.x, result.stats(), duals=result.multipliers)

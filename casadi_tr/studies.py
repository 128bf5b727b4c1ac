"""Comparisons, multistart and sweeps on CasADi problems."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from concurrent.futures import Executor
from typing import Any

from adaptive_tr.studies import comparison, many
from adaptive_tr.studies.runs import Multistart, Runs
from casadi_tr.case import CasadiCase


def compare(
    problems: Any,
    methods: comparison.Methods = None,
    *,
    options: Mapping[str, Any] | None = None,
    progress: bool = True,
) -> comparison.Comparison:
    """Run each method on each problem.

    Args:
        problems: A dict or a list of `(nlp, arguments)`.
        methods: A list of names, or a dict from a label to options. All methods by default.
        options: The solver's options, for every run.
        progress: Whether to show a progress bar.

    Returns:
        A table with a row for each run, failures included.
    """
    return comparison.compare(problems, CasadiCase.of, methods, options, progress)


def multistart(
    nlp: Any,
    arguments: Mapping[str, Any] | None = None,
    starts: int = 20,
    *,
    seed: int = 0,
    options: Mapping[str, Any] | None = None,
    executor: Executor | None = None,
    progress: bool = True,
) -> Multistart:
    """Solve from several starts.

    Args:
        nlp: As for `nlpsol`.
        arguments: Those of the solver's call: x0, lbx and so on.
        starts: How many, the model's own included.
        seed: For drawing the starts.
        options: The solver's options, for every run.
        executor: Any `concurrent.futures.Executor`; local processes by default.
        progress: Whether to show a progress bar.

    Returns:
        The distinct optima, the best first, and every run.
    """
    return many.multistart(CasadiCase(nlp, arguments), starts, seed, options, executor, progress)


def sweep(
    nlp: Any,
    arguments: Mapping[str, Any] | None,
    scenarios: Iterable[Mapping[str, Any]],
    *,
    options: Mapping[str, Any] | None = None,
    executor: Executor | None = None,
    progress: bool = True,
) -> Runs:
    """Solve once for each scenario.

    Args:
        nlp: As for `nlpsol`.
        arguments: Those of the solver's call: x0, lbx and so on.
        scenarios: A DataFrame, or dicts, of arguments, such as `p`, that replace those given.
        options: The solver's options, for every run.
        executor: Any `concurrent.futures.Executor`; local processes by default.
        progress: Whether to show a progress bar.

    Returns:
        The runs, in the order of the scenarios.
    """
    return many.sweep(CasadiCase(nlp, arguments), scenarios, options, executor, progress)

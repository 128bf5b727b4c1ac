"""Comparisons, multistart and sweeps on Pyomo models."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from concurrent.futures import Executor
from typing import Any

from adaptive_tr.studies import comparison, many
from adaptive_tr.studies.case import Case
from adaptive_tr.studies.runs import Multistart, Runs
from casadi_tr.case import CasadiCase
from pyomo_tr.reading.case import PyomoCase


def compare(
    models: Any,
    methods: comparison.Methods = None,
    *,
    options: Mapping[str, Any] | None = None,
    progress: bool = True,
) -> comparison.Comparison:
    """Run each method on each problem.

    Args:
        models: A dict or a list of models. CasADi's `(nlp, arguments)` may be among them.
        methods: A list of names, or a dict from a label to options. All methods by default.
        options: The solver's options, for every run.
        progress: Whether to show a progress bar.

    Returns:
        A table with a row for each run, failures included.
    """

    def as_case(model: Any) -> Case:
        return CasadiCase.of(model) if isinstance(model, (tuple, dict)) else PyomoCase(model)

    return comparison.compare(
        models, as_case, methods, options, progress, lambda model: getattr(model, "name", None)
    )


def multistart(
    model: Any,
    starts: int = 20,
    *,
    seed: int = 0,
    options: Mapping[str, Any] | None = None,
    executor: Executor | None = None,
    progress: bool = True,
) -> Multistart:
    """Solve from several starts.

    Args:
        model: It is left as it is.
        starts: How many, the model's own included.
        seed: For drawing the starts.
        options: The solver's options, for every run.
        executor: Any `concurrent.futures.Executor`; local processes by default.
        progress: Whether to show a progress bar.

    Returns:
        The distinct optima, the best first, and every run.
    """
    return many.multistart(PyomoCase(model), starts, seed, options, executor, progress)


def sweep(
    model: Any,
    scenarios: Iterable[Mapping[Any, Any]],
    *,
    options: Mapping[str, Any] | None = None,
    executor: Executor | None = None,
    progress: bool = True,
) -> Runs:
    """Solve once for each scenario.

    Args:
        model: It is left as it is.
        scenarios: A DataFrame, or dicts, of values by the name of a mutable Param or fixed Var.
        options: The solver's options, for every run.
        executor: Any `concurrent.futures.Executor`; local processes by default.
        progress: Whether to show a progress bar.

    Returns:
        The runs, in the order of the scenarios.
    """
    case = PyomoCase(model)
    case.translation  # noqa: B018 - a model that we refuse is the caller's error, not each run's
    return many.sweep(case, scenarios, options, executor, progress)

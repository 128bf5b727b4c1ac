"""Comparisons, multistart and sweeps on CasADi problems."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping
from concurrent.futures import Executor
from contextlib import contextmanager
from typing import Any

import casadi as ca

from adaptive_tr.derivatives import GRAPH_LOCK, ModelFunctions
from adaptive_tr.derivatives.choice import from_expressions
from adaptive_tr.linalg.arrays import Vector
from adaptive_tr.linalg.caching import cached_property
from adaptive_tr.problem.statement import Problem
from adaptive_tr.studies import comparison, many
from adaptive_tr.studies.case import Case
from casadi_tr.nlp import Nlp


class CasadiCase(Case):
    """An nlpsol problem with its arguments, as the studies take it."""

    scenario_form = "a dict of solver arguments, such as {'p': 2}"

    def __init__(self, nlp: Any, arguments: Mapping[str, Any] | None = None) -> None:
        self.nlp = Nlp(nlp)
        self.inputs = self.nlp.arguments.single(arguments or {})

    @classmethod
    def of(cls, problem: Any) -> CasadiCase:
        """From an `nlp`, or a pair of one and the solver's arguments."""
        return cls(*problem) if isinstance(problem, tuple) else cls(problem)

    def __reduce__(self) -> Any:
        return _restored, (self.nlp.oracle.serialize(), self.inputs)

    @cached_property
    def functions(self) -> ModelFunctions:
        with GRAPH_LOCK:
            return from_expressions(*self.nlp.columns)

    @contextmanager
    def problem(self, scenario: Any = None) -> Iterator[Problem]:
        yield self.nlp.problem(self.functions, self.inputs | (scenario or {}))

    def encode(self, scenario: Mapping[Any, Any]) -> Any:
        inputs = self.nlp.arguments.single(scenario)
        return {name: inputs[name] for name in scenario}

    def values(self, x: Vector) -> Any:
        return x


def _restored(oracle: str, inputs: dict[str, Vector]) -> CasadiCase:
    with GRAPH_LOCK:
        return CasadiCase(ca.Function.deserialize(oracle), inputs)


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
) -> many.Multistart:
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
) -> list[many.Run]:
    """Solve once for each scenario.

    Args:
        nlp: As for `nlpsol`.
        arguments: Those of the solver's call: x0, lbx and so on.
        scenarios: Dicts of arguments, such as `p`, that replace those given.
        options: The solver's options, for every run.
        executor: Any `concurrent.futures.Executor`; local processes by default.
        progress: Whether to show a progress bar.

    Returns:
        The runs, in the order of the scenarios.
    """
    return many.sweep(CasadiCase(nlp, arguments), scenarios, options, executor, progress)

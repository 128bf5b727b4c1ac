"""Comparisons, multistart and sweeps on CasADi problems."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping
from concurrent.futures import Executor
from contextlib import contextmanager
from typing import Any

import casadi as ca

from adaptive_tr.linalg.arrays import Vector
from adaptive_tr.linalg.caching import cached_property
from adaptive_tr.problem.statement import Problem
from adaptive_tr.studies import comparison, many
from adaptive_tr.studies.case import Case
from casadi_tr.derivatives import GRAPH_LOCK, ModelFunctions, from_expressions
from casadi_tr.nlp import Nlp


class CasadiCase(Case):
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
    """Run each method on each problem: a dict or list of `(nlp, arguments)`.

    `methods` is a list of names (all by default), or a dict from a label to options.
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
    """The distinct minima found from `starts` points. `arguments` are the solver's: x0, lbx, ..."""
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
    """One run for each scenario: a dict of arguments, such as `p`, that replace those given."""
    return many.sweep(CasadiCase(nlp, arguments), scenarios, options, executor, progress)

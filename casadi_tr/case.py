"""An nlpsol problem in the form that can go to other processes."""

from __future__ import annotations

import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import casadi as ca

from adaptive_tr.derivatives import GRAPH_LOCK, ModelFunctions
from adaptive_tr.derivatives.choice import from_expressions
from adaptive_tr.linalg.arrays import Vector
from adaptive_tr.linalg.caching import cached_property
from adaptive_tr.problem.statement import Names, Problem
from adaptive_tr.studies.case import Case
from casadi_tr.nlp import Nlp


class CasadiCase(Case):
    """An nlpsol problem with its arguments, as the studies take it."""

    scenario_form = "a dict of solver arguments, such as {'p': 2}"

    def __init__(self, nlp: Any, arguments: Mapping[str, Any] | None = None) -> None:
        self.nlp = nlp if isinstance(nlp, Nlp) else Nlp(nlp)
        self.inputs = self.nlp.arguments.single(arguments or {})

    @classmethod
    def of(cls, problem: Any) -> CasadiCase:
        """From an `nlp`, or a pair of one and the solver's arguments."""
        return cls(*problem) if isinstance(problem, tuple) else cls(problem)

    def __reduce__(self) -> Any:
        return _restored, (self.nlp.oracle.serialize(), self.inputs)

    @property
    def calls_other_code(self) -> bool:
        kinds = {each.class_name() for each in self.nlp.oracle.find_functions()}
        return bool(kinds & {"CallbackInternal", "External", "GenericExternal", "FmuFunction"})

    @cached_property
    def functions(self) -> ModelFunctions:
        with GRAPH_LOCK:
            return from_expressions(*self.nlp.columns)

    @contextmanager
    def problem(self, scenario: Any = None) -> Iterator[Problem]:
        yield self.nlp.problem(self.functions, self.inputs | (scenario or {}))

    def encode(self, scenario: Mapping[Any, Any]) -> Any:
        """A key is an argument, or one entry of it, such as "p[2]"."""
        entries = {key: re.fullmatch(r"(\w+)\[(\d+)\]", str(key)) for key in scenario}
        whole = {key: scenario[key] for key, entry in entries.items() if not entry}
        inputs = self.nlp.arguments.single(whole)
        encoded = {name: inputs[name] for name in whole}
        for key, entry in entries.items():
            if entry:
                name, k = entry[1], int(entry[2])
                if k >= len(self.inputs.get(name, ())):
                    raise ValueError(f"The solver's arguments have no entry {key}.")
                encoded.setdefault(name, self.inputs[name].copy())[k] = scenario[key]
        return encoded

    def duals(self, multipliers: Vector) -> Any:
        return multipliers

    def names(self) -> Names:
        return self.nlp.names

    def values(self, x: Vector) -> Any:
        return x


def _restored(oracle: str, inputs: dict[str, Vector]) -> CasadiCase:
    with GRAPH_LOCK:
        return CasadiCase(ca.Function.deserialize(oracle), inputs)

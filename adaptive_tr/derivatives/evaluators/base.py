from __future__ import annotations

import threading
import time
from abc import abstractmethod
from collections.abc import Callable
from functools import wraps
from typing import Any, TypeVar

import numpy as np

from adaptive_tr.derivatives.tape import explain
from adaptive_tr.derivatives.tape.graph import Tape
from adaptive_tr.linalg.arrays import Vector
from adaptive_tr.linalg.caching import cached_property
from adaptive_tr.linalg.matrices import Matrix
from adaptive_tr.linalg.per_thread import hold_across_forks
from adaptive_tr.problem.limits import check_set_up
from adaptive_tr.problem.statement import Functions, Kink, Names

T = TypeVar("T")

# CasADi's symbolic work shares caches and reference counts, and is not safe from two threads.
GRAPH_LOCK = threading.RLock()
hold_across_forks(GRAPH_LOCK)


class ModelFunctions(Functions):
    """Functions of x and of `parameters`, which the front end sets before each solve."""

    parameters: Vector
    build_plain: Callable[[], ModelFunctions] | None = None

    def plain(self) -> ModelFunctions:
        if not self.build_plain:
            return self
        self._plain.parameters = self.parameters
        return self._plain

    @cached_property
    def _plain(self) -> ModelFunctions:
        assert self.build_plain
        with GRAPH_LOCK:
            return self.build_plain()

    @property
    @abstractmethod
    def tape(self) -> Tape | None: ...

    @abstractmethod
    def parameter_gradient(self, x: Vector, multipliers: Vector) -> Vector:
        """The derivative of f + multipliersᵀc with respect to the parameters."""

    @abstractmethod
    def prepare(self, with_hessian: bool) -> None:
        """Build now what every solve will need."""

    def keep_within(self, lower: Vector, upper: Vector) -> None:
        """The bounds of x in the next solve, for code that is differenced."""

    def least_squares_matrix(self, x: Vector) -> Matrix | None:
        return self.plain().least_squares_matrix(x) if self.build_plain else None

    def explain_undefined(self, x: Vector, output: int, names: Names) -> str:
        tape = self.tape
        return explain.undefined(tape, np.r_[x, self.parameters], output, names) if tape else ""

    def kinks(self, x: Vector) -> list[Kink]:
        tape = self.tape
        return explain.kinks(tape, np.r_[x, self.parameters]) if tape else []


def built_on_demand(build: Callable[[Any], T]) -> cached_property[T]:
    """A derivative that is built at its first use, and charged to the set-up time."""

    @wraps(build)
    def timed(functions: ModelFunctions) -> T:
        started, before = time.perf_counter(), functions.setup_seconds
        check_set_up()
        with GRAPH_LOCK:
            built = build(functions)
        functions.setup_seconds = before + time.perf_counter() - started
        return built

    return cached_property(timed)

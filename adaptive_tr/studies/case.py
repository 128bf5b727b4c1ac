"""A model of either front end, in the form that comparisons and many solves work on."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping
from contextlib import AbstractContextManager
from typing import Any

from adaptive_tr.linalg.arrays import Vector
from adaptive_tr.problem.statement import Names, Problem


class Case(ABC):
    """It can be pickled, and translates its model once. The user's model is never changed."""

    scenario_form: str  # what a scenario is, for the error about one that is not

    @property
    @abstractmethod
    def calls_other_code(self) -> bool:
        """Whether the model has external functions, which may crash or keep a state."""

    @abstractmethod
    def problem(self, scenario: Any = None) -> AbstractContextManager[Problem]:
        """The problem, while the model has the data of a scenario that `encode` has returned."""

    @abstractmethod
    def encode(self, scenario: Mapping[Any, Any]) -> Any:
        """Check a scenario, and put it into a form that can go to another process."""

    @abstractmethod
    def values(self, x: Vector) -> Any:
        """A solution, as the front end's users address it."""

    @abstractmethod
    def duals(self, multipliers: Vector) -> Any:
        """Likewise the constraints' multipliers, in the front end's sign."""

    @abstractmethod
    def names(self) -> Names: ...

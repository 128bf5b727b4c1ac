"""A Pyomo model in the form that can go to other processes."""

from __future__ import annotations

import pickle
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import cloudpickle
from pyomo.common.collections import ComponentMap
from pyomo.core import value
from pyomo.core.base.units_container import UnitsError, units

from adaptive_tr.linalg.arrays import Vector
from adaptive_tr.linalg.caching import cached_property
from adaptive_tr.problem.statement import Names, Problem
from adaptive_tr.studies.case import Case
from pyomo_tr.model.components import parameter_members, root
from pyomo_tr.reading.archive import Archive
from pyomo_tr.reading.translation import Translation, translate


class PyomoCase(Case):
    """A Pyomo model with its changeable parameters, as the studies take it."""

    scenario_form = "a dict from parameter names to values"

    def __init__(self, model: Any, changeable: list[Any] | None = None) -> None:
        # A worker gets its own copy of the model, and finds a parameter by its place in this list.
        self.model, self.changeable = model, changeable or []

    @classmethod
    def of(cls, translation: Translation) -> PyomoCase:
        case = cls(translation.model)
        vars(case)["translation"] = translation
        return case

    def __reduce__(self) -> Any:
        # An unordered set has another order in another process, so the constraints go as a list;
        # the variables' order follows from theirs. A block holds its parents only weakly.
        parts = root(self.model), self.changeable, self.translation.parts
        # A model's rules are often lambdas, which plain pickle refuses.
        return _restored, (cloudpickle.dumps(parts),)

    @cached_property
    def translation(self) -> Translation:
        return translate(self.model)

    @property
    def calls_other_code(self) -> bool:
        return self.translation.wiring is not None

    @contextmanager
    def problem(self, scenario: Any = None) -> Iterator[Problem]:
        before = [
            (self.changeable[place], self.changeable[place].value) for place in scenario or {}
        ]
        try:
            for place, number in (scenario or {}).items():
                self.changeable[place].value = number
            yield self.translation.problem()
        finally:
            for parameter, number in before:
                parameter.value = number

    def encode(self, scenario: Mapping[Any, Any]) -> Any:
        encoded = {}
        for member, number in assignments(scenario.items(), self.translation):
            if member not in self._places:
                self._places[member] = len(self.changeable)
                self.changeable.append(member)
            encoded[self._places[member]] = number
        return encoded

    def values(self, x: Vector) -> Any:
        return ComponentMap(zip(self.translation.variables, x.tolist(), strict=True))

    def duals(self, multipliers: Vector) -> Any:
        translation = self.translation
        duals = (0.0 - translation.sense * multipliers).tolist()
        return ComponentMap(zip(translation.stated, duals, strict=False))

    def names(self) -> Names:
        return self.translation.names

    @cached_property
    def _places(self) -> ComponentMap:
        return ComponentMap()


def assignments(
    pairs: Iterable[tuple[Any, Any]], translation: Translation
) -> Iterator[tuple[Any, Any]]:
    """Each scalar parameter with its number, from components or their names."""
    model = translation.model
    for key, given in pairs:
        if (component := model.find_component(key) if isinstance(key, str) else key) is None:
            raise ValueError(f"The model has no component named {key!r}.")
        numbers = (
            [(component[index], number) for index, number in given.items()]
            if isinstance(given, Mapping)
            else [(component, given)]
        )
        for target, number in numbers:
            for member in parameter_members(target, model, translation.parameters):
                yield member, _in_units_of(member, number)


def _in_units_of(member: Any, quantity: Any) -> Any:
    """The number that assigning `quantity` would store."""
    target = member.get_units() if hasattr(member, "get_units") else None
    if target is None or not hasattr(quantity, "is_expression_type"):
        return value(quantity)
    try:
        return units.convert_value(value(quantity), units.get_units(quantity), target)
    except UnitsError as error:
        raise ValueError(f"{member.name} is in {target}, so it cannot be {quantity}.") from error


def _restored(pickled: bytes) -> PyomoCase:
    outermost, changeable, parts = pickle.loads(pickled)
    case = PyomoCase(parts.model, changeable)
    translation = Translation(parts, Archive())
    vars(case).update(outermost=outermost, translation=translation)
    return case

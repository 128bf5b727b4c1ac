"""What a model's suffixes tell the solver: scaling factors, and multipliers to start from."""

from __future__ import annotations

import math
from collections.abc import Mapping
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from adaptive_tr.linalg.arrays import Vector
from adaptive_tr.problem.statement import Problem
from pyomo_tr import components, data

if TYPE_CHECKING:
    from pyomo_tr.translation import Translation

_Entries = dict[Any, tuple[Any, float]]


def read_suffixes(read: Translation, problem: Problem) -> None:
    found, stated = components.exported_suffixes(read.model), len(read.stated)
    rows = read.constraints[stated:]  # those of grey boxes
    scales = _suffix(found, "scaling_factor") | {
        id(row): (row, row.scale) for row in rows if not math.isnan(row.scale)
    }
    if scales:
        for component, factor in scales.values():
            if not 0 < factor < math.inf:
                raise ValueError(
                    f"The scaling_factor of {component.name} is {factor}; it must be positive."
                )
        problem.objective_scale = _entries(scales, [read.objective], np.nan)[0]
        problem.variable_scales = _entries(scales, read.variables, np.nan)
        problem.constraint_scales = _entries(scales, read.constraints, np.nan)
    duals, lower, upper = map(partial(_suffix, found), ("dual", "ipopt_zL_in", "ipopt_zU_in"))
    if duals or lower or upper:
        duals |= {id(row): duals[row.name] for row in rows if row.name in duals}
        problem.multipliers = -read.sense * _entries(duals, read.constraints, 0.0)
        sides = _entries(lower, read.variables, 0.0) + _entries(upper, read.variables, 0.0)
        problem.bound_multipliers = -read.sense * sides


def _suffix(found: list[Any], name: str) -> _Entries:
    """By the component's identity. A grey box's entry is a dict, whose keys are names."""
    entries: _Entries = {}
    for suffix in (each for each in found if each.local_name == name):
        for key, given in suffix.items():
            for place, entry in given.items() if isinstance(given, Mapping) else [(id(key), given)]:
                if entry is not None:
                    entries[place] = (
                        key,
                        data.number(entry, partial("The {} of {}".format, name, key)),
                    )
    return entries


def _entries(suffix: _Entries, keys: list[Any], default: float) -> Vector:
    """An entry for an indexed component stands for all its members."""

    def entry(key: Any) -> float:
        parent = key.parent_component() if hasattr(key, "parent_component") else None
        return (suffix.get(id(key)) or suffix.get(id(parent)) or (key, default))[1]

    return np.array([entry(key) for key in keys], float) if suffix else np.full(len(keys), default)

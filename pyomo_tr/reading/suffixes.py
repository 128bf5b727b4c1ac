"""What a model's suffixes tell the solver: scaling factors, and multipliers to start from."""

from __future__ import annotations

import math
from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np

from adaptive_tr.linalg.arrays import Vector
from adaptive_tr.problem.statement import Problem
from pyomo_tr.model import components, data
from pyomo_tr.model.components import Parts

_Entries = dict[Any, tuple[Any, float]]


def read_suffixes(
    problem: Problem, parts: Parts, variables: list[Any], constraints: list[Any]
) -> None:
    """Enters them into the problem, which has these variables and constraints."""
    found = components.exported_suffixes(parts.model)
    rows = constraints[len(parts.constraints) :]  # those of grey boxes
    scales = _suffix(found, "scaling_factor") | {
        id(row): (row, row.scale) for row in rows if not math.isnan(row.scale)
    }
    if scales:
        problem.objective_scale = _entries(scales, [parts.objective], np.nan)[0]
        problem.variable_scales = _entries(scales, variables, np.nan)
        problem.constraint_scales = _entries(scales, constraints, np.nan)
    duals, lower, upper = map(partial(_suffix, found), ("dual", "ipopt_zL_in", "ipopt_zU_in"))
    if duals or lower or upper:
        duals |= {id(row): duals[row.name] for row in rows if row.name in duals}
        problem.multipliers = -problem.sense * _entries(duals, constraints, 0.0)
        signed = _entries(lower, variables, 0.0) + _entries(upper, variables, 0.0)
        problem.bound_multipliers = -problem.sense * signed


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

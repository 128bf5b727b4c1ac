"""The `Problem` that an .nl file states."""

from __future__ import annotations

import dataclasses
import math
import os
import re
from collections.abc import Callable, Sequence
from pathlib import Path

import casadi as ca
import numpy as np

from adaptive_tr.command import library
from adaptive_tr.command.calls import LibraryCall
from adaptive_tr.command.expressions import CallSite
from adaptive_tr.command.nl_file import CONSTRAINTS, OBJECTIVES, VARIABLES, NlFile
from adaptive_tr.command.original import TapeOriginal
from adaptive_tr.derivatives import ModelFunctions, from_tape
from adaptive_tr.derivatives.tape import vanishing
from adaptive_tr.derivatives.tape.graph import Tape
from adaptive_tr.derivatives.tape.operations import CALL
from adaptive_tr.linalg.arrays import Vector, any_of, indices
from adaptive_tr.problem.chained import Chained, Link, Wiring
from adaptive_tr.problem.statement import Functions, Names, Problem

_DEFAULT_LIBRARY = "amplfunc.dll"  # on every system
_Differentiate = Callable[[Tape], ModelFunctions]


def names_beside(stub: str, model: NlFile) -> Names:
    """From the .row and .col files. One that is too short is some other model's, or empty."""
    header, names = model.header, Names()
    columns, rows = _lines(Path(stub + ".col")), _lines(Path(stub + ".row"))
    if len(columns) >= header.variables:
        names = dataclasses.replace(names, variable=columns.__getitem__)
    if len(rows) >= header.constraints:
        names = dataclasses.replace(names, constraint=rows.__getitem__)
    if len(rows) > header.constraints:
        names = dataclasses.replace(names, objective=rows[header.constraints])
    return names


def _lines(path: Path) -> list[str]:
    if not path.is_file():
        return []
    return [line.decode("utf-8-sig", "replace") for line in path.read_bytes().splitlines()]


def problem_of(model: NlFile, names: Names, libraries: str | None = None) -> Problem:
    if model.header.objectives > 1:
        raise ValueError(
            f"The model has {model.header.objectives} objectives. Keep one, as AMPL's commands "
            "objective and drop do."
        )
    lower, upper = model.bounds
    integers = np.array([k for each in model.header.integers for k in each], np.int64)
    functions, original = evaluators(model, libraries)
    problem = Problem(functions, model.start, lower, upper, *model.constraint_bounds)
    problem.integers = np.sort(integers[lower[integers] != upper[integers]]).tolist()
    problem.names, problem.sense, problem.original = names, model.sense, original
    _read_suffixes(problem, model)
    return problem


def evaluators(
    model: NlFile, libraries: str | None = None, differentiate: _Differentiate = from_tape
) -> tuple[Functions, TapeOriginal]:
    calls = _calls(model.calls, libraries)
    tape = _without_constant_calls(model.tape, calls)
    return _functions(tape, calls, differentiate), TapeOriginal(tape, calls)


def _library_paths(given: str | None) -> list[str]:
    """By funcadd1.c: one on each line or in quotes; a folder stands for its amplfunc.dll."""
    given = given or os.environ.get("ampl_funclibs") or os.environ.get("AMPLFUNC", "")  # noqa: SIM112
    named = re.findall(r""""([^"]+)"|'([^']+)'|(\S.*)""", given)
    paths = ["".join(groups).strip() for groups in named]
    paths = [os.path.join(p, _DEFAULT_LIBRARY) if os.path.isdir(p) else p for p in paths]
    if paths == ["-"]:
        return []
    return paths or [_DEFAULT_LIBRARY] * os.path.exists(_DEFAULT_LIBRARY)


def _calls(sites: Sequence[CallSite], given: str | None) -> list[LibraryCall]:
    """The first library with a name has it."""
    if not sites:
        return []
    paths = _library_paths(given)
    libraries = [library.loaded(os.path.abspath(p) if os.path.exists(p) else p) for p in paths]
    calls = []
    for name, arguments in sites:
        if not (owners := [each for each in libraries if name in each.functions]):
            raise ValueError(
                f"The model calls the external function {name}, which no library has. Set AMPLFUNC "
                f"to the path of its library; it now names {', '.join(paths) or 'none'}."
            )
        owners[0].check(name, len(arguments))
        calls.append(LibraryCall(name, owners[0], name, arguments))
    return calls


def _without_constant_calls(tape: Tape, calls: Sequence[LibraryCall]) -> Tape:
    """A function of strings alone is a number."""
    op, value = tape.op.copy(), tape.value.copy()
    for node in indices((op == CALL) & (np.diff(tape.starts) == 0)):
        op[node], value[node] = ca.OP_CONST, calls[int(value[node])].values(np.zeros(0))[0]
    return dataclasses.replace(tape, op=op, value=value)


def _functions(
    tape: Tape, calls: Sequence[LibraryCall], differentiate: _Differentiate
) -> Functions:
    nodes, rows = indices(tape.op == CALL), tape.outputs.size - 1
    links, first = [], tape.outputs.size
    for k, node in enumerate(nodes):
        call = calls[int(tape.value[node])]
        outputs = np.arange(first, first := first + call.arguments)
        links.append(Link(call, np.array([tape.variables + k]), outputs))
    if links:
        tape = tape.cut_at(nodes)
        tape.value[nodes] = tape.variables + np.arange(nodes.size)
        tape.variables += nodes.size
    parameters = np.zeros(0)
    inner = differentiate(vanishing.without(tape, vanishing.Vanishing(tape).nodes(parameters)))
    inner.parameters = parameters
    return Chained(inner, Wiring(links, rows, np.zeros(0, np.int64))) if links else inner


def _read_suffixes(problem: Problem, model: NlFile) -> None:
    """Scaling factors, and multipliers to start from, with the signs that Ipopt gives them."""
    header = model.header
    sizes = header.variables, header.constraints, max(header.objectives, 1)

    def suffix(kind: int, name: str, default: float) -> Vector:
        values = np.full(sizes[kind], default)
        if (kind, name) in model.suffixes:
            np.put(values, *model.suffixes[kind, name])
        return values

    if any(name == "scaling_factor" for _, name in model.suffixes):
        factors = [suffix(kind, "scaling_factor", math.nan) for kind in range(3)]
        for given in factors:
            given[given == 0] = math.nan  # to AMPL, a suffix that is not set is zero
        problem.variable_scales, problem.constraint_scales = (
            factors[VARIABLES],
            factors[CONSTRAINTS],
        )
        problem.objective_scale = factors[OBJECTIVES][0]

    on_bounds = suffix(VARIABLES, "ipopt_zL_in", 0.0) + suffix(VARIABLES, "ipopt_zU_in", 0.0)
    duals = np.zeros(header.constraints) if model.duals is None else model.duals
    if any_of(on_bounds != 0) or any_of(duals != 0):
        problem.multipliers = -model.sense * duals
        problem.bound_multipliers = -model.sense * on_bounds

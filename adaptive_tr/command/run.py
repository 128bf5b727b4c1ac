"""One run of the command: from the .nl file to the .sol file."""

from __future__ import annotations

import re
import sys
from collections.abc import Callable, Mapping
from pathlib import Path

import numpy as np

from adaptive_tr.command import statement
from adaptive_tr.command.arguments import Arguments, BadOption
from adaptive_tr.command.nl_file import NlFile, read_nl
from adaptive_tr.command.records import BadFile
from adaptive_tr.command.sol_file import Solution, sol_text
from adaptive_tr.linalg.arrays import Vector
from adaptive_tr.problem.limits import Limits
from adaptive_tr.problem.result import Outcome, Stop
from adaptive_tr.problem.statement import Names
from adaptive_tr.reporting.ipopt_log import ENDINGS, solver_message
from adaptive_tr.reporting.log import write_lines
from adaptive_tr.settings.options import Options, parse_options
from adaptive_tr.settings.values import count, word
from adaptive_tr.studies.starts import solve_from_starts

_WRITE, _PRINT_VARIABLES, _PRINT_DUALS = 1, 2, 4  # the bits of wantsol
# Any of these is accepted and none is used. Pyomo asks which ones are there by trying them.
_LINEAR_SOLVERS = "ma27 ma57 ma77 ma86 ma97 mumps pardiso pardisomkl spral wsmp custom".split()


def run(asked: Arguments) -> None:
    options, wanted = _options(asked.options)
    path = Path(asked.stub + ".nl")
    if not path.exists() and Path(asked.stub).is_file():
        path = Path(asked.stub)
    with Limits(options.time_limit) as limits:
        try:
            model = read_nl(path.read_bytes())
        except BadFile as error:
            raise BadFile(f"{path}: {error}") from None
        names = statement.names_beside(asked.stub, model)
        solution = _solved(model, names, asked.libraries, options, limits)
    if wanted & _WRITE or asked.is_called_by_program or asked.sol_path:
        target = Path(asked.sol_path or asked.stub + ".sol")
        target.write_text(sol_text(model, solution), encoding="utf-8")
    if wanted & _PRINT_VARIABLES:
        _show("variable", names.variable, solution.x)
    if wanted & _PRINT_DUALS:
        _show("constraint", names.constraint, solution.duals)


def _options(given: Mapping[str, str]) -> tuple[Options, int]:
    others = {name: value for name, value in given.items() if name != "wantsol"}
    try:
        options = parse_options(others, as_ipopt=True)
    except ValueError as error:
        # Programs look for Ipopt's words too. The name may come from the option file.
        unknown = re.search(r"Unknown option '(.*?)'", str(error))
        words = f' Read Option: "{unknown[1]}". It is not a valid option.' if unknown else ""
        raise BadOption(f"{error}{words}") from None
    try:
        name, value = "linear_solver", given.get("linear_solver", "mumps")
        word(value, _LINEAR_SOLVERS)
        name, value = "wantsol", given.get("wantsol", str(_WRITE))
        return options, count(value)
    except ValueError as error:
        raise BadOption(f"Option {name!r} cannot be {value!r}: {error}.") from None


def _solved(
    model: NlFile, names: Names, libraries: str | None, options: Options, limits: Limits
) -> Solution:
    try:
        problem = statement.problem_of(model, names, libraries)
    except Stop as stop:  # out of time
        if options.print_level:
            print(stop.outcome.message)
        y, z = np.zeros(model.header.constraints), np.zeros(model.header.variables)
        return _solution(stop.outcome, model.start, y, z, model.sense)
    result = solve_from_starts(problem, options, [sys.stdout], limits)
    y, z = result.multipliers, result.bound_multipliers
    return _solution(result.outcome, result.x, y, z, problem.sense)


def _solution(outcome: Outcome, x: Vector, y: Vector, z: Vector, sense: float) -> Solution:
    message, code = solver_message(outcome), ENDINGS[outcome.return_status][1]
    return Solution(message, code, x, 0.0 - sense * y, 0.0 - sense * z, z > 0)


def _show(title: str, name: Callable[[int], str], values: Vector) -> None:
    labels = list(map(name, range(values.size)))
    width = max(map(len, [title, *labels]))
    rows = zip([title, *labels], ["value", *values.tolist()], strict=True)
    write_lines(sys.stdout, "", *(f"{label:{width}}  {value}" for label, value in rows))

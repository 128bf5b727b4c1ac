"""The .sol file that answers an .nl file, laid out as Ipopt's is: appsi counts its lines."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from adaptive_tr.command.nl_file import NlFile
from adaptive_tr.linalg.arrays import Vector, indices
from adaptive_tr.settings.ipopt_options import INFINITE_BOUND

_REAL_ON_VARIABLES = 4  # the kind of a suffix
_READ_AT_ONCE = 511  # bytes of a line, by AMPL's readers


class Solution(NamedTuple):
    """The multipliers have AMPL's sign: each is the objective's derivative by a bound."""

    message: str
    code: int
    x: Vector
    duals: Vector
    reduced_costs: Vector
    is_upper: Vector  # whether a reduced cost is that of the upper bound


def sol_text(model: NlFile, solution: Solution) -> str:
    options, (n, m) = model.header.options, (solution.x.size, solution.duals.size)
    has_tolerance = options[1:2] == [3]
    integers = [int(each) for each in (options[:-1] if has_tolerance else options)]
    # The message ends at the first empty line, so its own blank line holds a space.
    lines: list[object] = [" ", _one_line(solution.message), ""]
    if options:
        lines += ["Options", len(integers) + 2 * has_tolerance, *integers, m, m, n, n]
        lines += options[-1:] * has_tolerance
    lines += [*solution.duals.tolist(), *solution.x.tolist(), f"objno 0 {solution.code}"]
    for name, bounds, is_own in (
        ("ipopt_zU_out", model.bounds[1], solution.is_upper),
        ("ipopt_zL_out", model.bounds[0], ~solution.is_upper),
    ):
        values = np.where(is_own, solution.reduced_costs, 0.0)
        listed = indices((abs(bounds) < INFINITE_BOUND) | (values != 0))
        lines += [f"suffix {_REAL_ON_VARIABLES} {listed.size} {len(name) + 1} 0 0", name]
        lines += map("{} {}".format, listed.tolist(), values[listed].tolist())
    return "".join(f"{line}\n" for line in lines)


def _one_line(message: str) -> str:
    """A reader that got the line's end as a piece by itself would take it for an empty line."""
    line = " ".join(message.split())
    return line + " " * (len(line.encode()) % _READ_AT_ONCE == 0)

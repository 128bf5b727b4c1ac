"""Ipopt's options, so that a program written for it runs unchanged."""

from __future__ import annotations

import math
import os
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import zip_longest
from typing import Any

from adaptive_tr.settings.ipopt_tuning import TUNING
from adaptive_tr.settings.values import (
    boolean,
    count,
    nonnegative,
    number,
    option,
    parsers,
    positive,
)

INFINITE_BOUND = 1e19  # by default, a bound this large is no bound

_SCALINGS = {
    "none": "none",
    "user_scaling": "user",
    "gradient_based": "user_first",
    "equilibration_based": "automatic",
}

# Ipopt's name: ours, and what its values mean where they differ.
EQUIVALENT: Mapping[str, tuple[str, Mapping[str, Any] | None]] = {
    "max_wall_time": ("time_limit", None),
    "maxit": ("max_iter", None),
    "outlev": ("print_level", None),
    "warm_start_init_point": ("warm_start", None),
    "hessian_approximation": ("hessian", {"exact": None, "limited_memory": "lbfgs"}),
    "nlp_scaling_method": ("scaling", _SCALINGS),
}


def _factor(value: Any) -> float:
    if not 0 < abs(factor := number(value)) < math.inf:
        raise ValueError("expected a finite number other than 0")
    return factor


def _path(value: Any) -> str:
    if not isinstance(value, (str, os.PathLike)):
        raise ValueError("expected the name of a file")
    return str(os.fspath(value))


@dataclass(frozen=True)
class IpoptOptions:
    """Those that change the problem or the answer, and that have no name of ours."""

    obj_scaling_factor: float = option(1.0, _factor)
    nlp_lower_bound_inf: float = option(-INFINITE_BOUND, number)
    nlp_upper_bound_inf: float = option(INFINITE_BOUND, number)
    dual_inf_tol: float = option(math.inf, positive)
    compl_inf_tol: float = option(math.inf, positive)
    acceptable_tol: float | None = option(None, positive)
    acceptable_iter: int = option(15, count)
    acceptable_constr_viol_tol: float | None = option(None, positive)
    acceptable_dual_inf_tol: float = option(math.inf, positive)
    acceptable_compl_inf_tol: float = option(math.inf, positive)
    acceptable_obj_change_tol: float = option(math.inf, nonnegative)
    diverging_iterates_tol: float = option(math.inf, positive)
    max_cpu_time: float = option(math.inf, nonnegative)
    mu_target: float = option(0.0, nonnegative)
    limited_memory_max_history: int | None = option(None, count)
    suppress_all_output: bool = option(False, boolean)
    output_file: str = option("", _path)
    file_append: bool = option(False, boolean)
    file_print_level: int = option(5, count)
    option_file_name: str = option("", _path)
    stands_in: bool = False  # whether the program has asked for Ipopt by name
    ignored: tuple[str, ...] = ()


_OTHERS = {*EQUIVALENT, *parsers(IpoptOptions), "tol", "constr_viol_tol", "max_iter", "print_level"}


def only_tunes(name: str) -> bool:
    """Any option can be set for Ipopt's restoration phase alone."""
    inner = name.removeprefix("resto.")
    return inner in TUNING or (inner != name and inner in _OTHERS)


def with_file(
    layers: Sequence[Mapping[str, Any]],
    as_ipopt: bool,
    file_wins: bool,
    ignore: Callable[[str], None],
) -> list[tuple[str, Any]]:
    """The options in order. The file's win with Ipopt's executable, and lose in CasADi."""
    # Pyomo's prefix for an option that must go through a file.
    given = [
        (str(key).removeprefix("OF_"), value) for each in layers for key, value in each.items()
    ]
    path = dict(given).get("option_file_name", "ipopt.opt" if as_ipopt else None)
    if isinstance(path, (str, os.PathLike)) and os.path.exists(path):
        first_values: dict[str, str] = {}
        for name, value in _read(os.fspath(path)):
            if first_values.setdefault(name, value) != value:
                ignore(f"{name} {value} (the file has set it already)")
        stored = list(first_values.items())
        given = given + stored if file_wins else stored + given
    elif path and "option_file_name" in dict(given):
        ignore(f"option_file_name (there is no {path})")
    return given


def _read(path: str) -> Iterator[tuple[str, str]]:
    try:
        with open(path, encoding="utf-8-sig", errors="replace") as file:
            lines = file.read().splitlines()
    except OSError as error:
        raise ValueError(f"The option file {path} cannot be read: {error.strerror}.") from None
    # As for Ipopt, the end of a line only ends a comment.
    words = [
        (place, word)
        for place, line in enumerate(lines)
        for word in re.findall(r'"[^"]*"|#.*|[^\s#]+', line)
        if word[0] != "#"
    ]
    if any("\N{REPLACEMENT CHARACTER}" in word for _, word in words):
        raise ValueError(f"The option file {path} is not in UTF-8. Save it in that encoding.")
    for (place, name), (_, value) in zip_longest(words[::2], words[1::2], fillvalue=(0, "")):
        if not value or value == "=" or "=" in name:
            raise ValueError(
                f"Line {place + 1} of the option file {path} must be a name, a space and a value, "
                f"but it is {lines[place].strip()!r}."
            )
        yield name.lower(), value.strip('"')

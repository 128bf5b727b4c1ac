"""The command's arguments, in the forms that the AMPL Solver Library's getstub.c accepts."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

# AMPL names the variable after the program. Later ones win.
_VARIABLES = ("ipopt_options", "adaptive-tr_options", "adaptive_tr_options")
_WORD = re.compile(r""""[^"]*"|'[^']*'|[^\s=]+""")
# A shell has taken the quotes off a path, which may hold spaces.
_PATH_OPTION = re.compile(r"(option_file_name|output_file)=([^=]+)", re.IGNORECASE)
_QUESTIONS = ("-h", "--help", "-?", "-v", "--version", "-=")


class BadOption(ValueError):
    """An option is unknown, or lacks a valid value."""


@dataclass
class Arguments:
    """What the caller has asked for."""

    question: str = ""  # a flag that is answered without a model
    stub: str = ""  # the model's path without .nl
    sol_path: str = ""
    libraries: str | None = None  # of external functions, in place of the environment's
    is_called_by_program: bool = False
    options: dict[str, str] = field(default_factory=dict)


def parse(given: Sequence[str], environment: Mapping[str, str]) -> Arguments:
    found, words = Arguments(), list[str]()
    remaining, has_flags = iter(given), True
    for argument in remaining:
        is_value = len(words) % 2 == 1  # it may be a negative number
        if argument.startswith("-AMPL"):  # further letters only say how to echo options
            found.is_called_by_program = True
        elif has_flags and argument.startswith("-") and not is_value:
            has_flags = argument != "--"
            if argument in _QUESTIONS:
                return Arguments(question=argument)
            if argument.startswith("-o"):
                is_apart = argument in ("-o", "-of")
                found.sol_path = next(remaining, "") if is_apart else argument[2:]
            elif argument.startswith("-i"):
                found.libraries = argument[2:] or next(remaining, "")
            elif argument not in ("--", "-s", "-e"):  # we always write, and never echo
                raise ValueError(f"There is no flag {argument}. See adaptive-tr --help.")
        elif not found.stub:
            found.stub = argument.removesuffix(".nl")
        elif is_value and not argument.startswith("="):
            words.append(argument)
        else:
            path_option = _PATH_OPTION.fullmatch(argument)
            words += path_option.groups() if path_option else _WORD.findall(argument)
    if not found.stub:
        raise ValueError("Name an .nl file to solve. See adaptive-tr --help.")
    for each in (*(_WORD.findall(environment.get(name, "")) for name in _VARIABLES), words):
        found.options |= _assignments(each)
    return found


def _assignments(words: list[str]) -> dict[str, str]:
    if len(words) % 2:
        raise BadOption(f"Options are name=value, but {' '.join(words)!r} lacks a value.")
    names = [word.removeprefix("OF_").lower() for word in words[::2]]
    values = [re.sub(r"""^(["'])(.*)\1$""", r"\2", word) for word in words[1::2]]
    return dict(zip(names, values, strict=True))

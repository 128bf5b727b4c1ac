"""The one table of options: it validates them, and docs/options.md is tested against it."""

from __future__ import annotations

import dataclasses
import difflib
import math
import numbers
import warnings
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from adaptive_tr.methods import METHODS, Method
from adaptive_tr.problem.result import Iterate
from adaptive_tr.settings import ipopt_options, parts

_STEPS = 3000
_PAPER_STEPS = 50_000  # several of the papers' methods converge only linearly


def nearest(word: Any, valid: Iterable[str]) -> str:
    """The valid word that `word` extends, or else the one most like it."""
    text, valid = str(word).lower(), list(valid)
    stems = [name for name in valid if text.startswith(name)]
    return difflib.get_close_matches(text, stems or valid, n=1, cutoff=0)[0]


def _word(value: Any, valid: Iterable[str]) -> str:
    word = str(value).strip().lower().replace("-", "_")
    if word not in valid:
        raise ValueError(f"did you mean {nearest(word, valid)!r}? Choose from {', '.join(valid)}")
    return word


def _number(value: Any) -> float:
    try:
        if isinstance(value, str):
            value = float(value.strip().lower().replace("d", "e"))  # Fortran's 1d-8, as Ipopt takes
        if not isinstance(value, bool) and isinstance(value, numbers.Real) and value == value:
            return float(value)
    except ValueError:
        pass
    raise ValueError("expected a number")


def _positive(value: Any) -> float:
    if not 0 < (number := _number(value)) < math.inf:
        raise ValueError("expected a positive number")
    return number


def _nonnegative(value: Any) -> float:
    if (number := _number(value)) < 0:
        raise ValueError("expected a number, 0 or more")
    return number


def _count(value: Any) -> int:
    if (number := _number(value)) < 0 or not number.is_integer():
        raise ValueError("expected a whole number, 0 or more")
    return int(number)


def boolean(value: Any) -> bool:
    if isinstance(value, (bool, np.bool_, numbers.Real)) and value in (0, 1):
        return bool(value)
    yes = ("yes", "true", "on", "1")
    return _word(value, (*yes, "no", "false", "off", "0")) in yes


def _function(value: Any) -> Any:
    if not callable(value):
        raise ValueError("expected a function of the iterate")
    return value


def _method(value: Any) -> Method:
    return value if isinstance(value, Method) else METHODS[_word(value, METHODS)]


def _part(kind: str) -> Callable[[Any], Any]:
    def parse(value: Any) -> Any:
        if not isinstance(value, str):
            return parts.own_part(kind, value)
        named = {name: getattr(method, kind) for name, method in METHODS.items()} | dict(
            parts.NAMED[kind]
        )
        if (word := value.strip().lower()) in named:
            return named[word]
        return named[_word(value, parts.NAMED[kind])]

    return parse


def _option(default: Any, parse: Callable[[Any], Any]) -> Any:
    return dataclasses.field(default=default, metadata={"parse": parse})


@dataclass(frozen=True)
class Options:
    """Validated options. `method` has the parts that the user replaced."""

    method: Method = _option(METHODS["auto"], _method)
    hessian: Any = _option(None, _part("hessian"))
    subproblem: Any = _option(None, _part("subproblem"))
    acceptance: Any = _option(None, _part("acceptance"))
    radius: Any = _option(None, _part("radius"))
    tol: float = _option(1e-8, _positive)
    constr_viol_tol: float = _option(1e-6, _positive)
    max_iter: int | None = _option(None, _count)
    time_limit: float = _option(math.inf, _nonnegative)
    stopping: str = _option("default", lambda value: _word(value, ("default", "paper")))
    warm_start: bool = _option(True, boolean)
    print_level: int = _option(2, _count)
    callback: Callable[[Iterate], Any] | None = _option(None, _function)

    @property
    def step_limit(self) -> int:
        if self.max_iter is not None:
            return self.max_iter
        if paper := self.method.source:
            return (self.stopping == "paper" and paper.test.max_iter) or _PAPER_STEPS
        return _STEPS


_PARSERS = {field.name: field.metadata["parse"] for field in dataclasses.fields(Options)}


def is_option(name: str) -> bool:
    return name in _PARSERS or name in ipopt_options.EQUIVALENT


def parse_options(*layers: Mapping[str, Any]) -> Options:
    """Validate options; later layers win, and None stands for the default."""
    values: dict[str, Any] = {}
    tuning: dict[str, Any] = {}
    for layer in layers:
        for given, value in layer.items():
            name = str(given)
            if name in ipopt_options.IGNORED:
                warnings.warn(
                    f"Option {name!r} tunes Ipopt's insides and is ignored.", stacklevel=3
                )
            elif name.partition(".")[0] in parts.NAMED and "." in name:
                tuning[name] = value
            else:
                values |= _parse(name, value)
    options = Options(**{name: value for name, value in values.items() if value is not None})
    replaced = {
        kind: getattr(options, kind) or getattr(options.method, kind) for kind in parts.NAMED
    }
    for name, value in tuning.items():
        kind = name.partition(".")[0]
        replaced[kind] = _tune(replaced[kind], name, value)
    method = dataclasses.replace(options.method, **replaced)
    parts.check_pairing(method)
    if options.stopping == "paper" and not method.source:
        raise ValueError(
            f'Option stopping="paper" needs a method from a paper, not {method.name!r}.'
        )
    return dataclasses.replace(options, method=method)


def _parse(given: str, value: Any) -> dict[str, Any]:
    name, meanings = ipopt_options.EQUIVALENT.get(given, (given, None))
    if name not in _PARSERS:
        valid = [*_PARSERS, *ipopt_options.EQUIVALENT]
        raise ValueError(f"Unknown option {given!r}; did you mean {nearest(given, valid)!r}?")
    try:
        meant = meanings[_word(value, meanings)] if meanings else value
        return {name: None if meant is None else _PARSERS[name](meant)}
    except ValueError as error:
        raise ValueError(f"Option {given!r} cannot be {value!r}: {error}.") from None


def _tune(part: Any, name: str, value: Any) -> Any:
    """Set one constant of a part, as in `"radius.shrink": 0.5`."""
    kind, _, parameter = name.partition(".")
    if parameter not in (valid := parts.parameters(part)):
        hint = f"did you mean '{kind}.{nearest(parameter, valid)}'?" if valid else "it has none."
        raise ValueError(f"Unknown option {name!r}: no parameter of {type(part).__name__}; {hint}")
    default = getattr(part, parameter)
    try:
        if isinstance(default, int) or parameter == "memory":
            value = _count(value)
        elif default is None or isinstance(default, float):
            value = _nonnegative(value)
        elif isinstance(default, parts.BASES[kind]):
            value = _PARSERS[kind](value)
        elif not callable(value):
            raise ValueError("expected a function")
    except ValueError as error:
        raise ValueError(f"Option {name!r} cannot be {value!r}: {error}.") from None
    return dataclasses.replace(part, **{parameter: value})

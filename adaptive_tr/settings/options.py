"""The one table of options: it validates them, and docs/options.md is tested against it."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from adaptive_tr.barrier import BarrierRule
from adaptive_tr.globalization import Globalization
from adaptive_tr.kkt_solver import KktSolver
from adaptive_tr.methods import METHODS, Method
from adaptive_tr.parameters import Parameters
from adaptive_tr.problem.result import Iterate
from adaptive_tr.settings import ipopt_options, parts
from adaptive_tr.settings.ipopt_options import EQUIVALENT, IpoptOptions
from adaptive_tr.settings.ipopt_tuning import TUNING
from adaptive_tr.settings.values import (
    boolean,
    count,
    nearest,
    nonnegative,
    option,
    parsers,
    positive,
    word,
)

_STEPS = 3000
_PAPER_STEPS = 50_000  # several of the papers' methods converge only linearly
_IPOPTS_PRINT_LEVEL = 5


def _function(value: Any) -> Any:
    if not callable(value):
        raise ValueError("expected a function of the iterate")
    return value


def _starts(value: Any) -> int:
    if not (starts := count(value)):
        raise ValueError("expected a whole number, 1 or more")
    return starts


def _executor(value: Any) -> Any:
    if not hasattr(value, "submit"):
        raise ValueError("expected a concurrent.futures.Executor")
    return value


def _method(value: Any) -> Method:
    return value if isinstance(value, Method) else METHODS[word(value, METHODS)]


def _part(kind: str) -> Callable[[Any], Any]:
    def parse(value: Any) -> Any:
        if not isinstance(value, str):
            return parts.own_part(kind, value)
        methods = METHODS if kind in parts.OF_METHOD else {}
        named = {name: getattr(each, kind) for name, each in methods.items()} | {
            **parts.NAMED[kind]
        }
        if (name := value.strip().lower()) in named:
            return named[name]
        return named[word(value, parts.NAMED[kind])]

    return parse


def _default_part(kind: str) -> Any:
    """The first of its names."""
    default = next(iter(parts.NAMED[kind].values()))
    return dataclasses.field(default_factory=lambda: default, metadata={"parse": _part(kind)})


@dataclass(frozen=True)
class Options:
    """Validated options. `method` has the parts that the user replaced."""

    method: Method = option(METHODS["auto"], _method)
    hessian: Any = option(None, _part("hessian"))
    subproblem: Any = option(None, _part("subproblem"))
    acceptance: Any = option(None, _part("acceptance"))
    radius: Any = option(None, _part("radius"))
    barrier: BarrierRule = _default_part("barrier")
    globalization: Globalization = _default_part("globalization")
    kkt_solver: KktSolver = _default_part("kkt_solver")
    parameters: Parameters = _default_part("parameters")
    tol: float = option(1e-8, positive)
    constr_viol_tol: float = option(1e-6, positive)
    max_iter: int | None = option(None, count)
    time_limit: float = option(math.inf, nonnegative)
    stopping: str = option("default", lambda value: word(value, ("default", "paper")))
    warm_start: bool = option(True, boolean)
    keep_best: bool = option(False, boolean)
    starts: int = option(1, _starts)
    seed: int = option(0, count)
    executor: Any = option(None, _executor)
    relax_integers: bool = option(False, boolean)
    presolve: bool = option(True, boolean)
    scaling: str = option(
        "user", lambda value: word(value, ("user", "user_only", "user_first", "automatic", "none"))
    )
    print_level: int = option(2, count)
    callback: Callable[[Iterate], Any] | None = option(None, _function)
    ipopt: IpoptOptions = IpoptOptions()

    @property
    def step_limit(self) -> int:
        if self.max_iter is not None:
            return self.max_iter
        if self.stopping == "paper" and (paper := self.method.source) and paper.test.max_iter:
            return paper.test.max_iter
        return _PAPER_STEPS if self.method.is_plain else _STEPS


_PARSERS, _IPOPTS = parsers(Options), parsers(IpoptOptions)


def is_option(name: str) -> bool:
    return name in _PARSERS or name in EQUIVALENT or name in _IPOPTS


def option_names() -> list[str]:
    return [*_PARSERS, *EQUIVALENT, *_IPOPTS, *sorted(TUNING)]


def parse_options(
    *layers: Mapping[str, Any],
    as_ipopt: bool = False,
    file_wins: bool = True,
    ignored: Sequence[str] = (),
) -> Options:
    """Validate options; later layers win, and None stands for the default.

    `ignored` are a front end's own options without effect, for the log to list.
    """
    values: dict[str, Any] = {}
    tuning: dict[str, Any] = {}
    unused = list(ignored)
    for name, value in ipopt_options.with_file(layers, as_ipopt, file_wins, unused.append):
        if ipopt_options.only_tunes(name):
            unused.append(name)
        elif name.partition(".")[0] in parts.NAMED and "." in name:
            tuning[name] = value
        else:
            values |= _parse(name, value)
    given = {name: value for name, value in values.items() if value is not None}
    theirs = {name: given.pop(name) for name in given.keys() & _IPOPTS.keys()}
    ipopt = Options.ipopt
    if theirs or as_ipopt or unused:
        ipopt = IpoptOptions(**theirs, stands_in=as_ipopt, ignored=tuple(dict.fromkeys(unused)))
    if as_ipopt:
        given.setdefault("print_level", _IPOPTS_PRINT_LEVEL)
    if ipopt.suppress_all_output:
        given["print_level"] = 0
    given["time_limit"] = min(given.get("time_limit", math.inf), ipopt.max_cpu_time)
    if (memory := ipopt.limited_memory_max_history) and getattr(given.get("hessian"), "memory", 0):
        tuning.setdefault("hessian.memory", memory)
    method = given.pop("method", Options.method)
    replaced = {kind: given[kind] for kind in parts.OF_METHOD if kind in given}
    for name, value in tuning.items():
        kind = name.partition(".")[0]
        if kind in parts.OF_METHOD:
            replaced[kind] = _tune(replaced.get(kind) or getattr(method, kind), name, value)
        else:
            given[kind] = _tune(given.get(kind) or getattr(Options(), kind), name, value)
    given |= {kind: replaced[kind] for kind in parts.NOT_OF_BARRIER if kind in replaced}
    method = dataclasses.replace(method, **replaced) if replaced else method
    parts.check_pairing(method)
    if given.get("stopping") == "paper" and not method.source:
        raise ValueError(
            f'Option stopping="paper" needs a method from a paper, not {method.name!r}.'
        )
    return Options(method, **given, ipopt=ipopt)


def _parse(given: str, value: Any) -> dict[str, Any]:
    name, meanings = EQUIVALENT.get(given, (given, None))
    if not (parse := _PARSERS.get(name) or _IPOPTS.get(name)):
        raise ValueError(
            f"Unknown option {given!r}; did you mean {nearest(given, option_names())!r}?"
        )
    try:
        meant = meanings[word(value, meanings)] if meanings and value is not None else value
        return {name: None if meant is None else parse(meant)}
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
            value = count(value)
        elif default is None or isinstance(default, float):
            value = nonnegative(value)
        elif isinstance(default, parts.BASES[kind]):
            value = _PARSERS[kind](value)
        elif not callable(value):
            raise ValueError("expected a function")
    except ValueError as error:
        raise ValueError(f"Option {name!r} cannot be {value!r}: {error}.") from None
    return dataclasses.replace(part, **{parameter: value})

"""Subroutines, branches and loops in an MX graph, where what is skipped costs nothing.

Values travel as records: dataclasses and tuples of MX. A body is traced once, on symbols, so it
must get every MX that it uses as an argument.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import fields, is_dataclass
from itertools import accumulate
from typing import Any, Generic, ParamSpec, TypeVar, cast

import casadi as ca

Arguments = ParamSpec("Arguments")
Record = TypeVar("Record")

_WIDTH = 8  # of the tree of calls that is a loop. Each level costs a copy of the data
_CALLED = {"never_inline": True}


def _parts(record: Any) -> list[Any]:
    if isinstance(record, tuple):
        return list(record)
    return [getattr(record, field.name) for field in fields(record)]


def _is_record(value: Any) -> bool:
    return isinstance(value, tuple) or is_dataclass(value)


def _leaves(value: Any) -> list[Any]:
    if _is_record(value):
        return [leaf for part in _parts(value) for leaf in _leaves(part)]
    return [ca.MX(value)]


def _filled(like: Any, leaves: Iterator[Any]) -> Any:
    if not _is_record(like):
        return next(leaves)
    parts = [_filled(part, leaves) for part in _parts(like)]
    return tuple(parts) if isinstance(like, tuple) else type(like)(*parts)


class _Traced:
    """A Python function as a CasADi one, of those leaves of its arguments that it uses."""

    def __init__(self, body: Callable[..., Any], arguments: tuple[Any, ...], kept: int = 0) -> None:
        """The first `kept` leaves are inputs in any case."""
        symbols = [ca.MX.sym("v", *leaf.shape) for leaf in _leaves(arguments)]
        self.result = body(*_filled(arguments, iter(symbols)))
        outputs = _leaves(self.result)
        used = set(map(hash, ca.symvar(ca.veccat(*outputs))))
        self.used = [k for k, symbol in enumerate(symbols) if k < kept or hash(symbol) in used]
        inputs = [symbols[k] for k in self.used]
        self.function = ca.Function(body.__name__.strip("_<>"), inputs, outputs, _CALLED)

    def inputs(self, arguments: tuple[Any, ...]) -> list[Any]:
        return list(map(_leaves(arguments).__getitem__, self.used))


class Subroutine(Generic[Arguments, Record]):
    """Its graph, and so its C, exists once, however often it is called."""

    def __init__(self, body: Callable[Arguments, Record]) -> None:
        self.body = body
        self._traced: _Traced | None = None

    def __call__(self, *arguments: Arguments.args, **_: Arguments.kwargs) -> Record:
        traced = self._traced = self._traced or _Traced(self.body, arguments)
        outputs = traced.function.call(traced.inputs(arguments))
        return cast(Record, _filled(traced.result, iter(outputs)))


def when(condition: Any, body: Callable[..., Record], state: Record, *data: Any) -> Record:
    """`body(state, *data) if condition else state`, for a condition that is 0 or 1."""
    count = len(_leaves(state))
    traced = _Traced(body, (state, *data), count)
    outputs = _guarded(traced.function, count).call([condition, *traced.inputs((state, *data))])
    return cast(Record, _filled(state, iter(outputs)))


def repeat(body: Callable[..., Record], state: Record, *data: Any, most: int) -> Record:
    """`while state.goes_on: state = body(state, *data)`, where `goes_on` is the first field.

    It has room for at least `most` turns, and may take more: to limit them exactly, count them.
    """
    shapes = [leaf.shape for leaf in _leaves(state)]
    ends = [0, *accumulate(rows * columns for rows, columns in shapes)]

    def packed(record: Record) -> Any:
        return ca.densify(ca.vvcat(_leaves(record)))

    def unpacked(column: Any) -> Record:
        return cast(Record, _filled(state, map(ca.reshape, ca.vertsplit(column, ends), shapes)))

    def turn(column: Any, *data: Any) -> Any:
        return packed(body(unpacked(column), *data))

    turn.__name__ = body.__name__
    arguments = packed(state), *data
    traced = _Traced(turn, arguments, 1)
    block, levels = traced.function, max(1, math.ceil(math.log(max(most, 1), _WIDTH)))
    for _ in range(levels):
        first, *fixed = block.mx_in()
        guarded, column = _guarded(block, 1), first
        for _ in range(math.ceil(most ** (1 / levels))):
            column = guarded(column[0], column, *fixed)
        block = ca.Function(block.name(), [first, *fixed], [column], _CALLED)
    column, *fixed = traced.inputs(arguments)
    for function in (traced.function, block):  # many a loop ends after one turn
        column = _guarded(function, 1)(column[0], column, *fixed)
    return unpacked(column)


def _guarded(function: Any, count: int) -> Any:
    """With a condition as its first input. If that is 0, the next `count` inputs pass through."""
    inputs = function.mx_in()
    skip = ca.Function("skip", inputs, inputs[:count])
    return ca.Function.if_else("guard", function, skip)

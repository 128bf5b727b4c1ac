"""Reads the segments of an .nl file."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

import casadi as ca
import numpy as np

from adaptive_tr.command.expressions import CallSite, Expressions
from adaptive_tr.command.records import BadFile, Header, opened, truncated
from adaptive_tr.derivatives.tape.graph import Tape
from adaptive_tr.linalg.arrays import Index, Vector, any_of

VARIABLES, CONSTRAINTS, OBJECTIVES = range(3)  # what a suffix belongs to; 3 is the whole problem
_IS_REAL = 4  # a bit in a suffix's kind


@dataclass
class NlFile:
    """A model as the file states it. Of several objectives, the tape has the first."""

    header: Header
    tape: Tape  # its objective is to be minimised
    calls: list[CallSite]
    sense: float  # −1 if the file maximises
    start: Vector
    duals: Vector | None
    bounds: Vector  # the lower ones, over the upper
    constraint_bounds: Vector
    suffixes: dict[tuple[int, str], tuple[Index, Vector]]


def read_nl(data: bytes) -> NlFile:
    """Raises `BadFile`, whatever is wrong with it."""
    return _Reader(data).read()


class _Reader:
    """Has a method for each kind of segment."""

    def __init__(self, data: bytes) -> None:
        self.header, self.records = header, _ = opened(data)
        self.n, self.m = header.variables, header.constraints
        self.expressions = Expressions(header, self.records)
        self.seen: set[tuple[str, int]] = set()
        self.is_maximum = False
        self.start = np.zeros(self.n)
        self.duals: Vector | None = None
        self.bounds = {"b": np.zeros((2, 0)), "r": np.zeros((2, 0))}
        self.entries = {"J": 0, "G": 0}
        self.suffixes: dict[tuple[int, str], tuple[Index, Vector]] = {}

    def read(self) -> NlFile:
        segments: dict[str, Callable[[str], None]] = {
            "F": self._function,
            "S": self._suffix,
            "V": self._defined_variable,
            "C": self._constraint,
            "O": self._objective,
            "d": self._initial_values,
            "x": self._initial_values,
            "r": self._bounds,
            "b": self._bounds,
            "k": self._column_lengths,
            "K": self._column_lengths,
            "J": self._linear_part,
            "G": self._linear_part,
        }
        while key := self.records.key():
            if key not in segments:
                raise self.records.malformed(f"no segment starts with {key!r}")
            segments[key](key)
        self._check_complete()
        graph = self.expressions
        objective = graph.first_objective if self.header.objectives else graph.constant(0)
        objective = graph.new(ca.OP_NEG, objective) if self.is_maximum else objective
        tape, calls = graph.tape([objective, *range(graph.first_constraint, graph.first_objective)])
        sense, bounds = -1.0 if self.is_maximum else 1.0, self.bounds
        return NlFile(
            self.header,
            tape,
            calls,
            sense,
            self.start,
            self.duals,
            bounds["b"],
            bounds["r"],
            self.suffixes,
        )

    def _check_complete(self) -> None:
        header = self.header
        expected = {"C": self.m, "O": header.objectives, "r": min(self.m, 1), "b": min(self.n, 1)}
        for key, count in expected.items():
            if any((key, k) not in self.seen for k in range(count)):
                raise truncated(f"a segment {key} is missing")
        for key, count in (("J", header.jacobian_entries), ("G", header.gradient_entries)):
            if (found := self.entries[key]) < count:
                raise truncated(f"its segments {key} have {found} of {count} entries")

    def _claim(self, key: str, index: int, size: int, first: int = 0) -> None:
        if not first <= index < size:
            raise self.records.malformed(f"the header has no place for a segment {key}{index}")
        if (key, index) in self.seen:
            raise self.records.malformed(f"the segment {key}{index} has come before")
        self.seen.add((key, index))

    def _entries(self, count: int, size: int, layout: str = "id") -> tuple[Index, Vector]:
        index, values = self.records.pairs(count, layout)
        if any_of(is_outside := (index < 0) | (index >= size)):
            raise self.records.malformed(f"the index {index[is_outside][0]} is not below {size}")
        return index, values

    def _function(self, key: str) -> None:
        index, _, _, name = self.records.fields("iiis")
        self._claim(key, index, self.header.functions)
        self.expressions.functions[index] = name

    def _suffix(self, key: str) -> None:
        kind, count, name = self.records.fields("iis")
        size = (self.n, self.m, self.header.objectives, 1)[kind & 3]
        self.suffixes[kind & 3, name] = self._entries(
            count, size, "id" if kind & _IS_REAL else "ii"
        )
        if name in ("sos", "sosno") and count:
            raise BadFile("The model has special ordered sets, which adaptive-tr cannot solve.")

    def _defined_variable(self, key: str) -> None:
        index, terms, _ = self.records.fields("iii")
        graph = self.expressions
        self._claim(key, index, graph.first_constraint, self.n)
        graph.add_linear(index, *self.records.pairs(terms, "id"))
        graph.read(index)
        graph.is_defined[index] = True

    def _constraint(self, key: str) -> None:
        (index,) = self.records.fields("i")
        self._claim(key, index, self.m)
        self.expressions.read(self.expressions.first_constraint + index)

    def _objective(self, key: str) -> None:
        index, sense = self.records.fields("ii")
        self._claim(key, index, self.header.objectives)
        if sense not in (0, 1):
            raise self.records.malformed(f"an objective's sense is 0 or 1, not {sense}")
        self.is_maximum |= index == 0 and sense == 1
        self.expressions.read(self.expressions.first_objective + index)

    def _initial_values(self, key: str) -> None:
        (count,) = self.records.fields("i")
        index, values = self._entries(count, self.n if key == "x" else self.m)
        if key == "x":
            self.start[index] = values
        elif count:
            self.duals = np.zeros(self.m)
            self.duals[index] = values

    def _bounds(self, key: str) -> None:
        self.records.fields("")
        self._claim(key, 0, 1)
        pairs = [self._range() for _ in range(self.n if key == "b" else self.m)]
        self.bounds[key] = np.array(pairs, float).reshape(-1, 2).T.copy()

    def _range(self) -> tuple[float, float]:
        kind = self.records.key()
        if kind not in ("0", "1", "2", "3", "4"):
            raise self.records.malformed(f"no bound is of kind {kind!r}") if kind else truncated()
        given = self.records.fields({"0": "dd", "3": ""}.get(kind, "d"))
        lower = given[0] if kind in "024" else -math.inf
        return lower, given[-1] if kind in "014" else math.inf

    def _column_lengths(self, key: str) -> None:
        """The Jacobian's pattern comes from the expressions, so they are not needed."""
        for _ in range(self.records.check_count(*self.records.fields("i"))):
            self.records.integer()

    def _linear_part(self, key: str) -> None:
        index, count = self.records.fields("ii")
        graph = self.expressions
        self._claim(key, index, self.m if key == "J" else self.header.objectives)
        first = graph.first_constraint if key == "J" else graph.first_objective
        graph.add_linear(first + index, *self._entries(count, self.n))
        self.entries[key] += count

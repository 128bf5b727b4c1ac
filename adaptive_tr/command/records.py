"""The header of an .nl file, and the numbers after it, in text or in binary.

The format is that of D. M. Gay's AMPL Solver Library. After ten lines of header, each record is a
letter and a few fields. In a layout, "i" is an integer, "h" a short one, "d" a real and "s" a name.
"""

from __future__ import annotations

import math
import struct
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any

import numpy as np

from adaptive_tr.linalg.arrays import Index, Vector

_HEADER_LINES = 10
_LEAST_COUNTS = (3, 2, 2, 2, 2, 2, 2, 2, 5)  # on each line after the first; the rest may be missing
_TOKENS = {"v": "i", "o": "i", "n": "d", "s": "h", "l": "i", "f": "ii"}


class BadFile(ValueError):
    """The file is truncated or malformed, or states what we cannot solve."""


@dataclass
class Header:
    """What the file says that it holds."""

    options: list[float]  # AMPL's own, to be returned in the .sol file
    variables: int
    constraints: int
    objectives: int
    functions: int
    defined_variables: int
    jacobian_entries: int
    gradient_entries: int
    integers: list[range]  # of the variables


class Records(ABC):
    """Reads from the start of a file to its end."""

    @abstractmethod
    def key(self) -> str:
        """The letter that starts the next record; empty at the end of the file."""

    @abstractmethod
    def fields(self, layout: str) -> list[Any]:
        """Those that follow the letter."""

    @abstractmethod
    def integer(self) -> int:
        """One that is a record by itself."""

    @abstractmethod
    def pairs(self, count: int, layout: str) -> tuple[Index, Vector]:
        """So many records of an index and a number."""

    @abstractmethod
    def string(self) -> bytes:
        """That which follows the letter h."""

    @abstractmethod
    def place(self) -> str: ...

    @abstractmethod
    def left(self) -> int:
        """At most so many records remain."""

    def token(self) -> tuple[str, Any]:
        """The next part of an expression. Every kind of constant has the letter n."""
        key = self.key()
        if key == "h":
            return key, self.string()
        if key not in _TOKENS:
            raise self.malformed(f"no expression starts with {key!r}") if key else truncated()
        values = self.fields(_TOKENS[key])
        if key == "f":
            return key, values
        return ("n", float(values[0])) if key in "nsl" else (key, values[0])

    def check_count(self, count: int) -> int:
        if count < 0:
            raise self.malformed(f"{count} is no count")
        if count > self.left():
            raise truncated(f"{self.place()} announces {count} entries")
        return count

    def malformed(self, reason: str) -> BadFile:
        return BadFile(f"The file is malformed at {self.place()}: {reason}.")


def truncated(reason: str = "it ends in the middle of a segment") -> BadFile:
    return BadFile(f"The file is truncated: {reason}.")


class _Text(Records):
    """One record is one line, which may end in a comment."""

    def __init__(self, body: bytes) -> None:
        *self.lines, last = body.split(b"\n")
        if last.strip():  # a number that is cut short would still be a number
            raise truncated("its last line has no end")
        while self.lines and not self.lines[-1].strip():
            self.lines.pop()
        self.read = 0
        self.tokens: dict[bytes, tuple[str, Any]] = {}  # most lines come again and again

    def key(self) -> str:
        if self.read == len(self.lines):
            return ""
        self.read += 1
        return self.lines[self.read - 1][:1].decode("latin-1") or "\n"

    def token(self) -> tuple[str, Any]:
        line = self.lines[self.read] if self.read < len(self.lines) else b""
        if known := self.tokens.get(line):
            self.read += 1
            return known
        token = super().token()
        if token[0] != "h":
            self.tokens[line] = token
        return token

    def fields(self, layout: str) -> list[Any]:
        return self._parsed(self.lines[self.read - 1][1:], layout)

    def integer(self) -> int:
        if not self.key():
            raise truncated()
        return int(self._parsed(self.lines[self.read - 1], "i")[0])

    def pairs(self, count: int, layout: str) -> tuple[Index, Vector]:
        found = []
        for line in self.lines[self.read : self.read + self.check_count(count)]:
            self.read += 1
            found.append(self._parsed(line, layout))
        table = np.array(found, float).reshape(count, 2)
        return table[:, 0].astype(np.int64), table[:, 1]

    def string(self) -> bytes:
        length, colon, text = self.lines[self.read - 1][1:].partition(b":")
        (size,) = self._parsed(length if colon else b"", "i")
        while len(text) < size:  # it holds line ends
            if not self.key():
                raise truncated()
            text += b"\n" + self.lines[self.read - 1]
        return text[:size]

    def place(self) -> str:
        return f"line {_HEADER_LINES + self.read}"

    def left(self) -> int:
        return len(self.lines) - self.read

    def _parsed(self, text: bytes, layout: str) -> list[Any]:
        words = text.partition(b"#")[0].split()
        try:
            return [_PARSERS[kind](word) for kind, word in zip(layout, words, strict=True)]
        except ValueError:
            shown = self.lines[self.read - 1][:60].decode(errors="replace")
            raise self.malformed(f"{shown!r} does not have the fields that belong here") from None


def _integer(word: bytes) -> int:
    if abs(number := int(word)) >= 2**53:
        raise ValueError
    return number


def _real(word: bytes | float) -> float:
    if math.isnan(number := float(word)):
        raise ValueError
    return number


_PARSERS: dict[str, Any] = {"i": _integer, "h": _integer, "d": _real, "s": bytes.decode}


class _Binary(Records):
    """Fields follow each other without a gap. A name or a string starts with its length."""

    def __init__(self, data: bytes, start: int, byte_order: str) -> None:
        self.data, self.read, self.byte_order = data, start, byte_order
        self.formats = {kind: struct.Struct(byte_order + kind) for kind in "ihd"}

    def key(self) -> str:
        letter = self.data[self.read : self.read + 1]
        self.read += len(letter)
        return letter.decode("latin-1")

    def fields(self, layout: str) -> list[Any]:
        return [
            self.string().decode(errors="replace") if kind == "s" else self._number(kind)
            for kind in layout
        ]

    def integer(self) -> int:
        return int(self._number("i"))

    def pairs(self, count: int, layout: str) -> tuple[Index, Vector]:
        kinds = np.dtype([(str(k), self.byte_order + kind) for k, kind in enumerate(layout)])
        table = np.frombuffer(self._bytes(self.check_count(count) * kinds.itemsize), kinds)
        if np.isnan(values := table["1"].astype(float)).any():
            raise self.malformed("a number is NaN")
        return table["0"].astype(np.int64), values

    def string(self) -> bytes:
        return self._bytes(self.check_count(self.integer()))

    def place(self) -> str:
        return f"byte {self.read}"

    def left(self) -> int:
        return len(self.data) - self.read

    def _bytes(self, size: int) -> bytes:
        if size > self.left():
            raise truncated()
        self.read += size
        return self.data[self.read - size : self.read]

    def _number(self, kind: str) -> Any:
        (number,) = self.formats[kind].unpack(self._bytes(self.formats[kind].size))
        if math.isnan(number):
            raise self.malformed("a number is NaN")
        return number


def opened(data: bytes) -> tuple[Header, Records]:
    """Nothing is allocated for what the header claims, until the file is known to have room."""
    if data[:1] not in (b"g", b"b"):
        if data.startswith(b"\x1f\x8b"):
            raise BadFile("The file is compressed. Unpack it with gunzip.")
        raise BadFile('This is no .nl file: those start with "g" for text, or "b" for binary.')
    *lines, body = data.split(b"\n", _HEADER_LINES)
    if len(lines) < _HEADER_LINES:
        raise truncated("it ends within its header")
    counts = [_counts(line, k) for k, line in enumerate(lines[1:])]
    header = _header(_options(lines[0]), counts, len(body))
    if data.startswith(b"g"):
        return header, _Text(body)
    if (arithmetic := counts[4][2]) > 2:
        raise BadFile(f"The file's numbers are of kind {arithmetic}, not IEEE. Write it as text.")
    return header, _Binary(data, len(data) - len(body), "=<>"[arithmetic])


def _options(line: bytes) -> list[float]:
    """If the second of them is 3, a tolerance follows the last."""
    try:
        count, *options = [_real(word) for word in line[1:].partition(b"#")[0].split()] or [0]
        if not all(map(math.isfinite, options)) or not 0 <= count <= len(options):
            raise ValueError
    except ValueError:
        raise BadFile("The file is malformed at line 1: it must hold AMPL's options.") from None
    return options[: int(count) + (options[1:2] == [3])]


def _counts(line: bytes, k: int) -> list[int]:
    words = line.partition(b"#")[0].split()
    if len(words) < _LEAST_COUNTS[k] or not all(
        word.isdigit() and len(word) < 30 for word in words
    ):
        raise BadFile(
            f"The file is malformed at line {k + 2}: the header needs {_LEAST_COUNTS[k]} counts "
            "here, or more."
        )
    return [*map(int, words), 0, 0, 0, 0]


def _header(options: list[float], counts: list[list[int]], size: int) -> Header:
    sizes, nonlinear_rows, _, nonlinear, others, discrete, entries, _, defined = counts
    n, m, objectives = sizes[:3]
    if n + m + objectives + others[1] + sum(defined) + sum(entries[:2]) > size:  # a byte for each
        raise BadFile(
            f"The header claims more than the file holds: {n} variables, {m} constraints, "
            f"{objectives} objectives, {others[1]} functions, {sum(defined)} defined variables and "
            f"{sum(entries[:2])} nonzeros, in {size} bytes. It is truncated or malformed."
        )
    if sizes[5]:
        raise BadFile("The model has logical constraints, which adaptive-tr cannot solve.")
    if any(nonlinear_rows[2:4]):  # linear ones, and nonlinear ones
        raise BadFile(
            "The model has complementarity constraints. State each as a >= 0, b >= 0 and a*b <= 0."
        )
    # The integers are the last of each class: linear, and nonlinear in both kinds of function, in
    # constraints alone, and in objectives alone.
    ends = n, nonlinear[2], nonlinear[0], nonlinear[1]
    lengths = discrete[0] + discrete[1], *discrete[2:5]
    if any(not length <= end <= n for end, length in zip(ends, lengths, strict=True)):
        raise BadFile("The file is malformed: its header's counts of variables do not add up.")
    integers = [range(end - length, end) for end, length in zip(ends, lengths, strict=True)]
    return Header(
        options, n, m, objectives, others[1], sum(defined), entries[0], entries[1], integers
    )

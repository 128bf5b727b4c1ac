"""Turns a Python formula on floats into a graph, with its `if`, `min` and `max`.

The formula runs once for each way through its branches. So the default method's formulas, and a
user's radius rule, serve here as they are written.
"""

from __future__ import annotations

import operator
from collections.abc import Callable, Sequence
from typing import Any

import casadi as ca

_MOST_BRANCHES = 40  # on one way through; a loop that depends on a number never ends


class _Path:
    """The answers that one run gets, and the questions that it asks."""

    def __init__(self, answers: Sequence[bool]) -> None:
        self.answers, self.questions = answers, list[Any]()
        self._places: dict[str, int] = {}

    def ask(self, condition: Any) -> bool:
        """True, beyond the given answers. A question that comes again has its first answer."""
        place = self._places.setdefault(str(condition), len(self.questions))
        if place == len(self.questions):
            self.questions.append(condition)
        if place > _MOST_BRANCHES:
            raise TypeError("it has too many branches, or a loop")
        return place >= len(self.answers) or self.answers[place]


class _Number:
    """Stands in for a float. NumPy's functions, such as `exp`, call the methods of their names."""

    def __init__(self, value: Any, path: _Path) -> None:
        self.value, self.path = value, path

    def __bool__(self) -> bool:
        return self.path.ask(self.value)

    def __float__(self) -> float:
        raise TypeError("it needs a float; use NumPy's functions in place of `math` and `float`")


def _expression(number: Any) -> Any:
    return number.value if isinstance(number, _Number) else ca.SX(float(number))


def _method(function: Callable[..., Any], is_reflected: bool = False) -> Callable[..., _Number]:
    def method(*numbers: Any) -> _Number:
        operands = map(_expression, numbers[::-1] if is_reflected else numbers)
        return _Number(function(*operands), numbers[0].path)

    return method


for _name in "add sub mul truediv pow lt le gt ge eq ne neg".split():
    setattr(_Number, f"__{_name}__", _method(getattr(operator, _name)))
for _name in "add sub mul truediv pow".split():
    setattr(_Number, f"__r{_name}__", _method(getattr(operator, _name), is_reflected=True))
for _name in "exp expm1 log log1p sqrt arctan tanh __abs__".split():
    setattr(_Number, _name, _method(getattr(ca, _name, ca.fabs)))


def traced(formula: Callable[..., Any], count: int) -> Any:
    """A Function of `count` scalars. The formula returns a number or a tuple of them."""
    symbols = [ca.SX.sym(f"a{k}") for k in range(count)]

    def explore(answers: list[bool]) -> Any:
        path = _Path(answers)
        found = formula(*(_Number(symbol, path) for symbol in symbols))
        result = ca.vcat(list(map(_expression, found if isinstance(found, tuple) else [found])))
        for k in reversed(range(len(answers), len(path.questions))):
            otherwise = explore([*answers, *[True] * (k - len(answers)), False])
            result = ca.if_else(path.questions[k], result, otherwise)
        return result

    outputs = ca.vertsplit(ca.densify(explore([])))
    return ca.Function(formula.__name__.strip("_<>"), symbols, outputs, {"cse": True})

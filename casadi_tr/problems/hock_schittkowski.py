"""Problems of Hock and Schittkowski's *Test Examples for Nonlinear Programming Codes* (1981)."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from math import inf, log, prod, sqrt
from typing import Any, NamedTuple

from casadi import exp, sin
from casadi import log as ln

ROOT2 = sqrt(2)


class Constrained(NamedTuple):
    """`define` gives the objective, the rows that equal zero, and those that are at least zero."""

    define: Callable[..., tuple[Any, list[Any], list[Any]]]
    start: Sequence[float]
    optimum: float
    lower: float | Sequence[float] = -inf
    upper: float | Sequence[float] = inf


def _hs43(a: Any, b: Any, c: Any, d: Any) -> tuple[Any, list[Any], list[Any]]:
    objective = a**2 + b**2 + 2 * c**2 + d**2 - 5 * a - 5 * b - 21 * c + 7 * d
    return (
        objective,
        [],
        [
            8 - a**2 - b**2 - c**2 - d**2 - a + b - c + d,
            10 - a**2 - 2 * b**2 - c**2 - 2 * d**2 + a + d,
            5 - 2 * a**2 - b**2 - c**2 - 2 * a + b + d,
        ],
    )


def _hs78_rows(a: Any, b: Any, c: Any, d: Any, e: Any) -> list[Any]:
    return [a**2 + b**2 + c**2 + d**2 + e**2 - 10, b * c - 5 * d * e, a**3 + b**3 + 1]


def _hs100(*x: Any) -> tuple[Any, list[Any], list[Any]]:
    a, b, c, d, e, f, g = x
    objective = (a - 10) ** 2 + 5 * (b - 12) ** 2 + c**4 + 3 * (d - 11) ** 2 + 10 * e**6
    objective += 7 * f**2 + g**4 - 4 * f * g - 10 * f - 8 * g
    return (
        objective,
        [],
        [
            127 - 2 * a**2 - 3 * b**4 - c - 4 * d**2 - 5 * e,
            282 - 7 * a - 3 * b - 10 * c**2 - d + e,
            196 - 23 * a - b**2 - 6 * f**2 + 8 * g,
            -4 * a**2 - b**2 + 3 * a * b - 2 * c**2 - 5 * f + 11 * g,
        ],
    )


PROBLEMS = {
    "hs6": Constrained(lambda a, b: ((1 - a) ** 2, [10 * (b - a**2)], []), [-1.2, 1], 0),
    "hs7": Constrained(
        lambda a, b: (ln(1 + a**2) - b, [(1 + a**2) ** 2 + b**2 - 4], []), [2, 2], -sqrt(3)
    ),
    "hs10": Constrained(
        lambda a, b: (a - b, [], [-3 * a**2 + 2 * a * b - b**2 + 1]), [-10, 10], -1
    ),
    "hs11": Constrained(
        lambda a, b: ((a - 5) ** 2 + b**2 - 25, [], [b - a**2]), [4.9, 0.1], -8.498464223
    ),
    "hs12": Constrained(
        lambda a, b: (a**2 / 2 + b**2 - a * b - 7 * a - 7 * b, [], [25 - 4 * a**2 - b**2]),
        [0, 0],
        -30,
    ),
    "hs14": Constrained(
        lambda a, b: ((a - 2) ** 2 + (b - 1) ** 2, [a - 2 * b + 1], [1 - a**2 / 4 - b**2]),
        [2, 2],
        9 - 2.875 * sqrt(7),
    ),
    "hs18": Constrained(
        lambda a, b: (a**2 / 100 + b**2, [], [a * b - 25, a**2 + b**2 - 25]), [2, 2], 5, [2, 0], 50
    ),
    "hs22": Constrained(
        lambda a, b: ((a - 2) ** 2 + (b - 1) ** 2, [], [2 - a - b, b - a**2]), [2, 2], 1
    ),
    "hs26": Constrained(
        lambda a, b, c: ((a - b) ** 2 + (b - c) ** 4, [(1 + b**2) * a + c**4 - 3], []),
        [-2.6, 2, 2],
        0,
    ),
    "hs27": Constrained(
        lambda a, b, c: ((a - 1) ** 2 / 100 + (b - a**2) ** 2, [a + c**2 + 1], []), [2, 2, 2], 0.04
    ),
    "hs29": Constrained(
        lambda a, b, c: (-a * b * c, [], [48 - a**2 - 2 * b**2 - 4 * c**2]), [1, 1, 1], -16 * ROOT2
    ),
    "hs34": Constrained(
        lambda a, b, c: (-a, [], [b - exp(a), c - exp(b)]),
        [0, 1.05, 2.9],
        -log(log(10)),
        0,
        [100, 100, 10],
    ),
    "hs35": Constrained(
        lambda a, b, c: (
            9 - 8 * a - 6 * b - 4 * c + 2 * a * (a + b + c) + 2 * b**2 + c**2,
            [],
            [3 - a - b - 2 * c],
        ),
        [0.5] * 3,
        1 / 9,
        0,
    ),
    "hs39": Constrained(
        lambda a, b, c, d: (-a, [b - a**3 - c**2, a**2 - b - d**2], []), [2] * 4, -1
    ),
    "hs40": Constrained(
        lambda a, b, c, d: (-a * b * c * d, [a**3 + b**2 - 1, a**2 * d - c, d**2 - b], []),
        [0.8] * 4,
        -0.25,
    ),
    "hs43": Constrained(_hs43, [0] * 4, -44),
    "hs60": Constrained(
        lambda a, b, c: (
            (a - 1) ** 2 + (a - b) ** 2 + (b - c) ** 4,
            [a * (1 + b**2) + c**4 - 4 - 3 * ROOT2],
            [],
        ),
        [2] * 3,
        0.03256820025,
        -10,
        10,
    ),
    "hs65": Constrained(
        lambda a, b, c: (
            (a - b) ** 2 + (a + b - 10) ** 2 / 9 + (c - 5) ** 2,
            [],
            [48 - a**2 - b**2 - c**2],
        ),
        [-5, 5, 0],
        0.9535288567,
        [-4.5, -4.5, -5],
        [4.5, 4.5, 5],
    ),
    "hs71": Constrained(
        lambda a, b, c, d: (
            a * d * (a + b + c) + c,
            [a**2 + b**2 + c**2 + d**2 - 40],
            [a * b * c * d - 25],
        ),
        [1, 5, 5, 1],
        17.0140173,
        1,
        5,
    ),
    "hs77": Constrained(
        lambda a, b, c, d, e: (
            (a - 1) ** 2 + (a - b) ** 2 + (c - 1) ** 2 + (d - 1) ** 4 + (e - 1) ** 6,
            [a**2 * d + sin(d - e) - 2 * ROOT2, b + c**4 * d**2 - 8 - ROOT2],
            [],
        ),
        [2] * 5,
        0.24150513,
    ),
    "hs78": Constrained(
        lambda *x: (prod(x), _hs78_rows(*x), []), [-2, 1.5, 2, -1, -1], -2.91970041
    ),
    "hs80": Constrained(
        lambda *x: (exp(prod(x)), _hs78_rows(*x), []),
        [-2, 2, 2, -1, -1],
        0.0539498478,
        [-2.3, -2.3, -3.2, -3.2, -3.2],
        [2.3, 2.3, 3.2, 3.2, 3.2],
    ),
    "hs100": Constrained(_hs100, [1, 2, 0, 4, 0, 1, 1], 680.6300573),
}

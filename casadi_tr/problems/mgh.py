"""From Moré, Garbow and Hillstrom, Testing unconstrained optimization software (1981).

These are their 18 problems for minimisation, and two of their systems that the papers use.
"""

from __future__ import annotations

from typing import Any

import casadi as ca
import numpy as np

from casadi_tr.problems.entry import Entry, counting, over_pairs


def _helical(x: Any) -> Any:
    theta = ca.atan(x[1] / x[0]) / (2 * np.pi) + ca.if_else(x[0] < 0, 0.5, 0)
    return 100 * (x[2] - 10 * theta) ** 2 + 100 * (ca.norm_2(x[:2]) - 1) ** 2 + x[2] ** 2


def _biggs(x: Any) -> Any:
    t = ca.DM(0.1 * np.arange(1, 14))
    y = ca.exp(-t) - 5 * ca.exp(-10 * t) + 3 * ca.exp(-4 * t)
    return ca.sumsqr(
        x[2] * ca.exp(-t * x[0]) - x[3] * ca.exp(-t * x[1]) + x[5] * ca.exp(-t * x[4]) - y
    )


def _box(x: Any) -> Any:
    t = ca.DM(0.1 * np.arange(1, 11))
    return ca.sumsqr(ca.exp(-t * x[0]) - ca.exp(-t * x[1]) - x[2] * (ca.exp(-t) - ca.exp(-10 * t)))


def _variably(x: Any) -> Any:
    s = ca.dot(counting(x), x - 1)
    return ca.sumsqr(x - 1) + s**2 + s**4


def _penalty2(x: Any) -> Any:
    n = x.numel()
    i = np.arange(2, n + 1)
    e = ca.exp(x / 10)
    return (
        (x[0] - 0.2) ** 2
        + 1e-5 * ca.sumsqr(e[1:] + e[:-1] - (np.exp(i / 10) + np.exp((i - 1) / 10)))
        + 1e-5 * ca.sumsqr(e[1:] - np.exp(-0.1))
        + (ca.dot(ca.DM(np.arange(n, 0, -1)), x**2) - 1) ** 2
    )


def _brown_dennis(x: Any) -> Any:
    t = ca.DM(np.arange(1, 21) / 5)
    return ca.sumsqr(
        (x[0] + t * x[1] - ca.exp(t)) ** 2 + (x[2] + x[3] * ca.sin(t) - ca.cos(t)) ** 2
    )


def _powell(x: Any) -> Any:
    a, b, c, d = (x[k::4] for k in range(4))
    return ca.sum1((a + 10 * b) ** 2 + 5 * (c - d) ** 2 + (b - 2 * c) ** 4 + 10 * (a - d) ** 4)


def _wood(x: Any) -> Any:
    a, b, c, d = (x[k::4] for k in range(4))
    return ca.sum1(
        100 * (a**2 - b) ** 2
        + (a - 1) ** 2
        + 90 * (c**2 - d) ** 2
        + (1 - c) ** 2
        + 10.1 * ((b - 1) ** 2 + (d - 1) ** 2)
        + 19.8 * (b - 1) * (d - 1)
    )


def _integral_equation(x: Any) -> Any:
    n = x.numel()
    t = ca.DM(np.arange(1, n + 1) / (n + 1))
    cube = (x + t + 1) ** 3
    low, high = ca.cumsum(t * cube), ca.cumsum((1 - t) * cube)
    return ca.sumsqr(x + ((1 - t) * low + t * (high[-1] - high)) / (2 * (n + 1)))


def _gaussian(x: Any) -> Any:
    half = [0.0009, 0.0044, 0.0175, 0.0540, 0.1295, 0.2420, 0.3521]
    t, y = ca.DM((8 - np.arange(1, 16)) / 2), ca.DM([*half, 0.3989, *half[::-1]])
    return ca.sumsqr(x[0] * ca.exp(-x[1] * (t - x[2]) ** 2 / 2) - y)


def _powell_badly_scaled(x: Any) -> Any:
    return (1e4 * x[0] * x[1] - 1) ** 2 + (ca.exp(-x[0]) + ca.exp(-x[1]) - 1.0001) ** 2


def _brown_badly_scaled(x: Any) -> Any:
    return (x[0] - 1e6) ** 2 + (x[1] - 2e-6) ** 2 + (x[0] * x[1] - 2) ** 2


def _watson(x: Any) -> Any:
    t, powers = np.arange(1, 30)[:, None] / 29, np.arange(x.numel())
    slope, value = ca.DM(powers * t ** (powers - 1.0)) @ x, ca.DM(t**powers) @ x
    return ca.sumsqr(slope - value**2 - 1) + x[0] ** 2 + (x[1] - x[0] ** 2 - 1) ** 2


def _penalty1(x: Any) -> Any:
    return 1e-5 * ca.sumsqr(x - 1) + (ca.sumsqr(x) - 0.25) ** 2


def _gulf(x: Any) -> Any:
    t = np.arange(1, 100) / 100
    y = ca.DM(25 + (-50 * np.log(t)) ** (2 / 3))
    return ca.sumsqr(ca.exp(-(ca.fabs(y - x[1]) ** x[2]) / x[0]) - t)


def _trigonometric(x: Any) -> Any:
    return ca.sumsqr(x.numel() - ca.sum1(ca.cos(x)) + counting(x) * (1 - ca.cos(x)) - ca.sin(x))


def _beale(x: Any) -> Any:
    return sum((y - x[0] * (1 - x[1] ** (k + 1))) ** 2 for k, y in enumerate((1.5, 2.25, 2.625)))


def _chebyquad(x: Any) -> Any:
    total, before, polynomial = 0, 1, 2 * x - 1
    for degree in range(1, x.numel() + 1):
        integral = 0 if degree % 2 else -1 / (degree**2 - 1)
        total += (ca.sum1(polynomial) / x.numel() - integral) ** 2
        before, polynomial = polynomial, 2 * (2 * x - 1) * polynomial - before
    return total


def _freudenstein_roth(x: Any) -> Any:
    first = -13 + x[0] + ((5 - x[1]) * x[1] - 2) * x[1]
    return first**2 + (-29 + x[0] + ((x[1] + 1) * x[1] - 14) * x[1]) ** 2


def _mesh(n: int) -> Any:
    return np.arange(1, n + 1) / (n + 1)


PROBLEMS = {
    "helical_valley": Entry(_helical, [-1, 0, 0], 3, 0),
    "biggs_exp6": Entry(_biggs, [1, 2, 1, 1, 1, 1], 6, 0),
    "gaussian": Entry(_gaussian, [0.4, 1, 0], 3, 0),
    "powell_badly_scaled": Entry(_powell_badly_scaled, [0, 1], 2, 0),
    "box3": Entry(_box, [0, 10, 20], 3, 0),
    "variably_dimensioned": Entry(_variably, lambda n: 1 - np.arange(1, n + 1) / n, 10),
    "watson": Entry(_watson, [0], 6),
    "penalty1": Entry(_penalty1, lambda n: np.arange(1.0, n + 1), 4),
    "penalty2": Entry(_penalty2, [0.5], 4),
    "brown_badly_scaled": Entry(_brown_badly_scaled, [1, 1], 2, 0),
    "brown_dennis": Entry(_brown_dennis, [25, 5, -5, -1], 4, 0),
    "gulf": Entry(_gulf, [5, 2.5, 0.15], 3, 0),
    "trigonometric": Entry(_trigonometric, lambda n: np.full(n, 1 / n), 10),
    "ext_rosenbrock": Entry(
        over_pairs(lambda a, b: 100 * (b - a**2) ** 2 + (1 - a) ** 2), [-1.2, 1], 2, 2
    ),
    "ext_powell": Entry(_powell, [3, -1, 0, 1], 4, 4),
    "beale": Entry(_beale, [1], 2, 0),
    "ext_wood": Entry(_wood, [-3, -1], 4, 4),
    "chebyquad": Entry(_chebyquad, _mesh, 8),
    "freudenstein_roth": Entry(_freudenstein_roth, [0.5, -2], 2, 0),
    "integral_equation": Entry(_integral_equation, lambda n: _mesh(n) * (_mesh(n) - 1), 10),
}

SCALED_BY_THE_PAPERS = (
    "ext_rosenbrock",
    "ext_powell",
    "ext_wood",
    "penalty1",
    "trigonometric",
    "integral_equation",
)

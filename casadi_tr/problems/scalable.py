"""Functions of any size, from the collections of Andrei (2008) and CUTE."""

from __future__ import annotations

import casadi as ca

from casadi_tr.problems.entry import Entry, counting, over_chain, over_pairs

PROBLEMS = {
    "diagonal4": Entry(over_pairs(lambda a, b: 0.5 * (a**2 + 100 * b**2)), [1], multiple=2),
    "diagonal5": Entry(lambda x: ca.sum1(ca.log(ca.exp(x) + ca.exp(-x))), [1.1]),
    "diagonal7": Entry(lambda x: ca.sum1(ca.exp(x) - 2 * x - x**2), [1]),
    "diagonal8": Entry(lambda x: ca.sum1(x * ca.exp(x) - 2 * x - x**2), [1]),
    "raydan2": Entry(lambda x: ca.sum1(ca.exp(x) - x), [1]),
    "quartc": Entry(lambda x: ca.sum1((x - 1) ** 4), [2]),
    "dqdrtic": Entry(lambda x: ca.sum1(x[:-2] ** 2 + 100 * x[1:-1] ** 2 + 100 * x[2:] ** 2), [3]),
    "ext_denschnb": Entry(
        over_pairs(lambda a, b: (a - 2) ** 2 + (a - 2) ** 2 * b**2 + (b + 1) ** 2), [1], multiple=2
    ),
    "ext_himmelblau": Entry(
        over_pairs(lambda a, b: (a**2 + b - 11) ** 2 + (a + b**2 - 7) ** 2), [1], multiple=2
    ),
    "ext_psc1": Entry(
        over_pairs(lambda a, b: (a**2 + b**2 + a * b) ** 2 + ca.sin(a) ** 2 + ca.cos(b) ** 2),
        [3, 0.1],
        multiple=2,
    ),
    "ext_tridiagonal1": Entry(
        over_pairs(lambda a, b: (a + b - 3) ** 2 + (a - b + 1) ** 4), [2], multiple=2
    ),
    "ext_white_holst": Entry(
        over_pairs(lambda a, b: 100 * (b - a**3) ** 2 + (1 - a) ** 2), [-1.2, 1], multiple=2
    ),
    "full_hessian3": Entry(lambda x: ca.sum1(x) ** 2 + ca.sum1(x * ca.exp(x) - 2 * x - x**2), [1]),
    "gen_quartic": Entry(over_chain(lambda a, b: a**2 + (b + a**2) ** 2), [1]),
    "gen_tridiagonal1": Entry(over_chain(lambda a, b: (a + b - 3) ** 2 + (a - b + 1) ** 4), [2]),
    "gen_rosenbrock": Entry(
        over_chain(lambda a, b: 100 * (b - a**2) ** 2 + (1 - a) ** 2), [-1.2, 1]
    ),
    "liarwhd": Entry(lambda x: ca.sum1(4 * (x**2 - x[0]) ** 2 + (x - 1) ** 2), [4]),
    "nondia": Entry(lambda x: (x[0] - 1) ** 2 + 100 * ca.sumsqr(x[0] - x[:-1] ** 2), [-1]),
    "perturbed_quadratic": Entry(
        lambda x: ca.dot(counting(x), x**2) + ca.sum1(x) ** 2 / 100, [0.5]
    ),
    "tridia": Entry(
        lambda x: (x[0] - 1) ** 2 + ca.dot(counting(x)[1:], (2 * x[1:] - x[:-1]) ** 2), [1]
    ),
    "cube": Entry(lambda x: (x[0] - 1) ** 2 + 100 * ca.sumsqr(x[1:] - x[:-1] ** 3), [-1.2, 1], 2),
}

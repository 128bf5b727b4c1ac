"""Problems on which solvers claim a false optimum, each with and without a constraint."""

import casadi as ca
import numpy as np
import pytest

import casadi_tr
from adaptive_tr.certificate.unboundedness import Divergence
from adaptive_tr.derivatives.choice import from_expressions
from adaptive_tr.presolve.bounds import Presolve
from adaptive_tr.problem.evaluation import Evaluator
from adaptive_tr.problem.statement import Problem
from tests.helpers import INF, rosenbrock

both_loops = pytest.mark.parametrize("is_constrained", [False, True])


def maybe(is_constrained, f, body, most=100):
    return f, [(-INF, body, most)] if is_constrained else []


@both_loops
@pytest.mark.parametrize(
    ("objective", "least"),
    [
        (lambda a, b: a**2 - b**2 + b**4, -0.25),
        (lambda a, b: (a**2 + b**2 - 1) ** 2, 0),
        (lambda a, b: a**2 - b**4 + b**6, -4 / 27),
        (lambda a, b: a * b + a**4 + b**4, -1 / 8),
    ],
)
def test_a_saddle_or_maximum_is_left(solve, is_constrained, objective, least):
    found = solve(
        lambda x, math: maybe(is_constrained, objective(*x), x[0] ** 2 + x[1] ** 2), [0, 0]
    )
    assert found.success and found.f == pytest.approx(least, abs=1e-9)


@pytest.mark.parametrize(
    ("define", "x0", "bounds", "least"),
    [
        (lambda x, m: (x[0], [(1, x[0] ** 2 + x[1] ** 2, 1)]), [1, 0], (), -1),
        (
            lambda x, m: (-(x[0] ** 2) - 2 * x[1] ** 2, [(-INF, x[0] ** 2 + x[1] ** 2, 1)]),
            [1, 0],
            (),
            -2,
        ),
        (
            lambda x, m: (x[0] ** 2 - x[1] ** 2 + x[1] ** 4, [(0, x[0] + x[2], 0)]),
            [0, 0, 0],
            (),
            -0.25,
        ),
        (
            lambda x, m: (-(x[0] ** 2) + (x[1] - 1) ** 2, [(-INF, x[0] + x[1], 9)]),
            [0, 1],
            (0, 2),
            -4,
        ),
        (lambda x, m: -x[0] * x[1] * x[2], [0, 0, 0], (0, 1), -1),
        (lambda x, m: x[0] * x[1], [0, 0], (0, 1), 0),
    ],
)
def test_a_saddle_on_constraints_or_bounds_is_left(solve, define, x0, bounds, least):
    found = solve(define, x0, *bounds)
    assert found.success and found.f == pytest.approx(least, abs=1e-9)


@pytest.mark.exact_start
@pytest.mark.parametrize(
    ("define", "least"),
    [
        (
            lambda x, m: (x[0] ** 2 - x[1] ** 4 + x[1] ** 6, [(-INF, x[0] + x[1] ** 2, 100)]),
            -4 / 27,
        ),
        (lambda x, m: (m.log(1 + (x[0] - 1e7) ** 2) + x[1] ** 2, [(0, x[0] * x[1], 0)]), 0),
    ],
)
def test_a_start_within_rounding_of_zero_is_like_zero(solve, define, least):
    found = solve(define, [3e-16, 8e-16])
    assert found.success and found.f == pytest.approx(least, abs=1e-9)


@pytest.mark.parametrize(
    ("most", "solution"), [(None, [1, 1]), (100, [1, 1]), (1, [0.786415, 0.617698])]
)
@pytest.mark.parametrize("start", [[-1.2, 1], [0, 0]])
@pytest.mark.parametrize(
    ("factor", "offset", "units"),
    [(1e-12, 0, [1, 1]), (1e10, 0, [1, 1]), (1, 1e12, [1, 1]), (1, 0, [1e8, 1e-7])],
)
def test_units_do_not_matter(solve, most, solution, start, factor, offset, units):
    def define(x, math):
        a, b = x[0] / units[0], x[1] / units[1]
        return maybe(most, offset + factor * rosenbrock(a, b), a**2 + b**2, most)

    found = solve(define, np.multiply(start, units))
    assert found.success and found.x / units == pytest.approx(solution, rel=1e-5)


@pytest.mark.parametrize("factor", [1e-10, 1e10])
def test_a_constraints_unit_does_not_matter(solve, factor):
    found = solve(
        lambda x, m: (x[0] ** 2 + x[1] ** 2, [(0, factor * (x[0] + x[1] - 1), 0)]), [0, 0]
    )
    assert found.success and found.x == pytest.approx([0.5, 0.5])


@pytest.mark.parametrize(
    ("define", "x0", "lower"),
    [
        (lambda x, m: -m.log(x[0]), [1], -INF),
        (lambda x, m: m.log(x[0]), [1], 0),
        (lambda x, m: x[0] ** 3, [0], -INF),
        (lambda x, m: x[0] + x[1] ** 2, [0, 1], -INF),
        (lambda x, m: (-m.log(x[0]), [(0, x[0] - x[1], 0)]), [1, 1], -INF),
        (lambda x, m: (-x[0] - x[1], [(-1, x[0] - x[1], 1)]), [0, 0], 0),
        (lambda x, m: (-x[0], [(-INF, x[0] ** 2 - x[1], 0)]), [0, 0], -INF),
    ],
)
def test_an_objective_without_a_floor_is_unbounded(solve, define, x0, lower):
    found = solve(define, x0, lower)
    assert found.return_status == "Diverging_Iterates" and "x[0]" in found.message


def test_an_unbounded_objective_names_its_own_variable_first():
    x = ca.SX.sym("x", 8)
    functions, free = from_expressions(x, ca.SX(0, 1), -x[6], ca.SX(0, 1)), np.full(8, INF)
    evaluator = Evaluator(functions)
    presolve = Presolve(Problem(functions, np.zeros(8), -free, free), evaluator)
    point = evaluator.at(np.array([4.6e18] * 6 + [2.2e9, 0.5]))
    message = Divergence(evaluator.at(np.zeros(8)), presolve).check(point, True).message
    assert "away: x[6] = 2.2e+09, x[0] = 4.6e+18" in message and "and 2 more" in message


@both_loops
def test_a_distant_minimiser_is_reached(solve, is_constrained):
    def define(x, math):
        return math.log(1 + (x[0] - 1e7) ** 2) + x[1] ** 2, [
            (0, x[0] * x[1], 0)
        ] if is_constrained else []

    found = solve(define, [0, 0])
    assert found.success and found.x[0] == pytest.approx(1e7, abs=1e-5)


@both_loops
@pytest.mark.parametrize(
    ("objective", "x0", "lower", "solution"),
    [
        (lambda a, b, m: a * m.log(a) + b * m.log(b), [0, 0], 0, [np.exp(-1)] * 2),
        (lambda a, b, m: a * m.log(a) + 9 * a + b, [1, 1], 0, [np.exp(-10), 0]),
        (lambda a, b, m: a**1.5 + a + m.sqrt(b), [0.5, 0.5], 0, [0, 0]),
        (
            lambda a, b, m: m.sqrt(a**2 + b**2) + (a - 3) ** 2 + (b - 4) ** 2,
            [0, 0],
            -INF,
            [2.7, 3.6],
        ),
        (lambda a, b, m: a - 0.1 * m.log(a) + (b - 1) ** 2, [3, 0], -INF, [0.1, 1]),
    ],
)
def test_domains(solve, is_constrained, objective, x0, lower, solution):
    found = solve(lambda x, m: maybe(is_constrained, objective(*x, m), x[0] + x[1]), x0, lower)
    assert found.success and found.x == pytest.approx(solution, rel=1e-6, abs=0)


@pytest.mark.exact_start
def test_a_moved_start_is_mentioned(solve):
    message = solve(lambda x, m: x[0] * m.log(x[0]), [0], 0).message
    assert "moved a little" in message and "log(0) at x[0] = 0" in message


@both_loops
def test_a_kink_is_solved_or_named(solve, is_constrained):
    def define(x, math):
        return maybe(is_constrained, math.abs(x[0] - 0.3) + (x[1] - 0.5) ** 2, x[0] + x[1])

    found = solve(define, [1, 1])
    assert (
        found.x == pytest.approx([0.3, 0.5])
        if found.success
        else "nonsmooth: abs in" in found.message
    )


def test_newtons_steps_end_once_they_only_follow_rounding():
    """Each residual is n minus n cosines, so the slope's noise is far above its last digit."""
    nlp, arguments = casadi_tr.problems.problem("trigonometric", 10_000)
    options = {"print_level": 0, "max_iter": 120}  # Lu's method needs 56
    solver = casadi_tr.nlpsol("solver", "adaptive_tr", nlp, {"adaptive_tr": options})
    assert solver(**arguments)["f"] < 1e-7 and solver.stats()["success"]

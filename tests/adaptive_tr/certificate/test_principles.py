"""What holds of every verdict, on seeded random models."""

import casadi as ca
import numpy as np
import pyomo.environ as pyo
import pytest
from scipy.optimize import least_squares

from adaptive_tr.certificate.conditions import Certificate
from adaptive_tr.settings.options import parse_options
from benchmarks.hard_models import hard_model
from tests.adaptive_tr.parts import start_of
from tests.closed_forms import judge, regulator_failures
from tests.helpers import INF, flat, nlpsol

SEEDS = range(6)


def test_a_success_is_near_the_solution_and_stays_one():
    assert {seed: judge(seed) for seed in range(96)} == dict.fromkeys(range(96), "right")


def test_a_start_at_which_the_gradients_norm_overflows_is_solved():
    assert judge(5207) == "right"


@pytest.mark.parametrize("seed", range(4), ids=["SX cold", "Opti cold", "SX warm", "Opti warm"])
def test_a_regulator_succeeds_all_the_way_to_rest(seed):
    assert regulator_failures(seed) == []


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("has_row", [False, True])
def test_a_minimum_at_the_origin_stays_one_down_to_underflow(solve, seed, has_row):
    random = np.random.default_rng(seed)
    weights, powers = 10 ** random.uniform(-3, 3, 3), random.choice([2, 4], 3).tolist()

    def define(x, math):
        f = seed % 2 + sum(w * v**p for w, v, p in zip(weights.tolist(), x, powers, strict=True))
        return f, [(-INF, sum(x), 1)] * has_row

    for size in (0, 1e-300, 1e-160, 1e-30, 1e-8):
        start = size * random.standard_normal(3)
        for _ in range(3):
            found = solve(define, start, -4)
            assert found.success and found.f == pytest.approx(seed % 2, abs=1e-10), size
            start = found.x


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("family", ["pooling", "indefinite", "packing", "linear"])
def test_a_local_minimiser_is_not_traded_for_another(family, seed):
    nlp, arguments = hard_model(family, seed)
    first = nlpsol(nlp)(**arguments)
    solver = nlpsol(nlp)
    again = solver(**arguments | {"x0": first["x"]})
    assert solver.stats()["success"]
    assert float(again["f"]) == pytest.approx(float(first["f"]), rel=1e-6, abs=1e-7)


@pytest.mark.parametrize("seed", SEEDS)
def test_a_good_start_near_a_bound_is_not_traded_for_a_worse_optimum(solve, seed):
    random = np.random.default_rng(seed)
    unit, dose = 10 ** random.uniform(-8, -4), np.linspace(0, 0.9, 8)
    signal = 5200 + 2200 * np.exp(-2.6 * dose) + 100 * random.standard_normal(8)

    def define(x, math):
        points = zip((dose / unit).tolist(), signal.tolist(), strict=True)
        misfit = sum((x[2] + x[1] * math.exp(-x[0] * d) - s) ** 2 for d, s in points)
        return misfit, [(-INF, x[1] + x[2], 9000)]

    found = solve(define, [2.5 * unit, 1900, 5400], 0)
    peer = least_squares(lambda p: p[2] + p[1] * np.exp(-p[0] * dose) - signal, [2.5, 1900, 5400])
    assert found.success and found.f == pytest.approx(2 * peer.cost, rel=1e-5)


@pytest.mark.parametrize("seed", range(20))
def test_an_ellipsoid_about_the_start_is_neither_infeasible_nor_unbounded(seed):
    random = np.random.default_rng(seed)
    x, (costs, axes) = ca.SX.sym("x", 4), 10 ** random.uniform(-8, 8, (2, 4))
    solver = nlpsol({"x": x, "f": ca.dot(costs, x), "g": ca.sumsqr(x / axes)}, max_iter=100)
    found = solver(x0=0, ubg=10 ** random.uniform(-14, 10))
    status = solver.stats()["return_status"]
    assert status not in ("Infeasible_Problem_Detected", "Diverging_Iterates")
    assert status != "Solve_Succeeded" or float(found["f"]) < 0


@pytest.mark.parametrize("seed", SEEDS)
def test_slackness_holds_whatever_the_signs_at_the_start(solve, seed):
    def define(x, math):
        a, b, c = x
        return a * b + c**2 + (a - 1) ** 2, [(-INF, b + c - 1, 0), (0, a * (b + c - 1), 0)]

    found = solve(define, np.random.default_rng(seed).uniform(0, 3, 3), [0, -INF, -INF])
    # a = 0 gives at least 1, and b + c = 1 a convex quadratic whose least value is 2/3.
    assert found.success and min(abs(found.f - 2 / 3), abs(found.f - 1)) < 1e-5


@pytest.mark.parametrize("seed", SEEDS)
def test_a_large_multiplier_on_a_gap_is_no_optimum(solve, seed):
    start = np.random.default_rng(seed).uniform(0.5, 1.5, 2) * [-1, 1]
    found = solve(lambda x, math: (x[0] ** 2 + x[1] / 2, [(-INF, x[0] * x[1], 0)]), start, -2, 2)
    assert not found.success or found.f == pytest.approx(-1, abs=1e-5)


class _Printed(ca.Callback):
    """A simulator whose derivatives CasADi takes from differences."""

    def __init__(self, simulate):
        super().__init__()
        self.simulate = simulate
        self.construct("printed", {"enable_fd": True})

    def eval(self, arguments):
        return [self.simulate(float(arguments[0]))]


@pytest.mark.parametrize("seed", SEEDS)
def test_a_simulators_rounding_is_no_zero_slope(seed):
    random = np.random.default_rng(seed)
    decimals, start = int(random.integers(3, 7)), random.choice([1.0, 5.0, 8.0])

    def profit(x):
        return x * np.exp(-x / 3) - 0.05 * x

    def simulate(x):
        return round(float(x * np.exp(-x / 3)), decimals)

    m = pyo.ConcreteModel()
    m.x, m.simulator = pyo.Var(bounds=(0, 10), initialize=start), pyo.ExternalFunction(simulate)
    m.profit = pyo.Objective(expr=m.simulator(m.x) - 0.05 * m.x, sense=pyo.maximize)
    results = pyo.SolverFactory("adaptive_tr").solve(m, options={"max_iter": 100})
    x, simulator = ca.MX.sym("x"), _Printed(simulate)
    solver = nlpsol({"x": x, "f": 0.05 * x - simulator(x)}, max_iter=100)
    found = flat(solver(x0=start, lbx=0, ubx=10)["x"])[0]
    nearly_best = profit(np.linspace(0, 10, 1001)).max() - 1e-2
    assert not pyo.check_optimal_termination(results) or profit(m.x()) > nearly_best
    assert not solver.stats()["success"] or profit(found) > nearly_best


@pytest.mark.exact_start
@pytest.mark.parametrize("seed", SEEDS)
def test_the_steep_slope_of_a_tiny_variable_does_not_pass_for_rounding(seed):
    """The point overspends a budget of 10⁻⁶ by 0.1 %, and is stationary."""
    cost = np.array([10 ** np.random.default_rng(seed).uniform(6, 7), 1.0])
    x, spent = ca.SX.sym("x", 2), 1.001e-6
    point = spent / np.sqrt(cost) / np.sqrt(cost).sum()
    nlp = {"x": x, "f": ca.sum1(1 / x), "g": ca.dot(cost, x)}
    for budget, is_optimal in ((spent, True), (1e-6, False)):
        start = start_of(nlp, x0=point, lbx=0, ubg=budget)
        certificate = Certificate(start.nlp.presolve, parse_options({}))
        with np.errstate(all="ignore"):
            granted = certificate.grant(start.unscaled, np.array([point[1] ** -2]))
        assert bool(granted) == is_optimal

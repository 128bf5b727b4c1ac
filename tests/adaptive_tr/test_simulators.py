"""Code without derivatives: few runs, none twice, and an honest end in noise."""

import math
import re

import casadi as ca
import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.contrib.pynumero.interfaces.external_grey_box import (
    ExternalGreyBoxBlock,
    ExternalGreyBoxModel,
)

from adaptive_tr.simulators.noise import along_line
from benchmarks import simulators
from tests.helpers import flat, nlpsol


@pytest.mark.parametrize("deviation", [1e-9, 1e-6, 1e-3])
def test_the_noise_is_estimated_without_bias(deviation):
    random = np.random.default_rng(0)

    def estimate():
        known = {}

        def values(at):
            return known.setdefault(at.tobytes(), np.exp(at) + deviation * random.normal(size=1))

        return along_line(values, np.ones(1), [np.full(1, 1e-4)]).noise[0]

    assert np.mean([estimate() ** 2 for _ in range(300)]) == pytest.approx(deviation**2, rel=0.2)


@pytest.mark.parametrize("number", [7, 12, 39, 71])
@pytest.mark.parametrize(("decimals", "accuracy", "factor"), [(None, 1e-7, 2), (6, 1e-4, 3)])
def test_a_published_optimum_in_about_scipys_runs(number, decimals, accuracy, factor):
    problem = simulators.TUNED_ON[number]
    ours, theirs = (simulators.Simulator(problem, decimals) for _ in range(2))
    (x, success), _ = simulators.by_us(ours), simulators.by_scipy(theirs)
    assert success and simulators.error(problem, x) <= accuracy
    assert len(ours.runs) <= factor * len(theirs.runs)


def minimised(function, start, bounds=(None, None)):
    m, runs = pyo.ConcreteModel(), []
    m.x = pyo.Var(range(len(start)), bounds=bounds, initialize=dict(enumerate(start)))
    m.simulator = pyo.ExternalFunction(lambda *x: runs.append(x) or function(*x))
    m.f = pyo.Objective(expr=m.simulator(*m.x.values()))
    solver = pyo.SolverFactory("adaptive_tr")
    solver.solve(m)
    return list(m.x.get_values().values()), solver.stats(), runs


def test_no_point_is_run_twice_and_the_runs_are_counted():
    x, stats, runs = minimised(lambda a, b: math.exp(a) - 3 * a + (b - a) ** 2, [0, 0])
    assert stats["success"] and x == pytest.approx([math.log(3)] * 2, abs=1e-6)
    assert len(runs) == len(set(runs)) == stats["n_call_simulator"]


@pytest.mark.parametrize("scale", [1e-8, 1e-3, 1, 1e6])
def test_an_argument_of_any_size(scale):
    x, stats, _ = minimised(lambda a: a / scale - math.log(a), [3 * scale], (scale / 100, None))
    assert stats["success"] and x == pytest.approx([scale], rel=1e-5)


def test_a_saddle_between_two_arguments_is_left():
    x, stats, _ = minimised(lambda a, b: a * b, [0, 0], (-1, 1))
    assert stats["success"] and x[0] * x[1] == pytest.approx(-1)


@pytest.mark.parametrize("decimals", [3, 4, 6, 8])
def test_the_accuracy_that_it_states_holds(decimals):
    def exact(a, b):
        return math.cosh(a - 1) + (b - a) ** 2 - 1

    x, stats, _ = minimised(lambda *x: round(exact(*x), decimals), [-1, 2])
    stated = float(re.search(r"accurate to about (\S+),", stats["message"])[1])
    assert stats["success"] and exact(*x) <= stated <= 100 * 10.0**-decimals


def test_random_noise():
    random = np.random.default_rng(0)
    x, stats, _ = minimised(
        lambda a, b: (a - 2) ** 2 + (a - b) ** 2 + 1e-6 * random.normal(), [0, 1]
    )
    assert stats["success"] and x == pytest.approx([2, 2], abs=1e-2)


def test_a_grey_box_gives_all_its_results_from_one_run():
    runs = []

    class Box(ExternalGreyBoxModel):
        def input_names(self):
            return ["a", "b"]

        def equality_constraint_names(self):
            return ["circle"]

        def output_names(self):
            return ["sum"]

        def set_input_values(self, values):
            runs.append(tuple(values))

        def evaluate_equality_constraints(self):
            return np.array([np.square(runs[-1]).sum() - 2])

        def evaluate_outputs(self):
            return np.array([np.sum(runs[-1])])

    m = pyo.ConcreteModel()
    m.box = ExternalGreyBoxBlock(external_model=Box())
    m.box.inputs["a"].value, m.box.inputs["b"].value = -2, 0.3
    m.f = pyo.Objective(expr=m.box.outputs["sum"])
    pyo.assert_optimal_termination(pyo.SolverFactory("adaptive_tr").solve(m))
    assert m.f() == pytest.approx(-2) and len(runs) <= len(set(runs)) + 2
    assert runs[-1] == (m.box.inputs["a"](), m.box.inputs["b"]())


class Decay(ca.Callback):
    def __init__(self, options):
        super().__init__()
        self.runs = []
        self.construct("decay", options)

    def get_n_in(self):
        return 2

    def eval(self, arguments):
        self.runs.append(point := tuple(map(float, arguments)))
        assert point[0] >= 0
        return [math.exp(-point[0] * point[1])]


@pytest.mark.parametrize("options", [{}, {"enable_fd": True}])
@pytest.mark.parametrize("is_mapped", [False, True])
def test_a_casadi_callback(options, is_mapped):
    """The least of x + exp(−p·x) is (1 + log p) / p, at log(p) / p."""
    decay, x, p = Decay(options), ca.MX.sym("x", 2), ca.MX.sym("p")
    stage = ca.Function("stage", [u := ca.MX.sym("u"), p], [u + decay(u, p)])
    f = ca.sum2(stage.map(2)(x.T, p)) if is_mapped else ca.sum1(x) + decay(x[0], p) + decay(x[1], p)
    solver = nlpsol({"x": x, "p": p, "f": f})
    found = solver(x0=[0, 2], lbx=0, p=3)
    assert solver.stats()["success"] and flat(found["x"]) == pytest.approx(
        math.log(3) / 3, abs=1e-6
    )
    assert float(found["lam_p"]) == pytest.approx(2 * math.log(3) / 9, rel=1e-5)
    assert len(decay.runs) == len(set(decay.runs)) < 100


def test_a_start_that_is_far_smaller_than_the_printed_digits_resolve():
    x, stats, _ = minimised(lambda a: round((a - 2) ** 2, 6), [1e-9])
    assert stats["success"] and x == pytest.approx([2], abs=1e-2)


def test_a_minimum_that_is_far_smaller_than_the_start():
    x, stats, _ = minimised(lambda a: 1e6 * a - math.log(a), [1.0], (1e-12, None))
    assert stats["success"] and x == pytest.approx([1e-6], rel=1e-4)


def test_a_kink_is_no_false_optimum():
    x, stats, _ = minimised(lambda a, b: abs(a - b) + (a + b - 4) ** 2 / 10, [0, 0.5])
    assert not stats["success"] or x == pytest.approx([2, 2], abs=1e-2)

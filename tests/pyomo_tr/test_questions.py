"""Sensitivities, estimates and error bars of anything; callbacks; tables of scenarios."""

import math
import os
import subprocess
import sys

import casadi as ca
import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest

import casadi_tr
import pyomo_tr
from tests.helpers import nlpsol


def solved(m, **options):
    solver = pyo.SolverFactory("adaptive_tr")
    pyo.assert_optimal_termination(solver.solve(m, options=options))
    return solver


def random_model(seed):
    random, m = np.random.default_rng(seed), pyo.ConcreteModel()
    m.p = pyo.Param(range(3), initialize=dict(enumerate(random.uniform(1, 2, 3))), mutable=True)
    m.x, m.q = pyo.Var(range(4), bounds=(None, m.p[2]), initialize=0.5), pyo.Var(initialize=0.7)
    m.q.fix()
    targets, weights = random.uniform(0, 3, (2, 4)).tolist()
    cost = sum((m.x[j] - targets[j] * m.p[0]) ** 2 + pyo.exp(m.q * m.x[j]) / 5 for j in range(4))
    m.f = pyo.Objective(expr=-cost, sense=pyo.maximize) if seed % 2 else pyo.Objective(expr=cost)
    m.ball = pyo.Constraint(expr=sum(x**2 for x in m.x.values()) <= 3 * m.p[1])
    m.mix = pyo.Constraint(expr=sum(w * m.x[j] for j, w in enumerate(weights)) == m.q * m.p[0] + 2)
    m.only_here = pyo.Param(initialize=2, mutable=True)
    m.e = pyo.Expression(expr=m.only_here * pyo.sin(m.x[0]) * m.x[1] * m.p[1] + m.q**2)
    m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    return m


@pytest.mark.parametrize("seed", range(6))
def test_sensitivities_agree_with_differences_of_two_solves(seed):
    def outcomes(parameter, step):
        parameter.value += step
        solved(m, tol=1e-11)
        found = [m.f(), m.e(), m.x[0](), m.dual[m.ball], m.dual[m.mix]]
        parameter.value -= step
        return np.array(found)

    m = random_model(seed)
    slopes = solved(m).sensitivity([m.p, m.q, m.only_here])
    for parameter, by_component in slopes.items():
        differences = (outcomes(parameter, 1e-5) - outcomes(parameter, -1e-5)) / 2e-5
        ours = [by_component[each] for each in (m.f, m.e, m.x[0], m.ball, m.mix)]
        assert ours == pytest.approx(differences, rel=1e-4, abs=1e-5)


def split_demand():
    """x is three quarters of the demand, up to 4."""
    m = pyo.ConcreteModel()
    m.demand = pyo.Param(initialize=4, mutable=True)
    m.x, m.y = pyo.Var(bounds=(None, 4), initialize=1), pyo.Var(initialize=1)
    m.cost = pyo.Objective(expr=m.x**2 + 3 * m.y**2)
    m.meet = pyo.Constraint(expr=m.x + m.y >= m.demand)
    return m


def test_what_has_no_sensitivity_is_named():
    slopes = solved(m := split_demand()).sensitivity([m.demand])[m.demand]
    assert [each.name for each in slopes] == ["x", "y"] and "x: 0.75" in repr(slopes)
    with pytest.raises(KeyError, match="meet is no single variable"):
        slopes[split_demand().meet]


@pytest.mark.filterwarnings("error")
def test_an_estimate_is_of_first_order():
    estimate = solved(m := split_demand()).estimate({"demand": 4.4})
    assert [estimate[each] for each in (m.x, m.cost, m.meet)] == pytest.approx([3.3, 14.4, 6.6])
    assert estimate.crossed == [] and m.x() == pytest.approx(3) and m.demand() == 4


@pytest.mark.parametrize(("demand", "name"), [(6, "x"), (-1, "meet")])
def test_an_estimate_tells_of_a_bound_that_it_crosses_or_leaves(demand, name):
    solver = solved(m := split_demand())
    with pytest.warns(UserWarning, match=f"crosses a bound, or leaves one, at {name}"):
        assert [each.name for each in solver.estimate([(m.demand, demand)]).crossed] == [name]


TIMES, DATA = np.arange(4.0), np.array([1.1, 2.9, 5.2, 6.8])


def line_covariance(variance):
    """Of the intercept, and of the line at 10."""
    design, rows = np.c_[np.ones(4), TIMES], np.array([[1, 0], [1, 10]])
    return variance * rows @ np.linalg.inv(design.T @ design) @ rows.T


@pytest.mark.parametrize(("noise", "variance"), [(None, 0.041), (0.3, 0.09)])
def test_the_covariance_of_a_prediction(noise, variance):
    m = pyo.ConcreteModel()
    m.a, m.b = pyo.Var(), pyo.Var()
    m.f = pyo.Objective(
        expr=sum((m.a + m.b * t - y) ** 2 for t, y in zip(TIMES, DATA, strict=True))
    )
    m.later = pyo.Expression(expr=m.a + 10 * m.b)
    assert solved(m).covariance([m.a, m.later], noise) == pytest.approx(line_covariance(variance))

    x = ca.SX.sym("x", 2)
    solver = nlpsol({"x": x, "f": ca.sumsqr(x[0] + x[1] * TIMES - DATA)})
    solver()
    assert solver.covariance([0, x[0] + 10 * x[1]], noise) == pytest.approx(
        line_covariance(variance)
    )

    casadi_tr.install()
    opti = ca.Opti()
    a, b = opti.variable(), opti.variable()
    opti.minimize(ca.sumsqr(a + b * TIMES - DATA))
    opti.solver("adaptive_tr", {}, {"print_level": 0})
    opti.solve()
    assert casadi_tr.covariance(opti, [a, a + 10 * b], noise) == pytest.approx(
        line_covariance(variance)
    )


def test_a_product_may_be_identified_where_its_factors_are_not():
    m = pyo.ConcreteModel()
    m.a, m.b = pyo.Var(initialize=1), pyo.Var(initialize=1)
    m.f = pyo.Objective(expr=sum((m.a * m.b - y) ** 2 for y in DATA))
    solver = solved(m)
    assert solver.covariance([m.a * m.b], noise=2) == pytest.approx(np.array([[1.0]]))
    with pytest.raises(ValueError, match="cannot identify a/b"):
        solver.covariance([m.a / m.b])
    with pytest.raises(ValueError, match="positive standard deviation"):
        solver.covariance([m.a * m.b], noise=-1)


TOOLBOX = """
import numpy as np
from pyomo.contrib.sensitivity_toolbox import sens
from tests.pyomo_tr.test_questions import split_demand

m = split_demand()
moved = sens.sensitivity_calculation("sipopt", m, [m.demand], [4.4])
assert np.isclose(moved.sens_sol_state_1[moved.x], 3.3)
assert np.isclose(sens.sensitivity_calculation("k_aug", m, [m.demand], [4.4]).y(), 1.1)
slopes, names = sens.get_dsdp(m, ["demand"], {"demand": 4})
assert np.allclose([slopes[0, names.index(name)] for name in "xy"], [0.75, 0.25])
gradient, jacobian, names, *_ = sens.get_dfds_dcds(split_demand(), ["x"])
assert np.allclose(gradient, 6) and np.allclose(abs(jacobian.toarray()), 1)
"""


def test_pyomos_toolbox_under_the_switch(tmp_path):
    root = os.path.dirname(os.path.dirname(os.path.dirname(__file__)))
    environment = os.environ | {"ADAPTIVE_TR_AS_IPOPT": "1", "PYTHONPATH": root}
    done = subprocess.run(
        [sys.executable, "-c", TOOLBOX],
        env=environment,
        cwd=tmp_path,
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stderr


def test_a_callback_finds_values_by_component():
    m, seen = random_model(0), []
    solved(m, callback=lambda iterate: seen.append((iterate[m.x], iterate[m.x[1]], iterate[m.q])))
    assert seen[-1] == (m.x.get_values(), m.x[1](), 0.7) and seen[0] != seen[-1]


def test_a_sweep_from_a_table_to_a_table():
    m, table = split_demand(), pd.DataFrame({"demand": [2, 4.0] * 10}, index=range(100, 120))
    runs = pyomo_tr.sweep(m, table, progress=False)
    assert [run.duals[m.meet] for run in runs[:2]] == pytest.approx([3, 6])
    found = runs.to_dataframe()
    assert list(found.index) == list(table.index) and found["success"].all()
    assert np.allclose(found[["demand", "x", "objective"]][:2], [[2, 1.5, 3], [4, 3, 12]])
    assert len(repr(runs)) < 1000 and "and 10 more" in repr(runs) and "<table" in runs._repr_html_()


def test_a_casadi_sweep_takes_a_column_for_each_entry():
    x, p = ca.SX.sym("x"), ca.SX.sym("p", 2)
    nlp = {"x": x, "p": p, "f": p[0] * (x - p[1]) ** 2, "g": x}
    runs = casadi_tr.sweep(
        nlp, {"p": [2, 0], "ubg": 1}, pd.DataFrame({"p[1]": [0.5, 3]}), progress=False
    )
    assert [run.duals[0] for run in runs] == pytest.approx([0, 8])
    assert list(runs.to_dataframe()["x[0]"]) == pytest.approx([0.5, 1])
    with pytest.raises(ValueError, match=r"no entry p\[2\]"):
        casadi_tr.sweep(nlp, {}, [{"p[2]": 1}])


def test_a_multistart_prints_its_optima():
    m = pyo.ConcreteModel()
    m.x = pyo.Var(bounds=(0, 4 * math.pi), initialize=1)
    m.f = pyo.Objective(expr=pyo.cos(m.x))
    found = pyomo_tr.multistart(m, 6, progress=False)
    assert len(repr(found)) < 500 and "3.14159" in repr(found) and "9.42478" in repr(found)
    assert found.to_dataframe()["count"].sum() == 6

"""Comparisons, the problem collection, multistart and sweeps."""

import csv
import os
from concurrent.futures import ThreadPoolExecutor

import casadi as ca
import numpy as np
import pyomo.environ as pyo
import pytest
from distributed import Client, LocalCluster
from pyomo.common.collections import ComponentMap

import casadi_tr
import pyomo_tr
from adaptive_tr import METHODS, plot_history
from adaptive_tr.studies.comparison import Comparison, Row
from casadi_tr import case, problems
from tests.helpers import HS71, build_pyomo, nlpsol, rosenbrock, solve_casadi

# The minima that Moré, Garbow and Hillstrom print; all others are 0.
PUBLISHED = {
    "gaussian": 1.12793e-8,
    "watson": 2.28767e-3,
    "penalty1": 2.24997e-5,
    "penalty2": 9.37629e-6,
}
PUBLISHED |= {"brown_dennis": 85822.2, "chebyquad": 3.51687e-3}
LOCAL = {"freudenstein_roth": 48.9842, "biggs_exp6": 5.65565e-3, "trigonometric": 2.79506e-5}


def test_auto_reaches_the_published_minima():
    for row in casadi_tr.compare(problems.mgh(), ["auto"], progress=False).rows:
        minima = (PUBLISHED.get(row.problem, 0), LOCAL.get(row.problem, np.nan))
        assert row.solved and any(
            row.objective == pytest.approx(f, rel=1e-5, abs=1e-13) for f in minima
        ), row


def test_a_comparison_outlives_its_failures(tmp_path):
    good, integer = (build_pyomo(lambda x, m: rosenbrock(*x), [-1.2, 1]) for _ in range(2))
    integer.x[0].domain = pyo.Integers
    models = {
        "=1+1": good,
        "1e5": integer,
        "march1": build_pyomo(*HS71),
        "beale": problems.problem("beale"),
    }
    methods = {"auto": {}, "iatr": {"method": "iatr"}, "hurried": {"time_limit": 0}}
    comparison = pyomo_tr.compare(models, methods, progress=False)
    assert [row.outcome for row in comparison.rows[:9]] == [
        *("optimal", "optimal", "time_limit"),
        *["error"] * 3,
        *("optimal", "optimal", "time_limit"),
    ]
    assert good.x[0]() == -1.2 and "beale" in str(comparison)
    comparison.to_csv(tmp_path / "table.csv")
    rows = list(
        csv.DictReader((tmp_path / "table.csv").read_text(encoding="utf-8-sig").splitlines())
    )
    assert [row["problem"] for row in rows[::3]] == ["'=1+1", "'1e5", "'march1", "beale"]


def test_profiles_and_budgets(tmp_path):
    costs = {("p", "a"): 10, ("p", "b"): 30, ("q", "a"): None, ("q", "b"): 50}
    comparison = Comparison(
        [Row(*key, bool(cost), "", evaluations=cost or 1) for key, cost in costs.items()]
    )
    assert comparison.solved_within(10) == {"a": 0.5, "b": 0} and comparison.solved_within(
        np.inf
    ) == {"a": 0.5, "b": 1}
    assert {name: ratios.tolist() for name, ratios in comparison.ratios().items()} == {
        "a": [1, np.inf],
        "b": [3, 1],
    }
    best = comparison.plot_profile(tmp_path / "profile.png").axes[0].lines[0]
    assert (best.get_xdata()[2], best.get_ydata().tolist()) == (3, [0.5, 0.5, 1, 1])
    figure = casadi_tr.compare([problems.problem("gaussian")], progress=False).plot_profile()
    assert sorted(
        text.get_text() for panel in figure.axes for text in panel.get_legend().texts
    ) == sorted(METHODS)


def test_history_plot(tmp_path):
    stats = vars(solve_casadi(*HS71))
    panels = plot_history(stats, tmp_path / "history.png").axes
    assert [list(panel.lines[0].get_ydata()) for panel in panels] == [
        stats["iterations"][key] for key in ("obj", "inf_du", "radius")
    ]


X = ca.SX.sym("x", 2)
HIMMELBLAU = {"x": X, "f": (X[0] ** 2 + X[1] - 11) ** 2 + (X[0] + X[1] ** 2 - 7) ** 2}


def test_multistart_finds_each_minimum_once_and_translates_once(monkeypatch):
    built, original = [], case.from_expressions
    monkeypatch.setattr(
        case, "from_expressions", lambda *parts: built.append(1) or original(*parts)
    )
    with ThreadPoolExecutor(1) as pool:
        found = [
            casadi_tr.multistart(HIMMELBLAU, starts=30, seed=3, executor=pool, progress=False)
            for _ in range(2)
        ]
    assert sorted(round(run.x[0], 4) for run in found[0].minima) == [-3.7793, -2.8051, 3, 3.5844]
    assert sum(run.count for run in found[0].minima) == 30 and not found[0].failures
    assert [run.x.tolist() for run in found[0].runs] == [run.x.tolist() for run in found[1].runs]
    assert len(built) == 4  # for each call, here and in the one worker


def sweep_both(executor):
    m = pyo.ConcreteModel()
    m.p, m.x = pyo.Param([1], initialize=1, mutable=True), pyo.Var(initialize=1)
    m.f = pyo.Objective(rule=lambda m: (m.x - pyo.sqrt(m.p[1])) ** 2)
    scenarios = [{"p[1]": 4}, {"p": np.nan}, {"p": {1: 9}}, {}]
    runs = pyomo_tr.sweep(m, scenarios, executor=executor, progress=False)
    assert [run.x and run.x[m.x] for run in runs] == pytest.approx(
        [2, None, 3, 1]
    ) and "p[1] is NaN" in runs[1].message
    assert (m.x(), m.p[1]()) == (1, 1) and [run.scenario for run in runs] == scenarios
    nlp = {"x": X[0], "p": X[1], "f": (X[0] - X[1]) ** 2}
    runs = casadi_tr.sweep(nlp, {"p": 5}, [{"p": 2}, {"ubx": 4}], executor=executor, progress=False)
    assert [run.x[0] for run in runs] == pytest.approx([2, 4])


def test_sweeps_on_processes():
    sweep_both(None)


def test_sweeps_on_dask():
    cluster = LocalCluster(
        n_workers=1, threads_per_worker=2, host="127.0.0.1", dashboard_address=None
    )
    with cluster, Client(cluster) as client:
        sweep_both(client.get_executor())
        scenarios = [{"x0": x0} for x0 in (3, -3, 3)]
        runs = casadi_tr.sweep(HIMMELBLAU, {}, scenarios, executor=client.get_executor())
        assert [round(run.x[0], 4) for run in runs] == [3, -3.7793, 3]


def test_each_variable_gets_its_own_value_from_a_worker(monkeypatch):
    # Under another hash seed, the workers' sets have another order.
    monkeypatch.setenv("PYTHONHASHSEED", "2" if os.getenv("PYTHONHASHSEED") == "1" else "1")
    least = {name: float(k) for k, name in enumerate("ant bee cat dog eel fox gnu hen".split())}
    m = pyo.ConcreteModel()
    m.names, m.part = pyo.Set(initialize=list(least), ordered=False), pyo.Block()
    m.x = pyo.Var(m.names, initialize={name: (-1) ** k for name, k in least.items()})
    m.part.c = pyo.Constraint(m.names, rule=lambda _, i: m.x[i] ** 2 == (1 + least[i]) ** 2)
    expected = {name: (-1) ** k * (1 + k) for name, k in least.items()}
    runs = pyomo_tr.sweep(m.part, [{}], progress=False)
    for run in runs + pyomo_tr.multistart(m, 1, progress=False).runs:
        assert {name: run.x[m.x[name]] for name in least} == pytest.approx(expected)


def test_a_scenario_may_not_set_another_models_parameter():
    m = pyo.ConcreteModel()
    m.p = pyo.Param([1], initialize=1, mutable=True)
    with pytest.raises(ValueError, match="another model"):
        pyomo_tr.sweep(m, [ComponentMap([(m.clone().p, 2)])], progress=False)


def test_a_crashed_worker_costs_one_run():
    options = {"callback": lambda iterate: iterate.x[0] == 7 and os._exit(1)}
    runs = casadi_tr.sweep(
        HIMMELBLAU, {}, [{"x0": x0} for x0 in (1, 7, 2)], options=options, progress=False
    )
    assert [run.success for run in runs] == [True, False, True]


def test_the_collection_checks_its_sizes():
    nlp, arguments = problems.scalable(8)["ext_wood"]
    assert float(nlpsol(nlp)(**arguments)["f"]) == pytest.approx(0, abs=1e-15)
    with pytest.raises(ValueError, match="multiple of 4"):
        problems.problem("ext_wood", 6)


@pytest.mark.parametrize("is_variable", [False, True])
def test_a_scenario_with_units_is_converted(is_variable):
    m, u = pyo.ConcreteModel(), pyo.units
    m.x = pyo.Var(units=u.m)
    if is_variable:
        m.target = pyo.Var(units=u.m)
        m.target.fix(1)
    else:
        m.target = pyo.Param(initialize=1, mutable=True, units=u.m)
    m.f = pyo.Objective(expr=(m.x - m.target) ** 2)
    with ThreadPoolExecutor(1) as pool:
        scenarios = [{"target": 5 * u.km}, {"target": 7}]
        runs = pyomo_tr.sweep(m, scenarios, executor=pool, progress=False)
        assert [run.x[m.x] for run in runs] == pytest.approx([5000, 7])
        with pytest.raises(ValueError, match="target is in m"):
            pyomo_tr.sweep(m, [{"target": 5 * u.kg}], executor=pool, progress=False)

"""As the NLP solver of Pyomo's real extensions."""

import json
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pyomo.environ as pyo
import pytest
from pyomo import gdp
from pyomo.contrib.parmest import parmest
from pyomo.contrib.parmest.experiment import Experiment
from pyomo.contrib.solver.common.factory import SolverFactory as NewerFactory

import pyomo_tr


@pytest.fixture
def as_ipopt():
    factories = (pyo.SolverFactory, NewerFactory)
    originals = [factory.get_class("ipopt") for factory in factories]
    pyomo_tr.register_as_ipopt()
    yield
    NewerFactory.register("ipopt", "ipopt_v2", "Ipopt")(originals[1])
    pyo.SolverFactory.register("ipopt")(originals[0])


def test_multistart():
    m = pyo.ConcreteModel()
    m.x = pyo.Var(bounds=(-2, 2), initialize=1)
    m.f = pyo.Objective(expr=(m.x**2 - 1) ** 2 + 0.5 * m.x)
    pyo.SolverFactory("multistart").solve(m, solver="adaptive_tr", iterations=30)
    assert m.x() == pytest.approx(-1.0574538)


def test_gdpopt():
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(bounds=(-9, 9)), pyo.Var(bounds=(-99, 999))
    m.either = gdp.Disjunction(expr=[[m.x <= 1], [m.x >= 3], [m.x <= -5]])
    m.above = pyo.Constraint(expr=(m.x - 2.5) ** 2 <= m.y)
    # HiGHS raises once every disjunct has been tried, so a fee rules the last one out.
    m.f = pyo.Objective(expr=m.y + 500 * m.either.disjuncts[2].binary_indicator_var)
    solvers = {"nlp_solver": "adaptive_tr", "mip_solver": "appsi_highs"}
    pyo.SolverFactory("gdpopt.loa").solve(m, init_algorithm="no_init", **solvers)
    assert m.f() == pytest.approx(0.25)


def test_mindtpy(as_ipopt):
    m = pyo.ConcreteModel()
    m.x, m.n = pyo.Var(bounds=(0, 9)), pyo.Var(domain=pyo.Integers, bounds=(0, 9))
    m.c = pyo.Constraint(expr=m.x**2 + m.n**2 <= 13)
    m.f = pyo.Objective(expr=-m.x - 2 * m.n)
    pyo.SolverFactory("mindtpy").solve(m, nlp_solver="ipopt", mip_solver="appsi_highs")
    assert (m.x(), m.n()) == pytest.approx((2, 3))


class Decay(Experiment):
    def __init__(self, time):
        self.time = time

    def get_labeled_model(self):
        m = pyo.ConcreteModel()
        m.rate, m.y = pyo.Var(initialize=1), pyo.Var(initialize=1)
        m.rate.fix()
        m.c = pyo.Constraint(expr=m.y == pyo.exp(-m.rate * self.time))
        m.experiment_outputs, m.unknown_parameters, m.measurement_error = (
            pyo.Suffix() for _ in range(3)
        )
        m.experiment_outputs[m.y], m.measurement_error[m.y] = pyo.exp(-0.3 * self.time), None
        m.unknown_parameters[m.rate] = pyo.ComponentUID(m.rate)
        return m


def test_parmest(as_ipopt):
    _, estimate = parmest.Estimator([Decay(t) for t in (1, 2, 3)], obj_function="SSE").theta_est()[
        :2
    ]
    assert pd.Series(estimate)["rate"] == pytest.approx(0.3)


def test_the_pyomo_command(tmp_path):
    (tmp_path / "model.py").write_text(
        "from pyomo.environ import *\nmodel = ConcreteModel()\nmodel.x, model.y = Var(), Var()\n"
        "model.f = Objective(expr=model.x**2 + model.y**2)\nmodel.c = "
        "Constraint(expr=model.x + model.y >= 4)\n"
    )
    command = [
        Path(sys.executable).with_name("pyomo"),
        "solve",
        "--solver=adaptive_tr",
        "--solver-suffix=dual",
    ]
    subprocess.run(
        [*command, "--json", "--solver-options=tol=1e-9", "model.py"], cwd=tmp_path, check=True
    )
    solution = json.loads((tmp_path / "results.json").read_text())["Solution"][1]
    assert (
        solution["Variable"]["x"]["Value"],
        solution["Constraint"]["c"]["Dual"],
    ) == pytest.approx((2, 4))

"""The option `starts`, on a double well whose start lies in the higher of the two."""

from concurrent.futures import ThreadPoolExecutor

import casadi as ca
import numpy as np
import pyomo.environ as pyo
import pytest
from distributed import Client, LocalCluster

import casadi_tr
from adaptive_tr.command.main import main
from adaptive_tr.studies import workers
from tests.adaptive_tr.command.files import written
from tests.helpers import nlpsol, solve_casadi


def well(x, tilt=0.3):
    return (x**2 - 1) ** 2 + tilt * x


LOW, _, HIGH = sorted(np.roots([4, 0, -4, 0.3]))


@pytest.fixture
def model():
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(bounds=(-2, 2), initialize=1), pyo.Var(initialize=0)
    m.tilt = pyo.Param(initialize=0.3, mutable=True)
    m.link = pyo.Constraint(expr=m.y == m.x**2 - 1)
    m.f = pyo.Objective(expr=-(m.y**2) - m.tilt * m.x, sense=pyo.maximize)
    m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    return m


def test_the_best_answer_has_its_duals_report_and_sensitivities(model):
    solver = pyo.SolverFactory("adaptive_tr")
    solver.solve(model, options={"starts": 8})
    assert model.x() == pytest.approx(LOW)
    assert model.dual[model.link] == pytest.approx(-2 * model.y())
    assert solver.report().other_optima == pytest.approx([-well(HIGH)])
    assert "best of 8 starts" in solver.stats()["message"]
    derivative = solver.sensitivity([model.tilt])[model.tilt][model.x]
    assert derivative == pytest.approx(-1 / (12 * LOW**2 - 4))


def test_nlpsol_is_seeded_and_differentiates_the_best_answer():
    x, p, tilt = ca.SX.sym("x"), ca.SX.sym("p"), ca.MX.sym("tilt")
    solver = nlpsol({"x": x, "p": p, "f": well(x, p)}, starts=8)
    answer = solver(x0=1, p=tilt, lbx=-2, ubx=2)["x"]
    found = ca.Function("found", [tilt], [answer, ca.jacobian(answer, tilt)])(0.3)
    assert np.ravel(found) == pytest.approx([LOW, -1 / (12 * LOW**2 - 4)])

    def evaluations(seed):
        return solve_casadi(lambda x, m: well(x[0]), [1], -2, 2, starts=30, seed=seed).n_call_nlp_f

    assert evaluations(1) == evaluations(1) != evaluations(2)


def test_opti():
    casadi_tr.install()
    opti = ca.Opti()
    x = opti.variable()
    opti.minimize(well(x))
    opti.set_initial(x, 1)
    opti.solver("adaptive_tr", {}, {"starts": 8, "print_level": 0})
    assert opti.solve().value(x) == pytest.approx(LOW)
    assert casadi_tr.report(opti).other_optima == pytest.approx([well(HIGH)])


@pytest.mark.parametrize("argument", ["starts=8", "option_file_name=more.opt"])
def test_the_command(model, argument, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "well.nl").write_bytes(written(model)[0])
    (tmp_path / "more.opt").write_text("starts 8\n", encoding="utf-8")
    main(["well.nl", argument])
    assert "2 different optima" in capsys.readouterr().out


def test_workers_find_the_variables_of_a_model_that_was_edited(model):
    solver = pyo.SolverFactory("adaptive_tr")
    model.x.fix(1)
    solver.solve(model)
    model.x.unfix()
    with ThreadPoolExecutor(2) as pool:
        solver.solve(model, options={"starts": 8, "executor": pool})
    assert [model.x(), model.y()] == pytest.approx([LOW, LOW**2 - 1])


def test_dask(model):
    cluster = LocalCluster(n_workers=1, processes=False, dashboard_address=None)
    with cluster, Client(cluster) as client:
        options = {"starts": 8, "executor": client.get_executor()}
        pyo.SolverFactory("adaptive_tr").solve(model, options=options)
    assert model.x() == pytest.approx(LOW)


def test_other_processes_give_the_same_answer(model, monkeypatch):
    monkeypatch.setattr(workers, "_START_UP", -1.0)
    pyo.SolverFactory("adaptive_tr").solve(model, options={"starts": 8})
    assert model.x() == pytest.approx(LOW)


def test_a_proof_of_infeasibility_needs_no_further_start():
    def define(x, math):
        return x[0] ** 2, [(3, x[0] + x[1], 3)]

    one, many = (solve_casadi(define, [0, 0], 0, 1, starts=count) for count in (1, 8))
    assert not many.success and many.n_call_nlp_f == one.n_call_nlp_f

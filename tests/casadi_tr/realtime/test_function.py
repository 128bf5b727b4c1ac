"""All that a `casadi.Function` can do, and what cannot be in one."""

import math
import pickle
import runpy
import shutil
import subprocess
import sys
from pathlib import Path

import casadi as ca
import numpy as np
import pytest

import casadi_tr
from tests.casadi_tr.realtime.solvers import REALTIME, compiled, realtime
from tests.helpers import flat

x, p = ca.SX.sym("x", 2), ca.SX.sym("p", 2)
PROJECTION = {"x": x, "p": p, "f": ca.sumsqr(x - p), "g": ca.sumsqr(x)}
WITHOUT_US = """
import pickle, sys
sys.modules.update(dict.fromkeys(["casadi_tr", "adaptive_tr"]))
import casadi as ca
for solver in ca.Function.load("solver.casadi"), pickle.load(open("solver.pickle", "rb")):
    print(*solver(p=[3, 4], ubg=1)["x"].nonzeros())
"""


def test_it_loads_without_us(tmp_path):
    solver = realtime(PROJECTION)
    solver.save(str(tmp_path / "solver.casadi"))
    (tmp_path / "solver.pickle").write_bytes(pickle.dumps(solver))
    printed = subprocess.check_output([sys.executable, "-c", WITHOUT_US], cwd=tmp_path)
    assert list(map(float, printed.split())) == pytest.approx([0.6, 0.8] * 2)


def test_a_derivative_can_be_saved_but_not_taken_after_loading():
    solver, target = realtime(PROJECTION), ca.MX.sym("target", 2)
    slope = ca.Function("slope", [target], [ca.gradient(solver(p=target, ubg=1)["x"][0], target)])
    assert flat(ca.Function.deserialize(slope.serialize())([3, 4])) == pytest.approx(
        [0.128, -0.096]
    )
    loaded = ca.Function.deserialize(solver.serialize())
    with pytest.raises(RuntimeError, match="differentiate_before_saving"):
        ca.gradient(loaded(p=target, ubg=1)["x"][0], target)


@pytest.mark.parametrize("mode", [0.0, 1.0], ids=["forward", "reverse"])
def test_derivatives_are_the_solutions(mode, tmp_path):
    target, room = ca.MX.sym("target", 2), ca.MX.sym("room")
    found = realtime(PROJECTION)(p=target, ubg=room)
    inputs, outputs = ca.vertcat(target, room), ca.vertcat(found["x"], found["f"], found["lam_g"])
    radius = ca.norm_2(target) / ca.sqrt(room)
    formula = ca.vertcat(target / radius, room * (radius - 1) ** 2, radius - 1)
    errors = ca.Function("errors", [inputs], [outputs - formula], {"ad_weight": mode}).jacobian()
    for function in errors, compiled(errors, tmp_path):
        assert np.allclose(function([3, 4, 2], 0), 0, atol=1e-6)
    assert np.any(ca.Function("j", [inputs], [ca.jacobian(outputs, inputs)])([3, 4, 2]).full())


def test_second_derivatives_and_lam_p():
    target = ca.MX.sym("target", 2)
    found = realtime(PROJECTION)(p=target, ubg=1)
    results = [ca.hessian(found["f"], target)[0], -found["lam_p"]]
    exact = ca.hessian((ca.norm_2(target) - 1) ** 2, target)
    values = ca.Function("f", [target], [*results, *exact])([3, 4])
    assert np.allclose(values[0], values[2], atol=1e-6) and np.allclose(values[1], values[3])


def test_a_batch_on_threads_has_each_outcome_and_keeps_the_defaults():
    batch = realtime(PROJECTION).map(3, "thread", 2)
    found = batch(p=np.array([[3, 3, 0.1], [4, 4, 0]]), ubg=ca.DM([1, -1, 1]).T)
    assert flat(found["status"]).tolist() == [0, 3, 0]
    assert np.allclose(found["x"][:, [0, 2]], [[0.6, 0.1], [0.8, 0]])


def test_jit(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    solver = realtime(PROJECTION, {"jit": True, "compiler": "shell"})
    assert flat(solver(p=[3, 4], ubg=1)["x"]) == pytest.approx([0.6, 0.8])
    del solver


def test_matrices_and_tables_in_mx():
    grid, z = np.linspace(-2, 2, 9), ca.MX.sym("z", 2, 2)
    square = ca.interpolant("square", "bspline", [grid], (grid - 0.5) ** 2)
    f = sum(square(z[k]) for k in range(4))
    found = realtime({"x": z, "f": f, "g": z[0, :]})(ubg=0.25)
    assert found["success"] == 1 and np.allclose(found["x"], [[0.25, 0.25], [0.5, 0.5]])


def test_error_on_fail():
    with pytest.raises(RuntimeError, match="nlpsol process failed"):
        realtime(PROJECTION, {"error_on_fail": True})(ubg=-1)


@pytest.mark.parametrize(
    ("options", "name"),
    [
        ({"time_limit": 1}, "time_limit"),
        ({"callback": print}, "callback"),
        ({"starts": 2}, "starts"),
        ({"hessian": "bfgs"}, "hessian"),
        ({"method": "latr"}, "method"),
        ({"globalization": "line_search"}, "globalization"),
        ({"radius": "zhang"}, "ZhangRadius"),
        ({"radius": lambda trial, model: math.exp(trial.ratio)}, "NumPy's functions"),
    ],
)
def test_what_cannot_be_in_a_graph_is_named(options, name):
    with pytest.raises(ValueError, match=f'{name}.*default method, "adaptive_tr"'):
        realtime(PROJECTION, **options)


def test_a_python_callback_is_named():
    class Simulator(ca.Callback):
        def __init__(self):
            super().__init__()
            self.construct("simulator", {"enable_fd": True})

        def eval(self, arguments):
            return arguments

    z, simulator = ca.MX.sym("z"), Simulator()
    with pytest.raises(ValueError, match="callback 'simulator'"):
        realtime({"x": z, "f": simulator(z) ** 2})


def test_the_users_own_radius_rule_takes_effect():
    def timid(trial, model):
        return min(0.05, trial.radius if trial.accepted else trial.step_norm / 2)

    nlp = {"x": x, "f": ca.sum1(ca.sqrt(1 + x**2))}
    usual, slow = (realtime(nlp, radius=rule)(x0=5) for rule in (None, timid))
    assert usual["success"] == slow["success"] == 1
    assert usual["iter_count"] < 30 and slow["iter_count"] > (5 * math.sqrt(2) - 1) / 0.05


def projecting_opti(plugin):
    casadi_tr.install()
    opti = ca.Opti()
    z, target = opti.variable(2), opti.parameter(2)
    opti.minimize(ca.sumsqr(z - target))
    opti.subject_to(ca.sumsqr(z) <= target[0] - 2)
    opti.solver(plugin, {}, {"print_level": 0})
    return opti, z, target


def test_opti_solves_and_fails():
    opti, z, target = projecting_opti(REALTIME)
    opti.set_value(target, [3, 4])
    solution = opti.solve()
    assert solution.value(z) == pytest.approx([0.6, 0.8]) and solution.stats()["success"]
    assert solution.value(opti.lam_g) == pytest.approx(4)
    opti.set_value(target, [1, 4])
    with pytest.raises(RuntimeError, match="Infeasible_Problem_Detected"):
        opti.solve()


def test_to_function_is_plain_and_has_the_outcome(tmp_path):
    opti, z, target = projecting_opti(REALTIME)
    function = opti.to_function("project", [target], [z, casadi_tr.outcome("status")])
    for copy in ca.Function.deserialize(function.serialize()), compiled(function, tmp_path):
        assert np.allclose(ca.vcat(copy([3, 4])).T, [0.6, 0.8, 0]) and copy([1, 4])[1] == 3


def test_the_default_method_has_no_outcome_in_a_graph():
    opti, _, target = projecting_opti("adaptive_tr")
    with pytest.raises(ValueError, match=r"realtime.*'success'"):
        opti.to_function("project", [target], [casadi_tr.outcome("success")])


def test_the_example_runs_its_closed_loop_in_c(tmp_path, monkeypatch):
    shutil.copytree(Path(__file__).parents[3] / "examples/embedded", tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)
    runpy.run_path("controller.py")
    subprocess.run("cc -std=c99 main.c controller.c -lm -o loop".split(), check=True)
    assert "0.0000, 0 failures" in subprocess.check_output(["./loop"], text=True)

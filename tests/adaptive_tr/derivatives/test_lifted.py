"""MX graphs that call a Function at every stage."""

import os
from collections import Counter

import casadi as ca
import numpy as np
import pytest

from adaptive_tr.derivatives import choice
from adaptive_tr.derivatives.chain_rule import chains
from adaptive_tr.derivatives.evaluators.kernel import Kernel
from adaptive_tr.derivatives.evaluators.lifted import LiftedFunctions
from adaptive_tr.derivatives.evaluators.separable import SeparableFunctions
from adaptive_tr.derivatives.evaluators.whole import WholeFunctions
from tests import random_calls
from tests.helpers import DEFAULT_IPOPT, flat, nlpsol

NO_P = ca.MX(0, 1)


@pytest.fixture(autouse=True)
def small_models_are_lifted(monkeypatch):
    monkeypatch.setattr(choice, "_TINY_WITH_CALLS", 0)


def chosen(nlp):
    return choice.from_expressions(nlp["x"], NO_P, nlp["f"], nlp.get("g", NO_P))


def pendulum_rate():
    x, u = ca.SX.sym("x", 2), ca.SX.sym("u")
    return x, u, ca.vertcat(x[1], u - ca.sin(x[0]))


def pendulum_step():
    x, u, rate = pendulum_rate()
    return ca.Function("step", [x, u], [x + 0.1 * rate])


def multiple_shooting(step, stages=30):
    """From the state (1, 0) towards rest."""
    x, u = ca.MX.sym("x", 2, stages), ca.MX.sym("u", 1, stages)
    starts = ca.horzcat(ca.DM([1, 0]), x[:, :-1])
    gaps = [step(starts[:, k], u[k]) - x[:, k] for k in range(stages)]
    return {"x": ca.veccat(x, u), "f": ca.sumsqr(x) + ca.sumsqr(u), "g": ca.vcat(gaps)}


def single_shooting(stages=40):
    u = ca.MX.sym("u", stages)
    states = pendulum_step().mapaccum(stages)([1, 0], u.T)
    return {"x": u, "f": ca.sumsqr(states) + ca.sumsqr(u), "g": states[:, -1]}


def assert_as_ipopt(nlp, tolerance=1e-6, options=None, **arguments):
    arguments = {"lbg": 0, "ubg": 0} | arguments
    solver = nlpsol(nlp)
    ours = solver(**arguments)
    theirs = ca.nlpsol("peer", "ipopt", nlp, DEFAULT_IPOPT | (options or {}))(**arguments)
    assert solver.stats()["success"] and "again" not in solver.stats()["message"]
    for key in ("x", "lam_g"):
        assert flat(ours[key]) == pytest.approx(flat(theirs[key]), abs=tolerance)
    return solver.stats()


def test_random_models_agree_with_casadi():
    seen = Counter()
    for seed in range(150):
        random_calls.check_seed(seed, seen)
    assert min(seen[kind] for kind in ("ByLevel", "_Dense", "_Gathered", "_Implicit")) > 10


@pytest.mark.parametrize("nlp", [multiple_shooting(pendulum_step()), single_shooting()])
def test_one_function_is_differentiated_for_all_stages(nlp):
    [callee] = chosen(nlp).callees
    assert callee.arguments.shape in ((3, 30), (3, 40))
    assert_as_ipopt(nlp)


def test_a_loop_without_calls_is_expanded():
    def step(x, u):
        return x + 0.1 * ca.vertcat(x[1], u - ca.sin(x[0]))

    nlp = multiple_shooting(step, 400)
    assert isinstance(chosen(nlp), SeparableFunctions)
    assert_as_ipopt(nlp)


def test_matrix_products_stay_as_they_are():
    x, u = ca.MX.sym("x", 2), ca.MX.sym("u")
    weights = np.random.default_rng(0).normal(0, 0.1, (3, 60, 60))
    hidden = ca.tanh(weights[1] @ ca.tanh(weights[0, :, :3] @ ca.vertcat(x, u)))
    nlp = multiple_shooting(ca.Function("step", [x, u], [x + weights[2, :2] @ hidden]))
    assert chosen(nlp).callees[0].kind is ca.MX
    assert_as_ipopt(nlp)


def test_rows_that_are_linear_through_a_call_are_known_as_such():
    """The angle's row is linear, so the solve can prove that 30 steps of 0.01 do not reach 0."""
    nlp = multiple_shooting(pendulum_step())
    assert chosen(nlp).linear_rows().rows.tolist() == list(range(0, 60, 2))
    upper = np.r_[np.tile([2, 0.1], 29), 0, 0.1, np.full(30, np.inf)]
    solver = nlpsol(nlp)
    solver(lbx=-upper, ubx=upper, lbg=0, ubg=0)
    assert solver.stats()["message"].startswith("Infeasible: the linear constraints")


@pytest.mark.parametrize(("power", "is_constant"), [(1, True), (2, False)])
def test_a_quadratic_program_is_known_through_its_calls(power, is_constant):
    z, x = ca.SX.sym("z", 2), ca.MX.sym("x", 2, 10)
    costs = ca.Function("cost", [z], [ca.sumsqr(z - 1)]).map(10)(x)
    functions = chosen({"x": ca.vec(x), "f": ca.sum2(costs**power)})
    assert isinstance(functions, LiftedFunctions)
    assert functions.has_constant_hessian() is is_constant


def test_a_call_in_a_branch_that_is_not_taken_may_be_undefined():
    z, x = ca.SX.sym("z"), ca.MX.sym("x", 6)
    root = ca.Function("root", [z], [ca.sqrt(z)])
    rows = ca.vcat([ca.if_else(x[k] > 0, root(x[k]), 3 * x[k]) for k in range(6)])
    functions = chosen({"x": x, "f": ca.sumsqr(x), "g": rows})
    assert isinstance(functions, LiftedFunctions)
    point = np.array([4.0, -1, 1, -2, 0.25, -3])
    assert functions.derivatives(point)[1] == pytest.approx([0.25, 3, 0.5, 3, 1, 3])


def test_an_undefined_call_is_named():
    z, x = ca.SX.sym("z"), ca.MX.sym("x", 6)
    rows = ca.Function("stage", [z], [ca.log(z)]).map(6)(x.T).T
    solver = nlpsol({"x": x, "f": ca.sumsqr(x), "g": rows})
    solver(x0=[1, 1, -5, 1, 1, 1], ubx=[2, 2, -4, 2, 2, 2], lbg=0, ubg=0)
    assert "g[2]: log(-5)" in solver.stats()["message"]


def test_a_chain_that_would_not_fit_is_left_to_casadi(monkeypatch):
    monkeypatch.setattr(chains, "_MOST_DENSE", 100)
    assert isinstance(chosen(single_shooting()), WholeFunctions)


@pytest.mark.parametrize("rows", ["none", "at the end", "on the path", "reduced and scaled"])
def test_a_long_chain_of_many_variables_borders_the_hessian(monkeypatch, rows):
    monkeypatch.setattr(chains, "_DENSE_UP_TO", 40)
    u = ca.MX.sym("u", 60)
    states = pendulum_step().mapaccum(60)([1, 0], u.T)
    others = ca.vertcat(u[7] - u[9], 2 * u[3], states[0, 20] + u[50])
    g, lbg, ubg = {
        "none": (NO_P, 0, 0),
        "at the end": (states[:, -1], 0, 0),
        "on the path": (states[1, :].T, -0.5, 1),
        "reduced and scaled": (
            ca.vertcat(others, 1e3 * states[1, :].T),
            np.r_[0, 0.2, -np.inf, np.full(60, -500)],
            np.r_[0, 0.2, np.inf, np.full(60, 1e3)],
        ),
    }[rows]
    nlp = {"x": u, "f": ca.sumsqr(states) + ca.sumsqr(u), "g": g}
    hessian = chosen(nlp).hessian(np.ones(60), 1.0, np.ones(g.numel()))
    assert hessian.values.size + hessian.jacobian.values.size < 40 * 60
    stats = assert_as_ipopt(nlp, 1e-4, lbx=-0.3, ubx=0.8, lbg=lbg, ubg=ubg)
    assert stats["iter_count"] < 20


def test_a_kernel_gives_the_same_bits_once_it_runs_on_vectors():
    z = ca.SX.sym("z", 2)
    state = z
    for _ in range(20):
        state = ca.vertcat(ca.sin(state[1]) * state[0] + 0.3, ca.fmax(state[0], 0) ** 1.5 / 3)
    kernel = Kernel(z, ca.jacobian(state, z), np.arange(80).reshape(2, 40))
    numbers = np.random.default_rng(0).uniform(0.1, 1, 80)
    first, loop = kernel(numbers), kernel.way
    for _ in range(40):
        last = kernel(numbers)
    assert kernel.way is not loop and np.array_equal(first, last)


def test_a_stage_is_not_opened_for_a_small_call_within_it():
    x, u = ca.MX.sym("x", 2), ca.MX.sym("u")
    angles = ca.cumsum(ca.repmat(x, 4, 1))
    force = ca.sum1(ca.sum2(ca.sin(angles @ angles.T) @ ca.DM.ones(8, 8))) / 500
    nlp = multiple_shooting(ca.Function("step", [x, u], [x + 0.1 * ca.vertcat(x[1], u - force)]))
    [callee] = chosen(nlp).callees
    assert callee.arguments.shape == (3, 30)
    assert_as_ipopt(nlp)


def integrated_step(rate=None):
    x, u, usual = pendulum_rate()
    ode = {"x": x, "p": u, "ode": usual if rate is None else rate(x, u)}
    integrator = ca.integrator("step", "cvodes", ode, 0, 0.1, {"abstol": 1e-10, "reltol": 1e-10})
    return lambda state, control: integrator(x0=state, p=control)["xf"]


@pytest.mark.parametrize(("asked", "threads"), [("", 3), ("1", 1), ("2", 2)])
def test_integrators_run_on_the_cores_that_the_process_may_use(monkeypatch, asked, threads):
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: {0, 1, 2}, raising=False)
    monkeypatch.setenv("OMP_NUM_THREADS", asked)
    nlp = multiple_shooting(integrated_step(), 7)
    assert chosen(nlp).callees[0].threads == threads
    assert_as_ipopt(nlp, 1e-5)


def test_an_integrator_may_fail_on_any_thread(monkeypatch):
    """x′ = x² blows up within the step if x > 10."""
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: {0, 1}, raising=False)
    monkeypatch.delenv("OMP_NUM_THREADS", raising=False)
    [callee] = chosen(multiple_shooting(integrated_step(lambda x, u: x**2 + u), 4)).callees
    assert callee.threads == 2
    assert np.isnan(callee.jacobian(np.full(12, 20.0))).all()
    assert np.isfinite(callee.jacobian(np.ones(12))).all()


class Drag(ca.Callback):
    """v³, with its derivative. It notes where it was called."""

    def __init__(self):
        super().__init__()
        self.speeds = []
        self.construct("drag", {})

    def eval(self, arguments):
        self.speeds.append(float(arguments[0]))
        return [arguments[0] ** 3]

    def has_jacobian(self):
        return True

    def get_jacobian(self, name, inputs, outputs, options):
        v, drag = ca.SX.sym("v"), ca.SX.sym("drag")
        return ca.Function(name, [v, drag], [3 * v**2], inputs, outputs)


def test_a_callback_stays_on_one_thread_and_is_called_once_for_each_point():
    drag, x = Drag(), ca.MX.sym("x", 5)
    nlp = {"x": x, "f": ca.sumsqr(x - 3), "g": ca.vcat([drag(x[k]) for k in range(5)])}
    functions = chosen(nlp)
    assert functions.callees[0].threads == 1
    for _ in range(2):
        functions.values(np.arange(5.0))
    assert drag.speeds == [0, 1, 2, 3, 4]
    drag.speeds.clear()
    solver = nlpsol(nlp)
    assert flat(solver(x0=1, lbx=0.5, ubg=8)["x"]) == pytest.approx(2, rel=1e-6)
    assert min(drag.speeds) > 0.4


def odd_functions():
    """Each takes a column of two, and has something else that a stage rarely has."""
    z, none, lower = ca.SX.sym("z", 2), ca.SX.sym("none", 0), ca.SX.sym("l", ca.Sparsity.lower(2))
    w, matrix = ca.MX.sym("w", 2), ca.SX.sym("m", 2, 2)
    empty = ca.Function("empty", [z, none], [ca.sin(z), none])
    sparse = ca.Function("sparse", [lower], [lower @ lower])
    square = ca.Function("square", [matrix], [ca.inv(matrix + 3 * ca.DM.eye(2)).T])
    held = ca.Function("held", [z, matrix], [matrix @ ca.sin(z)], {"is_diff_in": [True, False]})
    constant = ca.Function("constant", [], [ca.SX([1, 2])])
    solved = ca.Function("solved", [w], [ca.solve(w @ w.T + ca.DM.eye(2), w, "qr")])
    checked = ca.Function("checked", [w], [ca.exp(w).attachAssert(w[0] < 9, "too large")])
    branches = [ca.Function("branch", [z], [each]) for each in (z**2, ca.cos(z))]
    switch = ca.Function.if_else("switch", *branches)
    kept = ca.Function("kept", [z], [z * z[0]], {"never_inline": True})
    layer = ca.DM(np.random.default_rng(0).normal(size=(40, 2)))
    network = ca.Function("network", [w], [layer.T @ ca.tanh(layer @ w)], {"never_inline": True})
    table = ca.interpolant("table", "linear", [[-2, 0, 2], [-2, 0, 2]], list(range(9)))
    return {
        "an empty argument": lambda v: empty(v, ca.MX(0, 1))[0],
        "a sparse argument": lambda v: ca.sum2(sparse(ca.tril(v @ v.T))),
        "a matrix argument": lambda v: square(ca.horzcat(v, v**2))[:, 0],
        "an argument that is held": lambda v: held(v, v @ v.T),
        "no argument": lambda v: constant.call([], False, True)[0] * v**2,
        "a linear solver": solved,
        "an assertion": checked,
        "a switch": lambda v: switch(v[0] > 0, v),
        "a call that is never inlined": ca.Function("outer", [z], [ca.sin(kept(z))]),
        "matrix products that are never inlined": network,
        "a table of two variables": lambda v: table(v) * v,
    }


@pytest.mark.parametrize("name", odd_functions())
def test_a_stage_may_have(name):
    stage, x = odd_functions()[name], ca.MX.sym("x", 80)
    rows = ca.vcat([stage(x[k : k + 2]) for k in range(0, 80, 2)])
    functions = chosen({"x": x, "f": ca.sumsqr(x), "g": rows})
    point, weights = np.random.default_rng(0).uniform(-1, 1, (2, 80))
    curvature = ca.hessian(ca.sumsqr(x) + ca.dot(weights, rows), x)[0]
    jacobian, hessian = ca.Function("peer", [x], [ca.jacobian(rows, x), curvature])(point)
    found = functions.jacobian_pattern.to_scipy(functions.derivatives(point)[1]).toarray()
    assert isinstance(functions, LiftedFunctions) or name == "no argument"
    assert found == pytest.approx(jacobian.full())
    upper = np.triu(functions.hessian(point, 1.0, weights).dense())
    assert upper == pytest.approx(np.triu(hessian.full()))


def test_a_callback_may_change_between_solves():
    class Sensor(Drag):
        gain = 1.0

        def eval(self, arguments):
            return [self.gain * arguments[0]]

    sensor, x = Sensor(), ca.MX.sym("x", 5)
    solver = nlpsol({"x": x, "g": ca.vcat([sensor(x[k]) for k in range(5)])})
    first = solver(lbg=8, ubg=8)["x"]
    sensor.gain = 2.0
    assert flat(solver(x0=first, lbg=8, ubg=8)["x"]) == pytest.approx(4)
    assert "again" not in solver.stats()["message"]

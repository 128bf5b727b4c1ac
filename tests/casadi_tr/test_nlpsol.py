"""nlpsol's conventions, checked against the bundled Ipopt."""

import gc
import weakref

import casadi as ca
import numpy as np
import pandas
import pytest
import scipy.sparse

import casadi_tr
from tests.helpers import INF, QUIET_IPOPT, flat, nlpsol, rosenbrock

ARGUMENTS = {
    "x0": 0.5,
    "p": [1.2, 0.9],
    "ubx": [INF, INF, 0.3],
    "lbg": [-INF, 0, -INF],
    "ubg": [0, 0, 9],
}


def parametric(kind=ca.SX):
    x, p = kind.sym("x", 3), kind.sym("p", 2)
    f = rosenbrock(x[0], x[1]) + p[0] * (x[2] - 1) ** 2
    return {
        "x": x,
        "p": p,
        "f": f,
        "g": ca.vertcat(x[0] ** 2 + x[1] ** 2 - p[1], x[0] - x[1] - x[2] * p[0], x[1]),
    }


@pytest.mark.parametrize("expand", [False, True])
@pytest.mark.parametrize("kind", [ca.SX, ca.MX])
def test_every_output_agrees_with_ipopt(kind, expand):
    nlp = parametric(kind)
    solver = nlpsol(nlp, outer={"expand": expand})
    peer = ca.nlpsol("peer", "ipopt", nlp, QUIET_IPOPT)
    assert isinstance(solver, ca.Function)
    assert (solver.name_in(), solver.name_out()) == (peer.name_in(), peer.name_out())
    for found in (solver(**ARGUMENTS), solver.call(ARGUMENTS)):
        for name, expected in peer(**ARGUMENTS).items():
            assert found[name].shape == expected.shape and np.allclose(
                found[name], expected, atol=1e-7
            ), name


def test_problems_as_users_write_them():
    x, target = ca.MX.sym("x", 2, 3), np.arange(6.0).reshape(2, 3)
    p = ca.MX.sym("p", 2, 3)
    found = nlpsol({"x": x, "p": p, "f": ca.sumsqr(x - p), "g": x * x})(p=target, ubg=16)
    assert np.allclose(found["x"], np.minimum(target, 4)) and found["lam_g"].shape == (2, 3)
    y = ca.SX.sym("y", 2)
    for objective in ({}, {"f": ca.SX(1, 1)}):
        found = nlpsol({"x": y, "g": y[0] * y[1]} | objective)(
            lbx=[2, -INF], ubx=[2, INF], lbg=6, ubg=6
        )
        assert flat(found["x"]) == pytest.approx([2, 3])
    oracle = ca.Function("nlp", [y, ca.SX(0, 1)], [ca.sumsqr(y - 1), ca.SX(0, 1)])
    assert flat(nlpsol(oracle)(0, [], -INF, INF, [], [], 0, [])[0]) == pytest.approx(1)


def test_a_row_with_a_jump_is_no_bound():
    x = ca.SX.sym("x")
    found = nlpsol({"x": x, "f": (x - 2.9) ** 2, "g": x + ca.floor(x)})(x0=2.2, ubg=4.5)
    assert float(found["x"]) == pytest.approx(2.5)


def test_integrators_and_interpolants():
    state, rate = ca.MX.sym("state"), ca.MX.sym("rate")
    flow = ca.integrator(
        "flow",
        "cvodes",
        {"x": state, "p": rate, "ode": -rate * state},
        0,
        1,
        {"abstol": 1e-12, "reltol": 1e-12},
    )
    grid = np.linspace(-1, 2, 8)
    cost = ca.interpolant("cost", "bspline", [grid], (grid - 0.5) ** 2)
    solver = nlpsol({"x": rate, "f": cost(flow(x0=1, p=rate)["xf"])})
    assert float(solver(x0=1)["x"]) == pytest.approx(np.log(2)) and solver.stats()["success"]


def test_an_integrator_that_fails_is_a_rejected_step():
    state, rate = ca.MX.sym("state"), ca.MX.sym("rate")
    quiet = {"disable_internal_warnings": True, "abstol": 1e-12, "reltol": 1e-12}
    dae = {"x": state, "p": rate, "ode": rate * state**2}  # blows up for a rate of 1 or more
    end = ca.integrator("flow", "cvodes", dae, 0, 1, quiet)(x0=1, p=rate)["xf"]
    solver = nlpsol({"x": rate, "f": ca.sumsqr(ca.vertcat(end - 10, rate - 0.9))})
    assert float(solver(x0=0)["x"]) == pytest.approx(0.9)
    solver(x0=2)
    assert solver.stats()["return_status"] == "Invalid_Number_Detected"


class Square(ca.Callback):
    """(x − 2)², with a first derivative only."""

    def __init__(self, is_jacobian=False):
        super().__init__()
        self.is_jacobian = is_jacobian
        self.construct("jac_square" if is_jacobian else "square", {})

    def get_n_in(self):
        return 1 + self.is_jacobian

    def eval(self, arguments):
        return [2 * (arguments[0] - 2) if self.is_jacobian else (arguments[0] - 2) ** 2]

    def has_jacobian(self):
        return not self.is_jacobian

    def get_jacobian(self, name, inputs, outputs, options):
        self.slope, symbols = Square(True), [ca.MX.sym("x"), ca.MX.sym("f")]
        return ca.Function(name, symbols, self.slope.call(symbols), inputs, outputs)


@pytest.mark.parametrize(("most", "expected"), [(INF, [2, 2]), (2, [1, 1])])
def test_no_second_derivatives_means_quasi_newton(most, expected):
    square, x = Square(), ca.MX.sym("x", 2)
    solver = nlpsol({"x": x, "f": square(x[0]) + square(x[1]), "g": x[0] + x[1]})
    assert flat(solver(ubg=most)["x"]) == pytest.approx(expected)
    assert "quasi-Newton" in solver.stats()["message"]


def test_the_users_own_hessian_is_the_one_used():
    x, steps = ca.SX.sym("x", 2), []
    for curvature in (2, 3):
        inputs = [x, ca.SX(0, 1), ca.SX.sym("weight"), ca.SX(0, 1)]
        own = ca.Function("hess_lag", inputs, [curvature * inputs[2] * ca.SX.eye(2)])
        solver = nlpsol({"x": x, "f": ca.sumsqr(x - 1)}, outer={"hess_lag": own})
        assert flat(solver()["x"]) == pytest.approx(1)
        steps.append(solver.stats()["iter_count"])
    assert steps[0] == 1 < steps[1]


class Watcher(ca.Callback):
    def __init__(self, like, react):
        super().__init__()
        self.like, self.react = like, react
        self.construct("watcher", {})

    def get_n_in(self):
        return ca.nlpsol_n_out()

    def get_sparsity_in(self, index):
        return self.like.sparsity_out(index)

    def eval(self, arguments):
        return [self.react(arguments)]


def test_iteration_callback():
    seen, like = [], nlpsol(parametric())
    watcher = Watcher(like, lambda outputs: seen.append(float(outputs[1])) or len(seen) == 3)
    solver = nlpsol(parametric(), outer={"iteration_callback": watcher})
    solver(**ARGUMENTS)
    assert (
        solver.stats()["return_status"] == "User_Requested_Stop"
        and seen == solver.stats()["iterations"]["obj"]
    )
    watcher.react = lambda outputs: 1 / 0
    with pytest.raises(ZeroDivisionError):
        solver(**ARGUMENTS)
    watcher.react = lambda outputs: 0
    assert np.allclose(solver(**ARGUMENTS)["x"], like(**ARGUMENTS)["x"])


def test_failure_raises_only_when_asked_to():
    x = ca.SX.sym("x", 2)
    nlp = {"x": x, "f": x[0], "g": ca.vertcat(x[0] + x[1], ca.log(2 * x[0] - 0.04) + x[1])}
    solver = nlpsol(nlp)
    solver(x0=-1.2, lbg=0)
    assert solver.stats()["message"].count("g[1]: log(-2.44) at x[0] = -1.2") == 1
    with pytest.raises(RuntimeError, match="log"):
        nlpsol(nlp, outer={"error_on_fail": True})(x0=-1.2, lbg=0)


def test_derivatives_through_a_solve_that_has_outlived_its_variable():
    p, solver = ca.MX.sym("p", 2), nlpsol(parametric())
    answer = solver(**ARGUMENTS | {"p": p})["x"]
    value = ca.Function("value", [p], [answer])
    modes = [
        ca.Function("slope", [p], [ca.jtimes(answer, p, ca.DM.eye(3 if tr else 2), tr)])
        for tr in (False, True)
    ]
    del solver, answer
    gc.collect()
    nlpsol(parametric())
    at = np.array(ARGUMENTS["p"])
    differences = np.array([flat(value(at + h) - value(at - h)) / 2e-5 for h in 1e-5 * np.eye(2)]).T
    assert np.allclose(modes[0](at), differences, atol=1e-5) and np.allclose(
        modes[1](at).T, differences, atol=1e-5
    )
    many = np.array([[1.2] * 6, np.linspace(0.5, 1, 6)])
    assert np.array_equal(value.map(6, "thread", 3)(many), value.map(6)(many))


def test_a_dropped_solver_is_freed():
    solver = nlpsol(parametric())
    solver(**ARGUMENTS)
    runner = weakref.ref(solver.runner)
    del solver
    nlpsol(parametric())
    gc.collect()
    assert runner() is None


def test_what_python_cannot_do_says_so(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    solver, p = nlpsol(parametric()), ca.MX.sym("p", 2)
    for attempt in (solver.generate, solver.serialize):
        with pytest.raises(RuntimeError, match="is a Python solver"):
            attempt()
    # Inside a graph, CasADi itself only warns.
    ca.Function("outer", [p], [solver(p=p)["x"]]).generate()
    assert "is_Python_and_has_no_C_code" in capsys.readouterr().err


X = ca.SX.sym("x", 2)


@pytest.mark.parametrize(
    ("nlp", "outer", "arguments", "message"),
    [
        ({"x": X, "f": X}, {}, {}, "must be a scalar"),
        ({"x": X, "f": ca.SX.sym("stray")}, {}, {}, "stray"),
        ({"x": 2 * X}, {}, {}, "symbols alone"),
        ({"x": X, "h": X}, {}, {}, "'h'"),
        ({"x": X}, {"discrete": [False, True]}, {}, r"x\[1\] must be integer"),
        ({"x": X}, {"tol": 1}, {}, "adaptive_tr.tol"),
        ({"x": X}, {}, {"x0": [1, 2, 3]}, r"x0 has shape \(3,\)"),
        ({"x": X}, {}, {"lbx": [0, 2], "ubx": 1}, r"Crossed.*x\[1\]"),
        ({"x": X}, {}, {"x0": [np.nan, 0]}, r"x\[0\] = nan"),
        ({"x": X[0], "p": X[1]}, {}, {"p": np.nan}, r"NaN: p\[0\]"),
        ({"x": X}, {}, {"x0": np.array([1j, 0])}, "x0 must be real"),
        ({"x": X}, {}, {"x0": np.ones((2, 3)), "lbx": np.ones((2, 2))}, "lbx has columns for 2"),
        ({"x": X}, {"hess_lag": ca.Function("h", [X], [X])}, {}, "hess_lag.*2-by-2"),
        ({"x": X}, {}, {"lb": 0}, "did you mean 'lb"),
    ],
)
def test_bad_input_is_named(nlp, outer, arguments, message):
    with pytest.raises(ValueError, match=message):
        nlpsol(nlp, outer=outer)(**arguments)


def test_printing_and_other_plugins(capsys):
    nlp = {"x": X, "f": ca.sumsqr(X - 1)}
    casadi_tr.nlpsol("solver", "adaptive_tr", nlp, {"adaptive_tr.print_level": 0})()
    assert not capsys.readouterr().out
    casadi_tr.nlpsol("solver", "adaptive_tr", nlp)()
    assert "Optimal solution found" in capsys.readouterr().out
    assert casadi_tr.nlpsol("solver", "ipopt", nlp).class_name() == "IpoptInterface"


P = ca.SX.sym("p")


@pytest.mark.parametrize(
    ("nlp", "arguments", "slopes"),
    [
        ({"f": ca.sumsqr(X), "g": X[0] + X[1] - P}, {}, [0.5, 0.5]),
        ({"g": ca.vertcat(X[0] + X[1] - P, X[0] - 2 * X[1])}, {}, [2 / 3, 1 / 3]),
        ({"f": ca.sumsqr(X), "g": ca.vertcat(X[0] - P, 2 * X[0] - 2 * P, 0)}, {}, [1, 0]),
        ({"f": ca.sumsqr(X - P)}, {"lbx": [0, -9], "ubx": [0, 9]}, [0, 1]),
    ],
    ids=["an equation", "a square system", "repeated rows", "a fixed variable"],
)
@pytest.mark.exact_start
def test_derivatives_through_an_equation_without_a_multiplier(nlp, arguments, slopes):
    p = ca.MX.sym("p")
    found = nlpsol({"x": X, "p": P} | nlp)(p=p, lbg=0, ubg=0, **arguments)
    multipliers = ca.vertcat(found["lam_g"], found["lam_x"])
    slope, zeros = ca.Function("slope", [p], [ca.jacobian(found["x"], p), multipliers])(0)
    assert flat(slope) == pytest.approx(slopes) and not flat(zeros).any()


@pytest.mark.parametrize(
    "arguments",
    [
        {"p": [1, 2]},
        {"p": scipy.sparse.csc_matrix([[1.0, 0, 3], [0, 2, 2]])},
        {"p": ca.DM.triplet([0], [1], ca.DM(5), 2, 3)},
        {"p": np.arange(12.0).reshape(2, 6)},
        {"p": np.arange(12.0).reshape(2, 6), "ubx": np.array([[9, 9], [9, 2]]), "lbx": [4, 0]},
        {"p": -1, "lbx": []},
        {"p": 1, "ubx": np.array([[1], [2]]), "x0": ca.DM([[1, 1]])},
        {"p": 1, "ubx": pandas.DataFrame({"most": [1, 2]})[["most"]].to_numpy()},
    ],
)
def test_arguments_mean_what_they_mean_to_any_function(arguments):
    matrix = ca.SX.sym("p", 2, 3)
    solver = nlpsol({"x": X, "p": matrix, "f": ca.sumsqr(X - matrix @ ca.DM([1, 2, 3]))})
    direct = solver(**arguments)
    for name, expected in solver.call(arguments).items():
        assert direct[name].shape == expected.shape, name
        assert np.array_equal(direct[name].full(), expected.full()), name


@pytest.mark.parametrize("unused", [ca.MX(0, 0), ca.MX(2, 1)])
def test_the_users_hessian_may_leave_inputs_out(unused):
    x, weight = ca.MX.sym("x", 2), ca.MX.sym("weight")
    own = ca.Function("hess_lag", [x, ca.MX(0, 0), weight, unused], [2 * weight * ca.MX.eye(2)])
    g = ca.vertcat(x[0] + x[1], x[0] - x[1])
    nlp = {"x": x, "p": ca.MX.sym("p"), "f": ca.sumsqr(x - ca.DM([1, 2])), "g": g}
    found = nlpsol(nlp, outer={"hess_lag": own})(lbg=[1, -5], ubg=[1, 5])
    assert flat(found["x"]) == pytest.approx([0, 1])


def test_an_nlp_function_is_read_by_its_names():
    oracle = ca.Function("nlp", [P, X], [X[0] - P, ca.sumsqr(X - 3)], ["p", "x"], ["g", "f"])
    assert flat(nlpsol(oracle)(p=1, ubg=0)["x"]) == pytest.approx([1, 3])


def test_errors_in_the_iteration_callback_can_be_ignored():
    watcher = Watcher(nlpsol(parametric()), lambda outputs: 1 / 0)
    options = {"iteration_callback": watcher, "iteration_callback_ignore_errors": True}
    solver = nlpsol(parametric(), outer=options)
    with pytest.warns(UserWarning, match="ZeroDivisionError"):
        solver(**ARGUMENTS)
    assert solver.stats()["success"]


def test_the_functions_are_ipopts():
    peer = ca.nlpsol("peer", "ipopt", parametric(), QUIET_IPOPT)
    solver, values = nlpsol(parametric()), ([1, 2, 3], [4, 5], 0.5, [6, 7, 8])
    assert sorted(solver.get_function()) == sorted(peer.get_function())
    for name in peer.get_function():
        ours, theirs = (each.get_function(name) for each in (solver, peer))
        assert (ours.name_in(), ours.name_out()) == (theirs.name_in(), theirs.name_out())
        found = [ca.veccat(*each.call(values[: each.n_in()])).full() for each in (ours, theirs)]
        assert found[0] == pytest.approx(found[1])


@pytest.mark.parametrize("is_cached", [False, True])
def test_the_users_derivatives_serve_a_model_that_has_none(is_cached):
    class Square(ca.Callback):
        def eval(self, arguments):
            return [arguments[0] ** 2]

    square = Square()
    square.construct("square", {})
    x, p = ca.MX.sym("x", 2), ca.MX.sym("p", 0)
    f, g = square(x[0]) + square(x[1]), square(x[0]) + x[1]
    given = {
        "grad_f": ca.Function("grad_f", [x, p], [f, 2 * x]),
        "jac_g": ca.Function("jac_g", [x, p], [g, ca.horzcat(2 * x[0], 1)]),
    }
    options = {"cache": {f"nlp_{key}": each for key, each in given.items()}} if is_cached else given
    found = nlpsol({"x": x, "f": f, "g": g}, outer=options)(x0=1, lbg=1.5, ubg=1.5)
    assert flat(found["x"]) == pytest.approx([1, 0.5])

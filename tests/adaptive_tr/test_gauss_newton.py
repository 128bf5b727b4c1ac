"""hessian="gauss_newton", in both front ends and in the real-time solver."""

import casadi as ca
import numpy as np
import pytest

from benchmarks.controllers import cart_pole
from tests.helpers import DEFAULT_IPOPT, flat, nlpsol, solve_casadi, solve_pyomo

PLUGINS = ["adaptive_tr", "adaptive_tr.realtime"]


@pytest.mark.parametrize("solve", [solve_casadi, solve_pyomo])
@pytest.mark.parametrize("is_constrained", [False, True])
def test_rosenbrocks_residuals(solve, is_constrained):
    def define(x, _):
        f = 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2
        return f, [(-np.inf, x[0] ** 2 + x[1] ** 2, 1)] * is_constrained

    found = solve(define, [-1.2, 1], hessian="gauss_newton")
    assert found.success
    assert found.x == pytest.approx([0.7864, 0.6177] if is_constrained else [1, 1], abs=1e-4)


@pytest.mark.parametrize("plugin", PLUGINS)
def test_the_first_step_solves_the_linearised_residual(plugin):
    x = ca.MX.sym("x")
    solver = nlpsol({"x": x, "f": 3 * (x**2 - 2) ** 2}, plugin, hessian="gauss_newton", max_iter=1)
    assert float(solver(x0=1.5)["x"]) == pytest.approx(17 / 12)  # Heron's


@pytest.mark.parametrize("plugin", PLUGINS)
def test_a_maximum_of_the_misfit_is_left(plugin):
    x = ca.SX.sym("x")
    found = nlpsol({"x": x, "f": (x**2 - 2) ** 2}, plugin, hessian="gauss_newton")(x0=0)
    assert abs(float(found["x"])) == pytest.approx(np.sqrt(2))


@pytest.mark.parametrize("plugin", PLUGINS)
def test_a_controller_has_ipopts_answer(plugin):
    controller = cart_pole(20)
    data = controller.arguments | {"p": [0, 0.4, 0, 0], "x0": 0}
    ours = nlpsol(controller.nlp, plugin, hessian="gauss_newton")(**data)
    theirs = ca.nlpsol("peer", "ipopt", controller.nlp, DEFAULT_IPOPT)(**data)
    assert flat(ours["x"]) == pytest.approx(flat(theirs["x"]), abs=1e-5)


@pytest.mark.parametrize("plugin", PLUGINS)
@pytest.mark.parametrize("f", [ca.exp, lambda x: x**2 - (x**2 - 1) ** 2])
def test_another_objective_is_refused(plugin, f):
    x = ca.SX.sym("x")
    with pytest.raises(ValueError, match=r"gauss_newton.*sum of squares"):
        nlpsol({"x": x, "f": f(x), "g": x**3}, plugin, hessian="gauss_newton")(x0=2, lbg=1)

"""What the user has after a limit, or after an exception in a function of their own."""

import math

import casadi as ca
import numpy as np
import pyomo.environ as pyo
import pytest

import casadi_tr
from tests.helpers import HS71, HS71_SOLUTION, flat, nlpsol, rosenbrock


@pytest.mark.parametrize("steps", [1, 2, 3])
def test_a_limit_gives_the_last_iterate_and_its_multipliers(solve, steps):
    seen = []
    found = solve(*HS71, max_iter=steps, callback=seen.append)
    assert found.return_status == "Maximum_Iterations_Exceeded"
    assert found.f == pytest.approx(seen[-1].objective)
    assert sorted(found.lam_g) == pytest.approx(sorted(seen[-1].multipliers))
    assert found.lam_g.any()


@pytest.mark.parametrize("seed", range(6))
def test_short_solves_in_a_row_make_progress(solve, seed):
    define, _, lower, upper = HS71
    x = HS71_SOLUTION + np.random.default_rng(seed).uniform(-0.3, 0.3, 4)
    for _ in range(8):
        x = solve(define, x, lower, upper, max_iter=4).x
    assert x == pytest.approx(HS71_SOLUTION, abs=1e-2)


def test_keep_best_returns_a_feasible_start_that_the_steps_have_left(solve):
    def define(x, math):
        return rosenbrock(*x), [(1, x[0] ** 2 + x[1] ** 2, 1)]

    assert solve(define, [-0.6, -0.8], max_iter=1).g != pytest.approx([1])
    assert solve(define, [-0.6, -0.8], max_iter=1, keep_best=True).x == pytest.approx([-0.6, -0.8])


def crashing(runs):
    calls = iter(range(runs, -1, -1))

    def simulate(x):
        if not next(calls, 0):
            raise RuntimeError("the licence server is down")
        return math.exp(x) - 3 * x

    return simulate


@pytest.mark.parametrize("runs", [14, 18, 24])
def test_a_crash_leaves_the_progress_in_a_pyomo_model(runs):
    m, solver = pyo.ConcreteModel(), pyo.SolverFactory("adaptive_tr")
    m.x, m.simulator = pyo.Var(initialize=-3), pyo.ExternalFunction(crashing(runs))
    m.cost = pyo.Objective(expr=m.simulator(m.x))
    with pytest.raises(RuntimeError, match="licence"):
        solver.solve(m)
    assert math.exp(m.x()) - 3 * m.x() < 2 and not solver.stats()["success"]


def test_a_crash_leaves_the_progress_with_nlpsol_and_opti():
    seen = []

    def crash(iterate):
        seen.append(iterate.x)
        return 1 / (iterate.iteration - 3) > 1

    x = ca.SX.sym("x", 2)
    solver = nlpsol({"x": x, "f": rosenbrock(x[0], x[1])}, callback=crash)
    with pytest.raises(ZeroDivisionError):
        solver(x0=[-1.2, 1])
    assert flat(solver.last_iterate()["x"]) == pytest.approx(seen[-1])

    casadi_tr.install()
    opti = ca.Opti()
    v = opti.variable(2)
    opti.minimize(rosenbrock(v[0], v[1]))
    opti.solver("adaptive_tr", {}, {"print_level": 0, "callback": crash})
    with pytest.raises(ZeroDivisionError):
        opti.solve()
    assert opti.debug.value(v) == pytest.approx(seen[-1])


def test_a_function_from_opti_tells_how_its_solve_ended():
    casadi_tr.install()
    opti = ca.Opti()
    x, room = opti.variable(), opti.parameter()
    opti.minimize(x**2)
    opti.subject_to([x**2 <= room, x >= 1])
    opti.solver("adaptive_tr", {}, {"print_level": 0})
    controller = opti.to_function("controller", [room], [x])
    assert float(controller(4)) == pytest.approx(1) and controller.stats()["success"]
    controller(0.25)
    assert controller.stats()["return_status"] == "Infeasible_Problem_Detected"

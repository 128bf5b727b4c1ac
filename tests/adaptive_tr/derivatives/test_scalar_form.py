"""Stages with tables and linear solves are differentiated in scalars."""

import casadi as ca
import numpy as np
import pytest

from adaptive_tr.derivatives.mx import scalar_form as module
from adaptive_tr.derivatives.mx.outline import Outlines
from tests.adaptive_tr.derivatives.test_lifted import (
    Drag,
    assert_as_ipopt,
    chosen,
    multiple_shooting,
)

X, U, T = ca.MX.sym("x", 2), ca.MX.sym("u"), ca.MX.sym("t")
GRID = np.linspace(-3, 3, 25)
TABLE = ca.interpolant("table", "bspline", [GRID], np.sin(GRID))
MASS = ca.blockcat([[2 + ca.cos(X[0]), X[1] / 4], [0.3, 1]])
SWING = ca.vertcat(X[1], U - ca.sin(X[0]))


def scalar_form(function, calls=30):
    return module.scalar_form(Outlines().of(function), calls)


def euler(rate):
    return ca.Function("step", [X, U], [X + 0.1 * rate])


def integrated(rate, plugin="rk"):
    dae, options = {"t": T, "x": X, "u": U, "ode": rate}, {"number_of_finite_elements": 3}
    integrator = ca.integrator("integrator", plugin, dae, 0.25, 0.35, options)
    return ca.Function("step", [X, U], [integrator(x0=X, u=U)["xf"][:, -1]])


STAGES = {
    "a table": lambda: euler(ca.vertcat(X[1], U - TABLE(X[0]))),
    "a mass matrix": lambda: euler(ca.solve(MASS, SWING)),
    "its inverse": lambda: euler(ca.inv(MASS) @ SWING),
    "one solve within another": lambda: euler(ca.solve(MASS, ca.solve(MASS.T, SWING) ** 3 + SWING)),
    "both": lambda: euler(ca.solve(MASS, SWING + TABLE(X[0]) / 5)),
}


@pytest.mark.parametrize("name", STAGES)
def test_the_scalar_form_is_the_same_function(name):
    step = STAGES[name]()
    scalars = scalar_form(step)
    assert scalars.is_a("SXFunction")
    for state in np.random.default_rng(0).uniform(-1, 1, (5, 2)):
        assert scalars(state, 0.4).full() == pytest.approx(step(state, 0.4).full(), abs=1e-13)
    nlp = multiple_shooting(step, 30)
    assert chosen(nlp).callees[0].kind is ca.SX
    assert_as_ipopt(nlp)


@pytest.mark.parametrize("seed", range(8))
def test_a_solve_keeps_its_digits_with_zero_pivots_and_rows_in_any_units(seed, monkeypatch):
    monkeypatch.setattr(module, "MX_NODE", 10**6)
    rng, size = np.random.default_rng(seed), 1 + seed
    matrix, right = ca.MX.sym("a", size, size), ca.MX.sym("b", size, 2)
    solve = scalar_form(ca.Function("solve", [matrix, right], [ca.solve(matrix, right)]))
    entries = np.linalg.qr(rng.normal(size=(size, size)))[0] if seed % 2 else np.eye(size)[::-1]
    entries = entries * 10.0 ** rng.integers(-8, 8, (size, 1))
    expected = rng.normal(size=(size, 2))
    assert solve(entries, entries @ expected).full() == pytest.approx(expected, abs=1e-12)


def test_what_has_no_scalar_form_or_would_not_repay_one_stays_mx():
    wide = ca.MX.sym("a", 7, 7)
    stages = [
        integrated(SWING, "collocation"),
        integrated(SWING),
        euler(ca.stop_diff(X, 1) * TABLE(U)),
        euler(ca.solve(MASS, SWING).attachAssert(U < 9, "too large")),
        ca.Function("wide", [wide], [ca.inv(wide)]),
    ]
    assert [scalar_form(stage) for stage in stages] == [None] * len(stages)
    assert scalar_form(STAGES["a mass matrix"](), calls=2) is None


def test_a_loop_of_solves_without_a_function_is_expanded():
    step = STAGES["a mass matrix"]()
    nlp = multiple_shooting(lambda x, u: step.call([x, u], True)[0], 12)
    assert chosen(nlp).kind is ca.SX
    assert_as_ipopt(nlp)


@pytest.mark.parametrize("is_reverse", [False, True])
def test_a_stage_may_hold_an_integrators_sensitivities(is_reverse):
    end = integrated(SWING)(X, U)
    step = ca.Function("step", [X, U], [end + ca.jtimes(end, X, ca.sin(X), is_reverse) / 50])
    assert scalar_form(step) is None
    assert len(chosen(multiple_shooting(step, 6)).callees) == 1


def test_a_callback_within_an_integrator_is_not_probed():
    drag = Drag()
    assert scalar_form(integrated(ca.vertcat(X[1], U - drag(X[1])))) is None
    assert drag.speeds == []


def test_an_integrator_stays_a_call_and_is_right():
    assert_as_ipopt(multiple_shooting(integrated(SWING * (1 + T)), 30))

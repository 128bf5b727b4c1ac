"""The second look, and starts that used to crawl."""

import casadi as ca
import numpy as np
import pytest

from tests.helpers import HS71, INF, nlpsol, solve_casadi, solve_pyomo

FRONT_ENDS = pytest.mark.parametrize("solve", [solve_casadi, solve_pyomo])


def _tank(wanted):
    """With no flow and no reactant the balances hold too, whatever the product."""

    def define(x, math):
        flow, a, b = x
        rows = [(0, flow * (5 - a) - 2 * a, 0), (0, flow * (0.01 - b) + 2 * a, 0)]
        return (flow - wanted) ** 2, rows

    return define


@FRONT_ENDS
@pytest.mark.parametrize("wanted, start", [(1.2, [0.1, 0, 0]), (0.3, [0, 0, 0]), (3, [0.1, 1, 1])])
def test_a_tank_gets_its_flow(solve, wanted, start):
    found = solve(_tank(wanted), start, 0)
    assert found.success
    assert found.x[:2] == pytest.approx([wanted, 5 * wanted / (wanted + 2)], abs=1e-5)


def test_a_second_look_is_reported_with_the_optimum_that_it_has_beaten():
    x = ca.SX.sym("x", 3)
    f, rows = _tank(1.2)(ca.vertsplit(x), None)
    solver = nlpsol({"x": x, "f": f, "g": ca.vcat([row[1] for row in rows])})
    solver(x0=[0.1, 0, 0], lbx=0, lbg=0, ubg=0)
    report = solver.report()
    assert report.other_optima == pytest.approx([1.2**2]) and "second look" in report.message


def test_a_sound_answer_pays_nothing():
    usual, alone = solve_casadi(*HS71), solve_casadi(*HS71, **{"parameters.attempts": 0})
    assert (usual.iter_count, usual.n_call_nlp_f) == (alone.iter_count, alone.n_call_nlp_f)


def test_a_controllers_infeasible_sample_gets_one_attempt():
    x, p = ca.SX.sym("x", 2), ca.SX.sym("p")
    solver = nlpsol({"x": x, "p": p, "f": ca.sum1(x), "g": ca.sumsqr(x) - p})
    last = solver(x0=[1, 2], p=2, lbx=-5, ubg=0)

    def attempts(**warm):
        solver(x0=last["x"], p=-1, lbx=-5, ubg=0, **warm)
        assert solver.stats()["return_status"] == "Infeasible_Problem_Detected"
        return sum("Another attempt" in each.description for each in solver.report().events)

    assert attempts(lam_g0=last["lam_g"]) == 0 < attempts()


@FRONT_ENDS
def test_a_cusp_from_afar(solve):
    """Hock and Schittkowski's problem 13. A violation of 10⁻⁶ moves x by its cube root."""

    def define(x, math):
        return (x[0] - 2) ** 2 + x[1] ** 2, [(0, (1 - x[0]) ** 3 - x[1], INF)]

    found = solve(define, [1e4, 1e4], 0, max_iter=1000)
    assert found.success and found.x[0] == pytest.approx(1, abs=0.011)


@FRONT_ENDS
def test_a_rate_without_a_gradient_at_the_start_gets_its_scale(solve):
    times = np.linspace(0, 9e8, 10)
    data = list(zip(times.tolist(), (5200 + 2200 * np.exp(-2.6e-9 * times)).tolist(), strict=True))

    def define(x, math):
        return sum((x[2] + x[1] * math.exp(-t * x[0]) - y) ** 2 for t, y in data)

    found = solve(define, [0.0] * 3, max_iter=500)
    assert found.success and found.x == pytest.approx([2.6e-9, 2200, 5200], rel=1e-5)

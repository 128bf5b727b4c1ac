"""What one solver keeps between its solves must not outlive the data that decided it."""

import casadi as ca
import numpy as np
import pytest

from adaptive_tr.derivatives.evaluators.whole import WholeFunctions
from tests.helpers import DEFAULT_IPOPT, INF, flat, nlpsol


def test_the_hessian_without_multipliers_is_the_objectives():
    x, p = ca.SX.sym("x", 3), ca.SX.sym("p")
    rows = x
    for _ in range(20):
        rows = ca.sin(rows) * rows[::-1] + p
    functions = WholeFunctions(x, p, p * x[0] ** 2 * x[1], rows)
    functions.prepare(with_hessian=True)
    assert functions._objective_hessian is not None
    at = np.array([2.0, 3.0, 5.0])
    for value in (7.0, -1.0):
        functions.parameters = np.array([value])
        expected = 0.5 * value * np.array([[6, 4, 0], [4, 0, 0], [0, 0, 0]])
        assert functions.hessian(at, 0.5, np.zeros(3)).dense() == pytest.approx(expected)


def test_bounds_may_fix_and_free_the_objective_and_a_row_between_solves():
    x, p = ca.SX.sym("x", 3), ca.SX.sym("p")
    solver = nlpsol({"x": x, "p": p, "f": (x[0] - p) ** 2, "g": ca.vertcat(x[0] ** 3, x[1] * x[2])})
    rows = {"x0": 1, "p": 3, "lbg": [-INF, 1], "ubg": [8, 1]}
    for _ in range(2):
        assert flat(solver(**rows)["x"])[0] == pytest.approx(2)
        assert flat(solver(**rows, lbx=[1, 0, 0], ubx=[1, 9, 9])["f"]) == pytest.approx([4])
        assert solver.stats()["success"]
        solver(**rows, lbx=[3, 0, 0], ubx=[3, 9, 9])
        assert solver.stats()["return_status"] == "Infeasible_Problem_Detected"
        assert flat(solver(**rows | {"lbg": -INF, "ubg": INF})["x"]) == pytest.approx([3, 1, 1])


def test_the_multipliers_of_an_interior_point_method_give_a_warm_start():
    x = ca.SX.sym("x", 4)
    f, g = x[0] * x[3] * ca.sum1(x[:3]) + x[2], ca.vertcat(x[0] * x[1] * x[2] * x[3], ca.sumsqr(x))
    data = {"lbx": 1, "ubx": 5, "lbg": [25, 40], "ubg": [ca.inf, 40]}
    peer = ca.nlpsol("peer", "ipopt", {"x": x, "f": f, "g": g}, DEFAULT_IPOPT)
    found, solver = peer(x0=[1, 5, 5, 1], **data), nlpsol({"x": x, "f": f, "g": g})
    assert all(found["lam_x"].nonzeros())
    solver(**data, **{f"{key}0": found[key] for key in ("x", "lam_x", "lam_g")})
    assert solver.stats()["success"] and solver.stats()["iter_count"] <= 1

"""The papers' methods under constraints, against published optima and formulas."""

import casadi as ca
import numpy as np
import pytest

import casadi_tr
from adaptive_tr.hessian import BFGS
from adaptive_tr.linalg import factorization, matrices
from casadi_tr import problems
from tests.helpers import HS71, HS71_SOLUTION, INF, QUIET_IPOPT, flat, nlpsol

LEADERS = ["latr", "fatra", "iatr", "trn", "nafctr"]


@pytest.mark.parametrize("name", problems.OPTIMA)
def test_the_collection_has_the_published_optima(name):
    nlp, arguments = problems.problem(name)
    found = ca.nlpsol("peer", "ipopt", nlp, QUIET_IPOPT)(**arguments)
    assert float(found["f"]) == pytest.approx(problems.OPTIMA[name], rel=1e-8, abs=1e-8)


def test_a_comparison_reaches_the_published_optima(tmp_path):
    methods = ["auto", "latr", "iatr", "trn", "nafctr"]
    found = casadi_tr.compare(
        problems.constrained(), methods, options={"tol": 1e-6}, progress=False
    )
    for row in found.rows:
        optima = [
            problems.OPTIMA[row.problem],
            *[0.4388512] * (row.problem == "hs80"),
        ]  # a local one
        assert row.solved and min(abs(row.objective - f) / max(1, abs(f)) for f in optima) < 1e-5, (
            row
        )
    found.plot_profile(tmp_path / "profile.png")


@pytest.mark.parametrize("method", LEADERS)
def test_a_start_where_the_violation_is_greatest_is_left(solve, method):
    found = solve(
        lambda x, _: (x[0] ** 2 + 2 * x[1] ** 2, [(1, x[0] ** 2 + x[1] ** 2, 1)]),
        [0, 0],
        method=method,
    )
    assert found.success and abs(found.x[0]) == pytest.approx(1, abs=1e-6)


@pytest.mark.parametrize("method", LEADERS)
def test_an_objective_that_outgrows_the_first_penalty(solve, method):
    """Outside the disk it falls faster than any quadratic penalty rises."""
    found = solve(
        lambda x, m: (-m.exp(3 * x[0]), [(-INF, x[0] ** 2 + x[1] ** 2, 4)]), [0, 0], method=method
    )
    assert found.success and found.x == pytest.approx([2, 0], abs=1e-5)


@pytest.mark.parametrize(
    ("method", "floor", "status"),
    [
        ("trn", 1, "Diverging_Iterates"),
        ("trn", -1, "Infeasible_Problem_Detected"),
        ("fatra", -1, "Infeasible_Problem_Detected"),  # whose steps are too short ever to run off
    ],
)
def test_only_a_feasible_model_is_unbounded(solve, method, floor, status):
    found = solve(
        lambda x, _: (-x[0], [(floor, x[1] ** 2 + x[2] ** 2, floor)]), [0, 2, 1], method=method
    )
    assert found.return_status == status


def test_multipliers_start_the_next_solve():
    nlp, arguments = problems.problem("hs100")
    solver = nlpsol(nlp, "adaptive_tr.latr")
    first, cold = solver(**arguments), solver.stats()["iter_count"]
    solver(**arguments | {f"{key}0": first[key] for key in ("x", "lam_x", "lam_g")})
    assert solver.stats()["success"] and solver.stats()["iter_count"] < cold / 3


def test_the_users_own_parts_take_part(solve):
    seen = set()

    class Counted(BFGS):
        def update(self, trial):
            seen.add("hessian")
            super().update(trial)

    def radius(trial, model):
        seen.add("radius")
        return trial.radius * (2 if trial.accepted else 0.25)

    parts = {
        "hessian": Counted(),
        "radius": radius,
        "subproblem": "dogleg",
        "acceptance": "maximum",
    }
    found = solve(*HS71, method="ttr", **parts)
    assert found.success and found.x == pytest.approx(HS71_SOLUTION) and len(seen) == 2


@pytest.mark.parametrize(
    "options", [{"method": "latr"}, {"method": "fatra"}, {"method": "iatr", "hessian": "lmbfgs"}]
)
def test_a_matrix_free_method_forms_and_factors_no_matrix(options, monkeypatch):
    """The nearest point with a given sum, whose row would fill JᵀJ."""
    monkeypatch.setattr(factorization.SymmetricPattern, "factor", None)
    monkeypatch.setattr(matrices.Matrix, "dense", None)
    x, target = ca.SX.sym("x", 3000), np.linspace(0, 1, 3000)
    solver = nlpsol(
        {"x": x, "f": ca.sumsqr(x - target), "g": ca.sum1(x) / 3000}, tol=1e-6, **options
    )
    assert flat(solver(lbg=1, ubg=1)["x"]) == pytest.approx(target + 0.5, abs=1e-4)
    assert solver.stats()["success"]


@pytest.mark.parametrize("method", LEADERS)
def test_a_start_at_the_objectives_own_minimiser(solve, method):
    found = solve(
        lambda x, _: (x[0] ** 2 + x[1] ** 2, [(1, (x[0] + 0.5) * (x[1] + 0.5), INF)]),
        [1e-9, 1e-9],
        method=method,
    )
    assert found.success and found.x == pytest.approx([0.5, 0.5], abs=1e-6)
    assert found.iter_count < 200


def test_variables_that_tend_to_zero_do_not_spoil_a_scalar_hessian():
    nlp, arguments = problems.problem("hs39")
    assert float(nlpsol(nlp, "adaptive_tr.fatra")(**arguments)["f"]) == pytest.approx(-1)

"""What the reduction removes comes back, with multipliers that meet the optimality conditions."""

import casadi as ca
import numpy as np
import pyomo.environ as pyo
import pytest

from adaptive_tr.presolve.bounds import Presolve
from adaptive_tr.presolve.reduction import Reduction
from adaptive_tr.problem.evaluation import Evaluator
from pyomo_tr.reading.translation import translate
from tests.helpers import INF, QUIET_IPOPT, build_pyomo, flat, nlpsol, solved


def reducible(seed, size=10):
    """A convex model that is feasible at `inside`, with ties, twins, forcing and general rows."""
    rng, eye = np.random.default_rng(seed), np.eye(size)
    inside = rng.integers(0, 3, size).astype(float)
    lower, upper = (inside + sign * rng.choice([0, 1, 2, INF], size) for sign in (-1, 1))
    rows = []
    for kind in rng.integers(4, size=8):
        i, j, k = rng.choice(size, 3, replace=False)
        if kind == 0:
            j = rng.choice(np.flatnonzero(inside == inside[i]))
            rows.append((rng.choice([-2, 1]) * (eye[i] - eye[j]), 0, 0))
        elif kind == 1:
            rows.append((3 * (inside == lower) * (eye[i] + eye[j] + eye[k]), INF, 0))
        elif kind == 2 and rows:
            rows.append((rng.choice([-2, 0.5]) * rows[-1][0], *rng.choice([0, 0.5, INF], 2)))
        else:
            rows.append((eye[i] - 2 * eye[j] + 0.5 * eye[k], *rng.choice([0, 0.5, INF], 2)))
    matrix, below, above = map(np.array, zip(*rows, strict=True))
    x = ca.SX.sym("x", size)
    f = ca.sumsqr(x - rng.normal(1, 3, size)) + ca.sum1(ca.exp(x / 4)) * (seed % 2)
    g = ca.vertcat(ca.mtimes(ca.sparsify(ca.DM(matrix)), x), ca.sumsqr(x - inside))
    ends = (
        np.r_[matrix @ inside - below, -INF],
        np.r_[matrix @ inside + above, 6 if seed % 3 else INF],
    )
    return {"x": x, "f": f, "g": g}, {"lbx": lower, "ubx": upper, "lbg": ends[0], "ubg": ends[1]}


def check_reduction(seed):
    nlp, bounds = reducible(seed)
    solver = nlpsol(nlp)
    found = {key: flat(value) for key, value in solver(**bounds).items()}
    assert solver.stats()["success"]
    lagrangian = nlp["f"] + ca.dot(ca.DM(found["lam_g"]), nlp["g"])
    slope = flat(ca.Function("slope", [nlp["x"]], [ca.gradient(lagrangian, nlp["x"])])(found["x"]))
    assert slope + found["lam_x"] == pytest.approx(0, abs=1e-5)
    for kind in "xg":
        values, multipliers = found[kind], found[f"lam_{kind}"]
        low, high = bounds[f"lb{kind}"], bounds[f"ub{kind}"]
        assert (low - 1e-7 <= values).all() and (values <= high + 1e-7).all()
        gaps = np.where(multipliers > 0, high - values, values - low)[multipliers != 0]
        assert gaps * multipliers[multipliers != 0] == pytest.approx(0, abs=1e-5)


@pytest.mark.parametrize("first", range(0, 60, 20))
def test_random_models_meet_the_optimality_conditions(first):
    for seed in range(first, first + 20):
        check_reduction(seed)


def test_each_kind_of_row_goes():
    def define(x, math):
        rows = [
            (0, x[0] - x[1], 0),
            (0, 2 * x[2] - 2 * x[1], 0),
            (-INF, x[3] + x[4], 0),  # forces both to zero,
            (1, x[4] + x[5], 1),  # and then this decides x[5]
            (1, x[0] + x[6], INF),
            (-INF, -3 * x[2] - 3 * x[6], -6),  # a tighter twin of the last
        ]
        return sum(v**2 for v in x), rows

    problem = translate(build_pyomo(define, [1] * 7, 0)).problem()
    evaluator = Evaluator(problem.functions)
    reduction = Reduction.thorough(Presolve(problem, evaluator), evaluator.at(problem.start))
    assert reduction.rows.tolist() == [5]
    assert np.count_nonzero(reduction.box.lower < reduction.box.upper) == 2


def test_a_chain_carries_the_multiplier_of_a_bound_at_its_far_end():
    x = ca.SX.sym("x", 50)
    nlp = {"x": x, "f": (x[0] - 3) ** 2, "g": x[:-1] - x[1:]}
    bounds = {"lbg": 0, "ubg": 0, "ubx": [INF] * 49 + [1]}
    found, peer = nlpsol(nlp)(**bounds), ca.nlpsol("peer", "ipopt", nlp, QUIET_IPOPT)(**bounds)
    for key in ("x", "lam_g", "lam_x"):
        assert flat(found[key]) == pytest.approx(flat(peer[key]), abs=1e-8)


def test_an_unused_variable_stays_at_its_start(solve):
    found = solve(lambda x, m: (x[0] + x[1], [(2, x[0] ** 2 + x[1] ** 2, 2)]), [-1, 0, 0.25], -2, 7)
    assert found.x == pytest.approx([-1, -1, 0.25])


def thirds(digits):
    m = build_pyomo(lambda x, _: (x[0] ** 2 + x[1] ** 2, [(4, x[0] + x[1], INF)]), [1, 1])
    m.z = pyo.Var(range(3))
    m.z.fix(round(1 / 3, digits))
    m.whole = pyo.Constraint(expr=sum(m.z.values()) == 1)
    return m


def test_a_constant_row_is_judged_to_the_tolerance():
    solved(m := thirds(10))
    assert m.x[0]() == pytest.approx(2)
    results = pyo.SolverFactory("adaptive_tr").solve(thirds(3))
    assert str(results.solver.termination_condition) == "infeasible"
    assert "whole by 0.001" in str(results.solver.message) and results.solver.iterations == 0


def test_bounds_that_rounding_has_crossed(solve):
    found = solve(
        lambda x, m: (x[1] ** 2, [(4, x[0] + x[1], INF)]), [1, 1], [0.1 + 0.2, 0], [0.3, 9]
    )
    assert found.success and found.x == pytest.approx([0.3, 3.7])


def test_units_that_are_switched_off_leave_no_interior(solve):
    def define(x, math):
        feed, out, product, total, a, b = x
        rows = [
            (-INF, math.exp(out) - 1 - feed, 0),
            (-INF, feed, 0),
            (0, total - feed, 0),
            (0, total - 1.25 * (a + b), 0),
            (-INF, math.exp(product) - 1 - a - b, 0),
        ]
        return 25 * feed - 10 * out + 15 * a - 10 * product, rows

    found = solve(define, [0] * 6, 0, 10)
    assert found.success and found.f == pytest.approx(0, abs=1e-6) and found.iter_count <= 30

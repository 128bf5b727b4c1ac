"""A success is a local minimum, and each failure has its number."""

import casadi as ca
import numpy as np
import pytest

from benchmarks import controllers
from tests.casadi_tr.realtime.solvers import (
    INFEASIBLE,
    LIMIT,
    SOLVED,
    UNBOUNDED,
    UNDEFINED,
    compiled,
    realtime,
)
from tests.helpers import DEFAULT_IPOPT, INF, flat, nlpsol

x = ca.SX.sym("x", 4)
a, b, c, d = ca.vertsplit(x)
HS71 = {"x": x, "f": a * d * (a + b + c) + c, "g": ca.vertcat(a * b * c * d, ca.sumsqr(x))}
HS71_DATA = {"x0": [1, 5, 5, 1], "lbx": 1, "ubx": 5, "lbg": [25, 40], "ubg": [INF, 40]}


def of(f, g=(), **options):
    variables = ca.vcat([v for v in (a, b, c, d) if ca.depends_on(ca.vertcat(f, *g), v)])
    return realtime({"x": variables, "f": f, "g": ca.vcat(g)}, **options)


@pytest.mark.parametrize("scale", [1e-9, 1, 1e9])
def test_hock_schittkowski_71_in_any_unit(scale):
    found = realtime(HS71 | {"f": scale * HS71["f"]})(**HS71_DATA)
    assert found["success"] == 1
    assert flat(found["x"]) == pytest.approx([1, 4.7429996, 3.8211500, 1.3794083], abs=1e-6)
    assert flat(found["lam_g"]) / scale == pytest.approx([-0.5522937, 0.1614686], abs=1e-6)
    assert flat(found["lam_x"]) / scale == pytest.approx([-1.087871, 0, 0, 0], abs=1e-5)


@pytest.mark.parametrize(
    "radius",
    "adaptive l_function r_function lambda_function step_function zhao classic doubling".split(),
)
def test_each_radius_rule_crosses_rosenbrocks_valley(radius):
    solver = of(100 * (b - a**2) ** 2 + (1 - a) ** 2, [a**2 + b**2], radius=radius)
    found = solver(x0=[-1.2, 1], ubg=1)
    assert found["success"] == 1
    assert flat(found["x"]) == pytest.approx([0.7864, 0.6177], abs=1e-4)


@pytest.mark.parametrize(
    ("f", "g", "data", "least"),
    [
        (a**2 + (b**2 - 1) ** 2, [a + b**2], {"x0": [1, 0], "ubg": 5}, 0),
        ((a - 1) ** 2 + (1 - 2 * a) * b**2 + 2 * b**4, [], {}, -0.25),  # convex at the start
        (-(a**2), [], {"lbx": 0, "ubx": 2}, -4),
        (-(a**2), [a], {"lbg": 0, "ubg": 2}, -4),
        (a**3, [], {"lbx": -1}, -1),
        (a**3, [], {"x0": 1, "lbx": -1}, -1),
        (-(a**4), [], {"lbx": -1, "ubx": 1}, -1),
        (a * b * c, [], {"lbx": -1, "ubx": 1}, -1),
        (b, [a**2 + b**2], {"x0": [0, 1], "lam_g0": -0.5, "lbg": 1, "ubg": 1}, -1),
        (a + b, [a**2 + b**2], {"lbg": 2, "ubg": 2}, -2),
        (1e-8 * ca.cos(a), [], {}, -1e-8),
    ],
)
def test_it_leaves_a_saddle(f, g, data, least):
    found = of(f, g)(**data)
    assert found["success"] == 1
    assert float(found["f"]) == pytest.approx(least, rel=1e-6, abs=1e-13)


@pytest.mark.parametrize(
    ("f", "g", "data"),
    [
        (a**4, [], {"x0": 1}),
        ((a**2 + b**2 - 1) ** 2, [], {"x0": [2, 1]}),
        (0 * a, [a + b], {"lbg": 1, "ubg": 1}),
        ((a - 1) ** 2 + (b - 1) ** 2, [a - b, 2 * a - 2 * b], {"lbg": 0, "ubg": 0}),
        (a**2, [], {"x0": 3, "lbx": 0}),
    ],
)
def test_a_degenerate_minimum_is_a_success(f, g, data):
    found = of(f, g)(**data)
    assert found["success"] == 1 and float(found["f"]) == pytest.approx(0, abs=1e-8)


@pytest.mark.parametrize(
    ("f", "g", "data", "status"),
    [
        (a, [a**2 + b**2, a + b], {"ubg": [1, -3]}, INFEASIBLE),
        (a, [a + b, a + b], {"lbg": [0, 1], "ubg": [0, 1], "lbx": -5}, INFEASIBLE),
        (a**2, [], {"lbx": 1, "ubx": 0}, INFEASIBLE),
        (a**2, [a], {"lbg": INF}, INFEASIBLE),
        (a**2, [], {"x0": np.nan}, UNDEFINED),
        (a**2, [], {"lbx": np.nan}, UNDEFINED),
        (ca.sqrt(a - 1), [], {}, UNDEFINED),
        (a**2, [ca.log(-1 - b**2)], {}, UNDEFINED),
        (-(a**2), [], {"x0": 1}, UNBOUNDED),
        (-a * b, [a - b], {"x0": 1, "lbg": 0, "ubg": 0}, UNBOUNDED),
    ],
)
def test_a_failure_has_its_status(f, g, data, status):
    found = of(f, g)(**data)
    assert (found["success"], found["status"]) == (0, status)
    assert found["iter_count"] < 150


@pytest.mark.parametrize("wealth", [1e-3, 1, 1e3])
def test_an_objective_that_is_far_flatter_at_its_minimum_than_at_the_start(wealth):
    found = of(a**-3 + 16 * b**-3, [a + b])(lbx=0, ubg=wealth)
    assert found["success"] == 1
    assert flat(found["x"]) == pytest.approx([wealth / 3, 2 * wealth / 3], rel=1e-4)


def test_it_steps_back_from_where_the_model_is_undefined():
    found = of(a - ca.log(a))(x0=10)
    assert found["success"] == 1 and float(found["x"]) == pytest.approx(1)


def test_a_limit_is_no_success():
    needed = int(realtime(HS71)(**HS71_DATA)["iter_count"])
    for limit, status in ((0, LIMIT), (needed - 1, LIMIT), (needed, SOLVED)):
        found = realtime(HS71, max_iter=limit)(**HS71_DATA)
        assert (found["status"], found["iter_count"]) == (status, limit)


def test_one_iteration_is_newtons_step():
    found = of(ca.exp(a) - 2 * a, max_iter=1)(x0=0)
    assert found["status"] == LIMIT and float(found["x"]) == pytest.approx(1)
    assert float(found["f"]) == pytest.approx(np.e - 2)


@pytest.mark.parametrize("limit", [{"ubx": 0.5}, {"lbg": -1}])
def test_single_iterations_keep_to_a_bound_and_converge(limit):
    solver, guess = of(ca.exp(a) - 2 * a, [-2 * a], max_iter=1), {}
    for _ in range(8):
        found = solver(**limit, **guess)
        guess = {f"{key}0": found[key] for key in ("x", "lam_x", "lam_g")}
        assert float(found["x"]) <= 0.5 + 1e-12
    assert found["success"] == 1 and float(found["x"]) == pytest.approx(0.5)


@pytest.mark.parametrize("name", ["pendulum", "quadrotor", "crane"])
def test_single_iterations_track_the_solutions_through_changes_of_the_active_set(name):
    controller = getattr(controllers, name)()
    exact, single = realtime(controller.nlp), realtime(controller.nlp, max_iter=1)
    solvers = iter([exact, *[single] * 59])
    tracked = controller.run(lambda **arguments: next(solvers)(**arguments), 60)
    assert tracked.objectives.sum() == pytest.approx(
        controller.run(exact, 60).objectives.sum(), rel=0.1
    )


def test_a_constraint_with_many_entries():
    z, target = ca.SX.sym("z", 100), np.linspace(-1, 1, 100)
    solver = realtime({"x": z, "f": ca.sumsqr(z - target), "g": ca.vertcat(ca.sumsqr(z), z[0])})
    found = solver(ubg=1)
    assert found["success"] == 1
    assert flat(found["x"]) == pytest.approx(target / np.linalg.norm(target), abs=1e-7)


@pytest.mark.parametrize("name", ["cart_pole", "bicycle", "reactor"])
def test_a_closed_loop_is_ipopts(name):
    controller = getattr(controllers, name)()
    ours = controller.run(realtime(controller.nlp), 30, upset=True)
    theirs = controller.run(ca.nlpsol("peer", "ipopt", controller.nlp, DEFAULT_IPOPT), 29)
    assert ours.successes.tolist() == [1] * 29 + [0]
    assert ours.objectives[:-1].sum() <= 1.001 * theirs.objectives.sum()


def test_on_random_models_the_default_method_and_the_c_agree(tmp_path):
    """The parameters make the models: nonconvex, and not all feasible."""
    p = ca.SX.sym("p", 4, 12)
    f = ca.bilin(p[:, :4], x) + ca.dot(p[:, 4], x) + ca.sum1(p[:, 5] * ca.sin(2 * x) + x**4 / 10)
    g = p[:, 6:9].T @ x + p[:, 9:].T @ x**2 / 2
    nlp, random, lead = {"x": x, "p": p, "f": f, "g": g}, np.random.default_rng(0), 0
    solver, default = realtime(nlp), nlpsol(nlp)
    as_c, peer = compiled(solver, tmp_path), ca.nlpsol("peer", "ipopt", nlp, DEFAULT_IPOPT)
    for _ in range(60):
        data = {"p": random.normal(size=(4, 12)), "lbx": [-2, -INF, 0, -1], "ubx": [2, INF, INF, 1]}
        data |= {"lbg": [1, -1, -INF], "ubg": [1, 1, 0], "x0": random.normal(size=4)}
        found, by_c = solver(**data), as_c(**data)
        assert by_c["status"] == found["status"]
        if found["success"]:
            assert flat(by_c["x"]) == pytest.approx(flat(found["x"]), abs=1e-6)
            again = default(**data | {f"{key}0": found[key] for key in ("x", "lam_x", "lam_g")})
            assert default.stats()["success"]
            assert flat(again["x"]) == pytest.approx(flat(found["x"]), abs=1e-5)
        peer(**data)
        lead += int(found["success"]) - peer.stats()["success"]
    assert lead >= -2

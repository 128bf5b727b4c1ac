"""What counts as a stall, and what each recovery does about it."""

from types import SimpleNamespace

import casadi as ca
import numpy as np
import pytest

from adaptive_tr.constrained.interior_point.loop import BarrierLoop
from adaptive_tr.constrained.interior_point.progress import Progress
from adaptive_tr.parameters import Parameters
from adaptive_tr.primal_dual.step import Accepted, Step
from adaptive_tr.problem.result import Status
from tests.adaptive_tr.parts import AS_IN_A_SOLVE, attempt_at
from tests.helpers import DEFAULT_IPOPT, flat, nlpsol

x = ca.SX.sym("x", 2)
CIRCLE = {"x": x, "f": x[0] + 2 * x[1], "g": ca.sumsqr(x)}

pytestmark = AS_IN_A_SOLVE


def after(steps, error_factor=1.0, is_nearly_feasible=False, is_linear=False):
    """Each step is given by how it differs from a good one."""
    progress = Progress(SimpleNamespace(mean_error=1.0, parameters=Parameters()), is_linear)
    for k, changes in enumerate(steps, 1):
        step = SimpleNamespace(**{"alpha": 1.0, "linear_gain": 1.0, "step_norm": 1.0} | changes)
        new = SimpleNamespace(mean_error=error_factor**k, w=np.ones(1), nlp=SimpleNamespace(n=1))
        progress.observe(Accepted(None, new, 0.1, step, step, 0.0), is_nearly_feasible)
    return progress


@pytest.mark.parametrize(
    ("step", "is_nearly_feasible", "count"),
    [
        ({"alpha": 1e-4}, True, 10),
        ({"linear_gain": 1e-4}, False, 10),
        ({"step_norm": 1e-15}, True, 10),
        ({"linear_gain": 1e-4}, True, 100),
    ],
)
def test_a_run_of_poor_steps_is_a_stall(step, is_nearly_feasible, count):
    assert after([step] * count, 1.0, is_nearly_feasible).is_stalled
    assert not after([step] * (count - 1), 1.0, is_nearly_feasible).is_stalled


def test_a_crawl_ends_within_a_dozen_steps_unless_the_constraints_are_linear():
    crawl = [{"linear_gain": gain} for gain in (0.002, 0.02, 0.004)] * 4
    assert after(crawl).is_stalled
    assert not after(crawl, is_linear=True).is_stalled


def test_a_good_step_or_a_halved_error_ends_a_run():
    short = [{"linear_gain": 1e-4}] * 9
    assert not after([*short, {}, *short]).is_stalled
    assert not after([{}] * 300, error_factor=0.9).is_stalled


def test_a_feasible_point_is_centred_for_a_larger_mu():
    attempt = attempt_at(CIRCLE, x0=[0.6, 0.8], lbx=0.45, lbg=1, ubg=1)
    attempt.loop.mu = 1e-8
    assert attempt.recover(is_feasible=True) is None
    iterate = attempt.loop.iterate
    assert iterate.w[:2] == pytest.approx([0.6, 0.8])
    assert 1e-3 <= attempt.loop.mu <= 0.1
    assert iterate.d * iterate.z == pytest.approx(attempt.loop.mu)


def test_the_third_recovery_without_a_gain_ends_the_attempt():
    attempt = attempt_at(CIRCLE, x0=[0.6, 0.8], lbg=1, ubg=1)
    *first, (outcome, best) = [attempt.recover(is_feasible=True) for _ in range(4)]
    assert first == [None] * 3
    assert outcome.status is Status.STALLED and best.point.x == pytest.approx([0.6, 0.8])


def test_each_restoration_lowers_the_violation_tenfold():
    attempt = attempt_at(CIRCLE, x0=[3, 4], lbg=1, ubg=1)
    for most in (2.4, 0.24):
        attempt.restart(attempt.start, 0.1)
        assert attempt.recover(is_feasible=False) is None
        assert abs(np.sum(attempt.point.unscaled.x**2) - 1) <= most


def test_restoration_ends_at_the_least_violation_of_an_infeasible_model():
    attempt = attempt_at(CIRCLE, x0=[3, 4], lbx=[2, -9], lbg=1, ubg=1)
    outcome, least = attempt.recover(is_feasible=False)
    assert outcome.status is Status.INFEASIBLE
    assert least.point.x == pytest.approx([2, 0], abs=1e-3)


@pytest.mark.parametrize(("is_hasty", "most_steps"), [(False, 200), (True, 20)])
def test_a_restoration_that_gains_nothing_gives_up(monkeypatch, is_hasty, most_steps):
    attempt, steps = attempt_at(CIRCLE, x0=[3, 4], lbg=1, ubg=1), []
    attempt.is_hasty = is_hasty

    def standing_still(loop):
        old = loop.iterate
        loop.iterate = type(old)(old.problem, old.w, loop.nlp.at(old.w), old.y, old.z)
        steps.append(loop)
        return True

    monkeypatch.setattr(BarrierLoop, "step", standing_still)
    outcome, _ = attempt.recover(is_feasible=False)
    assert outcome.status is Status.STALLED and len(steps) == most_steps


def test_inequalities_that_leave_no_interior_get_one():
    attempt = attempt_at(CIRCLE | {"g": x[0] * x[1]}, x0=[1, 1], lbx=0, ubg=0)
    assert 0 < attempt.problem.barrier.box.upper[2] <= 1e-8 / 10


def test_no_multiplier_falls_far_below_the_central_path():
    """Wächter and Biegler's equation 16, after a step that would leave z near zero."""
    loop = attempt_at(CIRCLE, x0=[0.6, 0.8], lbx=-9, lbg=1, ubg=1).loop
    direction = (system := loop.system()).direction(loop.mu, loop.mu)
    direction.relative_dz[:], direction.alpha_dual = -1.0, 1.0
    trial = SimpleNamespace(accepted=True, ratio=0.0, step_norm=1.0)
    loop._take((Step.along(loop.iterate, direction, 0.1), trial), system)
    assert loop.iterate.d * loop.iterate.z == pytest.approx(loop.mu / 100, abs=0, rel=1e-6)


def test_negative_curvature_leads_along_the_circle_from_a_maximum_and_not_from_a_minimum():
    top = np.array([1, 2]) / 5**0.5
    assert not attempt_at(CIRCLE, x0=-top, lbg=1, ubg=1).loop.follow_negative_curvature()
    attempt = attempt_at(CIRCLE, x0=top, lbg=1, ubg=1)
    assert attempt.loop.follow_negative_curvature()
    step = attempt.point.unscaled.x - top
    assert np.linalg.norm(step) > 0.1 and step @ top == pytest.approx(0, abs=1e-6)


def test_the_log_announces_each_phase(capsys):
    nlpsol(CIRCLE, print_level=2)(x0=[3, 4], lbx=[2, -9], lbg=1, ubg=1)
    log = capsys.readouterr().out
    events = ["The barrier method.", "restoring feasibility.", "Another attempt from the start"]
    places = [log.index(event) for event in events]
    assert places == sorted(places)


def test_restoration_stays_near_where_the_constraints_leave_it_free():
    """The barrier alone would push the second variable to the middle of its range."""
    nlp = CIRCLE | {"g": x[0] ** 2 + 1e-9 * x[1]}
    attempt = attempt_at(nlp, x0=[3, 1], lbx=0, ubx=1e3, lbg=1, ubg=1)
    assert attempt.recover(is_feasible=False) is None
    assert attempt.point.unscaled.x[1] < 10


def test_a_contradiction_along_a_falling_ray_is_infeasible():
    solver = nlpsol({"x": x, "f": x[1], "g": ca.vertcat(x[0] - x[1], x[1] - x[0])})
    found = solver(ubg=[0, -1])
    assert solver.stats()["return_status"] == "Infeasible_Problem_Detected"
    assert float(found["f"]) > -1e10


def test_a_large_model_with_a_flat_objective_reaches_its_distant_minimiser():
    v = ca.SX.sym("v", 3000)
    solver = nlpsol({"x": v, "f": 1e-13 * ca.sumsqr(v[2:] - 1e13), "g": v[0] + ca.sin(v[1])})
    assert flat(solver(lbg=0, ubg=0)["x"])[2:] == pytest.approx(1e13, rel=1e-4)
    assert solver.stats()["success"]


def test_a_slow_restoration_gives_way_to_the_next_attempt():
    """A gantry must stop with its load at rest. The first attempt gets its sway wrong."""
    z, push = ca.SX.sym("z", 6), ca.SX.sym("push", 2)
    _, rope, angle, _, hoisting, spin = ca.vertsplit(z)
    swing = -(push[0] * ca.cos(angle) + 9.81 * ca.sin(angle) + 2 * hoisting * spin) / rope
    ode = {"x": z, "u": push, "ode": ca.vertcat(z[3:], push, swing)}
    one_element = {"number_of_finite_elements": 1, "simplify": True}
    step, pushes = ca.integrator("step", "rk", ode, 0, 0.1, one_element), ca.MX.sym("u", 2, 50)
    path = step.mapaccum(50)(x0=[0, 2, 0, 0, 0, 0], u=pushes)["xf"]
    effort = 0.1 * ca.sumsqr(pushes) + 10 * ca.sumsqr(path[2, :])
    nlp = {"x": ca.vec(pushes), "f": effort, "g": ca.vertcat(path[:, -1], path[3, :].T)}
    end, speeds = [4, 1, 0, 0, 0, 0], np.full(50, 1.1)
    bounds = {"lbx": -1, "ubx": 1, "lbg": np.r_[end, -speeds], "ubg": np.r_[end, speeds]}
    solver = nlpsol(nlp, max_iter=80)
    found, expected = solver(**bounds), ca.nlpsol("peer", "ipopt", nlp, DEFAULT_IPOPT)(**bounds)
    assert solver.stats()["success"]
    assert float(found["f"]) == pytest.approx(float(expected["f"]), rel=1e-6)


@pytest.mark.parametrize("seed", range(4))
def test_an_inequality_that_leaves_one_point_is_narrowed_to_it(seed):
    """Its gradient vanishes there, so the first widening is more than counts as feasible."""
    random, z = np.random.default_rng(seed), ca.SX.sym("z", seed + 1)
    centre, costs, start = 3 * random.normal(size=(3, seed + 1))
    solver = nlpsol({"x": z, "f": ca.dot(costs, z), "g": ca.sumsqr(z - centre)})
    answer = flat(solver(x0=start, ubg=0)["x"])
    assert solver.stats()["success"]
    assert answer == pytest.approx(centre, abs=1e-5)

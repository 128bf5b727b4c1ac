"""What counts as trouble, and what each recovery does about it."""

from types import SimpleNamespace

import casadi as ca
import numpy as np
import pytest

from adaptive_tr.constrained.interior_point.loop import RECOVERIES
from adaptive_tr.constrained.interior_point.negative_curvature import follow_negative_curvature
from adaptive_tr.constrained.interior_point.progress import Progress, Stalls, Trouble
from adaptive_tr.constrained.interior_point.step import InteriorPoint, StepReport
from adaptive_tr.constrained.interior_point.trial_step import Step
from adaptive_tr.problem.result import Status
from tests.adaptive_tr.parts import AS_IN_A_SOLVE, barrier_method
from tests.helpers import DEFAULT_IPOPT, nlpsol

GOOD = StepReport(SimpleNamespace(step_norm=1.0), 1.0, 1.0, delta_w=0.0, linear_gain=1.0, unmet=0.0)
x = ca.SX.sym("x", 2)
CIRCLE = {"x": x, "f": x[0] + 2 * x[1], "g": ca.sumsqr(x)}

pytestmark = AS_IN_A_SOLVE


def after(steps, error_factor=1.0, is_nearly_feasible=False):
    progress = Progress(SimpleNamespace(mean_error=1.0))
    for k, step in enumerate(steps, 1):
        iterate = SimpleNamespace(
            mean_error=error_factor**k, w=np.ones(1), nlp=SimpleNamespace(n=1)
        )
        progress.observe(iterate, step, is_nearly_feasible)
    return progress


@pytest.mark.parametrize(
    ("step", "is_nearly_feasible", "count"),
    [
        (GOOD._replace(alpha_primal=1e-4), True, 10),
        (GOOD._replace(linear_gain=1e-4), False, 10),
        (GOOD._replace(trial=SimpleNamespace(step_norm=1e-15)), True, 10),
        (GOOD._replace(unmet=1.0), False, 3),
        (GOOD._replace(linear_gain=1e-4, delta_w=1.0), True, 100),
    ],
)
def test_a_run_of_poor_steps_is_a_stall(step, is_nearly_feasible, count):
    assert after([step] * count, 1.0, is_nearly_feasible).is_stalled
    assert not after([step] * (count - 1), 1.0, is_nearly_feasible).is_stalled


def test_a_good_step_or_a_halved_error_ends_a_run():
    short = [GOOD._replace(linear_gain=1e-4)] * 9
    assert not after([*short, GOOD, *short]).is_stalled
    assert not after([GOOD._replace(delta_w=1.0)] * 300, error_factor=0.9).is_stalled


@pytest.mark.parametrize(
    ("points", "setbacks"),
    [
        ([(1, 0), (0.4, 5), (0.1, 9), (7, -1)], 0),
        ([(1, 0), (0.6, 0), (1, -1e-5)], 2),
        ([(1, 0), (0.1, 5), (1, 0), (0.1, 5)], 2),  # a cycle
        ([(1e-7, 0), (1e-12, 0)], 1),  # both are as good as feasible
    ],
)
def test_a_stall_that_gains_on_no_earlier_one_is_a_setback(points, setbacks):
    stalls = Stalls()
    for theta, f in points:
        stalls.observe(SimpleNamespace(total_violation=theta, objective=f))
    assert stalls.setbacks == setbacks


@pytest.mark.parametrize("trouble", Trouble)
def test_every_trouble_has_a_recovery_and_a_line_in_the_log(trouble):
    method = barrier_method(CIRCLE, x0=[3, 4], lbx=-9, lbg=1, ubg=1)
    assert method.recover(trouble) is None
    assert method.monitor.events[0].description == f"{trouble.value}: {RECOVERIES[trouble][1]}."


def test_a_feasible_point_is_centred_for_a_larger_mu():
    method = barrier_method(CIRCLE, x0=[0.6, 0.8], lbx=0.5, lbg=1, ubg=1)
    method.method.barrier_update.mu = 1e-8
    mu = method.method.iterate.optimality_error(0.0) / 100
    method.recover(Trouble.STALLED)
    iterate = method.method.iterate
    assert iterate.w[:2] == pytest.approx([0.6, 0.8])
    assert method.method.mu == pytest.approx(mu)
    assert iterate.d * iterate.z == pytest.approx(mu)


@pytest.mark.parametrize(("curvature", "ends"), [(0, True), (-1, False)])
def test_a_level_objective_ends_the_solve_unless_at_a_saddle(curvature, ends):
    """Two nearly parallel rows fix v₀, and the barrier leads along the cone v₂·v₃ = v₄²."""
    v = ca.SX.sym("v", 6)
    rows = ca.vertcat(v[0] + v[1], v[0] + 1.001 * v[1], v[2] * v[3] - v[4] ** 2)
    nlp, sides = {"x": v, "f": v[0] + curvature * v[5] ** 2, "g": rows}, [4, 4.002, 0]
    lower = [-np.inf, -np.inf, 0, 0, 0, -np.inf]
    method = barrier_method(nlp, x0=[2, 2, 2, 8, 4, 0], lbx=lower, lbg=sides, ubg=sides)
    *early, last = [method.termination.solution(idle_steps=7) for _ in range(6)]
    assert early == [None] * 5 and bool(last) is ends
    if ends:
        assert last.ending[1].multipliers == pytest.approx([-1001, 1000, 0], abs=1e-4)


def test_the_third_setback_ends_the_attempt():
    method = barrier_method(CIRCLE, x0=[0.6, 0.8], lbg=1, ubg=1)
    *first, (outcome, best) = [method.recover(Trouble.STALLED) for _ in range(4)]
    assert first == [None] * 3
    assert outcome.status is Status.STALLED and best.point.x == pytest.approx([0.6, 0.8])


def test_each_restoration_lowers_the_violation_tenfold():
    method = barrier_method(CIRCLE, x0=[3, 4], lbg=1, ubg=1)
    for most in (2.4, 0.24):
        method.restart(method.start, 0.1)
        assert method.recover(Trouble.INFEASIBLE) is None
        assert abs(np.sum(method.point.unscaled.x**2) - 1) <= most


def test_restoration_ends_at_the_least_violation_of_an_infeasible_model():
    method = barrier_method(CIRCLE, x0=[3, 4], lbx=[2, -9], lbg=1, ubg=1)
    outcome, least = method.recover(Trouble.INFEASIBLE)
    assert outcome.status is Status.INFEASIBLE
    assert least.point.x == pytest.approx([2, 0], abs=1e-3)


@pytest.mark.parametrize(
    ("alpha", "is_first", "most_steps"), [(1.0, False, 200), (1e-4, False, 51), (1.0, True, 20)]
)
def test_a_restoration_that_gains_nothing_gives_up(monkeypatch, alpha, is_first, most_steps):
    """Full steps are given up for good; short ones for a new start."""
    method, starts = barrier_method(CIRCLE, x0=[3, 4], lbg=1, ubg=1), []
    method.may_adapt = is_first
    trial = SimpleNamespace(point=method.point.unscaled, step_norm=0.0, ratio=0.0)

    def standing_still(restoration):
        starts.append(restoration)
        return GOOD._replace(trial=trial, alpha_primal=alpha)

    monkeypatch.setattr(InteriorPoint, "step", standing_still)
    outcome, _ = method.recover(Trouble.INFEASIBLE)
    assert outcome.status is Status.STALLED
    assert starts.count(starts[0]) == most_steps


def test_inequalities_that_leave_no_interior_get_one():
    method = barrier_method(CIRCLE | {"g": x[0] * x[1]}, x0=[1, 1], lbx=0, ubg=0)
    assert 0 < method.problem.barrier.box.upper[2] <= 1e-8 / 10


def test_no_multiplier_falls_far_below_the_central_path():
    """Wächter and Biegler's equation 16, after a step that would leave z near zero."""
    method = barrier_method(CIRCLE, x0=[0.6, 0.8], lbx=-9, lbg=1, ubg=1).method
    system, _ = method.linearise()
    direction = system.direction(method.mu, method.mu)
    direction.relative_dz[:], direction.alpha_dual = -1.0, 1.0
    trial = SimpleNamespace(accepted=True, ratio=0.0, step_norm=1.0)
    method.accept(Step.along(method.iterate, direction, 0.1), trial, system.kkt)
    assert method.iterate.d * method.iterate.z == pytest.approx(method.mu / 100, abs=0, rel=1e-6)


def test_after_divergence_the_method_returns_to_its_best_point():
    method = barrier_method(CIRCLE, x0=[0.6, 0.8], lbg=1, ubg=1)
    method.restart(method.nlp.at(np.array([1e12, 0, 1])), 0.1)
    assert method.recover(Trouble.DIVERGED) is None
    assert method.point.unscaled.x == pytest.approx([0.6, 0.8])


def test_negative_curvature_leads_along_the_row_from_a_maximum_and_not_from_a_minimum():
    top = np.array([1, 2]) / 5**0.5
    assert not follow_negative_curvature(barrier_method(CIRCLE, x0=-top, lbg=1, ubg=1).method)
    method = barrier_method(CIRCLE, x0=top, lbg=1, ubg=1)
    assert follow_negative_curvature(method.method)
    step = method.point.unscaled.x - top
    assert np.linalg.norm(step) > 0.1 and step @ top == pytest.approx(0, abs=1e-6)


def test_the_log_announces_each_phase(capsys):
    nlpsol(CIRCLE, print_level=2)(x0=[3, 4], lbx=[2, -9], lbg=1, ubg=1)
    log = capsys.readouterr().out
    events = ["The barrier method.", "restoring feasibility.", "Another attempt from the start"]
    places = [log.index(event) for event in events]
    assert places == sorted(places)


def test_restoration_stays_near_where_the_rows_leave_it_free():
    """The barrier alone would push the second variable to the middle of its range."""
    method = barrier_method(
        CIRCLE | {"g": x[0] ** 2 + 1e-9 * x[1]}, x0=[3, 1], lbx=0, ubx=1e3, lbg=1, ubg=1
    )
    assert method.recover(Trouble.INFEASIBLE) is None
    assert method.point.unscaled.x[1] < 10


def test_an_infeasible_iterate_does_not_run_off_along_a_ray():
    solver = nlpsol({"x": x, "f": x[1], "g": ca.vertcat(x[0] - x[1], x[1] - x[0])})
    solver(ubg=[0, -1])
    assert solver.stats()["return_status"] == "Infeasible_Problem_Detected"
    assert min(solver.stats()["iterations"]["obj"]) > -1e10


def test_a_search_ends_when_its_steps_promise_next_to_nothing():
    method = barrier_method(CIRCLE, x0=[3, 4], lbg=1, ubg=1).method
    method.region.filter.theta_max = 0.0  # so that it rejects every step
    assert method.step() is None
    assert 1e-7 < method.radius < 1e-5  # the linearised row is met 2.4 away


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

"""The iterate's measures, Newton's direction and the rules for μ, against their formulas."""

from types import SimpleNamespace

import numpy as np
import pytest

from adaptive_tr.barrier import Adaptive, Mehrotra, Monotone
from adaptive_tr.constrained.interior_point.restoration import FeasibilityProblem
from adaptive_tr.parameters import Parameters
from adaptive_tr.primal_dual.directions import fraction_to_boundary
from adaptive_tr.primal_dual.step import Accepted
from tests.adaptive_tr.parts import AS_IN_A_SOLVE, RandomIterate

pytestmark = AS_IN_A_SOLVE
KAPPA_D, DEFAULTS = 1e-5, Parameters()
seeds = pytest.mark.parametrize("seed", range(5))


def dense_newton_step(case, mu):
    """dd, dy and dz, from the system in which nothing is eliminated."""
    free, m, k = case.is_free, case.m, case.d.size
    W = np.zeros((free.size, free.size))
    W[: case.n, : case.n] = case.W
    A, E = case.A[:, free], case.E[:, free]
    matrix = np.block(
        [
            [W[np.ix_(free, free)], A.T, -E.T],
            [A, np.zeros((m, m)), np.zeros((m, k))],
            [case.z[:, None] * E, np.zeros((k, m)), np.diag(case.d)],
        ]
    )
    dual = case.lagrangian_gradient[free] - E.T @ (case.z - mu * KAPPA_D * case.is_one_sided)
    step = np.linalg.solve(matrix, -np.r_[dual, case.residual, case.d * case.z - mu])
    dw, dy, dz = np.split(step, [A.shape[1], A.shape[1] + m])
    return E @ dw, dy, dz


def longest(v, dv, tau):
    return min([1, *(-tau * v[dv < 0] / dv[dv < 0])])


@seeds
def test_theta_phi_and_the_optimality_error(seed):
    case, mu = RandomIterate(seed), 0.3
    barrier = -np.log(case.d).sum() + KAPPA_D * case.is_one_sided @ case.d
    dual = (case.lagrangian_gradient - case.E.T @ case.z)[case.is_free]
    error = abs(np.r_[dual, case.residual, case.d * case.z - mu]).max()
    assert case.iterate.theta == pytest.approx(abs(case.residual).sum())
    assert case.iterate.phi(mu) == pytest.approx(case.f + mu * barrier, rel=1e-12)
    assert case.iterate.optimality_error(mu) == pytest.approx(error)


@pytest.mark.parametrize(
    ("relative_step", "alpha"), [([], 1), ([5, -0.5], 1), ([-1], 0.99), ([3, -2, -4], 0.2475)]
)
def test_fraction_to_boundary(relative_step, alpha):
    assert fraction_to_boundary(np.array(relative_step, float), 0.99, DEFAULTS) == pytest.approx(
        alpha
    )


def test_only_a_nearly_full_step_may_come_very_near_a_bound():
    assert fraction_to_boundary(np.array([-1.05]), 1 - 1e-8, DEFAULTS) == pytest.approx(1 / 1.05)
    assert fraction_to_boundary(np.array([-2.0]), 1 - 1e-8, DEFAULTS) == pytest.approx(0.99 / 2)


@seeds
def test_the_models_slope_and_curvature(seed):
    case, mu = RandomIterate(seed), 0.3
    dw = case.random.normal(size=case.w.size) * case.is_free
    objective = case.lagrangian_gradient - case.A.T @ case.y
    gradient = objective + mu * case.E.T @ (KAPPA_D * case.is_one_sided - 1 / case.d)
    dx, dd = dw[: case.n], case.E @ dw
    expected = gradient @ dw, dx @ case.W @ dx + (case.z / case.d) @ dd**2
    system = case.system()
    assert system.slope_and_curvature(dw, case.y, mu) == pytest.approx(expected)
    assert system.linearised_residual(dw, case.y) == pytest.approx(case.residual + case.A @ dw)


@seeds
def test_the_direction_is_newtons_for_the_primal_dual_equations(seed):
    case, mu = RandomIterate(seed, convexity=3), 0.05
    dd, dy, dz = dense_newton_step(case, mu)
    found = case.system().direction(mu, mu)
    assert found.relative_dd * case.d == pytest.approx(dd, rel=1e-8)
    assert found.relative_dz * case.z == pytest.approx(dz, rel=1e-8)
    assert found.dy == pytest.approx(dy, rel=1e-8)
    assert found.alpha_primal == pytest.approx(longest(case.d, dd, 0.99))
    assert found.alpha_dual == pytest.approx(longest(case.z, dz, 0.99))


@pytest.mark.parametrize("mu", [0, 0.04])
def test_restorations_objective_is_the_squared_violation_and_the_distance_from_its_start(mu):
    case, rho, x_r = RandomIterate(0), 0.7, np.arange(6.0)
    problem, y = FeasibilityProblem(case.iterate.problem, rho, x_r).for_mu(mu), case.residual / rho
    moved = (case.w[:6] - x_r) / np.maximum(1, x_r)
    expected = case.residual @ case.residual / 2 / rho + mu**0.5 * moved @ moved / 2
    assert problem.residual(case.point, case.w, y) == pytest.approx(0)
    assert problem.objective(case.point, y) == pytest.approx(expected)


@seeds
def test_the_adaptive_mu_is_mehrotras_and_asking_changes_nothing(seed):
    case = RandomIterate(seed, convexity=3)
    dd, _, dz = dense_newton_step(case, 0.0)
    after = (case.d + longest(case.d, dd, 1) * dd) @ (case.z + longest(case.z, dz, 1) * dz)
    now = case.d @ case.z
    for rule in (Adaptive(), Mehrotra()):
        rule.start(case.iterate, is_restart=False)
        state, system = dict(vars(rule)), case.system()
        mu = rule.next_mu(case.iterate, system)
        *_, last = rule.directions(system, mu)
        assert mu == pytest.approx(min(1, after / now) ** 3 * now / case.d.size)
        assert not last.has_corrector and vars(rule) == state


@seeds
def test_an_adaptive_mu_stays_near_the_gap_that_the_residuals_leave(seed):
    case, rule = RandomIterate(seed, convexity=3), Adaptive()
    rule.start(case.iterate, is_restart=False)
    rule.pace.gap = 3 * (mean := case.d @ case.z / case.d.size)
    assert 0.9 * mean - 1e-12 <= rule.next_mu(case.iterate, case.system()) <= mean + 1e-12


def stand_in(error, objective=0.0, gap=1.0):
    """For an iterate with one bound, one unit from the origin."""
    z, dual_residual, y, residual = np.array([[1], [gap], [0], [0]])
    iterate = SimpleNamespace(z=z, dual_residual=dual_residual, y=y, residual=residual, w=z)
    iterate.point, iterate.parameters = SimpleNamespace(objective=objective), DEFAULTS
    iterate.mean_error, iterate.mean_complementarity = error, 0.5
    iterate.optimality_error = lambda mu: error
    return iterate


def accepted(new, mu, alpha=1.0, is_newtons=True):
    old = SimpleNamespace(w=np.zeros(1), point=SimpleNamespace(objective=0.0))
    step = SimpleNamespace(alpha=alpha, direction=SimpleNamespace(is_newtons=is_newtons))
    return Accepted(old, new, mu, step, None, 0.0)


def after(mu):
    return SimpleNamespace(mu=mu, least_mu=1e-9)


@pytest.mark.parametrize(
    ("error", "mu"), [(1.1, 0.1), (0.9, 0.02), (0.1, 0.02**1.5), (0.02, 0.02**2.25), (0, 1e-9)]
)
def test_a_monotone_mu_falls_for_as_long_as_its_problem_is_solved(error, mu):
    (rule := Monotone()).start(stand_in(error), is_restart=False)
    assert rule.next_mu(stand_in(error), after(0.1)) == pytest.approx(mu)


def test_the_mode_is_monotone_from_a_rise_of_the_error_until_the_barrier_problem_is_solved():
    (rule := Adaptive()).start(stand_in(50), is_restart=False)
    held = []
    for error in (40, 30, 20, 45, 46, 10, 3):
        rule.update(accepted(stand_in(error, -1.0), 0.4))
        held.append(rule.holds_mu and rule.next_mu(stand_in(error), after(0.4)))
    assert held == [False, False, False, False, 0.8 * 0.5, 0.4, False]


def paced(steps, alpha=1.0, change=1.0, gap=1.0, is_newtons=True):
    """The μ after steps at 10⁻³ that each change f by so much, with an unsolved error."""
    new = stand_in(1e3, -alpha * change, gap)
    (rule := Monotone()).start(new, is_restart=False)
    for _ in range(steps):
        rule.update(accepted(new, 1e-3, alpha, is_newtons))
    return rule.next_mu(new, after(1e-3))


def test_three_blocked_steps_raise_mu_towards_the_change_in_the_objective():
    assert paced(3, alpha=0.01) == pytest.approx(1e-2)
    assert paced(3, alpha=0.01, change=5e-3) == pytest.approx(5e-3)
    assert paced(2, alpha=0.01) == paced(3, alpha=0.01, change=2e-3) == paced(3, alpha=0.5) == 1e-3


def test_three_full_steps_that_leave_nothing_to_gain_lower_mu():
    assert paced(3, gap=1e-5) == paced(3, change=1e-6) == pytest.approx(1e-3**1.5)
    assert paced(2, gap=1e-5) == paced(3, gap=1e-5, is_newtons=False) == paced(3) == 1e-3

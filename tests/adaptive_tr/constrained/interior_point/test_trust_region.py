"""The composite step, the ratio and the model that radius rules see, against dense NumPy."""

import casadi as ca
import numpy as np
import pytest
import scipy.linalg

from adaptive_tr import radius
from adaptive_tr.globalization.composite_step import CompositeSteps
from adaptive_tr.globalization.reduced_model import ReducedModel
from adaptive_tr.settings import parts
from casadi_tr import problems
from tests.adaptive_tr.parts import AS_IN_A_SOLVE, RandomIterate, attempt_at
from tests.helpers import flat, nlpsol

pytestmark = AS_IN_A_SOLVE
MU = 0.1


def factored(system, mu=MU):
    system.direction(mu, mu)
    return system


def on_a_plane(weights, slopes):
    """Σ weights·x²/2 + slopesᵀx on Σ x = 0, at the origin: its system, and the plane's basis."""
    x = ca.SX.sym("x", weights.size)
    nlp = {"x": x, "f": ca.dot(weights, x**2) / 2 + ca.dot(slopes, x), "g": ca.sum1(x)}
    system = factored(attempt_at(nlp, x0=0, lbg=0, ubg=0).loop.system())
    return system, scipy.linalg.null_space(np.ones((1, weights.size)))


def least_on_a_ball(matrix, gradient, size):
    """By bisection on the multiplier."""
    values, vectors = np.linalg.eigh(matrix)
    slopes, low, high = gradient @ vectors, max(0, -values[0]), 1e12
    for _ in range(200):
        middle = (low + high) / 2
        low, high = (
            (middle, high) if np.linalg.norm(slopes / (values + middle)) > size else (low, middle)
        )
    step = -slopes / (values + high)
    return slopes @ step + values @ step**2 / 2


@pytest.mark.parametrize("seed", range(8))
@pytest.mark.parametrize("size", [1e-6, 1e-2, 1.0])
def test_the_step_stays_in_the_region_and_lowers_the_linearised_violation(seed, size):
    case = RandomIterate(seed, n=12, m=6)
    direction = CompositeSteps(factored(case.system()), MU).direction(size)
    dw = direction.alpha_primal * direction.dw
    assert np.linalg.norm(dw[: case.n]) <= size * (1 + 1e-6)
    assert np.linalg.norm(case.residual + case.A @ dw) < np.linalg.norm(case.residual)
    assert (case.d + case.E @ dw > 0).all()


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("size", [1e-5, 0.1, 3.0])
def test_the_tangential_step_gains_most_of_what_the_region_allows(seed, size):
    random = np.random.default_rng(seed)
    weights, slopes = random.uniform(-1 * (seed % 2), 10, 20), random.normal(size=20)
    system, basis = on_a_plane(weights, slopes)
    dx = CompositeSteps(system, 0.0).direction(size).dw[:20]
    least = least_on_a_ball(basis.T @ np.diag(weights) @ basis, basis.T @ slopes, size)
    assert dx.sum() == pytest.approx(0, abs=1e-6 * size)
    assert slopes @ dx + weights @ dx**2 / 2 <= 0.8 * least


def test_the_step_follows_negative_curvature_that_the_gradient_lacks():
    system, _ = on_a_plane(np.array([-0.7, -0.7, 5, 5]), np.array([0, 0, 1e-3, -1e-3]))
    dx = CompositeSteps(system, 0.0).direction(2.0).dw[:4]
    assert abs(dx[:2]) == pytest.approx([2**0.5] * 2, rel=1e-2)


def test_without_bounds_the_rules_model_is_the_projected_one():
    x = ca.SX.sym("x", 3)
    nlp = {"x": x, "f": ca.sumsqr(x) * x[0], "g": x[0] + x[1] ** 2 + x[2]}
    method = attempt_at(nlp, x0=[1, 2, 3], lbg=2, ubg=2).loop
    row, y = np.array([1.0, 4, 1]), method.iterate.y[0]
    hessian = np.array([[6, 4, 6], [4, 2 + 2 * y, 0], [6, 0, 2]])
    projection = np.eye(3) - np.outer(row, row) / 18
    model = method.model()
    assert model.gradient == pytest.approx(projection @ [16, 4, 6] + row * 6 / 18, abs=1e-6)
    expected = projection @ hessian @ projection + np.eye(3) - projection
    assert model.matrix.dense() == pytest.approx(expected, abs=1e-6)


def test_the_rules_model_costs_nothing_unless_it_is_read():
    model = ReducedModel(None, None, MU)
    assert not model.inverse and not model.shifted_inverse


class Recording(radius.ClassicRadius):
    """Keeps every trial."""

    def __init__(self, **parameters):
        super().__init__(**parameters)
        self.trials = []

    def update(self, trial, model):
        self.trials.append(trial)
        return super().update(trial, model)


def test_the_ratio_is_that_of_the_quadratic_model():
    """√(1 + t²) along a line, from t = 0.99: Newton's step overshoots to −t³, and gains little."""
    x, rule, t = ca.SX.sym("x", 2), Recording(initial=10.0), 0.99
    nlp = {"x": x, "f": ca.sqrt(1 + x[0] ** 2), "g": x[0] + 2 * x[1]}
    nlpsol(nlp, radius=rule, warm_start=False, presolve=False)(x0=[t, -t / 2], lbg=0, ubg=0)
    first, actual = rule.trials[0], (1 + t**2) ** 0.5 - (1 + t**6) ** 0.5
    predicted = t**2 * (1 + t**2) ** 0.5 / 2
    assert (
        first.accepted and first.ratio == pytest.approx(actual / predicted) and first.ratio < 0.05
    )


@pytest.mark.parametrize("rule", parts.NAMED["radius"])
@pytest.mark.parametrize("name", list(problems.OPTIMA)[::4])
def test_every_rule_solves_hock_and_schittkowskis_problems(rule, name):
    nlp, arguments = problems.problem(name)
    solver = nlpsol(nlp, radius=rule)
    found = flat(solver(**arguments)["f"])
    assert solver.stats()["success"] and found == pytest.approx(
        problems.OPTIMA[name], abs=1e-5, rel=1e-5
    )


def test_a_rule_of_ones_own_limits_every_step_from_the_first():
    nlp, arguments = problems.problem("hs71")
    rule = Recording(initial=0.05, grow=1.0)
    solver = nlpsol(nlp, radius=rule)
    solver(**arguments)
    assert solver.stats()["success"] and len(rule.trials) > 15
    assert max(trial.step_norm for trial in rule.trials) <= 0.05 * (1 + 1e-6)


@pytest.mark.parametrize("violation", [1e-5, 1e-6, 1e-7])
def test_newtons_step_meets_rows_whose_violation_the_gradient_dwarfs(violation):
    x, aim = ca.SX.sym("x", 200), np.random.default_rng(0).normal(size=200)
    nlp = {"x": x, "f": ca.sumsqr(x - aim), "g": x[::2] + x[1::2] - violation}
    method = attempt_at(nlp, x0=0, lbg=0, ubg=0).loop
    method.iterate = method.iterate.with_multipliers(np.zeros(100), method.iterate.z)
    step = method.system().direction(MU, MU)
    assert step.dw[:200:2] + step.dw[1:200:2] == pytest.approx(violation, rel=1e-4, abs=0)


def test_a_step_that_overflows_ends_the_search_and_is_not_blamed_on_the_rule():
    x = ca.SX.sym("x", 2)
    nlp = {"x": x, "f": ca.sumsqr(x), "g": ca.sum1(x)}
    method = attempt_at(nlp, x0=1, lbg=0, ubg=0).loop
    system = factored(method.system())
    system.primal_rhs = np.array([np.inf])
    assert method.globalization.search(system, [], MU, method.model()) is None

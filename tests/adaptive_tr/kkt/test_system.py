"""The KKT system, its regularization and the multiplier estimates, against dense NumPy."""

from unittest import mock

import casadi as ca
import numpy as np
import pytest

from adaptive_tr.kkt.inertia_correction import InertiaCorrection
from adaptive_tr.kkt.multipliers import least_squares_multipliers, stationary_multipliers
from adaptive_tr.kkt.system import KktSystem, StaticRegularization
from adaptive_tr.nlp.lagrangian_hessian import LagrangianHessian
from adaptive_tr.parameters import Parameters
from tests.adaptive_tr.parts import AS_IN_A_SOLVE, RandomIterate, start_of

pytestmark = AS_IN_A_SOLVE
SIZES = [(6, 4), (150, 90), (900, 400)]  # one for each library


def system_of(case):
    return KktSystem(
        case.nlp, case.hessian, case.point.jacobian, case.iterate.sigma, case.nlp.is_fixed
    )


def surplus(case, delta_w, delta_c):
    return np.count_nonzero(np.linalg.eigvalsh(case.kkt_matrix(delta_w, delta_c)) < 0) - case.m


def equations(f, rows, x, x0):
    """The system at x0, for y = 0 and without bounds."""
    point = start_of({"x": x, "f": f, "g": ca.vcat(rows)}, x0=x0, lbg=0, ubg=0)
    nlp = point.nlp
    hessian = LagrangianHessian(nlp).matrix(point, np.zeros(nlp.m))
    return point, KktSystem(nlp, hessian, point.jacobian, np.zeros(nlp.n + nlp.m), nlp.is_fixed)


@pytest.mark.parametrize(("n", "m"), SIZES)
@pytest.mark.parametrize(("delta_w", "delta_c"), [(0, 1e-6), (0.3, 1e-2), (20, 0)])
def test_the_solution_and_the_inertia_are_those_of_the_whole_matrix(n, m, delta_w, delta_c):
    case = RandomIterate(n, n, m)
    system, free = system_of(case), case.is_free
    assert system.factor(delta_w, delta_c) == surplus(case, delta_w, delta_c)

    dual_rhs, primal_rhs = case.random.normal(size=n + m), case.random.normal(size=m)
    dw, dy, error = system.solve(dual_rhs, primal_rhs)
    expected = np.linalg.solve(case.kkt_matrix(delta_w, delta_c), np.r_[dual_rhs[free], primal_rhs])
    assert np.r_[dw[free], dy] == pytest.approx(expected, abs=1e-7 * abs(expected).max())
    assert not dw[~free].any()
    assert error.relative < 1e-9


def test_a_solve_reports_an_error_that_refinement_cannot_remove():
    x = ca.SX.sym("x", 2)
    _, system = equations(ca.sumsqr(x), [x[0] + x[1] - 1, x[0] + x[1] - 2], x, [0, 0])
    system.factor(0.0, 0.0)
    # The rows conflict: the least that any step leaves is 1/2, of a right-hand side of 2.
    assert system.solve(np.zeros(4), np.array([1.0, 2.0])).error.relative == pytest.approx(0.25)


@pytest.mark.parametrize("seed", range(8))
def test_delta_w_is_the_first_of_wachter_and_bieglers_sequence_that_suffices(seed):
    case, correction = RandomIterate(seed, convexity=seed % 2), InertiaCorrection(Parameters())
    sequence = [0, *(1e-4 * 100.0 ** np.arange(5))]
    for _ in range(2):
        system = system_of(case)
        assert correction.solve(system, -case.iterate.dual_residual, -case.residual)
        expected = next(each for each in sequence if surplus(case, each, system.delta_c) == 0)
        assert system.delta_w == pytest.approx(expected)
        sequence = [0, *(expected / 3 * 8.0 ** np.arange(5))]  # for the next step


def test_delta_w_falls_ever_faster_while_the_first_try_suffices():
    x, correction, found = ca.SX.sym("x", 2), InertiaCorrection(Parameters()), []
    for curvature in (-1e3, -1e-9, -1e-9, -1e-9):
        _, system = equations(curvature * x[0] ** 2, [x[1] ** 2 + x[1]], x, [0, 0])
        correction.solve(system, np.ones(3), np.zeros(1))
        found.append(system.delta_w)
    assert found == pytest.approx([1e4, 1e4 / 3, 1e4 / 27, 1e4 / 729])


@pytest.mark.parametrize("pairs", [1, 200, 2000])
@pytest.mark.parametrize("angle", [1e-2, 1e-4, 1e-6])
def test_nearly_parallel_rows_are_met(pairs, angle):
    """a + b = 0 and a + (1 + angle)·b = angle meet at (−1, 1)."""
    x = ca.SX.sym("x", 2 * pairs)
    a, b = x[:pairs], x[pairs:]
    point, system = equations(ca.sumsqr(x), [a + b, a + (1 + angle) * b - angle], x, 0)
    system.row_tolerance = 1e-4 * angle
    dw, _, _ = InertiaCorrection(Parameters()).solve(system, np.zeros(4 * pairs), -point.violations)
    assert dw[: 2 * pairs] == pytest.approx(np.repeat([-1, 1], pairs), abs=0.02)
    assert system.delta_c == 0


@pytest.mark.parametrize("seed", range(3))
def test_least_squares_multipliers(seed):
    case = RandomIterate(seed)
    signed_z = -case.E.T @ case.z
    rest = case.lagrangian_gradient - case.A.T @ case.y + signed_z
    expected = np.linalg.lstsq(case.A.T[case.is_free], -rest[case.is_free], rcond=None)[0]
    found = least_squares_multipliers(case.point, case.hessian, signed_z)
    assert found == pytest.approx(expected, abs=1e-5)


def test_the_smallest_multipliers_of_repeated_rows():
    """5 + y₁ + 2·y₂ = 0, whose smallest solution is (−1, −2)."""
    x = ca.SX.sym("x", 2)
    row = x[0] + x[1] ** 2
    point, system = equations(5 * x[0] + x[1] ** 2, [row, 2 * row], x, [0, 0])
    assert stationary_multipliers(point, system.hessian, np.zeros(4), 1e-6) == pytest.approx(
        [-1, -2]
    )


def test_regularization_does_not_hide_the_violation_of_a_long_chain():
    """x₀ = 1 and x_k = x_(k−1) have the one solution x = 1."""
    n = 5000
    x = ca.SX.sym("x", n)
    point, system = equations(ca.sumsqr(x), [x[0] - 1, ca.diff(x)], x, 0)
    dw, _, _ = InertiaCorrection(Parameters()).solve(system, np.zeros(2 * n), -point.violations)
    assert dw[n - 1] == pytest.approx(1, abs=1e-3)


def test_after_many_refinements_the_next_step_needs_few():
    """The least eigenvalue of J·Jᵀ, (π/2n)², is only 100 times the first regularization."""
    n, correction, refinements = 5000, InertiaCorrection(Parameters()), []
    x = ca.SX.sym("x", n)
    for _ in range(2):
        point, system = equations(ca.sumsqr(x), [x[0] - 1, ca.diff(x)], x, 0)
        dw, _, error = correction.solve(system, np.zeros(2 * n), -point.violations)
        assert dw[1:n] == pytest.approx(1, abs=1e-6)
        refinements.append(error.refinements)
    assert refinements[1] <= refinements[0] / 2


def test_rounding_in_the_rows_costs_no_further_factorization():
    """The gradient is so much larger than the violation that no solve meets the rows to 1 %."""
    n = 300
    x, random = ca.SX.sym("x", n), np.random.default_rng(0)
    rows = random.uniform(1, 2, n // 2) * x[::2] + x[1::2] - 1e-12
    point, system = equations(ca.sumsqr(x), [rows], x, 0)
    system.factor = mock.Mock(wraps=system.factor)
    tangent = np.zeros(n + system.m)
    tangent[:n:2], tangent[1:n:2] = 1e6, -1e6 * point.jacobian.dot(np.resize([1.0, 0.0], n))
    solution = InertiaCorrection(Parameters()).solve(system, tangent, -point.violations)
    assert solution.dw[:n] == pytest.approx(tangent[:n] / 2)
    assert system.row_error(solution.error.residual) > 1e-14 and system.factor.call_count == 1


def test_an_unstable_factorization_gets_more_static_regularization():
    """Pivots of 10⁻²⁰ ruin it, and the dense row rules pivoting out."""
    n, correction = 3000, InertiaCorrection(Parameters())
    x, weights = ca.SX.sym("x", n), np.random.default_rng(0).uniform(1, 2, n // 2)
    pairs = weights * x[::2] + x[1::2] - 1
    point, system = equations(ca.sumsqr(x[::2]), [pairs, ca.sum1(x)], x, 0)
    correction.static = StaticRegularization(1e-20, 1e-20)
    solution = correction.solve(system, np.zeros(n + system.m), -point.violations)
    assert system.delta_w == 0 and not system.pattern.pivots
    assert point.violations + point.jacobian.dot(solution.dw[:n]) == pytest.approx(0, abs=1e-5)


def test_a_variable_in_every_constraint_does_not_rule_pivoting_out():
    """As a design's size is, in each balance."""
    n, correction = 3001, InertiaCorrection(Parameters())
    x, weights = ca.SX.sym("x", n), np.random.default_rng(0).uniform(1, 2, n // 2)
    balances = weights * x[1::2] + x[2::2] + x[0] - 1
    point, system = equations(ca.sumsqr(x[1::2]), [balances], x, 0)
    assert system.may_pivot
    system.start_pivoting()
    solution = correction.solve(system, np.zeros(n + system.m), -point.violations)
    assert point.violations + point.jacobian.dot(solution.dw[:n]) == pytest.approx(0, abs=1e-10)

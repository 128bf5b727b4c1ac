"""What every method promises, through both front ends."""

import numpy as np
import pytest

from adaptive_tr import METHODS
from tests.helpers import HS71, INF, rosenbrock

pytestmark = pytest.mark.parametrize("method", METHODS)


def bowl(x, math):
    """Its minimiser is (log 2, 1, −1)."""
    return math.exp(x[0]) - 2 * x[0] + (x[1] - 1) ** 2 + 2 * (x[2] + x[1]) ** 2


def test_solves_under_its_own_name_and_as_an_option(solve, method):
    named = solve(bowl, [0, 0, 0], plugin=f"adaptive_tr.{method}")
    chosen = solve(bowl, [0, 0, 0], method=method.upper())
    assert named.success and named.method == method
    assert named.x == pytest.approx([np.log(2), 1, -1], abs=1e-7)
    assert named.iterations == chosen.iterations
    assert {len(column) for column in named.iterations.values()} == {named.iter_count + 1}
    assert (named.n_call_nlp_hess_l > 0) == (
        method in ("auto", "latr", "ratr", "lambda_atr", "btr")
    )


def test_stays_inside_bounds_and_ends_on_them(solve, method):
    seen, lower, upper = [], [-1, -INF, -0.3], [0.1, INF, 5]
    found = solve(
        bowl, [-5, 3, 2], lower, upper, method=method, callback=lambda it: seen.append(it.x)
    )
    assert found.success
    assert found.x[0] == 0.1 and found.x[2] == -0.3
    assert found.x[1] == pytest.approx(1.6 / 3, abs=1e-7)
    assert found.lam_x == pytest.approx([2 - np.exp(0.1), 0, -4 * (1.6 / 3 - 0.3)], abs=1e-6)
    assert (np.array(seen) >= lower).all() and (np.array(seen) <= upper).all()


def test_stops_at_its_limits_with_the_best_point(solve, method):
    def define(x, math):
        return rosenbrock(*x)

    limited = solve(define, [-1.2, 1], method=method, max_iter=3)
    assert (limited.return_status, limited.iter_count) == ("Maximum_Iterations_Exceeded", 3)
    assert limited.f == pytest.approx(min(limited.iterations["obj"]))
    stopped = solve(define, [-1.2, 1], method=method, callback=lambda it: it.iteration == 2)
    assert (stopped.return_status, stopped.iter_count) == ("User_Requested_Stop", 2)
    assert (
        solve(define, [-1.2, 1], method=method, time_limit=0).return_status
        == "Maximum_WallTime_Exceeded"
    )


def test_rejects_an_undefined_trial(solve, method):
    found = solve(lambda x, math: 10 * x[0] - math.log(x[0]), [3], method=method)
    assert found.success and found.x == pytest.approx([0.1])


def test_stops_cleanly_at_rounding(solve, method):
    found = solve(lambda x, math: 1e6 + bowl(x, math), [0, 0, 0], method=method, tol=1e-30)
    assert found.success and found.x == pytest.approx([np.log(2), 1, -1], abs=1e-10)


def test_small_units_are_not_mistaken_for_a_solution(solve, method):
    found = solve(lambda x, math: 1e-12 * bowl(x, math), [0, 0, 0], method=method, max_iter=30)
    assert not found.success or found.x == pytest.approx([np.log(2), 1, -1], abs=1e-6)


def test_equations_inequalities_and_their_multipliers(solve, method):
    """The sphere and the plane bind, and the last row does not; x[2] ends on its bound."""

    def define(x, math):
        rows = [(2.25, x[0] ** 2 + x[1] ** 2 + x[2] ** 2, 2.25), (-INF, x[0] - x[1], 0)]
        return -2 * x[0] - x[1] + x[2], [*rows, (-5, x[0] * x[1], 5)]

    found = solve(define, [0.5, 1.5, 1], [-INF, -INF, 0.5], method=method)
    assert found.success and found.x == pytest.approx([1, 1, 0.5], abs=1e-6)
    assert found.lam_g == pytest.approx([0.75, 0.5, 0], abs=1e-6) and found.lam_g[2] == 0
    assert found.lam_x == pytest.approx([0, 0, -1.75], abs=1e-6)
    assert (found.n_call_nlp_hess_l > 0) == METHODS[method].hessian.needs_second_derivatives


def test_rows_in_conflict_are_infeasible_and_named(solve, method):
    def define(x, math):
        return x[0], [(-INF, x[0] ** 2 + x[1] ** 2, 1), (3, x[0] + x[1], INF)]

    found = solve(define, [0.3, 0], method=method)
    assert found.return_status == "Infeasible_Problem_Detected" and "g[1] by" in found.message


def test_stops_at_its_limits_under_constraints(solve, method):
    limited = solve(*HS71, method=method, max_iter=3)
    assert (limited.return_status, limited.iter_count) == ("Maximum_Iterations_Exceeded", 3)


def test_the_papers_define_no_test_for_constraints(solve, method):
    with pytest.raises(ValueError, match=r'stopping="paper".*(g\[0\]|auto)'):
        solve(*HS71, method=method, stopping="paper")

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


def test_only_auto_takes_constraints(solve, method):
    if method == "auto":
        assert solve(*HS71, method=method).success
    else:
        with pytest.raises(ValueError, match=r"g\[0\].*auto"):
            solve(*HS71, method=method)

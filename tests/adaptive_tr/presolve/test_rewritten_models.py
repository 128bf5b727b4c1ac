"""A model gets the same answer in about the same steps, however it is written."""

import numpy as np
import pytest

from tests.helpers import HS71, HS71_SOLUTION, INF, hs71, solve_casadi, solve_pyomo

FRONT_ENDS = pytest.mark.parametrize("solve", [solve_casadi, solve_pyomo])


@FRONT_ENDS
@pytest.mark.parametrize("radius", [0.5, 3.0])
def test_two_inequalities_are_one_equation_whose_multiplier_goes_to_the_half_that_binds(
    solve, radius
):
    def written(is_split):
        def define(x, math):
            h = x[0] ** 2 + x[1] ** 2 - radius**2
            rows = [(0, h, INF), (0, -h, INF)] if is_split else [(0, h, 0)]
            return (x[0] - 0.6) ** 2 + (x[1] - 0.8) ** 2, rows

        return solve(define, [2.0, 1.0])

    whole, split = written(False), written(True)
    assert split.success and split.x == pytest.approx([0.6 * radius, 0.8 * radius])
    y = 1 / radius - 1  # from 2·(x − a) + 2·y·x = 0, with ‖a‖ = 1
    assert split.lam_g == pytest.approx([min(y, 0), min(-y, 0)])
    assert split.iter_count == whole.iter_count


@FRONT_ENDS
def test_inequalities_that_only_touch_at_the_start_stay_two(solve):
    def define(x, math):
        rows = [(0, x[1] - x[0] ** 2, INF), (0, 2 * x[0] ** 2 - x[1], INF)]
        return (x[0] - 2) ** 2 + (x[1] - 6) ** 2, rows

    found = solve(define, [0.0, 0.0], 0)
    assert found.success and found.x == pytest.approx([2, 6])


def _with_cost_variable(x, math):
    f, rows = hs71(x[:4], math)
    return 3 * x[4], [*rows, (10, 2 * x[4] - f, 10)]


@FRONT_ENDS
def test_an_objective_variable_is_substituted_and_its_multipliers_map_back(solve):
    model = (_with_cost_variable, [1, 5, 5, 1, 0], [1] * 4 + [-INF], [5] * 4 + [INF])
    found, peer = solve(*model), solve_casadi(*model, plugin="ipopt")
    assert found.x[:4] == pytest.approx(HS71_SOLUTION)
    for key in ("x", "lam_g", "lam_x"):
        assert getattr(found, key) == pytest.approx(getattr(peer, key), abs=1e-6)
    assert found.iter_count <= solve(*HS71).iter_count + 2


@FRONT_ENDS
def test_a_bound_on_the_objective_variable_still_binds(solve):
    def define(x, math):
        return x[1], [(0, x[1] - x[0] ** 2 - x[0] ** 4, 0)]

    found = solve(define, [3.0, 0.0], [-INF, 2])
    assert found.success and abs(found.x) == pytest.approx([1, 2])
    assert found.lam_x == pytest.approx([0, -1]) and found.lam_g == pytest.approx([0], abs=1e-7)


def test_a_callback_and_a_limit_see_the_model_as_it_was_written():
    seen = []
    model = (_with_cost_variable, [1, 5, 5, 1, 0], [1] * 4 + [-INF], [5] * 4 + [INF])
    found = solve_casadi(*model, max_iter=2, callback=seen.append)
    assert not found.success and found.g[2] == pytest.approx(10)
    assert [each.objective for each in seen] == pytest.approx([3 * each.x[4] for each in seen])
    assert seen[-1].x == pytest.approx(found.x)


@FRONT_ENDS
def test_a_robust_loss_in_a_variable_takes_few_steps(solve):
    data = np.array([47.0, 49.0, 50.0, 51.0, 53.0]).tolist()  # symmetric about their centre

    def define(x, math):
        return x[1], [(0, x[1] - sum(math.sqrt(1 + (x[0] - each) ** 2) for each in data), 0)]

    found = solve(define, [0.0, 0.0], max_iter=30)
    assert found.success and found.x[0] == pytest.approx(50)

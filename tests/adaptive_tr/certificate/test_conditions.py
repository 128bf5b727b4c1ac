"""Points that look optimal and are not."""

import numpy as np
import pytest

from tests.helpers import INF


@pytest.mark.parametrize("cold", [2000, 3000])
def test_a_log_mean_near_its_singularity_is_right_or_not_optimal(solve, cold):
    def define(x, math):
        hot_end, cold_end = 400 - x[1], x[0] - 290
        mean = (hot_end - cold_end) / math.log(hot_end / cold_end)
        duties = 3000 * (400 - x[0]), cold * (x[1] - 290), 5000 * mean
        return 0, [(0, x[2] - duty, 0) for duty in duties]

    found = solve(define, [350, 350, 0], [290, 290, -INF], [400, 400, INF])
    # The effectiveness of a counter-current exchanger.
    transfer_units, ratio = 5000 / cold, cold / 3000
    decay = np.exp(-transfer_units * (1 - ratio))
    share = (1 - decay) / (1 - ratio * decay) if ratio < 1 else 1 / (1 + 1 / transfer_units)
    assert found.success or ratio == 1
    assert not found.success or found.x[2] == pytest.approx(share * cold * 110, rel=1e-4)


@pytest.mark.parametrize(("size", "coupling"), [(3, 2), (4, 0.5), (10, 0.5)])
def test_a_tilted_washboard_has_no_optimum(solve, size, coupling):
    """The gradient's entries always sum to their number."""

    def define(x, math):
        return sum(x) + coupling * sum(math.sin(x[k + 1] - x[k] + 1.57) for k in range(size - 1))

    assert not solve(define, np.linspace(0.1, 1, size)).success


@pytest.mark.parametrize("unit", [1, 1e-3, 1e-6])
def test_a_fit_in_small_units_reaches_its_answer(solve, unit):
    def define(x, math):
        a, b, rate = x
        rows = [(unit, a + rate * a, unit), (0, b - rate * a, 0)]
        return (a - 0.75 * unit) ** 2 + (b - 0.25 * unit) ** 2, rows

    found = solve(define, [0, 0, 1], 0)
    assert found.success and found.x[2] == pytest.approx(1 / 3, rel=1e-3)


def test_a_large_answer_within_its_bounds_is_no_runaway(solve):
    found = solve(lambda x, m: (-x[0] - x[1], [(0, x[0] - 2 * x[1], INF)]), [0, 0], 0, 1e13)
    assert found.success and found.x == pytest.approx([1e13, 5e12])

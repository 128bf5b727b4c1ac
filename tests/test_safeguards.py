"""The benchmark that weighs each safeguard of the constrained method."""

from functools import partial

import pytest

from benchmarks.hard_models import hard_model
from benchmarks.safeguards import Run, effect, runs
from benchmarks.switches import SWITCHES, switched_off
from tests.helpers import HS71, HS71_SOLUTION, solve_casadi


def test_gains_count_as_losses_do():
    whole = [Run(True, 10, 1.0), Run(True, 5, 1.0), Run(False, 600, 9.0), Run(False, 600, 9.0)]
    variant = [Run(True, 30, 3.0), Run(False, 600, 9.0), Run(True, 7, 1.0), Run(True, 7, 1.0)]
    assert effect(whole, variant) == pytest.approx((1, 2, 2.0, 3.0))


@pytest.mark.parametrize("name", SWITCHES)
def test_an_easy_model_needs_no_safeguard(name):
    with switched_off([name]):
        found = solve_casadi(*HS71)
    assert found.success and found.x == pytest.approx(HS71_SOLUTION, abs=1e-5)


def test_a_switch_takes_effect_and_is_undone():
    variants = [(), ("Gondzio's corrector", "Mehrotra's start"), ()]
    rows = [runs(partial(hard_model, "linear", seed), variants, 1, {})[0] for seed in range(5)]
    whole, without, again = ([run.steps for run in column] for column in zip(*rows, strict=True))
    assert whole == again != without

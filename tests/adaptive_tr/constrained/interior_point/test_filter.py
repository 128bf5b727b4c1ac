"""Each rule of Wächter and Biegler's filter (2006, section 2.3), on numbers."""

import math

import pytest

from adaptive_tr.globalization.filter import Entry, Filter
from adaptive_tr.parameters import Parameters


def test_its_limits_follow_the_first_violation():
    assert (Filter(0.5, Parameters()).theta_min, Filter(0.5, Parameters()).theta_max) == (1e-4, 1e4)
    assert (Filter(300, Parameters()).theta_min, Filter(300, Parameters()).theta_max) == (0.03, 3e6)


@pytest.mark.parametrize(
    ("theta", "phi", "is_accepted"),
    [
        (1 - 2e-5, 100, True),
        (1 - 0.5e-5, 100, False),
        (5, -2e-8, True),
        (5, -0.5e-8, False),
        (11, -100, False),  # our own limit of tenfold growth
        (math.inf, -100, False),
        (2, math.nan, False),
    ],
)
def test_an_infeasible_point_must_gain_a_margin_in_either_measure(theta, phi, is_accepted):
    assert Filter(1, Parameters()).accepts(Entry(1, 0), Entry(theta, phi), -1, 1) == is_accepted


def test_no_violation_passes_theta_max():
    assert not Filter(1, Parameters()).accepts(Entry(9e3, 0), Entry(2e4, -100), -1, 1)


@pytest.mark.parametrize(
    ("slope", "phi", "is_accepted"),
    [(-1, -1e-8, True), (-1, -0.2e-8, False), (-1, 1, False), (-1e-4, 1, True), (1, 1, True)],
)
def test_a_nearly_feasible_point_needs_armijos_decrease_if_the_slope_is_steep(
    slope, phi, is_accepted
):
    assert Filter(1, Parameters()).accepts(Entry(1e-6, 0), Entry(0, phi), slope, 0.5) == is_accepted


def test_it_forbids_the_return_to_an_earlier_point_until_it_is_cleared():
    filter_, first, second = Filter(1, Parameters()), Entry(1, 0), Entry(0.5, 3)
    filter_.update(first, second, 3, 1)
    assert not filter_.accepts(second, first, -3, 1)
    assert filter_.accepts(second, Entry(1, -1), -3, 1)
    filter_.clear()
    assert filter_.accepts(second, first, -3, 1)


def test_a_step_for_the_objectives_sake_leaves_no_entry():
    filter_ = Filter(1, Parameters())
    filter_.update(Entry(1e-6, 0), Entry(1e-5, -1), -1, 1)
    assert filter_.entries == []

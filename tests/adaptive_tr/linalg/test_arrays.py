"""The vector helpers."""

import math

import numpy as np
import pytest

from adaptive_tr.linalg.arrays import one_norm


@pytest.mark.parametrize("size", [100, 255, 256, 1000])
def test_a_norm_does_not_depend_on_where_its_vector_lies(size):
    """Or else a solve would take other steps each time that it is run."""
    for vector in np.random.default_rng(0).normal(size=(20, size)):
        norms = {one_norm(np.r_[np.zeros(shift), vector][shift:]) for shift in range(8)}
        assert list(norms) == [pytest.approx(math.fsum(abs(vector)), rel=1e-14)]

"""The fit recovers the units in which a model of ones was disguised."""

import numpy as np
import pytest

from adaptive_tr.linalg.sparse import Pattern, Sparse
from adaptive_tr.problem.natural_scales import ScalingData


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize("n", [50, 15_000], ids=["factored", "conjugate gradients"])
def test_planted_units(n):
    random = np.random.default_rng(0)
    units, row_units = np.exp2(random.integers(-20, 20, (2, n)))
    rows = np.arange(n).repeat(3)
    pattern = Pattern((n, n), rows, (rows + np.tile([0, 1, 7], n)) % n)
    jacobian = Sparse(pattern, row_units[pattern.rows] / units[pattern.cols])
    is_sized, nothing = np.arange(n) % 3 == 0, np.zeros(n)
    fit = ScalingData(jacobian, 8 / units, nothing, [units * is_sized], nothing).fit()
    assert fit.objective == 8
    assert np.array_equal(fit.variables, units) and np.array_equal(fit.rows, row_units)

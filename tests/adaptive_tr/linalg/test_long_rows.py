"""Stored zeros that speed up the ordering change no solution."""

import numpy as np
import pytest
import scipy.sparse

from adaptive_tr.linalg.factorization import SymmetricPattern
from adaptive_tr.linalg.ldl import Qdldl


def test_a_matrix_with_a_few_long_rows():
    size, random = 9000, np.random.default_rng(0)
    every, linked = np.arange(size), np.arange(10, size, 12)
    rows, cols = np.r_[every, every[2:-1], 0 * linked], np.r_[every, every[3:], linked]
    entries = np.r_[2000, np.full(size - 1, 5.0), random.uniform(-1, 1, rows.size - size)]
    pattern, right_side = SymmetricPattern(size, rows, cols), random.normal(size=size)
    library = Qdldl(pattern)
    assert library.padding.size and library.factor(pattern.assemble(entries)) == 0
    upper = scipy.sparse.csr_matrix((entries, (rows, cols)))
    matrix = upper + scipy.sparse.triu(upper, 1).T
    assert matrix @ library.solve(right_side) == pytest.approx(right_side)

"""Every library gives the inertia and the solution that dense algebra does."""

import numpy as np
import pytest

from adaptive_tr.linalg import factorization, ldl
from adaptive_tr.linalg.matrices import SparseMatrix


@pytest.mark.parametrize("blocks_from", [0, np.inf])
def test_a_quasi_definite_matrix_before_and_after_the_change_of_library(blocks_from, monkeypatch):
    monkeypatch.setattr(ldl, "_BLOCKS_FROM", blocks_from)
    monkeypatch.setattr(ldl, "_BLOCKS_FROM_EACH", 0)
    rng, size = np.random.default_rng(0), 300
    rows, cols = rng.integers(200, size=900), rng.integers(200, size, size=900)
    pattern = factorization.SymmetricPattern(size, rows, cols, is_regularised=True)
    for _ in range(2):
        values, side = pattern.assemble(rng.normal(size=900)), rng.normal(size=size)
        values[pattern.diagonal_slots] = np.where(np.arange(size) < 200, 1.0, -0.01)
        upper = pattern.to_scipy(values).toarray()
        assert pattern.factor(values) == 100
        assert (upper + np.triu(upper, 1).T) @ pattern.solve(values, side) == pytest.approx(side)
    assert isinstance(pattern._library, ldl.Feral) == (blocks_from == 0)


def test_a_barriers_huge_entries_do_not_make_the_other_pivots_count_as_zero(monkeypatch):
    monkeypatch.setattr(ldl, "_BLOCKS_FROM", 0)
    monkeypatch.setattr(ldl, "_BLOCKS_FROM_EACH", 0)
    size = 80 * 80
    mesh = np.arange(size).reshape(80, 80)
    rows, cols = np.append(mesh[:-1], mesh[:, :-1]), np.append(mesh[1:], mesh[:, 1:])
    pattern = factorization.SymmetricPattern(size, rows, cols, is_regularised=True)
    values = pattern.assemble(-np.ones(rows.size))
    values[pattern.diagonal_slots] = np.where(np.arange(size) % 3, 5.0, 1e18)
    right_side = pattern.multiplier(values)(np.ones(size))
    for _ in range(2):
        assert pattern.factor(values) == 0
        assert pattern.solve(values, right_side) == pytest.approx(1)
    assert isinstance(pattern._library, ldl.Feral)


def test_a_dominant_diagonal_proves_convexity():
    rng, verdicts = np.random.default_rng(0), set()
    for _ in range(200):
        pattern = factorization.SymmetricPattern(6, *rng.integers(6, size=(2, 4)))
        values = pattern.assemble(rng.normal(size=4))
        values[pattern.diagonal_slots] = rng.uniform(-0.2, 4, 6)
        dense = (matrix := SparseMatrix(pattern, values)).dense()
        assert matrix.is_dominant == all(2 * dense.diagonal() >= abs(dense).sum(axis=1))
        assert not matrix.is_dominant or np.linalg.eigvalsh(dense)[0] >= 0
        verdicts.add(matrix.is_dominant)
    assert verdicts == {True, False}

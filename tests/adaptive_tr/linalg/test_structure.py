"""Dulmage and Mendelsohn's sets and levels, against ranks of random matrices."""

import numpy as np
import pytest

from adaptive_tr.linalg import structure
from adaptive_tr.linalg.sparse import Pattern

rank = np.linalg.matrix_rank


@pytest.mark.parametrize("seed", range(30))
def test_the_sets_hold_what_can_go_without_lowering_the_rank(seed):
    rng = np.random.default_rng(seed)
    shape = tuple(rng.integers(4, 9, 2).tolist())
    matrix = rng.normal(size=shape) * (rng.random(shape) < 0.25)
    pattern = Pattern(shape, *np.nonzero(matrix))
    spare_rows, spare_cols = (
        [k for k in range(shape[axis]) if rank(np.delete(matrix, k, axis)) == rank(matrix)]
        for axis in (0, 1)
    )
    rows, cols = structure.overdetermined(pattern)
    assert rows.tolist() == spare_rows
    assert cols.tolist() == np.flatnonzero(matrix[spare_rows].any(axis=0)).tolist()
    assert structure.underdetermined(pattern)[1].tolist() == spare_cols


def test_levels_order_the_blocks():
    # Rows 1 and 3 are a loop that needs row 2; row 0 needs the loop.
    pattern = Pattern((4, 4), [0, 0, 1, 1, 1, 2, 3, 3], [0, 1, 1, 2, 3, 3, 1, 2])
    assert structure.levels(pattern, structure.matching(pattern)).tolist() == [2, 1, 0, 1]


@pytest.mark.parametrize("seed", range(10))
def test_a_spanning_forest_keeps_the_edges_that_raise_the_rank(seed):
    ends = np.random.default_rng(seed).integers(12, size=(14, 2))
    incidence = np.eye(12)[ends[:, 0]] - np.eye(12)[ends[:, 1]]
    ranks = [0, *(rank(incidence[: k + 1]) for k in range(14))]
    edges, labels = structure.spanning_forest(12, ends.ravel())
    assert edges == np.flatnonzero(np.diff(ranks)).tolist()
    assert (labels[ends[:, 0]] == labels[ends[:, 1]]).all() and len(set(labels)) == 12 - ranks[-1]

"""Solves a square system whole, or block by block where that fails."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from adaptive_tr.certificate.conditions import Certificate
from adaptive_tr.constrained.square.equations import Equations
from adaptive_tr.constrained.square.newton import newton, polished
from adaptive_tr.linalg import lu, structure
from adaptive_tr.linalg.arrays import Index, any_of, count, indices
from adaptive_tr.nlp.scaled import ScaledPoint
from adaptive_tr.presolve.reduction import Reduction
from adaptive_tr.problem.candidate import Ending
from adaptive_tr.reporting.monitor import Monitor


def is_square(reduction: Reduction) -> bool:
    box, rows = reduction.box, reduction.row_box
    return count(rows.lower == rows.upper) == count(box.is_free)


def solve_square(start: ScaledPoint, certificate: Certificate, monitor: Monitor) -> Ending | None:
    """None if no root is found, or the root breaks an inequality."""
    nlp = start.nlp
    rows = indices(nlp.is_fixed[nlp.n :])
    columns = indices(~nlp.is_fixed[: nlp.n])
    whole = Equations(nlp, rows, columns, certificate, monitor)
    # Without an objective any root will do, and most systems need no matching to find one.
    if nlp.has_objective and any_of(structure.matching(whole.pattern) < 0):
        return None
    y = np.zeros(nlp.m)
    monitor.event("The equations leave no freedom: Newton's method.")
    if monitor.steps < 0:
        monitor.record(nlp.candidate(start, y), 0.0, 1.0)
    root = newton(whole, start) or _by_blocks(whole, start)
    if not root:
        return None
    root = polished(whole, root)
    if nlp.has_objective and rows.size:
        inverse = lu.inverse(whole.jacobian(root).transposed())
        if inverse:
            y[rows] = -inverse(root.gradient[columns])
    candidate = nlp.candidate(root, y)
    candidate.is_minimiser = any_of(y)  # a regular Jacobian leaves no freedom
    outcome = certificate.grant(candidate.point, candidate.multipliers)
    return (outcome, candidate) if outcome else None


def _by_blocks(whole: Equations, start: ScaledPoint) -> ScaledPoint | None:
    """In block-triangular order (Dulmage and Mendelsohn): each level needs only earlier ones."""
    matched = structure.matching(whole.pattern)
    if any_of(matched < 0):
        return None
    whole.monitor.event("Newton's method has failed: from the start again, block by block.")
    rows = whole.rows
    columns = whole.columns[matched]

    def equations(part: Index) -> Equations:
        return Equations(whole.nlp, rows[part], columns[part], whole.certificate, whole.monitor)

    return _divide(equations, start, structure.levels(whole.pattern, matched), np.arange(rows.size))


def _divide(
    equations: Callable[[Index], Equations], point: ScaledPoint, levels: Index, part: Index
) -> ScaledPoint | None:
    """Solve a part on which Newton's method has failed, from the same point."""
    present, counts = np.unique(levels[part], return_counts=True)
    if present.size == 1:
        return None
    # A level that is most of the part is the likely culprit, so it gets a turn of its own.
    if 2 * counts.max() > part.size:
        turns = np.sign(levels[part] - present[counts.argmax()])
    else:
        turns = np.where(levels[part] < present[present.size // 2], -1, 1)
    for turn in np.unique(turns):
        piece = part[turns == turn]
        root = newton(equations(piece), point) or _divide(equations, point, levels, piece)
        if not root:
            return None
        point = root
    return point

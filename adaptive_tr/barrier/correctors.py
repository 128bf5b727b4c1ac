"""Mehrotra's and Gondzio's correctors, which lengthen Newton's step for a solve each."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from adaptive_tr.linalg.arrays import clip
from adaptive_tr.primal_dual.directions import Direction, NewtonSystem


def corrected_directions(system: NewtonSystem, mu: float) -> Iterator[Direction]:
    """Those to try, in order; the last has no corrector, so it is sure to descend.

    Mehrotra's corrector (1992) aims at μ − dd·dz.
    """
    predictor, long_step = system.predictor, system.parameters.long_step
    second_order = system.complementarity * predictor.relative_dd * predictor.relative_dz
    best = system.direction(mu - second_order, mu)
    plain = None
    if best.alpha_product < long_step:
        plain = system.direction(mu, mu)
        # A predictor that is cut short says little of d·z at its end.
        if best.alpha_product < long_step * plain.alpha_product:
            best = system.direction(mu - predictor.alpha_product * second_order, mu)
        if not best.alpha_product >= plain.alpha_product / 2:
            best = plain
    best = _with_centrality_corrector(system, best, mu)
    yield best
    if best is not plain:
        yield plain or system.direction(mu, mu)


def _with_centrality_corrector(system: NewtonSystem, direction: Direction, mu: float) -> Direction:
    """Gondzio's: aim for a longer step, and move each d·z that would block it towards μ."""
    parameters = system.parameters
    if min(direction.alpha_primal, direction.alpha_dual) > parameters.long_step:
        return direction
    alpha_primal = min(1.0, 1.5 * direction.alpha_primal + 0.1)
    alpha_dual = min(1.0, 1.5 * direction.alpha_dual + 0.1)
    after = system.complementarity_after(direction, alpha_primal, alpha_dual)
    least, most = mu / parameters.outlier, parameters.outlier * mu
    correction = np.maximum(clip(after, least, most) - after, -most)
    corrected = system.direction(direction.target + correction, mu)
    is_longer = corrected.alpha_product >= parameters.worthwhile * direction.alpha_product
    return corrected if is_longer else direction

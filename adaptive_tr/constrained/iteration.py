"""One iteration of the barrier method, for the problem itself and for restoration alike."""

from __future__ import annotations

from adaptive_tr.constrained.interior import InteriorPoint
from adaptive_tr.constrained.saddles import leave_saddle
from adaptive_tr.model import Trial


def iterate(interior: InteriorPoint) -> Trial | None:
    """Take a step; None if no step is acceptable, or none has made progress for long."""
    was_centred = interior.is_centred()
    while interior.mu > interior.least_mu and interior.is_centred():
        interior.lower_mu()
    if interior.is_crawling or not (directions := interior.directions):
        return None
    if was_centred and (trial := leave_saddle(interior, directions)):
        return trial
    if interior.is_infeasible and directions.are_contradictory:
        return None
    if interior.mu > interior.least_mu and interior.is_negligible(directions.newton.step):
        interior.lower_mu()
        return iterate(interior)
    return interior.search(directions)

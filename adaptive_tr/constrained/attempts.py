"""The table of further attempts, and when an answer calls for one."""

from __future__ import annotations

from typing import NamedTuple

from adaptive_tr.linalg.arrays import Vector, any_of, filled, finite
from adaptive_tr.presolve.bounds import Presolve
from adaptive_tr.problem.box import Box
from adaptive_tr.problem.candidate import Candidate
from adaptive_tr.problem.evaluation import Point


class Retry(NamedTuple):
    """How an attempt differs from the first."""

    description: str
    depth: float = 0.0  # how far its start lies inside the bounds, where they leave room
    shift: float = 0.0  # of its start in a generic direction, relative to each variable's size
    is_cautious: bool = False  # with a monotone μ
    has_natural_scales: bool = False

    @property
    def is_elsewhere(self) -> bool:
        return bool(self.depth or self.shift)

    def start(self, x: Vector, box: Box, seed: int = 0) -> Vector:
        x = box.well_inside(x, self.depth) if self.depth else x
        return box.nearby(x, self.shift, seed) if self.shift else x


# A crude start lies on bounds such as flow ≥ 0 and time ≥ 0, where the products that contain them
# vanish, and it has symmetries that no step breaks. A good start is left only if need be.
RETRIES = (
    Retry("from well inside the bounds", depth=10.0),
    Retry("from the start, with a monotone mu", is_cautious=True),
    Retry("from far away, with a monotone mu", depth=1e3, shift=0.5, is_cautious=True),
    Retry("from the start, with other scales", is_cautious=True, has_natural_scales=True),
)


def is_degenerate(presolve: Presolve, answer: Candidate, start: Point, tol: float) -> bool:
    """Whether a variable has lost the influence that it had at the start, as a concentration does
    in a reactor without flow. The objective then says nothing of what else it could be."""
    if presolve.is_linear:
        return False
    point, weights = answer.point, start.spread(presolve.rows, filled(presolve.rows.size, 1.0))
    before, after = (each.slope_sizes.transposed_dot(weights) for each in (start, point))
    is_dead = after + finite(abs(point.gradient)) < tol**0.5 * before
    if not any_of(is_dead := is_dead & presolve.box.is_free):
        return False
    y = point.spread(presolve.rows, answer.multipliers_or_zeros(presolve.rows.size))
    return any_of(is_dead & (point.lagrangian_hessian(1.0, y).diagonal() == 0))

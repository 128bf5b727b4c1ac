"""A step along a direction, and the record of one that was accepted."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

from adaptive_tr.model import Trial
from adaptive_tr.primal_dual.directions import Direction
from adaptive_tr.primal_dual.iterate import BarrierIterate


@dataclass
class Step:
    """The part `alpha` of a direction, and where it leads. `iterate` still has the old z."""

    iterate: BarrierIterate
    direction: Direction
    alpha: float
    linear_gain: float = 1.0  # the part of θ that it removes from the linearised constraints

    @classmethod
    def along(cls, old: BarrierIterate, direction: Direction, alpha: float) -> Step:
        w = old.barrier.box.project(old.w + alpha * direction.dw)
        y = old.y + alpha * direction.dy
        return cls(BarrierIterate(old.problem, w, old.nlp.at(w), y, old.z), direction, alpha)


class Accepted(NamedTuple):
    """A step from `old` to `new`, on the barrier problem for `mu`."""

    old: BarrierIterate
    new: BarrierIterate
    mu: float
    step: Step
    trial: Trial
    delta_w: float

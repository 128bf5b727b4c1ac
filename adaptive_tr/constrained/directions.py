"""The Newton steps that one factorization gives at one point."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from adaptive_tr.constrained.barrier import State, longest_share
from adaptive_tr.constrained.kkt import Kkt, Step
from adaptive_tr.linalg.arrays import Vector, norm


@dataclass
class Direction:
    """A step in all the unknowns, with the shares of it that stay clear of the bounds."""

    step: Vector
    multiplier_step: Vector
    gap_step: Vector
    side_step: Vector
    targets: Vector | float  # for the products of gaps and sides
    share: float
    side_share: float
    length: float  # of the whole step in x

    @property
    def reach(self) -> float:
        return self.share * self.side_share


class Directions:
    def __init__(self, state: State, system: Kkt, fraction: float) -> None:
        """A step may go `fraction` of the way to a bound."""
        self.state, self.system, self.fraction = state, system, fraction

    def dual_side(self, targets: Vector | float, mu: float) -> Vector:
        state, barrier = self.state, self.state.barrier
        return -state.lagrangian_gradient - barrier.force(targets / state.gaps - mu * barrier.drift)

    def towards(
        self, targets: Vector | float, mu: float, residual: Vector | None = None
    ) -> Direction:
        residual = self.state.residual if residual is None else residual
        return self.completed(self.system.solve(self.dual_side(targets, mu), -residual), targets)

    def completed(self, solved: Step, targets: Vector | float, fraction: float = 0.0) -> Direction:
        state, fraction, (step, multiplier_step) = self.state, fraction or self.fraction, solved
        gap_step = state.barrier.gap_changes(step)
        side_step = (targets - state.sides * gap_step) / state.gaps - state.sides
        return Direction(
            step,
            multiplier_step,
            gap_step,
            side_step,
            targets,
            longest_share(state.gaps, gap_step, fraction),
            longest_share(state.sides, side_step, fraction),
            norm(step[: self.system.n]) or norm(step),
        )

    def products(self, direction: Direction, share: float, side_share: float) -> Vector:
        gaps = self.state.gaps + share * direction.gap_step
        return np.asarray(gaps * (self.state.sides + side_share * direction.side_step))

"""The Newton steps that one factorization gives at one point."""

from __future__ import annotations

from dataclasses import dataclass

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
    def has_corrector(self) -> bool:
        return not isinstance(self.targets, float)

    @property
    def reach(self) -> float:
        return self.share * self.side_share


class Directions:
    def __init__(self, state: State, system: Kkt, fraction: float) -> None:
        """A step may go `fraction` of the way to a bound."""
        self.state, self.system, self.fraction = state, system, fraction
        self.primal_side = -state.residual

    def dual_side(self, targets: Vector | float, mu: float) -> Vector:
        state, barrier = self.state, self.state.barrier
        if not (mu and state.sides.size):  # then the targets are zero too
            return -state.lagrangian_gradient
        pull = mu * barrier.drift_force - barrier.force(targets / state.gaps)
        return pull - state.lagrangian_gradient

    def towards(
        self, targets: Vector | float, mu: float, residual: Vector | None = None
    ) -> Direction:
        primal = self.primal_side if residual is None else -residual
        return self.completed(self.system.solve(self.dual_side(targets, mu), primal), targets)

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
        return gaps * (self.state.sides + side_share * direction.side_step)

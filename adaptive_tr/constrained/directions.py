"""The Newton steps that one factorization gives at one point."""

from __future__ import annotations

from dataclasses import dataclass

from adaptive_tr.constrained.barrier import State
from adaptive_tr.constrained.kkt import Kkt, Step
from adaptive_tr.linalg.arrays import Vector, lowest, norm, sum_by


@dataclass
class Direction:
    """A step in all the unknowns, with the shares of it that stay clear of the bounds."""

    step: Vector
    multiplier_step: Vector
    gap_growth: Vector  # the step in the gaps, relative to them
    side_growth: Vector  # likewise
    targets: Vector | float  # for the products of gaps and sides
    share: float
    side_share: float

    @property
    def length(self) -> float:
        """Of the whole step in x."""
        return norm(self.step[: self.step.size - self.multiplier_step.size]) or norm(self.step)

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
        self.primal_side, self.products = -state.residual, state.gaps * state.sides
        self._repulsion = state.barrier.signs / state.gaps
        self._mu, self._pull = 0.0, -state.lagrangian_gradient

    def dual_side(self, targets: Vector | float, mu: float) -> Vector:
        state, barrier = self.state, self.state.barrier
        if not (mu and state.sides.size):  # then the targets are zero too
            return -state.lagrangian_gradient if self._mu else self._pull
        if mu != self._mu:
            self._mu, self._pull = mu, mu * barrier.drift_force - state.lagrangian_gradient
        return self._pull + sum_by(barrier.index, targets * self._repulsion, barrier.size)

    def towards(
        self, targets: Vector | float, mu: float, residual: Vector | None = None
    ) -> Direction:
        primal = self.primal_side if residual is None else -residual
        return self.completed(self.system.solve(self.dual_side(targets, mu), primal), targets)

    def completed(self, solved: Step, targets: Vector | float, fraction: float = 0.0) -> Direction:
        fraction, gaps = fraction or self.fraction, solved[0][self.state.barrier.index]
        gaps *= self._repulsion
        sides = (targets - self.products) / self.products - gaps
        gap_fall, side_fall = -lowest(gaps), -lowest(sides)
        share = fraction / gap_fall if gap_fall > fraction else 1.0
        side_share = fraction / side_fall if side_fall > fraction else 1.0
        return Direction(solved[0], solved[1], gaps, sides, targets, share, side_share)

    def products_after(self, direction: Direction, share: float, side_share: float) -> Vector:
        products = self.products + (share * direction.gap_growth) * self.products
        return products + (side_share * direction.side_growth) * products

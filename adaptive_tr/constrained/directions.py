"""Trust-region steps for the barrier problem at one point."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from adaptive_tr.constrained.barrier import Barrier, longest_share
from adaptive_tr.constrained.kkt import Kkt
from adaptive_tr.linalg.arrays import Vector, norm

_NORMAL_SHARE = 0.8  # of the radius, for the step towards feasibility (Byrd and Omojokun)


@dataclass
class Direction:
    """A step in w and in the multipliers, of which `share` is to be taken."""

    step: Vector
    multiplier_step: Vector
    share: float
    length: float  # of the x part, as taken
    restores: float = 1.0  # the share of the linearised violation that the whole step removes


class Directions:
    """Newton's step if it fits the region; else a normal and a tangential step that do."""

    def __init__(
        self,
        system: Kkt,
        sides: tuple[Vector, Vector],
        barrier: Barrier,
        gaps: Vector,
        fraction: float,
        newton: tuple[Vector, Vector],
    ) -> None:
        self.system, (self.dual, self.primal) = system, sides
        self.barrier, self.gaps, self.fraction = barrier, gaps, fraction
        # Damping leaves damping·dy of the linearised violation, unless it is the problem's own.
        left = 0.0 if system.is_elastic else system.damping * np.abs(newton[1]).sum()
        self.solves = max(0.0, 1 - left / np.abs(self.primal).sum()) if left > 1e-6 else 1.0
        self.newton = self.latest = self.inside(*newton, restores=self.solves)
        self.bends_left = 2

    def inside(
        self, step: Vector, multiplier_step: Vector, radius: float = np.inf, restores: float = 1.0
    ) -> Direction:
        """Cut a step short of the bounds, and to the radius."""
        length = norm(step[: self.system.n]) or norm(step)
        share = longest_share(self.gaps, self.barrier.gap_changes(step), self.fraction)
        share = min(share, radius / length) if length else share
        return Direction(step, multiplier_step, share, share * length, restores)

    @property
    def are_contradictory(self) -> bool:
        """Whether the linearised constraints conflict, so that no step reduces their violation."""
        return self.solves < 1e-3

    def within(self, radius: float) -> Direction:
        # Near the last step, bending the path gains less than a factorization costs.
        if self.bends_left and radius < 0.7 * self.latest.length:
            self.bends_left -= 1
            self.latest = self._composite(radius) or self.latest
        return self.inside(
            self.latest.step, self.latest.multiplier_step, radius, self.latest.restores
        )

    def corrected(self, residual: Vector) -> Direction | None:
        """The second-order correction: Newton's step for a residual that includes the curvature."""
        solved = self.system.solve(self.dual, -residual)
        return solved and self.inside(*solved)

    def _composite(self, radius: float) -> Direction | None:
        system, n = self.system, self.system.n
        if not (tangential := system.solve(self.dual, np.zeros(self.primal.size))):
            return None
        pull = tangential[0][:n]
        if (excess := norm(pull) / (0.6 * radius) - 1) > 0:
            # One Newton step on the secular equation gives the shift that fits it in.
            softness = float(pull @ response[0][:n]) if (response := system.tangent(pull)) else 0.0
            if (
                not softness > 0
                or system.factor(system.shift + excess * (pull @ pull) / softness, system.damping)
                != 0
            ):
                return None
            tangential = system.solve(self.dual, np.zeros(self.primal.size))
        normal = system.solve(np.zeros(self.dual.size), self.primal)
        if not (tangential and normal):
            return None
        restores = min(1.0, _NORMAL_SHARE * radius / (norm(normal[0][:n]) or 1e-300))
        step, multiplier_step = (
            along + restores * across for along, across in zip(tangential, normal, strict=True)
        )
        return self.inside(step, multiplier_step, radius, restores * self.solves)

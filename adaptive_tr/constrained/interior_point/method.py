"""The interior-point method as a row of parts, and its variants."""

from __future__ import annotations

from dataclasses import dataclass, replace

from adaptive_tr.barrier import BarrierRule, Monotone
from adaptive_tr.globalization import Globalization
from adaptive_tr.parameters import Parameters
from adaptive_tr.radius import AdaptiveRadius, RadiusRule


@dataclass(frozen=True)
class InteriorPoint:
    """Each part says what takes its place in a variant, so one of the user's own always stays."""

    barrier: BarrierRule
    globalization: Globalization
    radius: RadiusRule
    parameters: Parameters
    is_convex: bool = False  # whether it is for a convex quadratic program

    def for_convex(self) -> InteriorPoint | None:
        if not (globalization := self.globalization.for_convex(self.radius)):
            return None
        barrier = self.barrier.for_convex()
        return replace(self, barrier=barrier, globalization=globalization, is_convex=True)

    def cautious(self) -> InteriorPoint:
        return replace(self, barrier=self.barrier.cautious())

    def for_restoration(self) -> InteriorPoint:
        """The user's rules are meant for their own problem, and not for this one."""
        return replace(self, barrier=Monotone(), radius=AdaptiveRadius())

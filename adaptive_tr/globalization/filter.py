"""Wächter and Biegler's filter (2006): a step must improve the violation θ or the objective φ."""

from __future__ import annotations

from typing import NamedTuple

from adaptive_tr.linalg.arrays import EPSILON
from adaptive_tr.parameters import Parameters


class Entry(NamedTuple):
    """The violation and the barrier objective at one point."""

    theta: float
    phi: float

    @property
    def rounding(self) -> float:
        """Of φ."""
        return 10 * EPSILON * abs(self.phi)


class Filter:
    """The entries that every later iterate must improve on, for as long as μ stays the same."""

    def __init__(self, first_theta: float, parameters: Parameters) -> None:
        self.parameters = parameters
        self.theta_min = max(1.0, first_theta) / parameters.theta_range
        self.theta_max = max(1.0, first_theta) * parameters.theta_range
        self.entries: list[Entry] = []

    def clear(self) -> None:
        self.entries = []

    def accepts(self, old: Entry, new: Entry, slope: float, alpha: float) -> bool:
        """`slope` is φ's along the whole direction, of which the step is the part `alpha`."""
        if not new.theta <= min(self.theta_max, self.parameters.most_growth * max(old.theta, 1.0)):
            return False
        if old.theta <= self.theta_min and self._is_objective_step(old, slope, alpha):
            is_better = self._meets_armijo(old, new, slope, alpha)
        else:
            is_better = self.improves(new, old, old.rounding)
        return is_better and all(self.improves(new, each, old.rounding) for each in self.entries)

    def update(self, old: Entry, new: Entry, slope: float, alpha: float) -> None:
        """After an accepted step: `old` becomes an entry, unless the step was made for φ's sake."""
        is_for_objective = self._is_objective_step(old, slope, alpha)
        if not (is_for_objective and self._meets_armijo(old, new, slope, alpha)):
            self.entries.append(old)

    def improves(self, new: Entry, entry: Entry, rounding: float) -> bool:
        """Their equation 18."""
        if new.theta <= (1 - self.parameters.gamma_theta) * entry.theta:
            return True
        return new.phi <= entry.phi - self.parameters.gamma_phi * entry.theta + rounding

    def _is_objective_step(self, old: Entry, slope: float, alpha: float) -> bool:
        """The switching condition, α·(−slope)^s_φ > θ^s_θ (their equation 19)."""
        s_phi, s_theta = self.parameters.s_phi, self.parameters.s_theta
        return slope < 0 and alpha * min(-slope, 1e100) ** s_phi > old.theta**s_theta

    def _meets_armijo(self, old: Entry, new: Entry, slope: float, alpha: float) -> bool:
        """Their equation 20."""
        return new.phi - old.phi <= self.parameters.gamma_phi * alpha * slope + old.rounding

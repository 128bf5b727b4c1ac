"""Wächter and Biegler's filter (2006): a step must improve the violation or the objective."""

from __future__ import annotations

from adaptive_tr.constrained.barrier import State
from adaptive_tr.linalg.arrays import EPSILON, largest

# Their constants.
_MARGIN, _ARMIJO = 1e-5, 1e-8
_SLOPE_POWER, _VIOLATION_POWER = 2.3, 1.1
_RANGE = 1e4  # the first violation times this is the ceiling, and over this counts as small

_GROWTH = 10.0  # of the violation in one step, however much the objective gains
_NOISY_VIOLATION = 1e-8


class Filter:
    def __init__(self, start: State) -> None:
        size = max(1.0, start.violation)
        self.small, self.ceiling = size / _RANGE, size * _RANGE
        self.entries: list[tuple[float, float]] = []
        self.mu = 0.0

    def accepts(self, old: State, new: State, mu: float, slope: float, share: float) -> bool:
        """`slope` is the objective's along the whole step, of which `share` was taken."""
        if mu != self.mu and old.sides.size:
            self.mu, self.entries = mu, []
        if not new.violation <= min(self.ceiling, _GROWTH * max(old.violation, 1.0)):
            return False
        here, objective = (old.violation, old.objective(mu)), new.objective(mu)
        noise = 10 * EPSILON * abs(here[1])

        def improves(entry: tuple[float, float]) -> bool:
            is_more_feasible = new.violation <= (1 - _MARGIN) * entry[0]
            return is_more_feasible or objective <= entry[1] - _ARMIJO * entry[0] + noise

        promise = share * min(-slope, 1e100) ** _SLOPE_POWER if slope < 0 else 0.0
        is_objective_step = promise > old.violation**_VIOLATION_POWER
        has_descended = objective - here[1] <= _ARMIJO * share * slope + noise
        is_better = (
            has_descended if is_objective_step and old.violation <= self.small else improves(here)
        )
        if not (is_better and all(map(improves, self.entries))):
            # Once the violation is noise it misleads the filter, and the Lagrangian is the judge.
            if max(largest(old.residual), largest(new.residual)) > _NOISY_VIOLATION:
                return False
            if objective - here[1] + new.multipliers @ (new.residual - old.residual) > 10 * noise:
                return False
        if not new.values.is_defined:
            return False
        if not (is_objective_step and has_descended):
            self.entries.append(here)
        return True

"""Wächter and Biegler's filter line search (2006)."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, replace

from adaptive_tr.globalization.base import Found, FullStep, Globalization
from adaptive_tr.globalization.trial_step import TrialStep
from adaptive_tr.model import Model
from adaptive_tr.primal_dual.directions import Direction, NewtonSystem
from adaptive_tr.radius import RadiusRule


@dataclass
class LineSearch(Globalization):
    """Newton's direction, with its step length halved until the filter accepts it."""

    def search(
        self, system: NewtonSystem, directions: Iterable[Direction], mu: float, model: Model
    ) -> Found:
        for direction in directions:
            trial = TrialStep(system, direction, mu, self.filter)
            if found := trial.accepted(trial.length):
                return found
        while not trial.is_negligible:
            self.last_rejected = trial.end
            direction = replace(direction, alpha_primal=direction.alpha_primal / 2)
            trial = TrialStep(system, direction, mu, self.filter)
            if found := trial.accepted(trial.length):
                return found
        return None

    def for_convex(self, rule: RadiusRule) -> Globalization:
        return FullStep()

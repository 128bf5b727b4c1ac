"""What every globalization has: a filter, and a radius for the log."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass

from adaptive_tr.globalization.filter import Filter
from adaptive_tr.globalization.trial_step import TrialStep
from adaptive_tr.model import Model, Trial
from adaptive_tr.primal_dual.directions import Direction, NewtonSystem
from adaptive_tr.primal_dual.iterate import BarrierIterate
from adaptive_tr.primal_dual.step import Step
from adaptive_tr.problem.evaluation import Point
from adaptive_tr.radius import RadiusRule

Found = tuple[Step, Trial] | None


class Globalization:
    """Each run of the loop works on its own shallow copy, so `start` may set any state."""

    last_rejected: Point | None = None  # for the message of a failure

    def start(self, iterate: BarrierIterate, rule: RadiusRule, model: Model) -> None:
        """`rule` is the method's radius rule. The loop empties the filter whenever μ changes."""
        self.filter = Filter(iterate.theta, iterate.parameters)
        self.radius = rule.initial

    def search(
        self, system: NewtonSystem, directions: Iterable[Direction], mu: float, model: Model
    ) -> Found:
        """What `TrialStep.accepted` gives, or None. `directions` are Newton's, the best first."""
        raise NotImplementedError

    def update(self, trial: Trial, model: Model) -> None:
        """After an accepted step. `model` is that at its end."""
        self.radius = trial.step_norm

    def for_convex(self, rule: RadiusRule) -> Globalization | None:
        """What takes its place on a convex quadratic program; None treats that like any model."""
        return None


@dataclass
class FullStep(Globalization):
    """For a convex quadratic program, whose model is exact: only the bounds limit a step."""

    def search(
        self, system: NewtonSystem, directions: Iterable[Direction], mu: float, model: Model
    ) -> Found:
        steps = (TrialStep(system, each, mu, None).accepted(self.radius) for each in directions)
        return next(filter(None, steps), None)

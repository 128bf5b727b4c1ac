"""The trust region: Newton's step if it fits and is acceptable, and else composite steps."""

from __future__ import annotations

import copy
import math
from collections.abc import Iterable
from dataclasses import dataclass

from adaptive_tr.globalization.base import Found, FullStep, Globalization
from adaptive_tr.globalization.composite_step import CompositeSteps
from adaptive_tr.globalization.trial_step import TrialStep
from adaptive_tr.linalg.arrays import norm
from adaptive_tr.model import Model, Trial
from adaptive_tr.primal_dual.directions import Direction, NewtonSystem
from adaptive_tr.primal_dual.iterate import BarrierIterate
from adaptive_tr.radius import RadiusRule, checked_radius

_MOST_REJECTIONS = 200  # only a radius rule that hardly shrinks gets this far
_LEAP = 0.25  # the most that the bounds leave of such a step, and the part of that to trust


@dataclass
class TrustRegion(Globalization):
    """On ‖dx‖₂, with the method's radius rule."""

    def start(self, iterate: BarrierIterate, rule: RadiusRule, model: Model) -> None:
        super().start(iterate, rule, model)
        self.rule, self.trusts_newton = copy.copy(rule), rule.trusts_newton
        if not rule.trusts_newton:
            self.radius = checked_radius(self.rule.start(model))

    def search(
        self, system: NewtonSystem, directions: Iterable[Direction], mu: float, model: Model
    ) -> Found:
        for direction in directions:
            length = direction.alpha_primal * direction.length
            if self.trusts_newton and _is_leap(system, direction):
                self.trusts_newton, self.radius = False, max(self.radius, _LEAP * length)
            if self.trusts_newton:
                self.radius = max(self.radius, length)
            if not length <= self.radius:
                break
            trial = TrialStep(system, direction, mu, self.filter)
            if found := trial.accepted(self.radius):
                return found
            if not direction.has_corrector:  # which need not descend, so the radius is not to blame
                self._reject(trial, model)
        return self._search_composite(system, mu, model)

    def update(self, trial: Trial, model: Model) -> None:
        self.radius = checked_radius(self.rule.update(trial, model))

    def for_convex(self, rule: RadiusRule) -> Globalization | None:
        return FullStep() if rule.trusts_newton else None

    def _search_composite(self, system: NewtonSystem, mu: float, model: Model) -> Found:
        steps = CompositeSteps(system, mu)
        for _ in range(_MOST_REJECTIONS):
            direction = steps.direction(self.radius)
            if not math.isfinite(direction.length):  # an overflow, which no radius mends
                break
            trial = TrialStep(system, direction, mu, self.filter)
            if found := trial.accepted(self.radius):
                return found
            self._reject(trial, model)
            if trial.is_negligible:
                break
        return None

    def _reject(self, trial: TrialStep, model: Model) -> None:
        """The rule is asked until its region excludes this step, which would only come again."""
        self.trusts_newton, self.last_rejected = False, trial.end
        for _ in range(_MOST_REJECTIONS):
            self.radius = checked_radius(self.rule.update(trial.rejected(self.radius), model))
            if not self.radius >= trial.length:
                break


def _is_leap(system: NewtonSystem, direction: Direction) -> bool:
    """Whether only the bounds end a step that is as large as x. Its model is then refuted."""
    iterate, alpha = system.iterate, direction.alpha_primal
    if alpha >= _LEAP:
        return False
    return 2 * alpha * direction.length > max(1.0, norm(iterate.w[: iterate.nlp.n]))

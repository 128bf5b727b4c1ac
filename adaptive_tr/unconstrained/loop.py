"""The trust-region loop that every method runs on a problem with bounds alone."""

from __future__ import annotations

import copy
import math
from collections.abc import Callable
from typing import Protocol

import numpy as np

from adaptive_tr.hessian.base import finite_gradient
from adaptive_tr.linalg.arrays import EPSILON, inf_norm
from adaptive_tr.methods import Method
from adaptive_tr.model import Trial
from adaptive_tr.problem.box import Box
from adaptive_tr.problem.evaluation import Point
from adaptive_tr.problem.result import Outcome
from adaptive_tr.radius import checked_radius
from adaptive_tr.unconstrained.steps import Step, Steps

Report = Callable[[Point, float, Trial], None]

_MOST_REJECTIONS = 500  # in a row; only a rule that never shrinks gets this far
_NOISE = 100 * EPSILON  # the relative rounding error that any objective has


class Test(Protocol):
    """A stopping test."""

    def check(self, steps: Steps, trial: Trial | None) -> Outcome | None:
        """An outcome ends the loop. A `trial` that was not accepted means that none can be."""


class TrustRegion:
    """One run of a method: its four parts, its iterate and its radius."""

    steps: Steps

    def __init__(self, method: Method, start: Point, box: Box, stopping: Test) -> None:
        self.hessian, self.acceptance = copy.copy(method.hessian), copy.copy(method.acceptance)
        self.subproblem, self.rule = copy.copy(method.subproblem), copy.copy(method.radius)
        self.box, self.stopping = box, stopping
        self.hessian.start(start, box)
        self.resume(start)

    def resume(self, point: Point) -> None:
        """On an objective that has changed a little. Only the Hessian keeps its memory."""
        self.first_objective = point.objective
        self.acceptance.start(point, self.box)
        self.move_to(point)
        self.radius = checked_radius(self.rule.start(self.steps.face))

    def run(self, report: Report, before_step: Callable[[], None]) -> Outcome:
        """Iterate until `stopping` gives an outcome; `self.point` is then the answer."""
        trial = None
        while not (outcome := self.stopping.check(self.steps, trial)):
            before_step()
            trial = self.search()
            if trial.accepted:
                self.point = trial.point  # it counts even if its Hessian raises an exception
                self.hessian.update(trial)
                self.acceptance.update(trial)
                self.move_to(trial.point)
                self.update_radius(trial)
                report(self.point, self.radius, trial)
        return outcome

    def search(self) -> Trial:
        """Shrink the region until a step is accepted, or until steps no longer change x."""
        trial = None
        for _ in range(_MOST_REJECTIONS):
            step = self.steps.step(self.radius, self.reachable)
            if not step.length > 0 or np.array_equal(step.x, self.point.x):
                break
            if not step.predicted_decrease > 0:  # rounding has spoilt a long step
                self.radius = min(self.radius, step.length) / 10
                continue
            trial = self.judge(step, self.radius, trial)
            if trial.accepted and self.confirm(trial := self.look_ahead(trial, step)):
                break
            if not self.blame_bounds(trial):
                self.update_radius(trial)
        return trial or Trial(self.point, self.point, self.radius, 0.0, 0.0, 0.0)

    def move_to(self, point: Point) -> None:
        self.point, self.reachable = point, self.box
        self.steps = Steps(point, self.hessian.model(point), self.box, self.subproblem)

    def update_radius(self, trial: Trial) -> None:
        self.radius = checked_radius(self.rule.update(trial, self.steps.face))

    def confirm(self, trial: Trial) -> bool:
        """A point without a gradient is rejected after all."""
        if self.box.is_defined(trial.point):
            return True
        trial.accepted, trial.ratio, trial.actual_decrease = False, -math.inf, -math.inf
        return False

    def judge(self, step: Step, radius: float, last: Trial | None = None) -> Trial:
        origin = self.point
        # A smaller region that still holds the last step gives the same point again.
        same = last and last.actual_decrease > -math.inf and np.array_equal(step.x, last.point.x)
        point = last.point if last and same else origin.evaluator.at(step.x)
        trial = Trial(origin, point, radius, step.length, step.predicted_decrease, -math.inf)
        if math.isfinite(point.objective):
            trial.actual_decrease = self.measured_decrease(trial)
        if trial.actual_decrease > -math.inf:
            allowance = self.acceptance.reference(origin.objective) - origin.objective
            trial.ratio = (allowance + trial.actual_decrease) / step.predicted_decrease
            trial.accepted = bool(self.acceptance.accepts(trial))
        return trial

    def measured_decrease(self, trial: Trial) -> float:
        """f(x) − f(x + d); by the trapezoid rule on the gradients where rounding hides it."""
        before = trial.origin.objective
        decrease = before - trial.point.objective
        change = max(abs(decrease), trial.predicted_decrease)
        if change > _NOISE * abs(before):
            # Cancellation inside f can make its noise far larger than its last digit.
            size = max(abs(before), min(1.0, self.first_objective - before))
            if change > 1e-9 * size or 0.1 < decrease / trial.predicted_decrease < 10:
                return decrease
            if inf_norm(trial.step) > 1e-5 * max(1.0, inf_norm(trial.origin.x)):
                return decrease
        if not self.box.is_defined(trial.point):
            return -math.inf
        slopes = finite_gradient(trial.origin) + finite_gradient(trial.point)
        return -float(slopes @ trial.step) / 2

    def look_ahead(self, trial: Trial, step: Step) -> Trial:
        """Values cost less than derivatives, so go further while the objective keeps falling."""
        for _ in range(self.rule.look_ahead):
            radius, longer = 2 * trial.radius, step
            if trial.on_boundary and trial.ratio > 0.5:
                longer = self.steps.step(radius, self.reachable)
            if longer.length < 1.05 * step.length and trial.ratio > 1.1:
                longer = self.steps.stretched(step, 1.7, self.reachable)
                radius = max(trial.radius, longer.length)
            if longer.length < 1.05 * step.length or not longer.predicted_decrease > 0:
                break
            step, point = longer, self.point.evaluator.at(longer.x)
            gain = trial.point.objective - point.objective
            if not _NOISE * abs(point.objective) < gain < math.inf:
                break
            decrease, predicted = trial.actual_decrease + gain, step.predicted_decrease
            trial = Trial(self.point, point, radius, step.length, predicted, decrease)
            trial.ratio, trial.accepted = decrease / predicted, True
        return trial

    def blame_bounds(self, trial: Trial) -> bool:
        """Stop short of the bounds if the model is undefined on one, as x·log(x) is."""
        x, box = trial.point.x, self.box
        if trial.actual_decrease > -math.inf or self.reachable is not box:
            return False
        if not (((x <= box.lower) | (x >= box.upper)) & (trial.step != 0)).any():
            return False
        self.reachable = box.short_of_bounds(self.point.x, 0.99)
        return True

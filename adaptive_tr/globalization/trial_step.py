"""Tries one step: asks the filter, corrects for the rows' curvature, and finds the ratio."""

from __future__ import annotations

import math

import numpy as np

from adaptive_tr.globalization.filter import Entry, Filter
from adaptive_tr.linalg.arrays import EPSILON, inf_norm, norm, one_norm
from adaptive_tr.model import Trial
from adaptive_tr.primal_dual.directions import Direction, NewtonSystem
from adaptive_tr.primal_dual.step import Step
from adaptive_tr.problem.evaluation import Point

_LEAST_SIZE = 1e-4  # of a scaled variable, for judging whether a step changes it


class TrialStep:
    """As far along a direction as the bounds allow, with what the model predicts of it."""

    def __init__(
        self, system: NewtonSystem, direction: Direction, mu: float, filter_: Filter | None
    ) -> None:
        self.system, self.mu, self.filter = system, mu, filter_
        self.parameters = system.parameters
        self.origin = origin = system.iterate
        self.here = Entry(origin.theta, origin.phi(mu))
        alpha = direction.alpha_primal
        self.step = Step.along(origin, direction, alpha)
        self.length = alpha * direction.length

        dw, dy = alpha * direction.dw, alpha * direction.dy
        self.linear_residual = system.linearised_residual(dw, dy)
        self.linear_theta = one_norm(self.linear_residual)
        self.step.linear_gain = 1 - self.linear_theta / origin.theta if origin.theta else 1.0
        self.slope, curvature = system.slope_and_curvature(dw, dy, mu)
        self.predicted_decrease = -self.slope - curvature / 2  # of φ

    @property
    def end(self) -> Point:
        iterate = self.step.iterate
        return iterate.point.unscaled

    @property
    def is_negligible(self) -> bool:
        """Whether it changes only the last digits of x."""
        x = self.origin.w[: self.origin.nlp.n]
        dx = self.step.iterate.w[: x.size] - x
        return not inf_norm(dx / np.maximum(_LEAST_SIZE, abs(x))) >= 10 * EPSILON

    def accepted(self, radius: float) -> tuple[Step, Trial] | None:
        """The step or a second-order correction of it, if the filter accepts either."""
        step = (
            self._corrected_at_once()
            or self._if_acceptable(self.step)
            or self._corrected_after_rejection()
        )
        if not step:
            return None
        step.linear_gain = self.step.linear_gain
        # The filter asks for a gain in either measure, so the better ratio counts.
        return step, max(self._trials(step, radius, True), key=lambda trial: trial.ratio)

    def rejected(self, radius: float) -> Trial:
        """With a ratio of at most 0, since the filter may reject a step that the model foresaw."""
        trial = min(self._trials(self.step, radius, False), key=lambda trial: trial.ratio)
        trial.ratio = min(trial.ratio, 0.0)
        return trial

    def _trials(self, step: Step, radius: float, is_accepted: bool) -> list[Trial]:
        """For the radius rule: one for each of φ and θ that the step was meant to lower.

        The model of φ has the Lagrangian's Hessian, so the rows' curvature counts on both sides.
        """
        old, new = self.origin, step.iterate
        decreases = []
        if self.predicted_decrease > self.here.rounding:
            by_rows = float(old.y @ (new.residual - self.linear_residual))
            decreases.append((self.predicted_decrease, self.here.phi - new.phi(self.mu) - by_rows))
        is_nearly_feasible = self.filter and old.theta <= self.filter.theta_min
        lowers_theta = old.theta > max(self.linear_theta, self.parameters.least_violation)
        if lowers_theta and not (decreases and is_nearly_feasible):
            decreases.append((old.theta - self.linear_theta, old.theta - new.theta))
        ends = old.point.unscaled, new.point.unscaled
        trials = []
        for predicted, actual in decreases or [(0.0, 0.0)]:  # both are lost in rounding
            decrease = -math.inf if math.isnan(actual) else actual
            ratio = decrease / predicted if predicted else 1.0
            trials.append(
                Trial(*ends, radius, self.length, predicted, decrease, ratio, is_accepted)
            )
        return trials

    def _if_acceptable(self, step: Step) -> Step | None:
        """The filter then learns of it. A corrected step is held to the first one's prediction."""
        new = step.iterate
        if not self.filter:
            return step if new.point.is_defined else None
        there = Entry(new.theta, new.phi(self.mu))
        along = self.slope / self.step.alpha, self.step.alpha
        if not (self.filter.accepts(self.here, there, *along) and new.point.is_defined):
            return None
        self.filter.update(self.here, there, *along)
        return step

    def _corrected_at_once(self) -> Step | None:
        """A correction costs only a solve and a value, and on curved rows it saves whole steps."""
        first, parameters = self.step, self.parameters
        alpha, theta = first.alpha, first.iterate.theta
        if_linear = max(parameters.curved * self.linear_theta, parameters.least_violation)
        is_curved = if_linear < theta < math.inf
        if not (self.filter and alpha > parameters.corrected_step and is_curved):
            return None
        step = self._corrected(first)
        is_near = norm(step.direction.dw - first.direction.dw) < norm(first.direction.dw) / 2
        is_better = step.alpha >= parameters.long_step * alpha and step.iterate.theta < theta
        return self._if_acceptable(step) if is_near and is_better else None

    def _corrected_after_rejection(self) -> Step | None:
        """Wächter and Biegler's steps A-5.5 to A-5.9."""
        step = self.step
        if not self.origin.theta <= step.iterate.theta < math.inf:
            return None
        for _ in range(self.parameters.corrections):
            last_theta = step.iterate.theta
            step = self._corrected(step)
            if not step.iterate.theta < last_theta:
                return None
            if self._if_acceptable(step):
                return step
        return None

    def _corrected(self, step: Step) -> Step:
        """Aim off by as much as the rows' curvature has added to this step's residual."""
        alpha, direction = step.alpha, step.direction
        linear = self.system.linearised_residual(alpha * direction.dw, alpha * direction.dy)
        second_order = (step.iterate.residual - linear) / alpha
        corrected = self.system.corrected(self.step.direction, second_order)
        return Step.along(self.origin, corrected, min(alpha, corrected.alpha_primal))

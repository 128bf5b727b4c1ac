"""The third part of a method: which trial points are kept."""

from __future__ import annotations

import math
from collections import deque
from dataclasses import dataclass

import numpy as np

from adaptive_tr.linalg.arrays import norm
from adaptive_tr.model import Trial
from adaptive_tr.problem.box import Box
from adaptive_tr.problem.evaluation import Point


class Acceptance:
    """Each solve works on its own shallow copy, so `start` may set any state."""

    threshold = 0.1

    def start(self, point: Point, box: Box) -> None:
        """Called once, at the initial point."""

    def reference(self, objective: float) -> float:
        """The value that the ratio measures the decrease from, given the current one."""
        return objective

    def accepts(self, trial: Trial) -> bool:
        """Asked only of a trial whose objective is finite."""
        return trial.ratio >= self.threshold

    def update(self, trial: Trial) -> None:
        """Called after each accepted step."""


@dataclass
class Monotone(Acceptance):
    """The reference is the current value."""

    threshold: float = 0.1


@dataclass
class WindowedMaximum(Acceptance):
    """The reference is the largest of the current value and the `memory` before it."""

    threshold: float = 0.1
    memory: int = 10

    def start(self, point: Point, box: Box) -> None:
        self.recent = deque([point.objective], maxlen=self.memory + 1)

    def reference(self, objective: float) -> float:
        return max(*self.recent, objective)

    def update(self, trial: Trial) -> None:
        self.recent.append(trial.point.objective)


@dataclass
class Blend(WindowedMaximum):
    """ε·(the windowed maximum) + (1 − ε)·f, with ε₁ = ε₀/2 and then the mean of the last two."""

    weight: float = 0.85

    def start(self, point: Point, box: Box) -> None:
        super().start(point, box)
        self.weights = (0.0, self.weight)

    def reference(self, objective: float) -> float:
        return objective + self.weights[1] * (super().reference(objective) - objective)

    def update(self, trial: Trial) -> None:
        super().update(trial)
        self.weights = (self.weights[1], sum(self.weights) / 2)


@dataclass
class WeightedAverage(Acceptance):
    """Zhang and Hager's average of all values so far."""

    threshold: float = 0.25
    weight: float = 0.85

    def start(self, point: Point, box: Box) -> None:
        self.average, self.mass = point.objective, 1.0

    def reference(self, objective: float) -> float:
        return self.average

    def update(self, trial: Trial) -> None:
        past = self.weight * self.mass
        self.mass = past + 1
        self.average = (past * self.average + trial.point.objective) / self.mass


@dataclass
class GradientFilter(WeightedAverage):
    """Also keeps a point whose gradient improves on every earlier one in some component."""

    margin: float = 0.001
    ceiling_factor: float = 1e6
    ceiling_offset: float = 1000.0

    def start(self, point: Point, box: Box) -> None:
        super().start(point, box)
        self.box, self.entries = box, np.zeros((0, point.x.size))

    def accepts(self, trial: Trial) -> bool:
        if super().accepts(trial):
            return True
        # Without a ceiling, an empty filter would accept anything.
        ceiling = min(self.ceiling_factor * abs(self.average), self.average + self.ceiling_offset)
        if trial.point.objective > ceiling or not self.box.is_defined(trial.point):
            return False
        sizes = np.abs(self.box.free_gradient(trial.point))
        margin = min(self.margin, 1 / (2 * math.sqrt(sizes.size)))
        if not all((sizes <= entry - margin * norm(entry)).any() for entry in self.entries):
            return False
        self.entries = np.vstack([self.entries[(sizes > self.entries).any(axis=1)], sizes])
        return True

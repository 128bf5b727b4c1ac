"""When a solve without general constraints ends, and as what. docs/outcomes.md has the reasons."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable

import numpy as np

from adaptive_tr.hessian.base import finite_gradient
from adaptive_tr.linalg.arrays import Vector, generic_vector, largest
from adaptive_tr.methods import PaperTest
from adaptive_tr.model import Trial
from adaptive_tr.problem.box import Box
from adaptive_tr.problem.evaluation import Point
from adaptive_tr.problem.result import Outcome, Status
from adaptive_tr.problem.statement import Names
from adaptive_tr.reporting import diagnosis
from adaptive_tr.subproblem.steihaug import conjugate_gradients
from adaptive_tr.unconstrained.saddles import ways_out
from adaptive_tr.unconstrained.steps import Step, Steps

Escape = Callable[[Iterable[Step]], bool]

# Steps in a row that improve neither the objective nor the gradient, after which we ask
# whether rounding is the cause; at the last count we give up.
_PATIENCE = (2, 8, 32, 128, 512)
_ROUNDING = 1e-12  # a relative change in x that is put down to rounding


class Stopping:
    """The first-order test that every method shares."""

    def __init__(self, tol: float, start: Point, box: Box, names: Names) -> None:
        self.tol, self.start, self.box, self.names = tol, start, box, names
        self.steepest, self.flattest = 0.0, math.inf
        self.lowest, self.idle = math.inf, 0
        self.runaway = diagnosis.Runaway(start, names)

    def check(self, steps: Steps, trial: Trial | None, escape: Escape) -> Outcome | None:
        """Judge `steps.point`. A `trial` that was not accepted means that no step is possible."""
        point = steps.point
        if outcome := self.runaway.check(point):
            return outcome
        gradient = self.box.free_gradient(point)
        self.note_progress(point.objective, slope := largest(gradient))
        stuck = (trial is not None and not trial.accepted) or self.idle >= _PATIENCE[-1]
        if self.converged(steps, gradient):
            message = "Optimal solution found"
        elif (stuck or self.idle in _PATIENCE) and self.is_rounding(steps, gradient, stuck):
            message = "Optimal solution found, as nearly as rounding allows"
        else:
            return self.stall(point, gradient, trial) if stuck else None
        if self.is_saddle(steps, escape):
            return None
        return Outcome(Status.OPTIMAL, f"{message}: the largest slope is {slope:.1e}.")

    def converged(self, steps: Steps, gradient: Vector) -> bool:
        # An objective in small units is held to a tolerance that is as much smaller.
        unit = min(1.0, self.steepest)
        if largest(gradient) > self.tol * unit:
            return False
        # −log(x) flattens, but a relative change in x never stops paying.
        return largest(gradient * steps.point.x) <= math.sqrt(self.tol) * unit

    def is_saddle(self, steps: Steps, escape: Escape) -> bool:
        return False

    def note_progress(self, objective: float, slope: float) -> None:
        fell = objective < self.lowest - 1e-13 * abs(objective)
        self.idle = 0 if fell or slope < 0.9 * self.flattest else self.idle + 1
        if not self.idle:
            self.flattest = slope
        self.steepest, self.lowest = max(self.steepest, slope), min(self.lowest, objective)

    def nudged(self, point: Point, gradient: Vector) -> Vector:
        """A little way downhill."""
        return self.box.project(
            point.x - 2 * _ROUNDING * np.sign(gradient) * np.maximum(np.abs(point.x), self.tol)
        )

    def stall(self, point: Point, gradient: Vector, trial: Trial | None) -> Outcome:
        beyond = (
            trial.point
            if trial and trial.actual_decrease == -math.inf
            else point.evaluator.at(self.nudged(point, gradient))
        )
        return self.runaway.check(point, is_stuck=True) or diagnosis.stall(
            point, self.start, beyond, largest(gradient), self.names
        )

    def is_rounding(self, steps: Steps, gradient: Vector, stuck: bool) -> bool:
        """Whether rounding x would change the gradient by more than is left of it."""
        point, box = steps.point, self.box
        excess = np.abs(gradient) - self.tol * min(1.0, self.steepest)
        if stuck:
            # A bound that cannot be evaluated is approached, never reached.
            gaps = np.abs(self.nudged(point, gradient) - point.x)
            is_near = gaps < _ROUNDING * np.maximum(np.abs(point.x), self.tol)
            excess[is_near & (gaps * np.abs(gradient) <= _ROUNDING * min(1.0, self.steepest))] = 0
        # Over this distance a smooth gradient changes 10⁴ times as much, and a kink's does not.
        reach = 1e4 * _ROUNDING * np.abs(point.x)
        noise = np.zeros(point.x.size)
        for seed in range(3):
            if (excess <= noise).all():
                break
            probe = box.project(point.x + reach * generic_vector(point.x.size, seed))
            if steps.source.is_exact:
                change = steps.source.matrix.dot(probe - point.x)
            else:
                change = finite_gradient(point.evaluator.at(probe)) - finite_gradient(point)
            noise = np.maximum(noise, 1e-4 * np.abs(change))
        return bool((excess <= noise).all())


class SecondOrderStopping(Stopping):
    """`auto`'s test: Newton's step must be negligible too, and no curvature negative."""

    def converged(self, steps: Steps, gradient: Vector) -> bool:
        if largest(gradient) > self.tol:
            return False
        if not gradient.any():
            return True
        face, x = steps.face, steps.point.x
        if inverse := face.shifted_inverse:
            newton = -inverse(face.gradient)
        else:
            newton = conjugate_gradients(face, 0.01 * face.gradient_norm, 1e50)
        step = steps.to_variables(newton)
        unsettled = np.abs(step) > 10 * self.tol * np.abs(x)
        gain = np.abs(gradient * (self.box.project(x + step) - x))[unsettled].sum()
        return bool(gain <= self.tol**2 * self.objective_unit(steps))

    def is_saddle(self, steps: Steps, escape: Escape) -> bool:
        return escape(
            ways_out(steps, self.tol * min(1.0, self.steepest), self.objective_unit(steps))
        )

    def objective_unit(self, steps: Steps) -> float:
        """How much the objective varies, whatever constant is added to it; at most 1."""
        point = steps.point
        bend = float(np.abs(steps.source.matrix.diagonal()) @ point.x**2)
        return min(1.0, max(self.start.objective - point.objective, bend))


class PaperStopping(Stopping):
    def __init__(self, test: PaperTest, start: Point, box: Box, names: Names) -> None:
        super().__init__(0.0, start, box, names)
        self.test = test
        self.target = test.tolerance * (self.size(box.free_gradient(start)) if test.relative else 1)

    def size(self, gradient: Vector) -> float:
        return float(np.linalg.norm(gradient, self.test.order)) if gradient.size else 0.0

    def converged(self, steps: Steps, gradient: Vector) -> bool:
        return self.size(gradient) <= self.target

"""When a solve without general constraints ends, and as what. docs/outcomes.md has the reasons."""

from __future__ import annotations

import math

import numpy as np

from adaptive_tr.certificate.conditions import Certificate
from adaptive_tr.certificate.unboundedness import Divergence
from adaptive_tr.linalg.arrays import Vector, inf_norm
from adaptive_tr.methods import PaperTest
from adaptive_tr.model import Trial
from adaptive_tr.problem.evaluation import Point
from adaptive_tr.problem.result import Outcome
from adaptive_tr.subproblem.steihaug import conjugate_gradients
from adaptive_tr.unconstrained.steps import Steps

# Steps in a row that improve neither the objective nor the gradient, after which we ask
# whether rounding is the cause; at the last count we give up.
_PATIENCE = (2, 8, 32, 128, 512)
_SMALL_GAIN = 0.01  # times tol and the objective's unit
_FLAT_STEPS = 500  # in a row with such a gain, after which the valley counts as flat
_DESCENT_EVERY = 20  # steps
_NUDGE = 2e-12  # of x
_NO_ROWS = np.zeros(0)


class IdleSteps:
    """Counts the steps in a row that lower neither the objective nor its slope."""

    def __init__(self) -> None:
        self.count = 0
        self.least_objective = self.slope_at_last_gain = math.inf

    def observe(self, objective: float, slope: float) -> None:
        has_fallen = objective < self.least_objective - 1e-13 * abs(objective)
        if has_fallen or slope < 0.9 * self.slope_at_last_gain:
            self.count = 0
            self.slope_at_last_gain = slope
        else:
            self.count += 1
        self.least_objective = min(self.least_objective, objective)


class Stopping:
    """Decides when to ask for the certificate: by the first-order test that every method shares."""

    idle_steps_at_rounding = _PATIENCE[-1]  # a nonmonotone method may be idle for long, and recover

    def __init__(self, certificate: Certificate, start: Point) -> None:
        self.certificate, self.tol, self.start = certificate, certificate.tol, start
        self.box = certificate.box
        self.steepest = 0.0
        self.idle = IdleSteps()
        self.divergence = Divergence(self.start, certificate.presolve)

    def check(self, steps: Steps, trial: Trial | None) -> Outcome | None:
        """Judge `steps.point`. A `trial` that was not accepted means that no step is possible."""
        point = steps.point
        if outcome := self.divergence.check(point):
            return outcome
        gradient = self.box.free_gradient(point)
        self.note_progress(point.objective, inf_norm(gradient))
        stuck = (trial is not None and not trial.accepted) or self.idle.count >= _PATIENCE[-1]
        outcome = self.verdict(point) if self.converged(steps, gradient) else None
        if not outcome and (stuck or self.idle.count in _PATIENCE):
            is_at_rounding = stuck or self.idle.count >= self.idle_steps_at_rounding
            outcome = self.certificate.grant(point, _NO_ROWS, is_at_rounding)
        return outcome or (self.stall(point, gradient, trial) if stuck else None)

    @property
    def wants_short_step(self) -> bool:
        return False

    def verdict(self, point: Point) -> Outcome | None:
        return self.certificate.grant(point, _NO_ROWS)

    def converged(self, steps: Steps, gradient: Vector) -> bool:
        # An objective in small units is held to a tolerance that is as much smaller.
        unit = min(1.0, self.steepest)
        if inf_norm(gradient) > self.tol * unit:
            return False
        # −log(x) flattens, but a relative change in x never stops paying.
        return inf_norm(gradient * steps.point.x) <= math.sqrt(self.tol) * unit

    def note_progress(self, objective: float, slope: float) -> None:
        self.idle.observe(objective, slope)
        self.steepest = max(self.steepest, slope)

    def nudged(self, point: Point, gradient: Vector) -> Vector:
        """A little way downhill."""
        return self.box.project(
            point.x - _NUDGE * np.sign(gradient) * np.maximum(np.abs(point.x), self.tol)
        )

    def stall(self, point: Point, gradient: Vector, trial: Trial | None) -> Outcome:
        beyond = (
            trial.point
            if trial and trial.actual_decrease == -math.inf
            else point.evaluator.at(self.nudged(point, gradient))
        )
        return self.divergence.check(point, is_stuck=True) or self.divergence.stall(
            point, beyond, inf_norm(gradient)
        )


class NewtonStopping(Stopping):
    """`auto`'s test: Newton's step must be negligible too, except in a valley that is flat."""

    idle_steps_at_rounding = _PATIENCE[1]
    flat_steps = 0

    def check(self, steps: Steps, trial: Trial | None) -> Outcome | None:
        if trial and trial.accepted:
            unit = min(1.0, self.start.objective - steps.point.objective)
            is_small = trial.actual_decrease < _SMALL_GAIN * self.tol * unit
            self.flat_steps = self.flat_steps + 1 if is_small else 0
        return super().check(steps, trial)

    @property
    def wants_short_step(self) -> bool:
        """Long steps end on a curved valley's sides, whose slope hides that of its floor."""
        return self.flat_steps >= _FLAT_STEPS and self.flat_steps % _DESCENT_EVERY == 0

    def converged(self, steps: Steps, gradient: Vector) -> bool:
        if self.flat_steps >= _FLAT_STEPS:
            return super().converged(steps, gradient)
        if inf_norm(gradient) > self.tol:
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

    def objective_unit(self, steps: Steps) -> float:
        """How much the objective varies, whatever constant is added to it; at most 1."""
        point = steps.point
        bend = float(np.abs(steps.source.matrix.diagonal()) @ point.x**2)
        return min(1.0, max(self.start.objective - point.objective, bend))


class PaperStopping(Stopping):
    """The user has asked for the paper's test in place of the certificate, rounding apart."""

    def __init__(self, certificate: Certificate, start: Point, test: PaperTest) -> None:
        super().__init__(certificate, start)
        self.test, self.tol = test, 0.0
        first = self.size(self.box.free_gradient(self.start))
        self.target = test.tolerance * (first if test.relative else 1)

    def verdict(self, point: Point) -> Outcome | None:
        return self.certificate.success(point)

    def size(self, gradient: Vector) -> float:
        return float(np.linalg.norm(gradient, self.test.order)) if gradient.size else 0.0

    def converged(self, steps: Steps, gradient: Vector) -> bool:
        return self.size(gradient) <= self.target

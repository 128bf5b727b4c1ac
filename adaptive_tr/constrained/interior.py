"""The primal-dual interior-point loop, with a trust region and a filter."""

from __future__ import annotations

import copy
import math
from dataclasses import dataclass

import numpy as np

from adaptive_tr.arrays import EPSILON, Vector, largest, norm
from adaptive_tr.constrained.barrier import Barrier, longest_share
from adaptive_tr.constrained.curvature import Curvature
from adaptive_tr.constrained.directions import Direction, Directions
from adaptive_tr.constrained.filter import Filter, Merit
from adaptive_tr.constrained.formulation import Values
from adaptive_tr.constrained.kkt import P, Kkt, Regularisation
from adaptive_tr.constrained.optimality import Errors, PrimalDual
from adaptive_tr.linalg.matrices import LowRankMatrix, SparseMatrix
from adaptive_tr.loop import checked_radius
from adaptive_tr.model import Model, Trial
from adaptive_tr.radius import RadiusRule

FIRST_MU = 0.1
_CORRECTIONS = 4


@dataclass
class Attempt:
    direction: Direction
    w: Vector
    values: Values
    merit: Merit


class InteriorPoint:
    """The state of the barrier method, and its steps."""

    def __init__(self, errors: Errors, curvature: Curvature, rule: RadiusRule) -> None:
        self.form, self.errors, self.curvature, self.rule = errors.form, errors, curvature, copy.copy(rule)
        self.barrier = Barrier(self.form, P("RELAX", 0.1) * errors.tol * errors.row_sizes)
        self.regularisation = Regularisation()
        self.mu, self.radius = P("MU0", FIRST_MU), math.inf
        self.refused: Values | None = None

    def begin(self, values: Values, push: float, is_first: bool = False) -> None:
        """Start, or start again, at an interior x."""
        form, barrier = self.form, self.barrier
        w = barrier.box.interior(np.concatenate([values.point.x / form.units, values.constraints]), push)
        w[: form.n] = values.point.x / form.units
        gaps = barrier.gaps(w)
        sides = np.ones(gaps.size) if is_first else np.minimum(self.mu / gaps, P("ZR", 1e3))
        self.move_to(w, values, self.estimated_multipliers(values, barrier.force(sides)), sides)
        self.is_fresh = True
        if is_first:
            self.filter = Filter(self.merit.violation)

    def estimated_multipliers(self, values: Values, force: Vector) -> Vector:
        """The least-squares multipliers, unless they are implausibly large."""
        form, none = self.form, np.zeros(self.form.m)
        if not form.m or not P("LSQ", 1):
            return none
        shape = self.curvature.matrix(values, none)
        if shape.border_negatives:
            return none
        flat = SparseMatrix(shape.pattern, np.zeros(shape.values.size))
        system = Kkt(form, flat, values.jacobian, np.ones(force.size), form.fixed)
        solved = system.factor(0.0, 1e-9) == 0 and system.solve(-values.lagrangian_gradient(none) - force, none)
        return solved[1] if solved and largest(solved[1]) <= 1e3 else none

    def move_to(self, w: Vector, values: Values, multipliers: Vector, sides: Vector) -> None:
        self.gaps = self.barrier.gaps(w)
        self.sides = self.barrier.near_centre(sides, self.gaps, self.mu)
        self.state = state = PrimalDual(w, values, multipliers, self.barrier.force(self.sides))
        self.hessian = self.curvature.matrix(values, multipliers)
        self.excesses = self.errors.excesses(state, self.hessian)
        self.merit = self.merit_at(w, values)

    def merit_at(self, w: Vector, values: Values) -> Merit:
        if not values.has_values:
            return Merit(math.inf, math.inf)
        violation = float(np.abs(values.constraints - w[self.form.n :]).sum())
        return Merit(violation, values.objective + self.mu * self.barrier.value(self.barrier.gaps(w)))

    def barrier_error(self, mu: float) -> float:
        """How far the point is from the central path at μ (Wächter and Biegler, equation 5)."""
        state, (dual, primal) = self.state, self.excesses
        count = self.sides.size + state.multipliers.size
        scale = max(1.0, (self.sides.sum() + np.abs(state.multipliers).sum()) / (100 * count or 1))
        products = np.abs(self.gaps * self.sides - mu) - 4 * self.barrier.least_gaps * self.sides
        return max(largest(dual) / scale, largest(primal), float(products.max(initial=0.0)) / scale)

    def lower_mu(self, floor: float, is_forced: bool) -> None:
        while self.mu > floor and (is_forced or self.barrier_error(self.mu) <= P("KE", 10) * self.mu):
            self.set_mu(max(floor, min(P("KM", 0.2) * self.mu, self.mu ** P("TM", 1.5))))
            is_forced = False

    def set_mu(self, mu: float) -> None:
        self.mu, self.filter.entries = mu, []
        self.merit = self.merit_at(self.state.w, self.state.values)

    @property
    def fraction(self) -> float:
        return min(max(0.99, 1 - self.mu), 1 - 1e-10)

    def linearise(self) -> Directions | None:
        state, barrier, values = self.state, self.barrier, self.state.values
        self.push = self.mu * barrier.gradient(self.gaps)
        sides = (-(values.lagrangian_gradient(state.multipliers) + self.push), -state.residual)
        diagonal = barrier.curvature(self.gaps, self.sides)
        system = Kkt(self.form, self.hessian, values.jacobian, diagonal, self.form.fixed)
        newton = self.regularisation.solve(system, *sides)
        return newton and Directions(system, sides, barrier, self.gaps, self.fraction, newton)

    def search(self, directions: Directions) -> Trial | None:
        """Shrink the region until the filter accepts a step, and take it; None if it never does."""
        newton = directions.newton
        # Radius rules see a model whose minimiser is Newton's step.
        model = Model(-newton.share * newton.step[: self.form.n], LowRankMatrix(np.ones(self.form.n)))
        if self.is_fresh:
            self.radius, self.is_fresh = checked_radius(self.rule.start(model)), False
        for rejections in range(60):
            attempt = self.attempt(direction := directions.within(self.radius))
            accepted = self.accepts(attempt, direction)
            if not (accepted or rejections) and self.merit.violation <= attempt.merit.violation < math.inf:
                attempt, accepted = self.correct(directions, attempt)
            trial = self.as_trial(attempt, direction, accepted)
            self.radius = checked_radius(self.rule.update(trial, model))
            if accepted:
                self.take(attempt)
                return trial
            self.refused = attempt.values
            if direction.share * direction.restores < P("AMIN", 1e-6) and self.merit.violation > self.filter.small or self.is_negligible(direction):
                break
        return None

    def attempt(self, direction: Direction) -> Attempt:
        w = self.barrier.box.project(self.state.w + direction.share * direction.step)
        values = self.form.at(w)
        return Attempt(direction, w, values, self.merit_at(w, values))

    def slope(self, direction: Direction) -> float:
        return float(self.state.values.gradient @ direction.step[: self.form.n] + self.push @ direction.step)

    def accepts(self, attempt: Attempt, direction: Direction) -> bool:
        # Below rounding neither measure can judge a step, and Newton's deserves the trust.
        size = largest(direction.step / np.maximum(1.0, np.abs(self.state.w)))
        is_tiny = size < P("TINY", 1e-7) and direction.restores == 1 and attempt.merit.violation <= max(self.merit.violation, 1e-9) * 10
        fits = is_tiny or self.filter.accepts(self.merit, attempt.merit, self.slope(direction), direction.share)
        return fits and attempt.values.is_defined

    def correct(self, directions: Directions, first: Attempt) -> tuple[Attempt, bool]:
        """Second-order corrections, for a step that the constraints' curvature has spoilt."""
        attempt, residual = first, self.state.residual
        for _ in range(int(P("SOC", _CORRECTIONS))):
            residual = attempt.direction.share * residual + attempt.values.constraints - attempt.w[self.form.n :]
            if not (direction := directions.corrected(residual)) or direction.length > 2 * self.radius:
                break
            before, attempt = attempt.merit.violation, self.attempt(direction)
            if self.accepts(attempt, first.direction):
                return attempt, True
            if not attempt.merit.violation < 0.99 * before:
                break
        return first, False

    def as_trial(self, attempt: Attempt, direction: Direction, accepted: bool) -> Trial:
        """For the radius rule. The ratio is the better of the objective's and the violation's."""
        share, old, new = direction.share, self.merit, attempt.merit
        decreases = [
            (old.objective - new.objective, -share * (1 - share / 2) * self.slope(direction)),
            (old.violation - new.violation, share * direction.restores * old.violation),
        ]
        actual, predicted = max((pair for pair in decreases if pair[1] > 0), key=lambda pair: pair[0] / pair[1], default=(1.0, 1.0))
        ratio = max(actual / predicted, P("RMIN", 0.25)) if accepted else max(min(actual / predicted, 0.0), -P("RREJ", 1))
        origin, point = self.state.values.point, attempt.values.point
        return Trial(origin, point, self.radius, direction.length or self.radius, predicted, actual, ratio, accepted)

    def is_negligible(self, direction: Direction) -> bool:
        return largest(direction.share * direction.step / np.maximum(1e-4, np.abs(self.state.w))) < 10 * EPSILON

    def take(self, attempt: Attempt) -> None:
        direction, gaps, sides = attempt.direction, self.gaps, self.sides
        side_step = (self.mu - sides * self.barrier.gap_changes(direction.step)) / gaps - sides
        sides = sides + longest_share(sides, side_step, self.fraction) * side_step
        multipliers = self.state.multipliers + direction.share * direction.multiplier_step
        self.curvature.update(self.state.values, attempt.values, multipliers)
        self.move_to(attempt.w, attempt.values, multipliers, sides)

    def leave_saddle(self, directions: Directions) -> Trial | None:
        """Step along negative curvature, if that lowers the Lagrangian as much as it should."""
        system, state, n = directions.system, self.state, self.form.n
        if (downhill := system.lowest_curvature()) is None:
            return None
        downhill *= -1.0 if downhill @ directions.dual < 0 else 1.0
        curvature, still = system.curvature(downhill), np.zeros(self.form.m)
        for length in max(1.0, largest(state.w[:n])) * 0.25 ** np.arange(1, 12):
            attempt = self.attempt(direction := directions.inside(length * downhill, still))
            predicted = -curvature * direction.length**2 / 2
            pull = state.multipliers @ (attempt.values.constraints - attempt.w[n:] - state.residual)
            actual = self.merit.objective - attempt.merit.objective - pull
            if predicted < 100 * EPSILON * abs(self.merit.objective):
                break
            if actual >= 0.5 * predicted and attempt.merit.violation <= self.merit.violation + direction.length and attempt.values.is_defined:
                self.take(attempt)
                self.filter.entries, self.radius = [], max(self.radius, 4 * direction.length)
                return Trial(state.values.point, attempt.values.point, self.radius, direction.length, predicted, actual, actual / predicted, True)
        return None

"""The primal-dual interior-point iteration, with a trust region and a filter."""

from __future__ import annotations

import copy
import math
from dataclasses import dataclass

import numpy as np

from adaptive_tr.constrained.barrier import Barrier, longest_share
from adaptive_tr.constrained.curvature import Curvature
from adaptive_tr.constrained.directions import Direction, Directions
from adaptive_tr.constrained.filter import Filter, Merit
from adaptive_tr.constrained.formulation import Values
from adaptive_tr.constrained.kkt import Kkt, Regularisation, least_squares_multipliers
from adaptive_tr.constrained.optimality import PrimalDual, excesses
from adaptive_tr.linalg.arrays import EPSILON, Vector, largest
from adaptive_tr.linalg.caching import cached_property
from adaptive_tr.linalg.matrices import LowRankMatrix
from adaptive_tr.model import Model, Trial
from adaptive_tr.radius import RadiusRule, checked_radius

_CORRECTIONS = 4
_PLAUSIBLE_MULTIPLIER = 1e3
_SHORT = 1e-3  # a share of Newton's step
_SHORT_STEPS = 10  # how many of those may follow each other; five times as many when feasible
_MOST_REJECTIONS = 200
_NOISY_VIOLATION = 1e-8


@dataclass
class Attempt:
    direction: Direction
    w: Vector
    multipliers: Vector
    values: Values
    merit: Merit


class InteriorPoint:
    def __init__(
        self, curvature: Curvature, barrier: Barrier, rule: RadiusRule, mu: float, least_mu: float
    ) -> None:
        self.form = curvature.form
        self.curvature = curvature
        self.barrier = barrier
        self.rule = copy.copy(rule)
        self.regularisation = Regularisation(self.form.elasticity)
        self.mu, self.least_mu, self.radius = mu, least_mu, rule.initial
        self.refused: Values | None = None

    def begin(self, w: Vector, values: Values, multipliers: Vector, sides: Vector) -> None:
        """Start, or start again, at an interior point."""
        self.move_to(w, values, multipliers, sides)
        self.filter = Filter(float(np.abs(values.constraints - w[self.form.n :]).sum()))
        self.is_untested, self.short_steps, self.radius = True, 0, self.rule.initial

    def begin_at(self, values: Values, push: float, is_first: bool = False) -> None:
        """`begin` at an interior x, with estimated multipliers and slacks `push` inside."""
        w = self.with_slacks(values, push)
        gaps = self.barrier.gaps(w)
        sides = (
            np.ones(gaps.size) if is_first else np.minimum(self.mu / gaps, _PLAUSIBLE_MULTIPLIER)
        )
        multipliers = least_squares_multipliers(values, self.curvature, self.barrier.force(sides))
        self.begin(w, values, multipliers * (largest(multipliers) <= _PLAUSIBLE_MULTIPLIER), sides)

    def with_slacks(self, values: Values, push: float) -> Vector:
        x = values.point.x / self.form.units
        inside = self.barrier.box.interior(np.concatenate([x, values.constraints]), push)
        return np.concatenate([x, inside[x.size :]])

    def search(self, directions: Directions) -> Trial | None:
        """Shrink the region until the filter accepts a step, and take it."""
        # Radius rules see a model whose minimiser lies as far away as Newton's step reaches.
        model = Model(np.array([directions.newton.length]), LowRankMatrix(np.ones(1)))
        if self.is_untested:  # until a step is rejected, nothing is known against a longer one
            self.radius = max(self.radius, checked_radius(self.rule.start(model)))
        for rejections in range(_MOST_REJECTIONS):
            attempt = self.attempt(direction := directions.within(self.radius))
            accepted = self.accepts(attempt, direction)
            is_less_feasible = self.merit.violation <= attempt.merit.violation < math.inf
            if is_less_feasible and not accepted and not rejections:
                attempt, accepted = self.correct(directions, attempt)
            trial = self.as_trial(attempt, direction, accepted)
            self.radius = checked_radius(self.rule.update(trial, model))
            progress = direction.share * direction.restores
            if accepted:
                self.short_steps = self.short_steps + 1 if progress < _SHORT else 0
                self.take(attempt)
                return trial
            self.refused, self.is_untested = attempt.values, False
            needs_restoration = self.is_infeasible and progress < _SHORT**2
            if needs_restoration or self.is_negligible(direction.share * direction.step):
                break
        return None

    @cached_property
    def directions(self) -> Directions | None:
        """At this point and this μ; None if no regularisation makes the system solvable."""
        state, barrier, values = self.state, self.barrier, self.state.values
        self.push = self.mu * barrier.gradient(self.gaps)
        sides = (-(values.lagrangian_gradient(state.multipliers) + self.push), -state.residual)
        diagonal = barrier.curvature(self.gaps, self.sides)
        system = Kkt(self.form, self.hessian, values.jacobian, diagonal, self.form.fixed)
        newton = self.regularisation.solve(system, *sides)
        return newton and Directions(system, sides, barrier, self.gaps, self.fraction, newton)

    def attempt(self, direction: Direction) -> Attempt:
        w = self.barrier.box.project(self.state.w + direction.share * direction.step)
        multipliers = self.state.multipliers + direction.share * direction.multiplier_step
        values = self.form.at(w)
        return Attempt(direction, w, multipliers, values, self.merit_at(w, multipliers, values))

    def accepts(self, attempt: Attempt, direction: Direction) -> bool:
        slope = self.slope(direction)
        fits = self.filter.accepts(self.merit, attempt.merit, slope, direction.share)
        return (fits or self.is_settling(attempt)) and attempt.values.is_defined

    def is_settling(self, attempt: Attempt) -> bool:
        """Once the violation is noise it misleads the filter, and the Lagrangian is the judge."""
        before, after = self.state.residual, attempt.values.residual(attempt.w, attempt.multipliers)
        if not max(largest(after), largest(before)) <= _NOISY_VIOLATION:
            return False
        rise = (
            attempt.merit.objective - self.merit.objective + attempt.multipliers @ (after - before)
        )
        return bool(rise <= 100 * EPSILON * abs(self.merit.objective))

    def correct(self, directions: Directions, first: Attempt) -> tuple[Attempt, bool]:
        """Second-order corrections, for a step that the constraints' curvature has spoilt."""
        attempt, residual = first, self.state.residual
        for _ in range(_CORRECTIONS):
            residual = attempt.direction.share * residual + attempt.values.residual(
                attempt.w, attempt.multipliers
            )
            if (
                not (direction := directions.corrected(residual))
                or direction.length > 2 * self.radius
            ):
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
        actual, predicted = max(
            (pair for pair in decreases if pair[1] > 0),
            key=lambda pair: pair[0] / pair[1],
            default=(1.0, 1.0),
        )
        ratio = max(actual / predicted, 0.25) if accepted else max(min(actual / predicted, 0.0), -1)
        origin, point = self.state.values.point, attempt.values.point
        return Trial(
            origin,
            point,
            self.radius,
            direction.length or self.radius,
            predicted,
            actual,
            ratio,
            accepted,
        )

    def take(self, attempt: Attempt) -> None:
        gaps, sides = self.gaps, self.sides
        side_step = (
            self.mu - sides * self.barrier.gap_changes(attempt.direction.step)
        ) / gaps - sides
        sides = sides + longest_share(sides, side_step, self.fraction) * side_step
        self.curvature.update(self.state.values, attempt.values, attempt.multipliers)
        self.move_to(attempt.w, attempt.values, attempt.multipliers, sides)

    def move_to(self, w: Vector, values: Values, multipliers: Vector, sides: Vector) -> None:
        self.__dict__.pop("directions", None)
        self.gaps = self.barrier.gaps(w)
        self.sides = sides
        self.state = PrimalDual(w, values, multipliers, self.barrier.force(self.sides))
        self.hessian = self.curvature.matrix(values, multipliers)
        self.excesses = excesses(self.state, self.hessian)
        self.merit = self.merit_at(w, multipliers, values)

    def merit_at(self, w: Vector, multipliers: Vector, values: Values) -> Merit:
        if not values.has_values:
            return Merit(math.inf, math.inf)
        objective = values.objective + self.form.elasticity * float(multipliers @ multipliers) / 2
        violation = float(np.abs(values.residual(w, multipliers)).sum())
        return Merit(violation, objective + self.mu * self.barrier.value(self.barrier.gaps(w)))

    def slope(self, direction: Direction) -> float:
        """Of the barrier objective, along the whole step."""
        state, step = self.state, direction.step
        stretch = self.form.elasticity * (state.multipliers @ direction.multiplier_step)
        return float(state.values.gradient @ step[: self.form.n] + self.push @ step + stretch)

    def predicted_gain(self) -> float:
        """What Newton's step would still gain, in the variables that it would change noticeably."""
        if not (directions := self.directions):
            return math.inf
        step, x = directions.newton.step[: self.form.n], self.state.w[: self.form.n]
        return float(
            np.abs(self.state.imbalance[: x.size] * step)[np.abs(step) > 1e-6 * np.abs(x)].sum()
        )

    def active_sides(self) -> Vector:
        """−1 for a variable that seems to end on its lower bound, +1 for the upper, else 0."""
        stiffness = self.sides / self.gaps
        active = np.flatnonzero(stiffness > 1)
        active = active[np.argsort(stiffness[active])]  # where both seem so, the stiffer wins
        sides = np.zeros(self.barrier.size)
        sides[self.barrier.index[active]] = -self.barrier.signs[active]
        return sides

    @property
    def is_infeasible(self) -> bool:
        return self.merit.violation > self.filter.small

    @property
    def is_crawling(self) -> bool:
        return self.short_steps >= _SHORT_STEPS * (1 if self.is_infeasible else 5)

    def is_negligible(self, step: Vector) -> bool:
        return largest(step / np.maximum(1e-4, np.abs(self.state.w))) < 10 * EPSILON

    def barrier_error(self, mu: float) -> float:
        """How far the point is from the central path at μ (Wächter and Biegler, equation 5)."""
        multipliers, (dual, primal) = self.state.multipliers, self.excesses
        count = self.sides.size + multipliers.size
        scale = max(1.0, (self.sides.sum() + np.abs(multipliers).sum()) / (100 * count or 1))
        products = np.abs(self.gaps * self.sides - mu) - 4 * self.barrier.least_gaps * self.sides
        # Unlike them we do not scale the products: large multipliers would let μ fall too early.
        return max(largest(dual) / scale, largest(primal), float(products.max(initial=0.0)))

    def is_centred(self) -> bool:
        return self.barrier_error(self.mu) <= 10 * self.mu

    def lower_mu(self) -> None:
        self.__dict__.pop("directions", None)
        self.mu, self.filter.entries = max(self.least_mu, min(0.2 * self.mu, self.mu**1.5)), []
        self.merit = self.merit_at(self.state.w, self.state.multipliers, self.state.values)

    @property
    def fraction(self) -> float:
        """How much of the way to a bound one step may go."""
        return min(max(0.99, 1 - self.mu), 1 - 1e-10)

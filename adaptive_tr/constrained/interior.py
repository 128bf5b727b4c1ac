"""One step of the primal-dual interior-point method, for the problem and for restoration alike."""

from __future__ import annotations

import numpy as np

from adaptive_tr.constrained.barrier import State
from adaptive_tr.constrained.centring import Centring
from adaptive_tr.constrained.curvature import Curvature
from adaptive_tr.constrained.directions import Directions
from adaptive_tr.constrained.kkt import Kkt, Step
from adaptive_tr.constrained.regularisation import Regularisation
from adaptive_tr.constrained.search import Move, Search
from adaptive_tr.linalg.arrays import Vector, norm
from adaptive_tr.model import Trial
from adaptive_tr.radius import RadiusRule

_SHORT = 1e-3  # a share of Newton's step
_FAR_OUTSIDE = 2.0  # nearer the radius, bending a step gains less than a factorization costs
_ACCURATE_ENOUGH = 1e-8  # a solve's relative residual, which the next step corrects anyway
_OFF_CENTRE = 1e10  # how far below μ a product may fall (Wächter and Biegler, equation 16)


class InteriorPoint:
    def __init__(
        self, start: State, curvature: Curvature, centring: Centring, rule: RadiusRule
    ) -> None:
        self.state, self.form = start, start.values.form
        self.curvature, self.centring = curvature, centring
        self.regularisation = Regularisation()
        self.search = Search(start, rule, centring.is_convex)
        self.short_steps, self.shift, self.shares = 0, 0.0, (0.0, 0.0)

    def step(self) -> Trial | None:
        """None if no step is acceptable."""
        centring = self.centring
        centring.review(self.state)
        if not (linearised := self.linearise()):
            return None
        directions, first = linearised
        found = self.search.run(directions, centring.choose(directions, first), centring.mu)
        if not found and centring.is_adaptive and not centring.is_convex:
            centring.hold(self.state)
            found = self.search.run(
                directions, [directions.towards(centring.mu, centring.mu)], centring.mu
            )
        if not found:
            return None
        self.take(found[0], directions.system)
        return found[1]

    def linearise(self) -> tuple[Directions, Step] | None:
        """Factor the KKT system here, and solve it for the centring's first target."""
        state, form, centring = self.state, self.form, self.centring
        hessian = self.curvature.matrix(state.values, state.multipliers)
        system = Kkt(form, hessian, state.values.jacobian, state.curvature, form.fixed)
        system.accuracy = _ACCURATE_ENOUGH
        directions = Directions(state, system, centring.fraction(state))
        target = centring.target
        sides = directions.dual_side(target, target), directions.primal_side
        first = self.regularisation.solve(system, centring.mu, *sides, form.elasticity)
        if first and not self.search.is_untested and self._bend(directions, first):
            first = system.solve(*sides)
        return first and (directions, first)

    def _bend(self, directions: Directions, newton: Step) -> bool:
        """Shift the Hessian further if the step along the constraints is far outside the region."""
        system, mu, radius = directions.system, self.centring.mu, self.search.radius
        if not norm(newton[0][: system.n]) > _FAR_OUTSIDE * radius:
            return False
        along = directions.towards(mu, mu, np.zeros(self.form.m))
        if not (length := along.share * along.length) > _FAR_OUTSIDE * radius:
            return False
        pull, excess = along.step[: system.n], length / radius - 1
        if not (softness := pull @ system.tangent(pull)[0][: system.n]) > 0:
            return False
        # One Newton step on the secular equation (Moré and Sorensen 1983).
        shift = system.shift
        if system.factor(shift + excess * norm(pull) ** 2 / softness, system.damping) != 0:
            system.factor(shift, system.damping)
        return True

    def take(self, move: Move, system: Kkt) -> None:
        old, new, direction = self.state, move.state, move.direction
        sides = old.sides + (direction.side_share * direction.side_growth) * old.sides
        multipliers = new.multipliers
        if self.centring.is_convex:
            multipliers = self._best_multipliers(move, new.with_duals(old.multipliers, sides))
        else:
            sides = np.maximum(sides, self.centring.mu / _OFF_CENTRE / new.gaps)
        self.curvature.update(old.values, new.values, multipliers)
        self.state = new.with_duals(multipliers, sides)
        self.short_steps = self.short_steps + 1 if move.share < _SHORT else 0
        self.shift, self.shares = system.shift, (move.share, move.direction.side_share)

    def _best_multipliers(self, move: Move, unmoved: State) -> Vector:
        """The gaps and the sides take steps of their own lengths; the rows' lies between."""
        step, jacobian = move.direction.multiplier_step, unmoved.values.jacobian
        change = np.where(
            self.form.fixed, 0.0, np.concatenate([jacobian.transposed_dot(step), -step])
        )
        low, high = sorted((move.share, move.direction.side_share))
        best = -(unmoved.imbalance.dot(change)) / (change.dot(change) or 1.0)
        return np.asarray(unmoved.multipliers + min(max(best, low), high) * step)

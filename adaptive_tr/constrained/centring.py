"""Chooses the barrier parameter μ, and with it the direction.

While the optimality error falls, μ follows Mehrotra's predictor and corrector (1992). When it does
not, μ is held until the barrier problem is solved: the safeguard of Nocedal, Wächter and Waltz
(2009).
"""

from __future__ import annotations

from collections import deque
from collections.abc import Iterator

import numpy as np

from adaptive_tr.constrained.barrier import State
from adaptive_tr.constrained.directions import Direction, Directions
from adaptive_tr.constrained.kkt import Step
from adaptive_tr.linalg.arrays import clip, one_norm

# Nocedal, Wächter and Waltz's constants.
_MEMORY = 4  # steps within which the error must fall
_PROGRESS = 0.9999
_HELD_SHARE = 0.8  # of the mean product, where μ is held
_MOST_GROWTH = 1e3
# Wächter and Biegler's (2006), for a held μ.
_CENTRED, _LINEAR_FALL, _SUPERLINEAR_FALL = 10.0, 0.2, 1.5
_FRACTION = 0.99
# Gondzio's (1996), for a second corrector.
_LONG_ENOUGH, _OUTLIER, _WORTHWHILE = 0.9, 10.0, 1.02


class Centring:
    def __init__(
        self, mu: float, least_mu: float, may_adapt: bool, is_convex: bool = False
    ) -> None:
        self.mu, self.least_mu, self.most_mu = mu, least_mu, 0.0
        self.may_adapt, self.is_convex, self.is_adaptive = may_adapt, is_convex, may_adapt
        self.errors: deque[float] = deque(maxlen=_MEMORY)

    def review(self, state: State) -> None:
        """Before each step: hold μ, free it, or lower it."""
        self.most_mu = self.most_mu or _MOST_GROWTH * max(self.mu, state.mean_product)
        if not state.sides.size:  # then μ only sets the damping
            self.mu, self.is_adaptive = max(self.least_mu, state.error), False
            return
        if self.may_adapt and not self.is_convex:
            has_fallen = len(self.errors) < _MEMORY or state.error <= _PROGRESS * max(self.errors)
            if self.is_adaptive and not has_fallen:
                self.hold(state)
            elif has_fallen and not self.is_adaptive:
                self.is_adaptive = self.is_centred(state)
            if self.is_adaptive:
                self.errors.append(state.error)
        while self.is_held_high and self.is_centred(state):
            self.lower()

    @property
    def is_held_high(self) -> bool:
        return not self.is_adaptive and self.mu > self.least_mu

    def hold(self, state: State) -> None:
        self.is_adaptive, self.mu = False, self._admissible(_HELD_SHARE * state.mean_product)

    def lower(self) -> None:
        self.mu = max(self.least_mu, min(_LINEAR_FALL * self.mu, self.mu**_SUPERLINEAR_FALL))

    def is_centred(self, state: State) -> bool:
        return state.distance(self.mu) <= _CENTRED * self.mu

    @property
    def target(self) -> float:
        """What the first solve with each factorization aims the products at."""
        return 0.0 if self.is_adaptive else self.mu

    def fraction(self, state: State) -> float:
        """How much of the way to a bound one step may go."""
        distance = state.mean_product if self.is_adaptive else self.mu
        return min(max(_FRACTION, 1 - distance), 1 - 1e-10)

    def choose(self, directions: Directions, first: Step) -> Iterator[Direction]:
        """The directions to try, in order; the last has no corrector, so it is sure to descend."""
        if not self.is_adaptive:
            return iter([directions.completed(first, self.mu)])
        predictor, mean = directions.completed(first, 0.0, 1.0), directions.state.mean_product
        products = directions.products_after(predictor, predictor.share, predictor.side_share)
        self.mu = self._admissible(mean * min(1.0, one_norm(products) / products.size / mean) ** 3)
        return self._corrected(directions, predictor)

    def _corrected(self, directions: Directions, predictor: Direction) -> Iterator[Direction]:
        overshoot, plain = directions.products * predictor.gap_growth * predictor.side_growth, None
        best = directions.towards(self.mu - overshoot, self.mu)
        if best.reach < _LONG_ENOUGH:
            plain = directions.towards(self.mu, self.mu)
            # A predictor that is cut short says little of the products at its end.
            if best.reach < _LONG_ENOUGH * plain.reach:
                best = directions.towards(self.mu - predictor.reach * overshoot, self.mu)
            best = best if best.reach >= plain.reach / 2 else plain
        yield (best := self._recentred(directions, best))
        if best is not plain:
            yield plain or directions.towards(self.mu, self.mu)

    def _recentred(self, directions: Directions, direction: Direction) -> Direction:
        """Aim for a longer step, and pull the products that would block it towards μ."""
        shares = direction.share, direction.side_share
        if min(shares) > _LONG_ENOUGH:
            return direction
        longer = min(1.0, 1.5 * shares[0] + 0.1), min(1.0, 1.5 * shares[1] + 0.1)
        products = directions.products_after(direction, *longer)
        most = _OUTLIER * self.mu
        pull = np.maximum(clip(products, self.mu / _OUTLIER, most) - products, -most)
        better = directions.towards(direction.targets + pull, self.mu)
        return better if better.reach >= _WORTHWHILE * direction.reach else direction

    def _admissible(self, mu: float) -> float:
        return max(self.least_mu, min(mu, self.most_mu))

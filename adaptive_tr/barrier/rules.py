"""Rules for μ. A rule answers questions without changing, and learns only in `update`."""

from __future__ import annotations

from collections import deque
from collections.abc import Iterable
from dataclasses import dataclass

from adaptive_tr.barrier.correctors import corrected_directions
from adaptive_tr.barrier.pace import Pace
from adaptive_tr.linalg.arrays import one_norm
from adaptive_tr.parameters import Parameters
from adaptive_tr.primal_dual.directions import Direction, NewtonSystem
from adaptive_tr.primal_dual.iterate import BarrierIterate
from adaptive_tr.primal_dual.step import Accepted


class BarrierRule:
    """Each run of the loop works on its own shallow copy, so `start` may set any state."""

    holds_mu = False  # whether it keeps μ until the barrier problem is solved

    def start(self, iterate: BarrierIterate, is_restart: bool) -> None:
        """A restart has a μ that was chosen for it."""

    def next_mu(self, iterate: BarrierIterate, system: NewtonSystem) -> float:
        """For the step from this iterate. The loop raises it to `system.least_mu`."""
        raise NotImplementedError

    def directions(self, system: NewtonSystem, mu: float) -> Iterable[Direction]:
        """Those to try, in order. The last must be Newton's, which is sure to descend."""
        return [system.direction(mu, mu)]

    def update(self, accepted: Accepted) -> None:
        """After each step."""

    def fall_back(self, iterate: BarrierIterate) -> float:
        """When no step was acceptable: another μ to try, or 0."""
        return 0.0

    def for_convex(self) -> BarrierRule:
        """What takes its place on a convex quadratic program."""
        return self

    def cautious(self) -> BarrierRule:
        """Likewise after a failure, under complementarity, and with bounds alone."""
        return self


def lowered(mu: float, least_mu: float, parameters: Parameters) -> float:
    """min(κ_μ·μ, μ^θ_μ)."""
    return max(least_mu, min(parameters.kappa_mu * mu, mu**parameters.theta_mu))


def _is_solved(iterate: BarrierIterate, mu: float) -> bool:
    """E_μ ≤ κ_ε·μ."""
    return iterate.optimality_error(mu) <= iterate.parameters.kappa_epsilon * mu


def _predicted(iterate: BarrierIterate, system: NewtonSystem) -> float:
    """The mean of d·z, times the cube of the factor by which the predictor would lower it."""
    predictor, mean = system.predictor, iterate.mean_complementarity
    after = system.complementarity_after(predictor, predictor.alpha_primal, predictor.alpha_dual)
    return mean * min(1.0, one_norm(after) / after.size / mean) ** 3


@dataclass
class Mehrotra(BarrierRule):
    """His predictor and corrector (1992), with no safeguard: for convex quadratic programs."""

    def next_mu(self, iterate: BarrierIterate, system: NewtonSystem) -> float:
        return _predicted(iterate, system)

    def directions(self, system: NewtonSystem, mu: float) -> Iterable[Direction]:
        return corrected_directions(system, mu)


@dataclass
class Monotone(BarrierRule):
    """Fiacco and McCormick's: μ stays until its barrier problem is solved, or the steps settle."""

    holds_mu = True

    def start(self, iterate: BarrierIterate, is_restart: bool) -> None:
        self.pace, self.mu = Pace(), 0.0

    def next_mu(self, iterate: BarrierIterate, system: NewtonSystem) -> float:
        return self.pace.raised_mu or self._from(system.mu, iterate, system.least_mu)

    def update(self, accepted: Accepted) -> None:
        if self.holds_mu and accepted.mu != self.mu:
            self.pace.restart()
        self.mu = accepted.mu
        self.pace.observe(accepted)

    def _from(self, mu: float, iterate: BarrierIterate, least_mu: float) -> float:
        is_settled = self.pace.is_settled
        while mu > least_mu and (is_settled or _is_solved(iterate, mu)):
            mu, is_settled = lowered(mu, least_mu, iterate.parameters), False
        return mu


@dataclass
class Adaptive(Monotone):
    """Mehrotra's while the error falls, and else monotone (Nocedal, Wächter and Waltz 2009)."""

    def start(self, iterate: BarrierIterate, is_restart: bool) -> None:
        super().start(iterate, is_restart)
        self.holds_mu = is_restart
        self.first_held_mu = 0.0  # set for the step with which the mode becomes monotone
        self.errors = deque([] if is_restart else [iterate.mean_error], iterate.parameters.memory)

    def next_mu(self, iterate: BarrierIterate, system: NewtonSystem) -> float:
        if self.holds_mu:
            mu = self.first_held_mu or system.mu
            return self.pace.raised_mu or self._from(mu, iterate, system.least_mu)
        # The predictor knows only the local model. Trusted too far, it lets μ collapse, and the
        # iterates then jam against bounds that they have yet to leave.
        mu, mean = _predicted(iterate, system), iterate.mean_complementarity
        if self.pace.was_cut_by_radius:
            return mean
        parameters = iterate.parameters
        if_indefinite = parameters.kappa_mu * mean if system.kkt.delta_w else 0.0
        return max(mu, min(mean, parameters.mu_per_gap * self.pace.gap), if_indefinite)

    def directions(self, system: NewtonSystem, mu: float) -> Iterable[Direction]:
        return super().directions(system, mu) if self.holds_mu else corrected_directions(system, mu)

    def update(self, accepted: Accepted) -> None:
        super().update(accepted)
        iterate, errors, self.first_held_mu = accepted.new, self.errors, 0.0
        enough = (1 - iterate.parameters.least_gain) * max(errors, default=0.0)
        has_fallen = len(errors) != errors.maxlen or iterate.mean_error <= enough
        if not (self.holds_mu or has_fallen):
            self.fall_back(iterate)
        elif self.holds_mu and has_fallen:
            self.holds_mu = not (self.pace.is_settled or _is_solved(iterate, accepted.mu))
        if not self.holds_mu:
            errors.append(iterate.mean_error)
        self.holds_mu |= self.pace.raised_mu > 0

    def fall_back(self, iterate: BarrierIterate) -> float:
        if self.holds_mu:
            return 0.0
        self.pace.restart()
        self.holds_mu = True
        self.first_held_mu = iterate.parameters.monotone_start * iterate.mean_complementarity
        return self.first_held_mu

    def for_convex(self) -> BarrierRule:
        return Mehrotra()

    def cautious(self) -> BarrierRule:
        return Monotone()

"""The one record of what the steps achieve."""

from __future__ import annotations

from collections import deque

from adaptive_tr.linalg.arrays import NOISE, inf_norm
from adaptive_tr.primal_dual.iterate import BarrierIterate
from adaptive_tr.primal_dual.step import Accepted

_INDEFINITE = 1e-4  # a δ_w that is more than a trace of rounding


class Progress:
    """Runs of consecutive steps of each kind."""

    def __init__(self, start: BarrierIterate, is_linear: bool) -> None:
        self.parameters, self.is_linear = start.parameters, is_linear
        self.least_error = start.mean_error
        self.idle_steps = 0  # that have not halved the least error
        self.indefinite_steps = 0  # idle ones, with an indefinite Hessian
        # Of each of the last steps, its part of Newton's over the least that counts.
        self.parts: deque[float] = deque(maxlen=start.parameters.short_steps)

    def observe(self, accepted: Accepted, is_nearly_feasible: bool) -> None:
        iterate, step = accepted.new, accepted.step
        is_idle = not iterate.mean_error < self.least_error / 2
        if not is_idle:
            self.least_error = iterate.mean_error
        part = step.alpha if is_nearly_feasible else step.linear_gain
        is_curved = not (is_nearly_feasible or self.is_linear)
        part /= self.parameters.slow_step if is_curved else self.parameters.short_step
        is_negligible = accepted.trial.step_norm < NOISE * inf_norm(iterate.w[: iterate.nlp.n])
        self.parts.append(0.0 if is_idle and is_negligible else part)
        is_indefinite = is_idle and accepted.delta_w > _INDEFINITE
        self.idle_steps = self.idle_steps + 1 if is_idle else 0
        self.indefinite_steps = self.indefinite_steps + 1 if is_indefinite else 0

    @property
    def is_slow(self) -> bool:
        """True now and then in a run of idle steps, since what is then asked costs something."""
        return self.idle_steps > 0 and self.idle_steps % self.parameters.patience == 0

    @property
    def may_be_hard_case(self) -> bool:
        """Steps with δ_w > 0 never leave a plane of symmetry, as in a trust region's hard case."""
        return self.indefinite_steps == self.parameters.patience

    @property
    def is_stalled(self) -> bool:
        """Whether another step is not worth trying."""
        limits, parts = self.parameters, self.parts
        is_crawling = len(parts) == parts.maxlen and sum(parts) < len(parts)
        return is_crawling or self.idle_steps >= limits.idle_steps

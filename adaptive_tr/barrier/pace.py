"""Keeps μ in pace with what the steps still change."""

from __future__ import annotations

from adaptive_tr.primal_dual.step import Accepted


class Pace:
    """What the last steps say about μ. All is in units of the objective, and for each bound.

    The duality gap is the mean of d·z plus `gap`, which is what the dual and the primal residuals
    are worth. Unlike their norms, it does not depend on the units of x and c.
    """

    def __init__(self) -> None:
        self.gap = 0.0
        self.was_cut_by_radius = False
        self.is_settled = False  # whether the steps leave nothing to gain at this μ
        self.raised_mu = 0.0  # set if μ is too low to keep them off the bounds
        self._settled_steps = self._blocked_steps = self._raises = 0

    def restart(self) -> None:
        """For a new monotone μ."""
        self._settled_steps = self._blocked_steps = 0
        self.is_settled = False

    def observe(self, accepted: Accepted) -> None:
        old, new, mu, step, *_ = accepted
        parameters, bounds = new.parameters, new.z.size
        by_dual = abs(float(new.dual_residual.dot(new.w - old.w))) / bounds
        by_primal = abs(float(new.y.dot(new.residual))) / bounds
        # Had the bounds not cut the step short.
        change = abs(new.point.objective - old.point.objective) / step.alpha / bounds
        is_long = step.alpha >= parameters.long_step
        only_centres = is_long and change <= parameters.settled**2 * mu and by_primal <= mu
        self.gap = 0.0 if only_centres else by_dual + by_primal
        self.was_cut_by_radius = not (step.direction.is_newtons or only_centres)

        is_settled = is_long and self.gap <= parameters.settled * mu and not self.was_cut_by_radius
        self._settled_steps = (self._settled_steps + 1) * is_settled
        self.is_settled = self._settled_steps >= parameters.run
        self._blocked_steps = (self._blocked_steps + 1) * (step.alpha < 2 * parameters.blocked_step)
        is_blocked = self._blocked_steps >= parameters.run and change > parameters.least_raise * mu
        self.raised_mu = 0.0
        if is_blocked and self._raises < parameters.raises:
            self._raises += 1
            self.raised_mu = min(change, parameters.most_raise * mu)

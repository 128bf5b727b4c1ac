"""The barrier problem: min φ(w) subject to g(x) = s, where w = (x, s).

In restoration, φ has the squared violation in place of f, and there is no constraint. φ, μ and z
are in units of the objective's size; y and the KKT matrix are in the model's own.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import casadi as ca

from adaptive_tr.linalg.arrays import EPSILON
from casadi_tr.realtime.kkt import Matrix
from casadi_tr.realtime.problem import HUGE, Problem, Sizes

_ENTRIES = 6  # of the filter; older ones are forgotten


def both(w: Any) -> Any:
    """An upper bound of w is a lower bound of −w."""
    return ca.vertcat(w, -w)


def signed(z: Any) -> Any:
    """The transpose of `both`."""
    lower, upper = ca.vertsplit(z, z.numel() // 2)
    return lower - upper


@dataclass(frozen=True)
class Barrier:
    """The lower bounds of `both(w)`, where it `has` any."""

    problem: Problem
    sizes: Sizes
    has: Any
    bounds: Any
    is_free: Any

    @property
    def unit(self) -> Any:
        return self.sizes.objective

    def distances(self, w: Any) -> Any:
        """d, which is 1 where there is no bound."""
        least = EPSILON * ca.fabs(self.bounds) + 1 / HUGE
        return ca.fmax(self.has * (both(w) - self.bounds) + (1 - self.has), least)

    def residual(self, w: Any, g: Any) -> Any:
        """g − s, in units of each constraint's size."""
        return (g - w[w.numel() - g.numel() :, 0]) / self.sizes.constraints


@dataclass(frozen=True)
class Entries:
    """The filter's."""

    thetas: Any
    phis: Any
    first_theta: Any
    ceiling: Any = HUGE  # for θ, whatever μ is

    @classmethod
    def empty(cls, first_theta: Any) -> Entries:
        return cls(HUGE * ca.MX.ones(_ENTRIES), ca.MX.zeros(_ENTRIES), first_theta)

    def cleared(self, condition: Any) -> Entries:
        return replace(self, thetas=self.thetas + HUGE * condition)

    def added(self, condition: Any, theta: Any, phi: Any) -> Entries:
        thetas, phis = (
            ca.if_else(condition, ca.vertcat(new, old[:-1]), old)
            for new, old in ((theta, self.thetas), (phi, self.phis))
        )
        return replace(self, thetas=thetas, phis=phis)


@dataclass(frozen=True)
class Local:
    """The barrier problem at one iterate."""

    barrier: Barrier
    w: Any
    f: Any
    g: Any
    d: Any
    mu: Any
    restoring: Any  # the weight of the squared violation, or 0
    gradient: Any  # of φ, times the unit
    dual: Any  # the negative gradient of its Lagrangian, likewise
    sigma: Any
    matrix: Matrix
    entries: Entries

    @property
    def primal(self) -> Any:
        """What a step must change g − s by."""
        return (self.restoring == 0) * (self.w[self.w.numel() - self.g.numel() :, 0] - self.g)

    def measures(self, w: Any, f: Any, g: Any, d: Any, kappa_d: float) -> tuple[Any, Any]:
        """θ and φ at another point."""
        residual = self.barrier.residual(w, g)
        objective = self.restoring * ca.sumsqr(residual) / 2
        objective += ca.if_else(self.restoring, 0, f / self.barrier.unit)
        logarithms = ca.dot(self.barrier.has, kappa_d * d - ca.log(d))
        return (self.restoring == 0) * ca.norm_1(residual), objective + self.mu * logarithms

"""Asks for the certificate as the iterates near a solution, and polishes the answer."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from adaptive_tr.barrier.rules import lowered
from adaptive_tr.certificate.conditions import Certificate
from adaptive_tr.certificate.residuals import PART
from adaptive_tr.constrained.active_set import ActiveSetIterate, ActiveSetNewton
from adaptive_tr.constrained.interior_point.loop import BarrierLoop
from adaptive_tr.kkt.multipliers import stationary_multipliers
from adaptive_tr.linalg.arrays import Vector, any_of, inf_norm
from adaptive_tr.linalg.matrices import SparseMatrix
from adaptive_tr.nlp.scaled import ScaledPoint
from adaptive_tr.primal_dual.iterate import BarrierIterate
from adaptive_tr.problem.candidate import Ending

_SURELY_INACTIVE = 1e-8  # z/d


class Solution(NamedTuple):
    """An answer that meets the first-order conditions."""

    ending: Ending
    may_be_saddle: bool


class Termination:
    """The test for a solution. It remembers when polishing was last tried."""

    def __init__(self, loop: BarrierLoop, certificate: Certificate, pattern: SparseMatrix) -> None:
        """`pattern` is any Hessian of this problem."""
        self.loop, self.certificate, self.pattern, self.nlp = loop, certificate, pattern, loop.nlp
        self.parameters = loop.method.parameters
        self.next_polish = self.parameters.first_polish
        self.lacks_digits = False  # whether the last iterate was right only in the model's units

    def solution(self, is_stuck: bool = False) -> Solution | None:
        """A loop that `is_stuck`, or has long been idle, may put its error down to rounding."""
        loop, iterate = self.loop, self.loop.iterate
        self.lacks_digits, is_slow = False, is_stuck or loop.progress.is_slow
        if not self.nlp.has_objective:
            ending = self._certified(iterate.point, np.zeros(self.nlp.m), is_slow)
            return ending and Solution(ending, may_be_saddle=False)
        is_far = iterate.mean_error > self.parameters.near
        is_far |= iterate.mean_complementarity > self.parameters.first_polish
        if is_far and not is_slow:
            return None

        is_polish_due = iterate.optimality_error(0.0) <= self.next_polish
        if is_polish_due and (solution := self._polished(iterate)):
            return solution
        errors = self.certificate.errors(iterate.candidate.point, iterate.candidate.multipliers)
        allowed = self.nlp.objective_weight * errors.allowed_complementarity
        self.lacks_digits = errors.relative > 1
        if self.lacks_digits:
            allowed = min(allowed, iterate.mean_complementarity)
        mu_per_product = iterate.parameters.least_mu / PART
        loop.least_mu = min(loop.least_mu, mu_per_product * allowed)
        if errors.are_met and not is_polish_due and (solution := self._polished(iterate)):
            return solution

        is_centred = iterate.parameters.least_mu * iterate.mean_complementarity <= loop.least_mu
        blames_rounding = not errors.are_met
        if blames_rounding and not (is_slow and is_centred):
            return None
        ending = self._snapped(iterate, blames_rounding)
        may_lower = loop.barrier.holds_mu and loop.mu > loop.least_mu and not is_stuck
        if ending and blames_rounding and may_lower:  # the barrier's own error is no rounding
            loop.set_mu(lowered(loop.mu, loop.least_mu, iterate.parameters))
            return None
        return ending and Solution(ending, may_be_saddle=not loop.method.is_convex)

    def _polished(self, iterate: BarrierIterate) -> Solution | None:
        """By Newton's method on the active set."""
        self.next_polish = self.parameters.next_polish * iterate.optimality_error(0.0) or -1.0
        reach = self.parameters.polish_reach * max(1.0, inf_norm(iterate.w[: self.nlp.n]))
        y = self._small_multipliers(iterate, iterate.point)
        start = ActiveSetIterate(iterate.w, iterate.point, y, iterate.active_signs())
        newton = ActiveSetNewton(self.loop.hessian, self.certificate)
        path = newton.converge(start, reach, self.parameters.polish_changes)
        ending = newton.finish(path, self.loop.monitor, self.loop.globalization.radius)
        return ending and Solution(ending, may_be_saddle=False)

    def _small_multipliers(self, iterate: BarrierIterate, point: ScaledPoint) -> Vector:
        """The iterate's own y, or a far smaller one that serves as well at `point`."""
        size, slope = inf_norm(iterate.y), max(1.0, inf_norm(iterate.point.gradient))
        if size <= self.parameters.large_y * slope or not point.is_defined:
            return iterate.y
        enough = self.parameters.near * slope
        y = stationary_multipliers(point, self.pattern, iterate.active_signs(), enough)
        return y if y is not None and inf_norm(y) < size / 2 else iterate.y

    def _snapped(self, iterate: BarrierIterate, blames_rounding: bool) -> Ending | None:
        """The iterate; if the certificate allows, on its active bounds and with y = 0 elsewhere."""
        nlp, n = self.nlp, self.nlp.n
        as_it_is = self._certified(iterate.point, iterate.y, blames_rounding)
        if not as_it_is:
            return None
        signs = iterate.active_signs()
        w = np.where(signs < 0, nlp.box.lower, np.where(signs > 0, nlp.box.upper, iterate.w))
        for point in [nlp.at(w), iterate.point] if any_of(signs[:n]) else [iterate.point]:
            if not point.has_values:
                continue
            small = self._small_multipliers(iterate, point)
            choices = [] if small is iterate.y else [small]
            for active in (signs, iterate.active_signs(_SURELY_INACTIVE)):
                choices.append(np.where(((active != 0) | nlp.is_fixed)[n:], iterate.y, 0.0))
            for y in choices:
                if ending := self._certified(point, y, blames_rounding):
                    return ending
        return as_it_is

    def _certified(
        self, point: ScaledPoint, y: Vector, blames_rounding: bool = False
    ) -> Ending | None:
        candidate = self.nlp.candidate(point, y)
        outcome = self.certificate.grant(candidate.point, candidate.multipliers, blames_rounding)
        return (outcome, candidate) if outcome else None

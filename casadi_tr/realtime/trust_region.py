"""One step of the barrier method: Newton's if it fits and the filter agrees, or a composite one."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import casadi as ca

from adaptive_tr.linalg.arrays import EPSILON
from adaptive_tr.parameters import Parameters
from casadi_tr.realtime.barrier_problem import Local, both
from casadi_tr.realtime.control_flow import Subroutine, repeat, when
from casadi_tr.realtime.formulas import TracedRadius, formulas_for
from casadi_tr.realtime.kkt import Kkt
from casadi_tr.realtime.problem import HUGE, ROUNDING, is_finite

_MOST_TRIES = 60  # of a radius, or of a δ_w
_MOST_DELTA_W = 1e12
_FORCING = 1e-3  # the part of the error that a solve may leave, as in inexact Newton methods
_NEGLIGIBLE = 1e-10  # a relative step, whose effect on φ and θ is lost in their rounding


@dataclass(frozen=True)
class Region:
    """The radius, and what its rule remembers."""

    radius: Any
    trusts_newton: Any
    memory: tuple[Any, ...]


@dataclass(frozen=True)
class Direction:
    """`share` is the part of the linearised violation that it removes."""

    dw: Any
    dy: Any
    share: Any = 1.0


@dataclass(frozen=True)
class Trial:
    """A step that was tried, and where it ends."""

    is_rejected: Any
    direction: Direction
    alpha: Any
    f: Any
    g: Any
    theta: Any
    adds_entry: Any
    region: Region


_Here = tuple[Any, Any]  # θ and φ
_Regularized = tuple[Any, Any, Direction]  # whether to go on, δ_w, and Newton's step


class TrustRegion:
    """Builds the search for one step."""

    def __init__(self, kkt: Kkt, rule: TracedRadius, parameters: Parameters) -> None:
        self.kkt, self.rule, self.parameters, self.n = kkt, rule, parameters, kkt.n
        self.model, self.formulas = kkt.model, formulas_for(parameters)
        self._tried, self._solved = Subroutine(self._try), Subroutine(self._solve)

    def first_region(self) -> Region:
        return Region(self.rule.first, float(self.rule.trusts_newton), self.rule.memory)

    def newton(self, local: Local, last_delta_w: Any) -> tuple[Any, Direction]:
        """With a δ_w that makes the model convex along the step (Chiang and Zavala 2016)."""

        def regularize(state: _Regularized, local: Local, last: Any) -> _Regularized:
            local = replace(local, matrix=replace(local.matrix, delta_w=(delta_w := state[1])))
            step = self._solved(local, local.dual, local.primal)
            curvature = ca.dot(step.dw, local.dual) - ca.dot(step.dy, local.primal)
            is_convex = is_finite(step.dw, step.dy) * (curvature >= 0)
            is_last = ca.logic_or(is_convex, delta_w > _MOST_DELTA_W)
            larger = self.formulas.next_delta_w(delta_w, last)
            return 1 - is_last, ca.if_else(is_last, delta_w, larger), step

        nothing = Direction(ca.MX.zeros(local.w.numel()), ca.MX.zeros(self.model.m))
        first = 1, local.matrix.delta_w, nothing
        return repeat(regularize, first, local, last_delta_w, most=_MOST_TRIES)[1:]

    def step(self, local: Local, here: _Here, newton: Direction, region: Region) -> Trial:
        length = self.alpha(local, newton.dw) * ca.norm_2(newton.dw[: self.n])
        region = replace(region, radius=ca.fmax(region.radius, region.trusts_newton * length))
        trial = Trial(1, newton, 0, local.f, local.g, here[0], 0, region)
        trial = when(length <= region.radius, self._newtons, trial, local, here)
        return when(trial.is_rejected, self._search, trial, local, here, newton)

    def alpha(self, local: Local, dw: Any) -> Any:
        return self.formulas.alpha(ca.mmax(-local.barrier.has * both(dw) / local.d), local.mu)

    def _solve(self, local: Local, dual: Any, primal: Any) -> Direction:
        """With the slacks eliminated."""
        n, matrix, barrier = self.n, local.matrix, local.barrier
        is_free, sizes = barrier.is_free, barrier.sizes.constraints
        inverse = 1 / (local.sigma[n:, 0] + 1 / HUGE)
        top, bottom = is_free[:n] * dual[:n], primal + inverse * dual[n:, 0]
        of_dual = ca.fmax(ca.norm_2(is_free * dual), local.mu * barrier.unit)
        of_primal = sizes * ca.fmax(ca.norm_2(barrier.residual(local.w, local.g)), local.mu)
        weights = ca.vertcat(
            is_free[:n] / (_FORCING * of_dual) + 1 / HUGE,
            1 / (_FORCING * of_primal + ROUNDING * ca.fabs(bottom)),
        )
        solution = self.kkt.refined_solve(matrix, ca.vertcat(top, bottom), weights)
        dx, dy = solution[:n], solution[n:, 0]
        # Each formula for ds loses its digits where the other keeps them.
        by_constraint = self.model.jacobian.times(matrix.jacobian, dx) - primal
        by_constraint -= (matrix.e - inverse) * dy
        is_stiff = inverse * barrier.unit < sizes**2
        ds = ca.if_else(is_stiff, inverse * (dual[n:, 0] + dy), by_constraint)
        dw = is_free * ca.vertcat(dx, ds)
        # Where the linearised constraints conflict, δ_c leaves some of the violation.
        left = ca.norm_1((matrix.e - inverse) * dy / sizes) * (local.restoring == 0)
        return Direction(dw, dy, 1 - left / ca.fmax(ca.norm_1(primal / sizes), local.mu))

    def _try(
        self, local: Local, here: _Here, aim: Direction, step: Direction, region: Region
    ) -> Trial:
        """`step` is `aim` or its second-order correction, and is held to the aim's prediction."""
        (theta, phi), barrier, entries, dx = here, local.barrier, local.entries, aim.dw[: self.n]
        alpha, aimed = self.alpha(local, step.dw), self.alpha(local, aim.dw)
        w = local.w + alpha * step.dw
        f, g = self.model.values(w[: self.n], barrier.problem.data)
        there = local.measures(w, f, g, barrier.distances(w), self.parameters.kappa_d)
        slope = ca.dot(local.gradient, aim.dw) / barrier.unit
        is_accepted, adds = self.formulas.accepts(entries.first_theta, slope, *here, *there, aimed)
        improves = self.formulas.improves.map(entries.thetas.numel())
        is_accepted *= ca.mmin(improves(*there, entries.thetas.T, entries.phis.T))
        is_accepted *= there[0] <= ca.fmax(theta, entries.ceiling)
        is_negligible = ca.norm_2(step.dw / (1 + ca.fabs(local.w))) < _NEGLIGIBLE
        is_accepted = ca.logic_or(is_accepted, is_negligible * (region.radius > _NEGLIGIBLE))
        is_accepted *= is_finite(f, g, w)

        curvature = ca.dot(dx, self.model.hessian_times(local.matrix.hessian, dx))
        curvature += ca.dot(aim.dw, local.sigma * aim.dw)
        predicted = -aimed * (slope + aimed * curvature / (2 * barrier.unit))
        of_phi = ca.if_else(predicted > ROUNDING * ca.fabs(phi), (phi - there[1]) / predicted, 1)
        of_theta = (theta - there[0]) / (aimed * aim.share * theta)
        # The filter asks for a gain in either measure, so the better ratio counts.
        if_rejected = ca.fmax(-1 / EPSILON, ca.fmin(ca.fmin(of_phi, of_theta), 0))
        ratio = ca.if_else(is_accepted, ca.fmax(of_phi, of_theta), if_rejected)
        numbers = region.radius, aimed * ca.norm_2(dx), predicted, ratio * predicted, ratio
        radius, *memory = self.rule.update.call([*numbers, is_accepted, *region.memory])
        region = Region(ca.fmin(radius, HUGE), region.trusts_newton * is_accepted, tuple(memory))
        return Trial(1 - is_accepted, step, alpha, f, g, there[0], adds, region)

    def _newtons(self, untried: Trial, local: Local, here: _Here) -> Trial:
        def correct(rejected: Trial, local: Local, here: _Here, region: Region) -> Trial:
            aim, alpha = rejected.direction, rejected.alpha
            left = (local.w + alpha * aim.dw)[self.n :, 0] - rejected.g
            step = self._solved(local, local.dual, alpha * local.primal + left)
            return self._tried(local, here, aim, step, region)

        trial = self._tried(local, here, untried.direction, untried.direction, untried.region)
        is_curved = (trial.theta >= here[0]) * (trial.theta > 0) * (trial.theta < ca.inf)
        return when(trial.is_rejected * is_curved, correct, trial, local, here, untried.region)

    def _search(self, rejected: Trial, local: Local, here: _Here, newton: Direction) -> Trial:
        """Byrd and Omojokun's a·v + b·t. The normal step v is conjugate to every tangential one, so
        the same t is best after any part of it."""

        def compose(old: Trial, local: Local, here: _Here, v: Direction, t: Direction) -> Trial:
            radius, length = old.region.radius, ca.norm_2(v.dw[: self.n])
            a = ca.fmin(1, self.parameters.zeta * radius / length)
            b = ca.fmin(1, (radius - a * length) / ca.norm_2(t.dw[: self.n]))
            step = Direction(a * v.dw + b * t.dw, a * v.dy + b * t.dy, a * v.share)
            return self._tried(local, here, step, step, old.region)

        normal = self._solved(local, ca.MX.zeros(local.w.numel()), local.primal)
        tangential = Direction(newton.dw - normal.dw, newton.dy - normal.dy)
        return repeat(compose, rejected, local, here, normal, tangential, most=_MOST_TRIES)

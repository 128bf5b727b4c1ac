"""The second phase: a barrier method with a filter and restoration, as Wächter and Biegler's."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import casadi as ca

from casadi_tr.realtime.active_set import ActiveSetPhase
from casadi_tr.realtime.barrier_problem import Barrier, Entries, Local, both, signed
from casadi_tr.realtime.control_flow import repeat, when
from casadi_tr.realtime.kkt import Matrix
from casadi_tr.realtime.model import Derivatives
from casadi_tr.realtime.problem import (
    HUGE,
    LOOSEST,
    ROUNDING,
    Point,
    Problem,
    Status,
    allowed_gap,
    clip,
    error,
    is_finite,
    objective_size,
    sizes_at,
    tolerances,
)
from casadi_tr.realtime.trust_region import Region, TrustRegion

_INFINITE = 1e20  # as a bound, it is none; an x this large has diverged
_WARM_MU = 1e-2  # the active set has changed much, or this phase would not run
_DELTA_C = 1e-10  # times μ: it bounds y where the linearised constraints conflict
_SLOW_STEPS = 5  # in a row, before restoration
_SETBACKS = 6  # fresh starts that neither enter restoration nor leave it
_STATIONARY = 1e-4  # restoration's relative error, at which the violation is locally least
_CUT = 0.3  # of Newton's step: if the radius leaves less, the next δ_w is larger
_ESCAPE = 100.0  # times the step that showed a saddle


@dataclass(frozen=True)
class State:
    """Between two steps. `point` is what the solver would return."""

    goes_on: Any
    status: Any
    steps: Any
    point: Point
    w: Any
    y: Any
    z: Any
    mu: Any
    region: Region
    entries: Entries
    delta_w: Any = 0.0  # the latest that the curvature needed,
    damping: Any = 0.0  # and the least for the next step
    goal: Any = 0.0  # the violation at which restoration ends, or 0 outside it
    slow: Any = 0.0  # steps in a row
    setbacks: Any = 0.0


class BarrierPhase:
    """Builds its graph."""

    def __init__(self, search: TrustRegion, newton: ActiveSetPhase) -> None:
        self.search, self.newton, self.second_order = search, newton, newton.second_order
        self.tol = newton.tol
        self.model, self.parameters, self.formulas = (
            search.model,
            search.parameters,
            search.formulas,
        )
        self.n, self.m = self.model.n, self.model.m

    def run(self, x: Any, lam: Any, problem: Problem) -> State:
        max_iter, first_polish = self.newton.max_iter, self.parameters.first_polish

        def polish(state: State, problem: Problem) -> State:
            last = self.newton.run(state.w[: self.n], state.point.lam, problem, state.steps)
            solved = replace(state, status=last.status, point=last.point)
            state = when(last.status == Status.SOLVED, lambda _, new: new, state, solved)
            return replace(state, steps=last.steps)

        def barrier_step(old: State, barrier: Barrier) -> State:
            state = self._step(replace(old, steps=old.steps + 1), barrier)
            is_near = (state.mu < first_polish) * (old.mu >= first_polish) * (state.goal == 0)
            state = when(is_near * (state.status == Status.LIMIT), polish, state, barrier.problem)
            status = ca.if_else(state.setbacks > _SETBACKS, Status.STALLED, state.status)
            goes_on = (status == Status.LIMIT) * (state.steps < max_iter)
            return replace(state, goes_on=goes_on, status=status)

        return repeat(barrier_step, *self._start(x, lam, problem), most=max_iter)

    def _start(self, x: Any, lam: Any, problem: Problem) -> tuple[State, Barrier]:
        n, parameters, lower, upper = self.n, self.parameters, problem.lower, problem.upper
        is_warm, is_free = ca.sumsqr(lam) > 0, lower < upper
        has = ca.vertcat(is_free * (lower > -_INFINITE), is_free * (upper < _INFINITE))
        bounds = ca.if_else(has, ca.vertcat(lower, -upper), 0)
        mu = ca.if_else(is_warm, _WARM_MU, parameters.first_mu)
        room = ca.fmin(ca.fmax(1, ca.fabs(bounds)), ca.repmat(upper - lower, 2))
        up, down = ca.vertsplit(parameters.bound_push * room, n + self.m)
        x = clip(x, (lower + up)[:n], (upper - down)[:n])
        found = self.model.exact(x, problem.data, 1, lam[n:, 0])
        sizes, point = (
            sizes_at(self.model, found, problem),
            Point(found.f, ca.vertcat(x, found.g), lam),
        )
        relaxation = parameters.relaxation * self.tol * ca.fmin(1, sizes.constraints)
        bounds -= has * ca.repmat(ca.vertcat(ca.MX.zeros(n), relaxation), 2)
        barrier, w = (
            Barrier(problem, sizes, has, bounds, is_free),
            clip(point.w, lower + up, upper - down),
        )
        d, units = barrier.distances(w), ca.vertcat(ca.MX.ones(n), sizes.constraints)
        cold = ca.fmin(1 / ca.repmat(units, 2), parameters.most_complementarity / d)
        z = has * ca.if_else(is_warm, ca.fmax(-both(lam) / barrier.unit, mu / d), cold)
        entries = Entries.empty(ca.norm_1(barrier.residual(w, found.g)))
        region = self.search.first_region()
        return State(1, Status.LIMIT, 0, point, w, lam[n:, 0], z, mu, region, entries), barrier

    def _step(self, state: State, barrier: Barrier) -> State:
        n, model, unit, is_normal = self.n, self.model, barrier.unit, state.goal == 0
        x, d = state.w[:n], barrier.distances(state.w)
        residual = barrier.residual(state.w, state.point.w[n:, 0])
        restoring = ca.if_else(is_normal, 0, self.parameters.restored / state.goal)
        weights = restoring * unit / barrier.sizes.constraints
        y = ca.if_else(is_normal, state.y, weights * residual)
        found = model.exact(x, barrier.problem.data, is_normal, y)
        of_f = ca.vertcat(is_normal * found.gradient, ca.MX.zeros(self.m))
        lagrangian = of_f + ca.vertcat(model.jacobian.transposed_times(found.jacobian, y), -y)
        lam = ca.if_else(barrier.is_free, -unit * signed(state.z), -lagrangian)
        point = Point(found.f, ca.vertcat(x, found.g), ca.vertcat(lam[:n], y))
        status = ca.if_else(ca.norm_2(x) < _INFINITE, Status.LIMIT, Status.UNBOUNDED)
        status = ca.if_else(
            is_finite(found.f, found.g, lagrangian, found.hessian), status, Status.UNDEFINED
        )
        state = replace(state, status=status, point=point, y=y)

        violation = ca.norm_inf(residual)
        distance = ca.fmax(
            self._dual_error(state, barrier, d, lagrangian + lam),
            is_normal * (violation - self.tol),
        )
        is_near = distance <= LOOSEST * self.tol * ca.fmax(1, ca.norm_2(found.gradient) / unit)
        is_stationary = when(
            is_normal * is_near, self._is_stationary, 0, point, found, lagrangian[:n], barrier
        )
        is_stationary += (1 - is_normal) * (distance <= _STATIONARY * restoring * violation)
        size = ca.fmin(unit, ca.if_else(is_normal, objective_size(found), unit))
        gap = ca.if_else(is_normal, allowed_gap(found, x, size, self.tol) / (n + self.m), 1)
        mu = self._lowered(state.mu, distance, ca.fmin(self.tol * ca.fmin(1, unit), gap) / unit)
        state = replace(state, mu=mu, entries=state.entries.cleared(mu != state.mu))

        sigma = unit * ca.sum2(ca.reshape(state.z / d, -1, 2)) + HUGE * (1 - barrier.is_free)
        delta_c = ca.if_else(is_normal, _DELTA_C * mu, 1 / restoring) / unit
        e = 1 / (sigma[n:, 0] + 1 / HUGE) + delta_c * barrier.sizes.constraints**2
        matrix = Matrix(found.hessian, found.jacobian, sigma[:n], e, size, state.damping)
        push = unit * mu * signed(barrier.has * (1 / d - self.parameters.kappa_d))
        gradients = ca.if_else(is_normal, of_f, lagrangian) - push, push - lagrangian
        here = barrier, state.w, found.f, found.g, d, mu, restoring
        local, is_running = (
            Local(*here, *gradients, sigma, matrix, state.entries),
            status == Status.LIMIT,
        )
        state = when(is_running * is_stationary, self._conclude, state, local, found)
        return when(is_running * (1 - is_stationary), self._advance, state, local)

    def _dual_error(self, state: State, barrier: Barrier, d: Any, gradient: Any) -> Any:
        """Stationarity and complementarity, scaled as in E₀."""
        sizes = barrier.sizes.constraints
        multipliers = ca.norm_1(state.y * sizes) / barrier.unit + ca.sum1(state.z)
        scale = ca.fmax(1, multipliers / (self.parameters.s_max * (self.n + self.m)))
        stationarity = ca.norm_inf(gradient * ca.vertcat(ca.MX.ones(self.n), sizes)) / barrier.unit
        return ca.fmax(stationarity, ca.mmax(d * state.z)) / scale

    def _lowered(self, mu: Any, distance: Any, allowed: Any) -> Any:
        """`allowed` is the d·z of a solution."""
        least_mu = ca.fmin(mu, allowed / 20)
        for _ in range(3):
            is_solved = distance <= self.parameters.kappa_epsilon * mu
            mu = ca.if_else(is_solved, self.formulas.next_mu(mu, least_mu), mu)
        return mu

    def _is_stationary(
        self, _: Any, point: Point, found: Derivatives, gradient: Any, barrier: Barrier
    ) -> Any:
        x, y = point.w[: self.n], point.lam[self.n :, 0]
        allowed = tolerances(self.model, found, x, y, barrier.sizes, self.tol)
        return error(point, gradient, barrier.problem, allowed) <= 1

    def _conclude(self, state: State, local: Local, found: Derivatives) -> State:
        """At a stationary point: end, or leave the saddle."""

        def escape(state: State, local: Local, step: Any) -> State:
            dw = _ESCAPE * local.barrier.is_free * step
            w = state.w + self.search.alpha(local, 2 * dw) * dw
            f, g = self.model.values(w[: self.n], local.barrier.problem.data)
            point = Point(f, ca.vertcat(w[: self.n], g), state.point.lam)
            moved = replace(state, status=Status.LIMIT, w=w, point=point)
            return self._restarted(moved, local.barrier, self.parameters.restart_mu**2, 1)

        is_normal, problem, x = state.goal == 0, local.barrier.problem, state.w[: self.n]
        verdict = self.second_order.verdict(local.matrix, found, x, state.y, problem)
        is_saddle = ca.if_else(is_normal, verdict.is_saddle, verdict.is_indefinite)
        status = ca.if_else(is_normal, Status.SOLVED, Status.INFEASIBLE)
        return when(is_saddle, escape, replace(state, status=status), local, verdict.step)

    def _advance(self, state: State, local: Local) -> State:
        n, barrier, parameters = self.n, local.barrier, self.parameters
        delta_w, newton = self.search.newton(local, state.delta_w)
        local = replace(local, matrix=replace(local.matrix, delta_w=delta_w))
        here = local.measures(local.w, local.f, local.g, local.d, parameters.kappa_d)
        trial = self.search.step(local, here, newton, state.region)

        def move(state: State, local: Local, trial: Any) -> State:
            step, alpha, has = trial.direction, trial.alpha, local.barrier.has
            w, dz = (
                state.w + alpha * step.dw,
                has * (state.mu - state.z * both(step.dw)) / local.d - state.z,
            )
            z = state.z + self.formulas.alpha(ca.mmax(-dz / (state.z + (1 - has))), state.mu) * dz
            z = ca.fmax(z, has * state.mu / (parameters.kappa_sigma * local.barrier.distances(w)))
            y, is_free = state.y + alpha * step.dy, local.barrier.is_free
            lam = ca.if_else(is_free, -local.barrier.unit * signed(z), state.point.lam)
            point = Point(trial.f, ca.vertcat(w[:n], trial.g), ca.vertcat(lam[:n], y))
            return replace(state, point=point, w=w, y=y, z=z)

        state = when(1 - trial.is_rejected, move, state, local, trial)
        # This is one step of the search for the δ_w whose solution lies on the region's boundary.
        is_cut = ca.norm_2(trial.direction.dw[:n]) < _CUT * ca.norm_2(newton.dw[:n])
        more = ca.fmax(parameters.first_delta_w, parameters.growth * delta_w)
        less = state.damping / parameters.growth
        is_idle = ca.norm_2((state.w - local.w) / (1 + ca.fabs(local.w))) < ROUNDING
        is_slow = ca.logic_or(trial.alpha * trial.direction.share < parameters.slow_step, is_idle)
        state = replace(
            state,
            region=trial.region,
            entries=state.entries.added(trial.adds_entry, *here),
            delta_w=ca.if_else(delta_w > state.damping, delta_w, state.delta_w),
            damping=ca.if_else(is_cut, more, less),
            slow=is_slow * (state.slow + 1),
        )
        theta = ca.norm_1(barrier.residual(state.w, state.point.w[n:, 0]))
        is_blocked = ca.logic_or(trial.is_rejected, state.slow >= _SLOW_STEPS)
        return when(
            ca.logic_or(is_blocked, theta < state.goal), self._change, state, barrier, theta
        )

    def _change(self, state: State, barrier: Barrier, theta: Any) -> State:
        """Into restoration, or out of it; or, where neither is called for, start afresh."""
        parameters = self.parameters
        enters, leaves = (state.goal == 0) * (theta > LOOSEST * self.tol), theta < state.goal
        # Restoration's objective is about θ, and all the logarithms together must be less.
        mu = ca.if_else(enters, _WARM_MU * ca.fmin(1, theta) / (self.n + self.m), state.mu)
        mu = ca.if_else(leaves, parameters.first_mu * clip(theta, parameters.restart_mu, 1), mu)
        goal = ca.if_else(enters, parameters.restored * theta, state.goal * (1 - leaves))
        # Each restoration lowers the ceiling, so that the iterates cannot keep coming back.
        ceiling = ca.fmax(theta, ca.fmin(1, parameters.restored * state.entries.ceiling))
        entries = replace(state.entries, ceiling=ca.if_else(enters, ceiling, state.entries.ceiling))
        changed = replace(state, goal=goal, y=state.y * (1 - leaves), entries=entries)
        return self._restarted(changed, barrier, mu, 1 - enters - leaves)

    def _restarted(self, state: State, barrier: Barrier, mu: Any, is_setback: Any) -> State:
        return replace(
            state,
            mu=mu,
            z=barrier.has * mu / barrier.distances(state.w),
            region=self.search.first_region(),
            entries=state.entries.cleared(1),
            delta_w=0,
            damping=0,
            slow=0,
            setbacks=state.setbacks + is_setback,
        )

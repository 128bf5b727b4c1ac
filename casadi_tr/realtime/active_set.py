"""The first phase: Newton's method on the active set, which changes as the steps go.

This is the primal-dual active-set method (Hintermüller, Ito and Kunisch 2002). A step costs one
factorization. It has no safeguard, since the barrier method starts afresh if it fails.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import casadi as ca

from casadi_tr.realtime.control_flow import Subroutine, repeat, when
from casadi_tr.realtime.kkt import Matrix
from casadi_tr.realtime.model import Derivatives
from casadi_tr.realtime.problem import (
    HUGE,
    LOOSEST,
    Point,
    Problem,
    Status,
    clip,
    error,
    objective_size,
    sizes_at,
    tolerances,
)
from casadi_tr.realtime.second_order import SecondOrder

_GROWTH = 3.0  # of the residual over the first: the active set has overshot, and will not recover
_MOST_STEPS = 15  # about what the barrier method needs
_PATIENCE = 5  # steps without a new least residual, which show a cycle


@dataclass(frozen=True)
class _Pace:
    """What tells whether the steps are getting anywhere."""

    first: Any  # residual
    least: Any
    deadline: Any  # the step by which there must be a lesser one


@dataclass(frozen=True)
class Newton:
    """While it goes on, g and f are the last iterate's, and λ marks the bounds to hold.

    At a limit, the status says whether the point is of use: the steps have halved the residual.
    """

    goes_on: Any
    status: Any
    steps: Any
    point: Point
    pace: _Pace


class ActiveSetPhase:
    """Builds its graph."""

    def __init__(self, second_order: SecondOrder, tol: float, max_iter: int) -> None:
        self.second_order, self.kkt, self.tol = second_order, second_order.kkt, tol
        self.model, self.n, self.max_iter = self.kkt.model, self.kkt.n, max_iter
        self.run = Subroutine(self._run)

    def _run(self, x: Any, lam: Any, problem: Problem, steps: Any) -> Newton:
        """After so many earlier `steps`."""
        point = Point(0, ca.vertcat(x, ca.MX.zeros(self.model.m)), lam)
        first = Newton(1, Status.LIMIT, steps, point, _Pace(0, ca.inf, 0))
        last = ca.fmin(self.max_iter, steps + _MOST_STEPS)
        return repeat(self._newton_step, first, problem, last, most=_MOST_STEPS)

    def _newton_step(self, state: Newton, problem: Problem, last: Any) -> Newton:
        n, model, lam, old = self.n, self.model, state.point.lam, state.pace
        x, y = state.point.w[:n], lam[n:, 0]
        found = model.derivatives(x, problem.data, y)
        w, unit = ca.vertcat(x, found.g), objective_size(found)
        pushed = w + lam / unit
        target = clip(pushed, problem.lower, problem.upper)
        is_held = ca.logic_or(target != pushed, problem.lower == problem.upper)
        shift, y = is_held * (target - w), is_held[n:, 0] * y
        gradient = found.gradient + model.jacobian.transposed_times(found.jacobian, y)
        residual = ca.norm_2(shift) + ca.norm_2((1 - is_held[:n]) * gradient) / unit

        first = ca.if_else(old.deadline, old.first, residual)
        deadline = ca.if_else(residual < old.least, state.steps + _PATIENCE, old.deadline)
        is_sound = (state.steps < deadline) * (residual <= _GROWTH * ca.fmax(1, first))
        state = replace(
            state,
            status=ca.if_else(residual <= first / 2, Status.LIMIT, Status.STALLED),
            point=Point(found.f, w, ca.vertcat(-is_held[:n] * gradient, y)),
            pace=_Pace(first, ca.fmin(residual, old.least), deadline),
        )
        is_near = residual < LOOSEST * self.tol * w.numel()
        state = when(is_near, self._judge, state, found, gradient, problem)
        moves, matrix = (
            state.goes_on * is_sound * (state.steps < last),
            self._matrix(found, is_held, unit),
        )
        return when(
            moves, self._move, replace(state, goes_on=0), matrix, gradient, is_held, shift, problem
        )

    def _matrix(self, found: Derivatives, is_held: Any, unit: Any) -> Matrix:
        sigma, e = HUGE * is_held[: self.n], HUGE * (1 - is_held[self.n :, 0])
        return Matrix(found.hessian, found.jacobian, sigma, e, unit)

    def _judge(self, state: Newton, found: Derivatives, gradient: Any, problem: Problem) -> Newton:
        x, y = state.point.w[: self.n], state.point.lam[self.n :, 0]
        sizes = sizes_at(self.model, found, problem)
        allowed = tolerances(self.model, found, x, y, sizes, self.tol)

        def certify(
            state: Newton, found: Derivatives, pull: Any, unit: Any, problem: Problem
        ) -> Newton:
            x, y = state.point.w[: self.n], state.point.lam[self.n :, 0]
            found = self.model.with_exact_hessian(found, x, problem.data, y)
            # A bound whose multiplier vanishes is not held, or it could hide negative curvature.
            is_held = ca.logic_or(ca.fabs(pull) > 1, problem.lower == problem.upper)
            matrix = self._matrix(found, is_held, unit)
            is_minimiser = self.second_order.is_minimiser(matrix, found, x, y, problem)
            status = ca.if_else(is_minimiser, Status.SOLVED, Status.STALLED)
            return replace(state, goes_on=0, status=status)

        is_stationary = error(state.point, gradient, problem, allowed) <= 1
        pull = state.point.lam * allowed.multiplier
        return when(is_stationary, certify, state, found, pull, sizes.objective, problem)

    def _move(
        self,
        state: Newton,
        matrix: Matrix,
        gradient: Any,
        is_held: Any,
        shift: Any,
        problem: Problem,
    ) -> Newton:
        """The held variables move first, so that the solve gives their multipliers."""
        n, model, point = self.n, self.model, state.point

        def moved(rhs: Any, matrix: Matrix, dx: Any) -> Any:
            dual, primal = (
                model.hessian_times(matrix.hessian, dx),
                model.jacobian.times(matrix.jacobian, dx),
            )
            return rhs - ca.vertcat(dual, primal)

        rhs = ca.vertcat(-gradient, shift[n:, 0])
        rhs = when(ca.sumsqr(shift[:n]) > 0, moved, rhs, matrix, shift[:n])
        step = self.kkt.solve(matrix, rhs)
        aim = point.w[:n] + shift[:n] + (1 - is_held[:n]) * step[:n]
        x = clip(aim, problem.lower[:n], problem.upper[:n])
        # An overshoot marks its bound as held, for the next call too.
        lam_x = matrix.sigma * step[:n] + matrix.unit * (aim - x)
        lam = ca.vertcat(lam_x, is_held[n:, 0] * (point.lam[n:, 0] + step[n:, 0]))
        point = Point(point.f, ca.vertcat(x, point.w[n:, 0]), lam)
        return replace(state, goes_on=1, steps=state.steps + 1, point=point)

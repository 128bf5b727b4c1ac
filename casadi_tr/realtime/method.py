"""A whole solve: Newton's method on the active set, and the barrier method if that fails."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import casadi as ca

from adaptive_tr.settings.options import Options
from casadi_tr.realtime.active_set import ActiveSetPhase
from casadi_tr.realtime.barrier import BarrierPhase
from casadi_tr.realtime.control_flow import when
from casadi_tr.realtime.formulas import TracedRadius
from casadi_tr.realtime.kkt import Kkt
from casadi_tr.realtime.model import Model
from casadi_tr.realtime.problem import Point, Problem, Status, clip, is_finite
from casadi_tr.realtime.second_order import SecondOrder
from casadi_tr.realtime.sparse import sums
from casadi_tr.realtime.trust_region import TrustRegion


@dataclass(frozen=True)
class Ending:
    """How a solve ends."""

    status: Any
    steps: Any
    point: Point


def solve(
    model: Model, options: Options, rule: TracedRadius, x: Any, lam: Any, problem: Problem
) -> Ending:
    kkt, max_iter, n = Kkt(model), options.step_limit, model.n
    newton = ActiveSetPhase(SecondOrder(kkt), options.tol, max_iter)
    barrier = BarrierPhase(TrustRegion(kkt, rule, options.parameters), newton)

    def by_barrier(_: Ending, x: Any, lam: Any, problem: Problem) -> Ending:
        last = barrier.run(x, lam, problem)
        return Ending(last.status, last.steps, last.point)

    def within_limits(ending: Ending, problem: Problem) -> Ending:
        """Opti states a bound as a constraint. An unfinished answer must keep to that too."""
        w, lam = ending.point.w, ending.point.lam
        excess = w - clip(w, problem.lower, problem.upper)
        dx = sums(model.bound_rows, excess[n:, 0])
        x = clip(w[:n] - dx, problem.lower[:n], problem.upper[:n])
        f, g = model.values(x, problem.data)
        marks = (
            ca.DM(1.0 * (model.bound_rows.getnnz(0) > 0)) * excess[n:, 0]
        )  # to be held next time
        point = Point(f, ca.vertcat(x, g), ca.vertcat(lam[:n], lam[n:, 0] + marks))
        status = ca.if_else(is_finite(f, point.w, point.lam), ending.status, Status.UNDEFINED)
        return replace(ending, status=status, point=point)

    def by_newton(_: Ending, x: Any, lam: Any, problem: Problem) -> Ending:
        last = newton.run(x, lam, problem, 0)
        is_of_use = (last.status == Status.LIMIT) * (last.steps == max_iter)
        has_failed = (last.status != Status.SOLVED) * (1 - is_of_use) * (max_iter > 0)
        status = ca.if_else(last.status == Status.SOLVED, Status.SOLVED, Status.LIMIT)
        ending = when(
            has_failed, by_barrier, Ending(status, last.steps, last.point), x, lam, problem
        )
        return when(ending.status == Status.LIMIT, within_limits, ending, problem)

    width = problem.upper - problem.lower
    is_defined = is_finite(x, lam) * (ca.sumsqr(problem.lower) + ca.sumsqr(problem.upper) >= 0)
    status = ca.if_else(is_defined, Status.INFEASIBLE, Status.UNDEFINED)
    refused = Ending(status, 0, Point(ca.DM.nan(), ca.vertcat(x, ca.DM.nan(model.m, 1)), lam))
    is_sound = is_defined * (ca.sum1(width >= 0) == width.numel())
    x = clip(x, problem.lower[:n], problem.upper[:n])
    return when(is_sound, by_newton, refused, x, lam, problem)

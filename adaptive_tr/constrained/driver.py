"""The phases of a constrained solve, and how it ends."""

from __future__ import annotations

import math

import numpy as np

from adaptive_tr import diagnosis
from adaptive_tr.arrays import Vector, largest
from adaptive_tr.constrained.active_set import ActiveSetNewton
from adaptive_tr.constrained.curvature import choose_curvature
from adaptive_tr.constrained.formulation import Formulation, Values
from adaptive_tr.constrained.interior import FIRST_MU, InteriorPoint
from adaptive_tr.constrained.kkt import P, forget_pivoting
from adaptive_tr.constrained.optimality import Errors, PrimalDual
from adaptive_tr.constrained.restoration import restore
from adaptive_tr.evaluation import Point
from adaptive_tr.methods import Method
from adaptive_tr.model import Trial
from adaptive_tr.monitor import Candidate, Monitor
from adaptive_tr.presolve import Presolve
from adaptive_tr.problem import Problem, listing
from adaptive_tr.result import Outcome, Status
from adaptive_tr.start import defined_start

Ending = tuple[Outcome, Candidate]
_PUSH = 0.01


def solve_constrained(problem, presolve, method, given, monitor):
    return ConstrainedSolve(problem, presolve, method, given, monitor).run()


class ConstrainedSolve:
    def __init__(self, problem: Problem, presolve: Presolve, method: Method, given: Point, monitor: Monitor) -> None:
        self.problem, self.presolve, self.monitor, self.options = problem, presolve, monitor, monitor.options
        box, self.given = presolve.box, given
        inside = box.interior(given.x, _PUSH)
        start = given if np.array_equal(inside, given.x) else given.evaluator.at(inside)
        self.start = defined_start(start, box, self.is_defined, problem.names, monitor.note)
        self.form = form = Formulation(problem, presolve, self.start, method.hessian.needs_second_derivatives)
        forget_pivoting(form)
        self.errors = Errors(form, self.options)
        self.curvature = choose_curvature(method.hessian, Values(form, self.start), monitor.note)
        self.newton = ActiveSetNewton(self.errors, self.curvature)
        self.interior = InteriorPoint(self.errors, self.curvature, method.radius)
        self.least_mu = 1e-3 * self.options.tol * min(1.0, form.unit)
        self.finish_below, self.restored_to, self.restarts = P("FIN", 1e-5), math.inf, 0
        self.least_error, self.idle = math.inf, 0

    def is_defined(self, point: Point) -> bool:
        box = self.presolve.box
        free = box.lower < box.upper
        return point.has_values and bool(np.isfinite(point.gradient[free]).all() and np.isfinite(point.jacobian.values[free[point.jacobian.pattern.cols]]).all())

    def run(self) -> Ending:
        interior = self.interior
        interior.begin(Values(self.form, self.start), _PUSH, is_first=True)
        self.record(interior.state)
        is_stuck = False
        while True:
            is_centred = interior.barrier_error(interior.mu) <= 10 * interior.mu
            if ending := self.try_to_finish() or self.check_divergence():
                return ending
            interior.lower_mu(self.least_mu, is_stuck)
            directions = interior.linearise()
            if directions and directions.system.shift and (is_centred or is_stuck) and P("SADDLE", 1):
                self.monitor.before_step()
                if trial := interior.leave_saddle(directions):
                    self.record(interior.state, trial, "saddle")
                    is_stuck = False
                    continue
            if ending := self.check_convergence(is_stuck):
                return ending
            self.monitor.before_step()
            if directions and (trial := interior.search(directions)):
                self.record(interior.state, trial, f"mu {interior.mu:.0e} a {directions.newton.share:.0e} sh {directions.system.shift:.0e} dc {directions.system.damping:.0e} y {largest(interior.state.multipliers):.0e} th {interior.merit.violation:.1e} E {self.error():.0e}")
                is_stuck = interior.is_negligible(directions.newton) and directions.newton.share > 0.5
                self.short = self.short + 1 if trial.step_norm < P("SHORT", 1e-3) * np.linalg.norm(directions.newton.step[: self.form.n]) else 0
                if self.idle < 100 and not (self.short >= P("NSHORT", 10) and interior.merit.violation > interior.filter.small):
                    continue
            is_stuck, self.short = False, 0
            if ending := self.check_convergence(True) or self.recover():
                return ending

    short = 0

    def record(self, state: PrimalDual, trial: Trial | None = None, phase: str = "") -> None:
        candidate = self.form.candidate(state.values, state.multipliers, state.bound_multipliers)
        step = (trial.step_norm, trial.ratio) if trial else (0.0, math.nan)
        self.monitor.record(candidate, largest(state.imbalance) / self.form.weight, self.interior.radius, *step, phase)

    def error(self) -> float:
        interior, barrier = self.interior, self.interior.barrier
        by_product = 100 * interior.gaps * interior.sides / self.form.unit
        by_gap = 10 * interior.gaps / np.maximum(1.0, np.abs(barrier.bounds))
        return max(self.errors.relative(interior.state, *interior.excesses), largest(np.minimum(by_product, by_gap)))

    def active_sides(self) -> Vector:
        interior, barrier = self.interior, self.interior.barrier
        is_active = interior.sides > interior.gaps * min(1.0, self.form.unit) ** P("AU", 0)
        sides = np.zeros(barrier.size, int)
        order = np.argsort((interior.sides / interior.gaps)[is_active])
        sides[barrier.index[is_active][order]] = -barrier.signs[is_active][order]
        return sides

    def try_to_finish(self) -> Ending | None:
        interior = self.interior
        error = interior.barrier_error(0.0)
        if not error <= self.finish_below or not interior.gaps.size:
            return None
        self.finish_below = error / 100 or -1.0
        reach = 0.1 * max(1.0, largest(interior.state.w[: self.form.n]))
        path = self.newton.converge(interior.state, self.active_sides(), reach, int(P("CH", 3)))
        if not path:
            return None
        for state in path:
            self.monitor.before_step()
            self.record(state, phase="active set")
        return self.success(path[-1], "")

    def check_convergence(self, is_stuck: bool) -> Ending | None:
        error, tol = self.error(), self.options.tol
        if error < 0.5 * self.least_error or error > 1e-3:
            self.least_error, self.idle = error, 0
        else:
            self.idle += 1
        if error > (100 * tol if (is_stuck and self.interior.mu <= self.least_mu) or self.idle >= 10 else tol):
            return None
        state, sides, form = self.interior.state, self.active_sides(), self.form
        if largest(state.values.violations) > self.options.constr_viol_tol and error > tol:
            return None
        multipliers = np.where((sides != 0) | form.fixed, np.r_[np.zeros(form.n), state.multipliers], 0.0)[form.n :]
        state = PrimalDual(state.w, state.values, multipliers, np.where(sides != 0, state.bound_multipliers, 0.0))
        return self.success(state, " (interior)" * bool(sides.any()) + ("" if error <= tol else ", as nearly as rounding allows"))

    def success(self, state: PrimalDual, qualifier: str) -> Ending:
        candidate = self.form.candidate(state.values, state.multipliers, state.bound_multipliers)
        message = f"Optimal solution found{qualifier}: the largest violation is {candidate.infeasibility:.1e}."
        return Outcome(Status.OPTIMAL, message), candidate

    def check_divergence(self) -> Ending | None:
        state = self.interior.state
        if not (outcome := diagnosis.divergence(state.values.point, self.start, self.problem.names)):
            return None
        return outcome, Candidate(state.values.point)

    def recover(self) -> Ending | None:
        """No step is acceptable: regain feasibility, or start the barrier again."""
        interior, form = self.interior, self.form
        values, self.idle, self.least_error = interior.state.values, 0, math.inf

        def size(values: Values) -> float:
            return float(np.abs(form.row_weights * values.violations).sum())

        def is_feasible(values: Values) -> bool:
            return largest(form.row_weights * values.violations / self.errors.row_sizes) <= self.options.tol

        if is_feasible(values):
            self.restarts += 1
            if self.restarts > 3:
                refused = interior.refused and interior.refused.point
                assert self.monitor.best
                return diagnosis.stall(values.point, self.start, refused, self.error(), self.problem.names), self.monitor.best
            interior.set_mu(min(FIRST_MU, max(interior.mu * 1e3, 1e-6)))
            push = min(_PUSH, interior.mu)
        else:
            target = self.restored_to = P("KR", 0.1) * min(size(values), self.restored_to)
            values, status = restore(values, self.curvature, self.monitor, lambda at: size(at) <= target or is_feasible(at))
            if status is not Status.INTERRUPTED and largest(values.violations) > self.options.constr_viol_tol:
                return self.infeasible(values, status), Candidate(values.point, largest(values.violations))
            interior.filter.add(interior.merit)
            push = min(_PUSH, max(P("PU", 1e-2) * target, 1e-9))
        inside = form.variable_box.interior(values.point.x, push)
        if not np.array_equal(inside, values.point.x):
            values = form.at(inside / form.units)
        if not values.is_defined:
            values = interior.state.values
        interior.begin(values, max(push, min(_PUSH, interior.mu)))
        if not interior.filter.admits(interior.merit):
            interior.filter.entries = []
        return None

    def infeasible(self, values: Values, status: Status) -> Outcome:
        sizes, names = np.abs(values.violations), self.problem.names
        worst = np.argsort(-sizes, kind="stable")[: np.count_nonzero(sizes > 1e-3 * sizes.max())]
        which = listing(worst, lambda k: f"{names.constraint(self.form.rows[k])} by {sizes[k]:.3g}")
        return Outcome(
            Status.INFEASIBLE,
            f"Locally infeasible ({status.name}): at the least-violating point found, the most violated constraints are {which}. "
            "Check them and their variables' bounds, or try another start.",
        )

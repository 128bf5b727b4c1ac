"""The phases of a constrained solve: warm start, barrier steps, restoration, and the finish."""

from __future__ import annotations

import math

import numpy as np

from adaptive_tr.constrained.barrier import Barrier
from adaptive_tr.constrained.curvature import choose_curvature
from adaptive_tr.constrained.finish import Finish
from adaptive_tr.constrained.formulation import Formulation, Values, has_slopes
from adaptive_tr.constrained.interior import InteriorPoint
from adaptive_tr.constrained.iteration import iterate
from adaptive_tr.constrained.kkt import forget_pivoting
from adaptive_tr.constrained.optimality import Errors
from adaptive_tr.constrained.restoration import restore
from adaptive_tr.constrained.saddles import leave_flat_point, leave_saddle
from adaptive_tr.linalg.arrays import largest
from adaptive_tr.methods import Method
from adaptive_tr.model import Trial
from adaptive_tr.problem.evaluation import Point
from adaptive_tr.problem.presolve import Presolve
from adaptive_tr.problem.start import defined_start
from adaptive_tr.reporting import diagnosis
from adaptive_tr.reporting.monitor import Candidate, Ending, Monitor

_PUSH = 0.01  # how far inside its bounds a variable starts
_FIRST_MU = 0.1
_RESTARTS = 3
_UNMOVED = 1e-6  # of a variable's unit


def solve_constrained(presolve: Presolve, method: Method, given: Point, monitor: Monitor) -> Ending:
    def prepare(start: Point) -> Finish:
        form = Formulation(presolve, start, method.hessian.needs_second_derivatives)
        forget_pivoting(form)  # these steps must not depend on an earlier solve
        curvature = choose_curvature(method.hessian, Values(form, start), monitor.note)
        return Finish(Errors(form, monitor.options), curvature, monitor)

    box, finish = presolve.box, None
    if (
        monitor.steps < 0
        and monitor.options.warm_start
        and presolve.looks_warm(given)
        and has_slopes(given, box)
    ):
        finish = prepare(given)
        if ending := finish.from_warm_start(given, presolve.warm_multipliers()):
            return ending
    inside = box.interior(given.x, _PUSH)
    start = given if np.array_equal(inside, given.x) else given.evaluator.at(inside)
    start = defined_start(
        start, box, lambda point: has_slopes(point, box), presolve.problem.names, monitor.note
    )
    if not finish or start is not given:
        finish = prepare(start)
    return _BarrierSolve(finish, method, start).run()


class _BarrierSolve:
    def __init__(self, finish: Finish, method: Method, start: Point) -> None:
        self.finish, self.start, self.monitor = finish, start, finish.monitor
        self.form, self.errors = form, errors = finish.form, finish.errors
        barrier = Barrier(form, 0.1 * errors.tol * errors.row_sizes)
        least_mu = 1e-3 * errors.tol * min(1.0, form.unit)
        self.interior = InteriorPoint(finish.curvature, barrier, method.radius, _FIRST_MU, least_mu)
        self.restored_to, self.restarts = math.inf, 0
        self.runaway = diagnosis.Runaway(start, form.names)

    def run(self) -> Ending:
        interior, finish = self.interior, self.finish
        interior.begin_at(Values(self.form, self.start), _PUSH, is_first=True)
        finish.record(interior.state, interior.radius)
        while True:
            if ending := self.divergence():
                return ending
            if solution := finish.on_active_set(interior) or finish.in_interior(interior):
                if not (trial := self.escape(is_certified=solution.is_minimum)):
                    return finish.success(solution, interior.radius)
            else:
                self.monitor.before_step()
                trial = None if finish.has_given_up else iterate(interior)
            if trial:
                finish.record(interior.state, interior.radius, trial, f"mu {interior.mu:.0e}")
            elif solution := finish.in_interior(interior, is_stuck=True):
                return finish.success(solution, interior.radius)
            elif ending := self.recover():
                return ending

    def escape(self, is_certified: bool) -> Trial | None:
        """A step downhill from what looked like a solution."""
        interior = self.interior
        trial = None if is_certified else leave_saddle(interior, interior.directions)
        # Only a start that lies on a flat point stays on one.
        moves = np.abs(interior.state.values.point.x - self.start.x) / self.form.units
        is_unmoved = (moves <= _UNMOVED) & ~self.form.is_fixed
        if not trial and is_unmoved.any() and self.restarts < _RESTARTS:
            self.restarts += 1
            trial = leave_flat_point(interior)
        if trial:
            self.monitor.before_step()
            self.finish.reset()
        return trial

    def divergence(self, is_stuck: bool = False) -> Ending | None:
        point = self.interior.state.values.point
        if not (outcome := self.runaway.check(point, is_stuck)):
            return None
        values = self.interior.state.values
        terms = abs(values.jacobian).dot(np.abs(point.x / self.form.units))
        allowed = 1e-6 * np.maximum(1.0, terms) / self.form.row_weights
        if (np.abs(values.violations) <= allowed).all():
            return outcome, Candidate(point, largest(values.violations))
        # Running off says nothing about a model until it is known to be feasible.
        self.restarts, self.runaway.steps_far_out = self.restarts + 1, 0
        self.resume(Values(self.form, self.best.point), _PUSH)
        return self.stall() if self.restarts > _RESTARTS else self.recover()

    def recover(self) -> Ending | None:
        """No step is acceptable: regain feasibility, or else start the barrier again."""
        interior, errors = self.interior, self.errors
        if self.runaway.steps_far_out:
            return self.divergence(is_stuck=True)
        if errors.is_feasible(values := interior.state.values):
            self.restarts += 1
            if self.restarts > _RESTARTS:
                return self.stall()
            interior.mu = min(_FIRST_MU, max(1e3 * interior.mu, 1e-6))
            self.resume(values, min(_PUSH, interior.mu))
            return None
        return self.regain_feasibility(values)

    def regain_feasibility(self, values: Values) -> Ending | None:
        # Each restoration must beat the last, so that there cannot be a cycle.
        target = self.restored_to = 0.1 * min(values.total_violation, self.restored_to)

        def is_enough(at: Values) -> bool:
            return at.total_violation <= target or self.errors.is_feasible(at)

        values, is_least = restore(self.interior, self.monitor, is_enough)
        if not is_enough(values):
            point, violations, form = values.point, values.violations, self.form
            if self.best.infeasibility > self.monitor.options.constr_viol_tol:
                outcome = diagnosis.infeasible(point, violations, form.rows, form.names, is_least)
                return outcome, Candidate(point, largest(violations))
            # An earlier point was feasible, so it is only this region that is not.
            values, self.restarts = Values(form, self.best.point), self.restarts + 1
            self.restored_to = math.inf
        self.resume(values, min(_PUSH, max(0.01 * target, 1e-9)))
        return self.stall() if self.restarts > _RESTARTS else None

    def resume(self, values: Values, push: float) -> None:
        inside = self.form.variable_box.interior(values.point.x, push)
        if not np.array_equal(inside, values.point.x):
            moved = self.form.at(inside / self.form.units)
            values = moved if moved.is_defined else values
        self.interior.begin_at(values, max(push, min(_PUSH, self.interior.mu)))
        self.finish.reset()

    def stall(self) -> Ending:
        interior, error = self.interior, self.finish.interior_error(self.interior)
        point, refused = interior.state.values.point, interior.refused
        beyond = refused.point if refused else None
        return diagnosis.stall(point, self.start, beyond, error, self.form.names), self.best

    @property
    def best(self) -> Candidate:
        assert self.monitor.best
        return self.monitor.best

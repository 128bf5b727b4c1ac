"""The phases of a constrained solve. Each may end it; the next starts afresh."""

from __future__ import annotations

from adaptive_tr.certificate.conditions import Certificate
from adaptive_tr.constrained.curvature import choose_curvature
from adaptive_tr.constrained.descent import Descent
from adaptive_tr.constrained.finish import Finish
from adaptive_tr.constrained.formulation import Formulation, Values
from adaptive_tr.constrained.reduction import Reduction
from adaptive_tr.constrained.scaling import scaled, users_scales
from adaptive_tr.constrained.square import is_square, solve_square
from adaptive_tr.constrained.starts import PUSH
from adaptive_tr.linalg.arrays import Vector, any_of, are_equal, largest
from adaptive_tr.methods import METHODS, Method
from adaptive_tr.problem.evaluation import Point
from adaptive_tr.problem.presolve import Presolve
from adaptive_tr.problem.result import Status, Stop
from adaptive_tr.problem.start import defined_start
from adaptive_tr.reporting import diagnosis
from adaptive_tr.reporting.monitor import Candidate, Ending, Monitor


def solve_constrained(presolve: Presolve, method: Method, given: Point, monitor: Monitor) -> Ending:
    phases, plain = _Phases(presolve, method, given, monitor), Reduction(presolve, given.x)
    if ending := phases.constant_rows() or phases.warm_start(plain):
        return ending
    reduction = (monitor.options.presolve and Reduction.thorough(presolve, given.x)) or plain
    if ending := phases.square_system(reduction):
        return ending
    try:
        bold = phases.barrier(reduction, is_cautious=False)
    except Stop as stop:
        # A variable that the presolve has put on its bound may be undefined there.
        if stop.outcome.status is not Status.UNDEFINED or not reduction.undo:
            raise
        return phases.barrier(plain, is_cautious=False)
    status = bold[0].status
    is_proved = status is Status.INFEASIBLE and presolve.is_linear
    if status in (Status.OPTIMAL, Status.UNBOUNDED) or is_proved:
        return bold
    cautious = phases.barrier(plain, is_cautious=True)
    if cautious[0].status in (Status.OPTIMAL, Status.UNBOUNDED):
        return cautious
    return min(bold, cautious, key=lambda ending: _rank(ending, monitor))


def _rank(failure: Ending, monitor: Monitor) -> tuple[bool, bool, tuple[float, float]]:
    """A feasible point refutes "infeasible"; else that says more than "stalled"."""
    outcome, candidate = failure
    is_violated = candidate.infeasibility > monitor.options.constr_viol_tol
    return is_violated, outcome.status is Status.STALLED, monitor.rank(candidate)


class _Phases:
    def __init__(self, presolve: Presolve, method: Method, given: Point, monitor: Monitor) -> None:
        self.presolve, self.method, self.given, self.monitor = presolve, method, given, monitor
        self.is_exact = method.hessian.needs_second_derivatives

    def constant_rows(self) -> Ending | None:
        """A row whose variables are all fixed is infeasible at once, or never."""
        presolve, given = self.presolve, self.given
        if not any_of(is_constant := presolve.constant_rows()):
            return None
        certificate = Certificate(presolve, given, self.monitor.options)
        is_broken = is_constant & (certificate.excesses(given) > 1)
        if not any_of(is_broken):
            return None
        outcome = diagnosis.broken_constants(presolve, given, is_broken)
        return outcome, Candidate(given, largest(certificate.violations(given)))

    def warm_start(self, plain: Reduction) -> Ending | None:
        presolve, given, monitor = self.presolve, self.given, self.monitor
        if monitor.steps >= 0 or not (monitor.options.warm_start and presolve.looks_warm(given)):
            return None
        if is_square(plain) or not (start := Values(Formulation(plain), given)).is_defined:
            return None
        certificate = self._certificate(given)
        values = self._scaled(start, certificate, is_quadratic=False, is_warm=True)
        finish = Finish(choose_curvature(self.method.hessian, values, monitor.note), certificate)
        return finish.from_warm_start(values, presolve.warm_multipliers(), monitor)

    def square_system(self, reduction: Reduction) -> Ending | None:
        # Its steps have no radius, so a rule of the user's own goes to the barrier method.
        if not is_square(reduction) or self.method.radius != METHODS["auto"].radius:
            return None
        try:
            start = self._defined(reduction, self.given.x).point
        except Stop as stop:
            if stop.outcome.status is not Status.UNDEFINED:
                raise
            start = self._at(reduction, self.given.x)  # early blocks may mend the later ones
        certificate = Certificate(self.presolve, start, self.monitor.options)
        form = Formulation(reduction, users_scales(reduction))
        return solve_square(Values(form, start), certificate, self.monitor)

    def barrier(self, reduction: Reduction, is_cautious: bool) -> Ending:
        has_units = self.presolve.problem.variable_scales is not None
        units = users_scales(reduction).units if has_units else 1.0
        start = self._defined(reduction, reduction.box.interior(self.given.x, PUSH, units))
        evaluator = self.presolve.evaluator
        is_quadratic = (
            self.is_exact
            and not is_cautious
            and self.presolve.is_linear
            and evaluator.call(evaluator.functions.has_constant_hessian)
        )
        certificate = self._certificate(start.point)
        values = self._scaled(start, certificate, is_quadratic)
        curvature = choose_curvature(self.method.hessian, values, self.monitor.note)
        return Descent(
            values,
            curvature,
            certificate,
            self.method.radius,
            self.monitor,
            is_quadratic,
            is_cautious,
        ).run()

    def _scaled(
        self, start: Values, certificate: Certificate, is_quadratic: bool, is_warm: bool = False
    ) -> Values:
        if self.monitor.options.scaling in ("user_only", "none"):
            return Values(
                Formulation(start.form.reduction, users_scales(start.form.reduction)), start.point
            )
        return scaled(start, certificate.unit, is_quadratic, is_warm)

    def _certificate(self, start: Point) -> Certificate:
        return Certificate(self.presolve, start, self.monitor.options, self.is_exact, self.given)

    def _at(self, reduction: Reduction, reduced: Vector) -> Point:
        x = reduction.expand(reduced)
        return self.given if are_equal(x, self.given.x) else self.presolve.evaluator.at(x)

    def _defined(self, reduction: Reduction, reduced: Vector) -> Values:
        form = Formulation(reduction)
        if (start := Values(form, self._at(reduction, reduced))).is_defined:
            return start
        moved = defined_start(
            start.point,
            reduction.box,
            lambda point: Values(form, point).is_defined,
            self.presolve.problem.names,
            self.monitor.note,
            reduction.expand,
        )
        return Values(form, moved)

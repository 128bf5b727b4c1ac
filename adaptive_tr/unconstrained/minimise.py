"""A solve without general constraints: sets up the loop, and hands over if it creeps."""

from __future__ import annotations

from collections.abc import Callable

from adaptive_tr.certificate.better_point import has_contracted
from adaptive_tr.certificate.conditions import Certificate
from adaptive_tr.linalg.arrays import Vector, inf_norm
from adaptive_tr.methods import METHODS, Method
from adaptive_tr.model import Model, Trial
from adaptive_tr.presolve.bounds import Presolve
from adaptive_tr.problem.candidate import Candidate, Ending
from adaptive_tr.problem.evaluation import Point
from adaptive_tr.problem.result import Outcome, Status
from adaptive_tr.problem.start import defined_start
from adaptive_tr.reporting.monitor import Monitor
from adaptive_tr.unconstrained.creep import Creep, Creeping
from adaptive_tr.unconstrained.loop import TrustRegion
from adaptive_tr.unconstrained.steps import Steps
from adaptive_tr.unconstrained.stopping import NewtonStopping, PaperStopping, Stopping

_SHORT = 0.003  # of the last step


def minimise(
    presolve: Presolve,
    method: Method,
    given: Point,
    monitor: Monitor,
    hand_over: Callable[[Point], Ending],
) -> Ending:
    """`hand_over` goes on from a point by a method that does not creep."""
    box, names, options = presolve.box, presolve.problem.names, monitor.options
    start = defined_start(given, box, box.is_defined, names, monitor.note)
    certificate = Certificate(presolve, options)
    if method.source and options.stopping == "paper":
        stopping: Stopping = PaperStopping(certificate, start, method.source.test)
    else:
        stopping = (Stopping if method.is_plain else NewtonStopping)(certificate, start)
    loop = TrustRegion(method, start, box, stopping)
    creep = Creep() if method == METHODS["auto"] and box.is_bounded else None
    gradients: list[Vector] = []  # before and after the last step

    def report(point: Point, radius: float, trial: Trial | None = None) -> None:
        step = (trial.step_norm, trial.ratio) if trial else ()
        if trial:
            gradients[:] = trial.origin.gradient, point.gradient
        monitor.record(Candidate(point), inf_norm(box.free_gradient(point)), radius, *step)
        if trial and stopping.wants_short_step:
            loop.radius = _SHORT * trial.step_norm
        if creep:
            creep.observe(loop.steps, trial)

    if monitor.steps < 0:
        report(start, loop.radius)

    def run(loop: TrustRegion) -> Outcome:
        try:
            return loop.run(report, monitor.before_step)
        finally:
            if not (monitor.incumbent.last and monitor.incumbent.last.point is loop.point):
                monitor.incumbent.reach(Candidate(loop.point))

    try:
        outcome = run(loop)
    except Creeping:
        outcome, answer = hand_over(loop.point)
        if outcome.status is not Status.STALLED:
            return outcome, answer
        creep, loop = None, TrustRegion(method, answer.point, box, stopping)
        outcome = run(loop)
    if outcome.status is Status.OPTIMAL or monitor.incumbent.best is None:
        has_hessian = method.hessian.needs_second_derivatives
        is_minimiser = not method.is_plain and _is_strict_minimiser(
            loop.steps, gradients, has_hessian
        )
        return outcome, Candidate(loop.point, is_minimiser=is_minimiser)
    return outcome, monitor.incumbent.best


def _is_strict_minimiser(steps: Steps, gradients: list[Vector], has_hessian: bool) -> bool:
    """Cholesky's factorization exists, and Newton's method has converged as fast as it should."""
    point, is_free = steps.point, ~steps.held
    if not steps.face.inverse:
        return False
    terms = abs(steps.source.matrix.diagonal() * point.x)
    if not gradients:  # the start is the answer, so one step is tried
        step = steps.to_variables(-steps.face.inverse(steps.face.gradient))
        gradients = [point.gradient, point.evaluator.at(steps.box.project(point.x + step)).gradient]
    if not has_contracted(gradients[0][is_free], gradients[1][is_free], terms[is_free]):
        return False
    if steps.source.is_exact:
        return True
    # The last model may have been Gauss and Newton's.
    return has_hessian and bool(Model(point.gradient, point.hessian).inverse)

"""The way back to feasibility: the unconstrained loop, on half the squared violation."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from adaptive_tr.arrays import Index, Vector, largest, norm
from adaptive_tr.box import Box
from adaptive_tr.constrained.curvature import Curvature
from adaptive_tr.constrained.formulation import Formulation, Values
from adaptive_tr.constrained.kkt import P, kkt_pattern
from adaptive_tr.evaluation import Evaluator, Point
from adaptive_tr.linalg.matrices import SMALL, BorderedMatrix, DenseMatrix, Matrix
from adaptive_tr.linalg.sparse import Pattern, Sparse
from adaptive_tr.loop import TrustRegion
from adaptive_tr.methods import METHODS
from adaptive_tr.model import Trial
from adaptive_tr.monitor import Candidate, Monitor
from adaptive_tr.problem import Functions, Names
from adaptive_tr.result import Outcome, Status
from adaptive_tr.steps import Steps
from adaptive_tr.stopping import Escape, SecondOrderStopping

_ENOUGH = Outcome(Status.INTERRUPTED, "")


class _Violation(Functions):
    """½‖v‖², with v the scaled rows' distances from their ranges."""

    def __init__(self, form: Formulation, curvature: Curvature, start: Values) -> None:
        super().__init__()
        self.form, self.curvature, self.recent = form, curvature, [start]
        self.shape = curvature.matrix(start, np.zeros(form.m))

    @property
    def jacobian_pattern(self) -> Pattern:
        return Pattern((0, self.form.n), np.zeros(0), np.zeros(0))

    def simple_rows(self) -> tuple[Index, Vector, Vector]:
        return np.zeros(0, int), np.zeros(0), np.zeros(0)

    def at(self, x: Vector) -> Values:
        unscaled = x * self.form.units
        found = next((values for values in self.recent if np.array_equal(values.point.x, unscaled)), None)
        self.recent = [found or self.form.at(x), *self.recent[:4]]
        return self.recent[0]

    def distances(self, values: Values) -> Vector:
        return self.form.row_weights * values.violations

    def values(self, x: Vector) -> tuple[float, Vector]:
        distances = self.distances(values := self.at(x))
        return distances @ distances / 2 if values.has_values else np.nan, np.zeros(0)

    def derivatives(self, x: Vector) -> tuple[Vector, Vector]:
        gradient = (values := self.at(x)).jacobian.transposed_dot(self.distances(values))
        return gradient if values.is_defined else gradient * np.nan, np.zeros(0)

    def hessian(self, x: Vector, weight: float, multipliers: Vector) -> Matrix:
        if not self.curvature.is_exact:
            return self.gauss_newton(x)
        bend = self.curvature.matrix(values := self.at(x), self.distances(values), weight=0.0)
        return self._plus_squares(values, bend.values, bend.dot, bend.diagonal())

    def gauss_newton(self, x: Vector) -> Matrix:
        # A little damping picks the shortest of the steps that satisfy the linearised rows.
        damping = P("LM", 1e-8) * min(1.0, norm(self.distances(values := self.at(x))))
        pattern, n = self.shape.pattern, self.form.n
        diagonal = np.full(pattern.shape[0], damping)
        diagonal[n:] = np.where(np.arange(diagonal.size - n) < self.shape.border_negatives, -1.0, 1.0)
        entries = np.zeros(pattern.rows.size)
        entries[pattern.diagonal_slots] = diagonal
        return self._plus_squares(values, entries, lambda vector: damping * vector, diagonal[:n])

    def _plus_squares(self, values: Values, entries: Vector, product: Callable[[Vector], Vector], diagonal: Vector) -> Matrix:
        """A matrix plus JᵀJ over the violated rows, in the KKT system's pattern: JᵀJ is not formed."""
        form, counted = self.form, (values.violations != 0) | self.form.fixed[self.form.n :]
        jacobian = Sparse(form.pattern, values.jacobian.values * counted[form.pattern.rows])
        whole = Matrix(form.n, lambda vector: product(vector) + jacobian.transposed_dot(jacobian.dot(vector)))
        pattern = kkt_pattern(form, self.shape.pattern)
        bordered = pattern.assemble(np.concatenate([entries, jacobian.values]))
        bordered[pattern.diagonal_slots[pattern.shape[0] - form.m :]] = -1.0
        squares = np.bincount(form.pattern.cols, jacobian.values**2, form.n)
        return BorderedMatrix(pattern, bordered, form.m + self.shape.border_negatives, whole, diagonal + squares)


class _Stopping(SecondOrderStopping):
    is_enough: Callable[[Point], bool]

    def check(self, steps: Steps, trial: Trial | None, escape: Escape) -> Outcome | None:
        return _ENOUGH if self.is_enough(steps.point) else super().check(steps, trial, escape)


def restore(
    start: Values, curvature: Curvature, monitor: Monitor, is_enough: Callable[[Values], bool]
) -> tuple[Values, Status]:
    """Reduce the violation until `is_enough` (INTERRUPTED), or it is locally least (OPTIMAL)."""
    form = start.form
    violation = _Violation(form, curvature, start)
    whole, x = Box(form.box.lower[: form.n], form.box.upper[: form.n]), start.point.x / form.units

    def report(point: Point, radius: float, trial: Trial) -> None:
        values = violation.at(point.x)
        candidate = Candidate(values.point, largest(values.violations))
        monitor.record(candidate, largest(box.free_gradient(point)), radius, trial.step_norm, trial.ratio, "restoring")

    # Off the bounds at first: on them products vanish, and the barrier could not resume.
    for box in (whole.short_of_bounds(x, P("RB", 0.99)), whole):
        point = Evaluator(violation).at(x)
        stopping = _Stopping(1e-6, point, box, Names())
        stopping.is_enough = lambda point: is_enough(violation.at(point.x))
        loop = TrustRegion(METHODS["auto"], point, box, stopping)
        status, x = loop.run(report, monitor.before_step).status, loop.point.x
        if status is _ENOUGH.status or not whole.is_bounded:
            break
    return violation.at(x), status

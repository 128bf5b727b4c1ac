"""As many of the equations as of the variables, within bounds."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from adaptive_tr.certificate.conditions import Certificate
from adaptive_tr.linalg.arrays import (
    Index,
    Vector,
    clip,
    filled,
    finite,
    indices,
    inf_norm,
    is_finite,
)
from adaptive_tr.linalg.sparse import Pattern, Sparse
from adaptive_tr.nlp.scaled import ScaledNlp, ScaledPoint
from adaptive_tr.problem.candidate import Candidate
from adaptive_tr.problem.result import BarrierStep
from adaptive_tr.reporting.monitor import Monitor


class Linearisation(NamedTuple):
    """diag(weights)·J·diag(sizes), whose rows have a largest entry of 1. Steps are dx / sizes."""

    matrix: Sparse
    weights: Vector
    sizes: Vector


class Equations:
    """Some of the rows, in some of the variables; the other variables stay where they are."""

    def __init__(
        self,
        nlp: ScaledNlp,
        rows: Index,
        columns: Index,
        certificate: Certificate,
        monitor: Monitor,
    ) -> None:
        self.nlp, self.rows, self.columns = nlp, rows, columns
        self.certificate, self.monitor = certificate, monitor
        self.lower = nlp.box.lower[columns]
        self.upper = nlp.box.upper[columns]
        self.right_sides = nlp.box.lower[nlp.n + rows]
        row_places = filled(nlp.m, -1)
        column_places = filled(nlp.n, -1)
        row_places[rows] = column_places[columns] = np.arange(rows.size)
        entry_rows = row_places[nlp.pattern.rows]
        entry_cols = column_places[nlp.pattern.cols]
        self._entries = entries = indices((entry_rows >= 0) & (entry_cols >= 0))
        self.pattern = Pattern((rows.size, rows.size), entry_rows[entries], entry_cols[entries])
        self._certificate_rows = certificate.rows.searchsorted(nlp.rows[rows])
        self._last_judged: tuple[ScaledPoint | None, bool] = None, False

    def variables(self, point: ScaledPoint) -> Vector:
        return np.asarray((point.unscaled.x / self.nlp.units)[self.columns])

    def residual(self, point: ScaledPoint) -> Vector:
        return np.asarray(point.constraints[self.rows] - self.right_sides)

    def term_sizes(self, point: ScaledPoint) -> Vector:
        nlp = self.nlp
        return np.asarray(
            point.unscaled.term_sizes[nlp.rows[self.rows]] * nlp.row_weights[self.rows]
        )

    def jacobian(self, point: ScaledPoint) -> Sparse:
        return Sparse(self.pattern, self.pattern.assemble(point.jacobian.values[self._entries]))

    def are_solved(self, point: ScaledPoint) -> bool:
        if point is not self._last_judged[0]:
            errors = self.certificate.primal_errors(point.unscaled, self._certificate_rows)
            self._last_judged = point, inf_norm(errors) <= 1
        return self._last_judged[1]

    def are_defined(self, point: ScaledPoint) -> bool:
        """Other rows may be undefined until it is their turn."""
        return is_finite(self.residual(point)) and is_finite(point.jacobian.values[self._entries])

    def linearise(self, point: ScaledPoint) -> Linearisation:
        pattern = self.pattern
        sizes = np.maximum(1.0, abs(self.variables(point)))
        entries = self.jacobian(point).values * sizes[pattern.cols]
        slopes = Sparse(pattern, entries).row_sizes()
        weights = 1 / np.where(slopes > 1e-100, slopes, 1.0)
        return Linearisation(Sparse(pattern, entries * weights[pattern.rows]), weights, sizes)

    def fraction_to_boundary(self, point: ScaledPoint, dx: Vector, tau: float) -> float:
        x = self.variables(point)
        distances = np.maximum(np.where(dx < 0, x - self.lower, self.upper - x), 1e-300)
        return tau / max(inf_norm(dx / distances), tau)

    def moved(self, point: ScaledPoint, dx: Vector, tau: float) -> ScaledPoint:
        """Each variable stops at the part τ of the way to its bound."""
        w = point.unscaled.x / self.nlp.units
        x = w[self.columns]
        w[self.columns] = x + clip(finite(dx), tau * (self.lower - x), tau * (self.upper - x))
        return self.nlp.at(w)

    def record(self, point: ScaledPoint, length: float, ratio: float, alpha: float = 1.0) -> None:
        candidate = Candidate(point.unscaled, inf_norm(self.certificate.violations(point.unscaled)))
        phase = f"Newton on {self.rows.size} rows"
        self.monitor.record(candidate, 0.0, length, length, ratio, phase, BarrierStep(0.0, alpha))

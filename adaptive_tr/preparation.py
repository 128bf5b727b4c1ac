"""What every method does before its first step under constraints, and if they cannot be met."""

from __future__ import annotations

import numpy as np

from adaptive_tr.certificate import infeasibility
from adaptive_tr.certificate.conditions import Certificate
from adaptive_tr.linalg.arrays import Vector, any_of, are_equal, finite, generic_vector, inf_norm
from adaptive_tr.methods import Method
from adaptive_tr.nlp.scaled import ScaledNlp, ScaledPoint, Scales
from adaptive_tr.nlp.scaling import natural_scales, scaled, users_scales
from adaptive_tr.presolve.bounds import Presolve
from adaptive_tr.presolve.reduction import Reduction
from adaptive_tr.problem.candidate import Candidate, Ending
from adaptive_tr.problem.evaluation import Point
from adaptive_tr.problem.start import defined_start
from adaptive_tr.reporting.monitor import Monitor

_PROBE = 1e-4  # a relative change in x


def infeasible_ending(point: ScaledPoint, y: Vector, seems_least: bool) -> Ending:
    """The verdict where a search for feasibility has ended. `y` has the weighted violations."""
    nlp, unscaled = point.nlp, point.unscaled
    y = nlp.reduction.restore(unscaled, y * nlp.row_weights, objective_weight=0.0)
    outcome = infeasibility.verdict(nlp.presolve, unscaled, y, seems_least)
    return outcome, Candidate(unscaled, inf_norm(nlp.presolve.violations(unscaled)))


class Preparation:
    """Finds a start at which the model is defined, and its scales."""

    def __init__(self, presolve: Presolve, method: Method, given: Point, monitor: Monitor) -> None:
        self.presolve, self.method, self.given, self.monitor = presolve, method, given, monitor
        self.is_exact = method.hessian.needs_second_derivatives
        self.certificate = Certificate(presolve, monitor.options)

    def constant_rows(self) -> Ending | None:
        """A row whose variables are all fixed is infeasible at once, or never."""
        presolve, given = self.presolve, self.given
        is_constant = presolve.constant_rows()
        if not any_of(is_constant):
            return None
        is_broken = is_constant.copy()
        is_broken[is_constant] = self.certificate.primal_errors(given, is_constant) > 1
        if not any_of(is_broken):
            return None
        outcome = infeasibility.broken_constants(presolve, given, is_broken)
        return outcome, Candidate(given, inf_norm(presolve.violations(given)))

    def scaled(self, start: ScaledPoint, is_quadratic: bool, is_warm: bool = False) -> ScaledPoint:
        reduction = start.nlp.reduction
        if self.monitor.options.scaling in ("user_only", "none"):
            return ScaledPoint(ScaledNlp(reduction, users_scales(reduction)), start.unscaled)
        return scaled(start, self._objective_unit(start.unscaled), is_quadratic, is_warm)

    def natural_scales(
        self, start: ScaledPoint, nlp: ScaledNlp, is_preferred: bool
    ) -> Scales | None:
        """Those that should replace the scales of `nlp`, if any. `start` is unscaled."""
        if self.monitor.options.scaling in ("user_only", "none") or users_scales(nlp.reduction):
            return None
        return natural_scales(start, self.given, nlp, self.is_exact, is_preferred)

    def _objective_unit(self, start: Point) -> float:
        """The gradient that counts as 1: less, for an objective in small units."""
        box = self.presolve.box
        steepest = inf_norm(finite(box.free_gradient(start)))
        # A start near the objective's minimiser is no sign of small units.
        if steepest < 1 and self.is_exact:
            curvatures = abs(start.hessian.diagonal()) * box.is_free
            steepest = max(steepest, inf_norm(curvatures * np.maximum(1.0, abs(start.x))))
        elif 0 < steepest < 1:
            shift = _PROBE * np.maximum(1.0, abs(start.x)) * np.sign(generic_vector(start.x.size))
            probe = self.presolve.evaluator.at(box.project(start.x + shift))
            change = finite(probe.gradient - start.gradient) * box.is_free
            steepest = max(steepest, inf_norm(change) / _PROBE)
        return min(1.0, steepest or 1.0)

    def at(self, reduction: Reduction, reduced: Vector) -> Point:
        x = reduction.expand(reduced)
        return self.given if are_equal(x, self.given.x) else self.presolve.evaluator.at(x)

    def defined(self, reduction: Reduction, reduced: Vector) -> ScaledPoint:
        nlp = ScaledNlp(reduction)
        if (start := ScaledPoint(nlp, self.at(reduction, reduced))).is_defined:
            return start
        moved = defined_start(
            start.unscaled,
            reduction.box,
            lambda point: ScaledPoint(nlp, point).is_defined,
            self.presolve.problem.names,
            self.monitor.note,
            reduction.expand,
        )
        return ScaledPoint(nlp, moved)

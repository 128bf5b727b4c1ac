"""The default method's curvature, and the shape of its trust region."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from adaptive_tr.hessian.exact import ExactHessian
from adaptive_tr.linalg.arrays import Vector, clip
from adaptive_tr.model import Model, Trial
from adaptive_tr.problem.box import Box
from adaptive_tr.problem.evaluation import Point


@dataclass
class SwitchingHessian(ExactHessian):
    """∇²f; for a sum of squares, the Gauss-Newton matrix while that predicts better (NL2SOL's
    rule).

    It also scales the region, so that a variable's unit does not matter.
    """

    band: float = 100.0  # how far √|B_ii| may stray from the mean before variable i is rescaled

    def start(self, point: Point, box: Box) -> None:
        self.sizes = np.zeros(point.x.size)
        self.unsized = np.where(point.x == 0, point.objective, 0.0)
        self.prefers_gauss_newton = True

    def model(self, point: Point) -> Model:
        self.exact = model = super().model(point)
        matrix = point.gauss_newton()
        self.gauss_newton = matrix and Model(model.gradient, matrix)
        if not self.gauss_newton:
            model.scale = balancing_scale(model.matrix.diagonal(), point.x, self.band)
            return model
        # A fit's parameters change in proportion to their size, unless that is as good as zero.
        self.sizes = np.maximum(self.sizes, np.abs(point.x))
        # One that starts at zero has the size that would undo the first misfit.
        misfit = np.maximum(self.unsized, 1e-4 * abs(point.objective))
        least = np.sqrt(misfit / self.gauss_newton.matrix.diagonal())
        model = self.gauss_newton if self.prefers_gauss_newton else model
        model.scale = np.maximum(self.sizes, np.fmin(1.0, least))
        return model

    def update(self, trial: Trial) -> None:
        if self.gauss_newton:
            exact, gauss_newton = (
                abs(model.decrease(trial.step) - trial.actual_decrease)
                for model in (self.exact, self.gauss_newton)
            )
            self.prefers_gauss_newton = gauss_newton < exact


def balancing_scale(diagonal: Vector, x: Vector, band: float) -> Vector | None:
    """Brings outlying diagonal entries back to the band's edge; None if there are none."""
    roots = np.sqrt(np.abs(diagonal))
    known = roots[roots > 0]
    if not known.size or known.max() <= band * known.min():
        return None
    balanced = np.exp(np.log(known).mean()) / roots
    scale = np.where(roots > 0, clip(np.ones(x.size), balanced / band, balanced * band), 1.0)
    # A flat direction earns a longer step only if the variable is large.
    return np.minimum(scale, np.maximum(1.0, np.abs(x)))

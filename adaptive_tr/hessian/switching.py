"""The default method's curvature."""

from __future__ import annotations

import os
from dataclasses import dataclass

import numpy as np

from adaptive_tr.box import Box
from adaptive_tr.evaluation import Point
from adaptive_tr.hessian.base import finite_gradient
from adaptive_tr.hessian.exact import ExactHessian
from adaptive_tr.model import Model, Trial

def P(name, default):
    return float(os.environ.get(name, default))

@dataclass
class SwitchingHessian(ExactHessian):
    """∇²f, or for a sum of squares the Gauss-Newton matrix while that predicts better."""

    def start(self, point: Point, box: Box) -> None:
        self.sizes = np.zeros(point.x.size)
        self.use_gauss_newton = bool(P("GN0", 1))

    def model(self, point: Point) -> Model:
        self.exact = model = super().model(point)
        matrix = point.gauss_newton() if P("GN", 1) else None
        self.gauss_newton = matrix and Model(finite_gradient(point), matrix)
        if self.gauss_newton and self.use_gauss_newton:
            model = self.gauss_newton
        mode = P("SC", 0) if not self.gauss_newton else P("SCG", 1)
        if mode == 1:
            self.sizes = np.maximum(P("DECAY", 0.6) * self.sizes, np.sqrt(np.abs((matrix or model.matrix).diagonal())))
            top = self.sizes.max() or 1.0
            model.scale = 1 / np.where(self.sizes > 0, np.maximum(self.sizes, P("FLOOR", 1e-20) * top), top)
        elif mode == 2:
            self.sizes = np.maximum(P("DECAY", 0.6) * self.sizes, np.abs(point.x))
            model.scale = np.where(self.sizes > 0, self.sizes, 1.0)
        elif mode == 3:
            model.scale = np.maximum(1, np.abs(point.x))
        return model

    def update(self, trial: Trial) -> None:
        if self.gauss_newton:
            exact, gauss_newton = (
                abs(model.decrease(trial.step) - trial.actual_decrease)
                for model in (self.exact, self.gauss_newton)
            )
            self.use_gauss_newton = gauss_newton < P("GNB", 1) * exact

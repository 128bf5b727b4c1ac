"""Models with B = γI, which need O(n) memory."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from adaptive_tr.hessian.base import Hessian, finite_gradient
from adaptive_tr.linalg.matrices import LowRankMatrix, Matrix
from adaptive_tr.model import Trial
from adaptive_tr.problem.box import Box
from adaptive_tr.problem.evaluation import Point


@dataclass
class Identity(Hessian):
    """B = initial·I at every point."""

    form = "scalar"
    initial: float = 1.0

    def start(self, point: Point, box: Box) -> None:
        self.gamma = self.initial

    def matrix(self, point: Point) -> Matrix:
        return LowRankMatrix(np.full(point.x.size, self.gamma))


@dataclass
class BiglariScalar(Identity):
    """γ from Biglari's secant condition (Saeidian and Peyghami 2015, equations 7 and 8)."""

    smallest: float = 1e-6
    largest: float = 1e6
    fallback: float = 1e-6  # stands in for a negative curvature along the step

    def curvature(self, decrease: float, old_slope: float, new_slope: float) -> float:
        return 4 * decrease + 3 * new_slope + old_slope

    def update(self, trial: Trial) -> None:
        step = trial.step
        slopes = (float(finite_gradient(point) @ step) for point in (trial.origin, trial.point))
        curvature = self.curvature(trial.actual_decrease, *slopes)
        if square := step @ step:  # it underflows where variables tend to zero
            gamma = (curvature if curvature >= 0 else self.fallback) / square
            self.gamma = min(max(float(gamma), self.smallest), self.largest)


@dataclass
class WeiScalar(BiglariScalar):
    """γ from Wei's secant condition."""

    def curvature(self, decrease: float, old_slope: float, new_slope: float) -> float:
        return 2 * (decrease + new_slope)

"""BFGS and its relatives, as a dense matrix or from the last few steps."""

from __future__ import annotations

import math
from collections import deque
from dataclasses import dataclass

import numpy as np
from scipy.linalg import blas

from adaptive_tr.hessian.base import Hessian, finite_gradient
from adaptive_tr.linalg.arrays import Vector, norm
from adaptive_tr.linalg.matrices import DenseMatrix, LowRankMatrix, Matrix
from adaptive_tr.model import ConicModel, Model, Trial
from adaptive_tr.problem.box import Box
from adaptive_tr.problem.evaluation import Point

DEFAULT_MEMORY = 10


def damped(step: Vector, change: Vector, matrix: Matrix) -> Vector:
    """Powell's damping (1978): along the step, the curvature falls fivefold at most."""
    image = matrix.dot(step)
    if not step @ change < 0.2 * (step @ image):
        return change
    return np.asarray(image + 0.8 * (step @ image) / (step @ (image - change)) * (change - image))


class DenseSecants:
    """B − Bs·(Bs)ᵀ/sᵀBs + y·yᵀ/sᵀy for every pair (s, y), in place at O(n²) work each."""

    def __init__(self, size: int, initial: float) -> None:
        self.array = np.eye(size)
        self.array *= initial

    def matrix(self) -> Matrix:
        return DenseMatrix(self.array)

    def add(self, step: Vector, change: Vector) -> None:
        image = self.array @ step
        if step @ image > 0:
            for sign, vector in ((1.0, change), (-1.0, image)):
                vector = vector / math.sqrt(step @ vector)
                blas.dger(sign, vector, vector, a=self.array.T, overwrite_a=True)


class LimitedSecants:
    """The same updates of (yᵀy/sᵀy)·I by the last few pairs (Nocedal and Wright, section 7.2)."""

    def __init__(self, size: int, initial: float, memory: int) -> None:
        self.pairs: deque[tuple[Vector, Vector]] = deque(maxlen=memory)
        self.current = LowRankMatrix(np.full(size, initial))

    def matrix(self) -> Matrix:
        return self.current

    def add(self, step: Vector, change: Vector, base_curvature: float = 0.0) -> None:
        self.pairs.append((step, change))
        base = np.full(step.size, base_curvature or (change @ change) / (step @ change))
        rows = np.zeros((2 * len(self.pairs), step.size))
        signs = np.resize([1.0, -1.0], len(rows))
        for k, (s, y) in enumerate(self.pairs):
            image = LowRankMatrix(base, rows[: 2 * k], signs[: 2 * k]).dot(s)
            if s @ image > 0:
                rows[2 * k], rows[2 * k + 1] = y / math.sqrt(s @ y), image / math.sqrt(s @ image)
        self.current = LowRankMatrix(base, rows, signs)


@dataclass
class BFGS(Hessian):
    """B₀ = initial·I; an update is skipped when sᵀy ≤ 0. `memory` keeps only that many steps."""

    form = "definite"
    memory: int | None = None
    initial: float | None = 1.0  # None for |f₀|, or 1 where that is 0

    def start(self, point: Point, box: Box) -> None:
        self.box = box
        size, initial = point.x.size, self.initial or abs(point.objective) or 1.0
        self.secants = (
            LimitedSecants(size, initial, self.memory)
            if self.memory
            else DenseSecants(size, initial)
        )

    def matrix(self, point: Point) -> Matrix:
        return self.secants.matrix()

    def secant(self, trial: Trial) -> Vector:
        """The vector y that B must map the step to."""
        return trial.gradient_change

    def update(self, trial: Trial) -> None:
        change = self.secant(trial)
        if 0 < trial.step @ change < math.inf:
            self.secants.add(trial.step, change)


@dataclass
class DampedBFGS(BFGS):
    """`auto`'s form. Were updates skipped, steps would never grow along a straight slope."""

    def secant(self, trial: Trial) -> Vector:
        step, change = trial.step, trial.gradient_change
        return change if step @ change > 0 else damped(step, change, self.secants.matrix())


@dataclass
class ModifiedBFGS(BFGS):
    """Li and Fukushima's y + t·s, t = constant·‖g‖^exponent + max(−sᵀy/sᵀs, 0)."""

    constant: float = 1e-6
    exponent: float = 1.0

    def secant(self, trial: Trial) -> Vector:
        step, change = trial.step, trial.gradient_change
        shift = self.constant * norm(self.box.free_gradient(trial.origin)) ** self.exponent
        return change + (shift + max(-(step @ change) / (step @ step), 0.0)) * step


@dataclass
class ConicBFGS(BFGS):
    """The conic model's horizon and matrix, by interpolation of f and g (Zhao 2012)."""

    form = "conic"
    initial: float | None = None
    reach: float = 0.9  # ‖h‖·Δ at most, so that 1 − hᵀs ≥ 0.1

    def start(self, point: Point, box: Box) -> None:
        super().start(point, box)
        self.horizon = np.zeros(point.x.size)

    def model(self, point: Point) -> Model:
        return ConicModel(finite_gradient(point), self.matrix(point), self.horizon, self.reach)

    def secant(self, trial: Trial) -> Vector:
        old, new = finite_gradient(trial.origin), finite_gradient(trial.point)
        old_slope, decrease = old @ trial.step, np.float64(trial.actual_decrease)
        rho = decrease**2 - old_slope * (new @ trial.step)
        beta = (decrease + np.sqrt(rho)) / -old_slope if rho > 0 else 1.0
        if not 0 < beta < math.inf:
            beta = 1.0
        self.horizon = old * ((beta - 1) / old_slope if beta != 1 else 0.0)
        return beta * new - beta**3 * old

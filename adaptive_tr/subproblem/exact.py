"""The nearly exact step, for indefinite matrices and the hard case too."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from adaptive_tr.linalg.arrays import EPSILON, Vector, generic_vector, norm
from adaptive_tr.linalg.caching import cached_property
from adaptive_tr.linalg.krylov import Subspace, eigenpairs
from adaptive_tr.linalg.matrices import SMALL, LinearMap
from adaptive_tr.linalg.threads import threads_for
from adaptive_tr.model import Model, most_decrease
from adaptive_tr.subproblem.base import StepForRadius, Subproblem
from adaptive_tr.subproblem.steihaug import SteihaugCG

_CONJUGATE_GRADIENTS = SteihaugCG(forcing=0.1)


@dataclass
class NearlyExact(Subproblem):
    """Newton's step if it fits; else the minimiser on the boundary, from the same factorization.

    A small matrix is diagonalised. For a large one, the factorization builds a subspace, which
    grows until the step's relative residual is `accuracy` and then serves every radius.
    Without a matrix to factor, the steps are conjugate gradients'.

    With `enough_by_gradients` > 0, an indefinite model gets the step of conjugate gradients if that
    gains this part of the minimiser's decrease. The minimiser spends the radius on the lowest
    eigenvector, often a few variables, and so throws them out of their basin.
    """

    accuracy: float = 1e-6
    subspace_size: int = 40
    enough_by_gradients: float = 0.0

    def prepare(self, model: Model) -> StepForRadius:
        if not model.matrix.can_factor:
            return _CONJUGATE_GRADIENTS.prepare(model)
        return _Steps(model, self).solve


class _Steps:
    """The steps of one model for any radius, which share its factorizations."""

    def __init__(self, model: Model, settings: NearlyExact) -> None:
        self.model, self.settings = model, settings
        self.newton = -model.inverse(model.gradient) if model.inverse else None

    def solve(self, radius: float) -> Vector:
        if self.newton is not None and norm(self.newton) <= radius:
            return self.newton
        model, part = self.model, self.settings.enough_by_gradients
        if self.newton is not None or not part:
            return self.boundary_step(radius)
        plain = _CONJUGATE_GRADIENTS.prepare(model)(radius)
        decrease = model.decrease(plain)
        if model.matrix.size > SMALL and decrease >= part * most_decrease(model, radius):
            return plain  # without building the subspace
        step = self.boundary_step(radius)
        return plain if decrease >= part * model.decrease(step) else step

    @cached_property
    def boundary_step(self) -> StepForRadius:
        model = self.model
        if model.matrix.size <= SMALL:
            solve = diagonalised(model.matrix.dense(), model.gradient)
            return lambda radius: solve(radius)[0]
        inverse = model.shifted_inverse or (lambda vector: vector)
        space = Subspace(model.matrix.dot, model.matrix.size, self.settings.subspace_size)
        space.add(model.gradient)
        space.add(inverse(model.gradient) if self.newton is None else self.newton)
        if self.newton is None:
            add_lowest_curvature(space, inverse)
        accuracy = self.settings.accuracy
        return lambda radius: subspace_step(space, model.gradient, radius, inverse, accuracy)[0]


def add_lowest_curvature(space: Subspace, inverse: LinearMap, steps: int = 3) -> None:
    """Inverse iteration, for the hard case: a direction of descent that the gradient lacks."""
    vector = generic_vector(space.basis.shape[1])
    for _ in range(steps):
        vector = inverse(vector)
        vector /= norm(vector) or 1.0
    space.add(vector)


def subspace_step(
    space: Subspace, gradient: Vector, radius: float, inverse: LinearMap, accuracy: float
) -> tuple[Vector, float]:
    """Davidson's method on (B + λI)·d = −g: the step and λ."""
    if not space.count:
        return np.zeros(gradient.size), 0.0
    while True:
        weights, multiplier = diagonalised(space.projection, space.basis @ gradient)(radius)
        step = weights @ space.basis
        residual = gradient + weights @ space.images + multiplier * step
        if norm(residual) <= accuracy * (norm(gradient) + multiplier * radius):
            return step, multiplier
        # The inverse resolves the low end of the spectrum, and the residual the high end.
        if not any([space.add(inverse(residual)), space.add(residual)]):
            return step, multiplier


def diagonalised(matrix: Vector, gradient: Vector) -> Callable[[float], tuple[Vector, float]]:
    """A function from the radius to the exact step and its multiplier λ."""
    values, vectors = eigenpairs(matrix)
    slopes = gradient @ vectors
    # An eigenvalue that is negative only by rounding must not draw the step to the boundary.
    with threads_for(len(matrix), 64):
        noise = 4 * EPSILON * (np.abs(vectors) * (np.abs(matrix) @ np.abs(vectors))).sum(axis=0)
    values = np.where(np.abs(values) < noise, noise, values)

    def solve(radius: float) -> tuple[Vector, float]:
        weights, multiplier = _secular(values, slopes / radius)
        return radius * (vectors @ weights), multiplier

    return solve


def _secular(values: Vector, slopes: Vector) -> tuple[Vector, float]:
    """Minimise slopesᵀw + ½·Σ values·w² over ‖w‖ ≤ 1 (Moré and Sorensen 1983)."""
    lowest = int(values.argmin())
    floor = max(0.0, -float(values[lowest]))
    # λ is floor + excess; keeping them apart resolves the nearly hard case.
    gaps = np.where(slopes == 0, 1.0, values + floor)
    excess = max(0.0, float((np.abs(slopes) - gaps).max()))
    for _ in range(100):
        weights = -slopes / (gaps + excess)
        length = norm(weights)
        if not length > 1 + 1e-12:
            break
        # Newton's method on 1/‖w‖ rises to the root from below.
        excess += (length - 1) * length * length / float(weights @ (weights / (gaps + excess)))
    if length > 1:
        weights /= length
    elif floor and not excess:
        weights[lowest] = math.sqrt(1 - length * length)  # the hard case
    return weights, floor + excess

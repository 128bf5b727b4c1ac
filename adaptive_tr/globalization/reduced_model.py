"""What radius rules see under constraints: the barrier problem's model, in the scaled x alone."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from adaptive_tr.kkt.multipliers import projection
from adaptive_tr.kkt.system import KktSystem
from adaptive_tr.linalg.arrays import Vector
from adaptive_tr.linalg.caching import cached_property
from adaptive_tr.linalg.matrices import Matrix, SparseMatrix
from adaptive_tr.model import Model
from adaptive_tr.primal_dual.iterate import BarrierIterate


class ReducedModel(Model):
    """The model along the constraints, and the distance to them, as one quadratic:

        g = P·∇φ − v,    B = P·W·P + I − P².

    P·r is the step dx that the KKT system gives for the right-hand side r if I takes the place of
    W. So P projects onto the equations and the active bounds. v is that system's step for the
    violation. g vanishes exactly where the barrier problem is stationary, and B has none of the
    barrier's huge curvature. Nothing is computed unless a rule asks for it.
    """

    inverse = shifted_inverse = None  # type: ignore[assignment]

    def __init__(
        self, iterate: BarrierIterate, hessian: Callable[[BarrierIterate], SparseMatrix], mu: float
    ) -> None:
        self.scale = self.index = None
        self.is_exact = False
        self._iterate, self._mu = iterate, mu
        self._hessian_at = hessian

    @cached_property
    def gradient(self) -> Vector:  # type: ignore[override]
        iterate = self._iterate
        gradient = iterate.lagrangian_gradient + self._mu * iterate.barrier.gradient(iterate.d)
        return self._solve(gradient, iterate.residual)

    @cached_property
    def matrix(self) -> Matrix:  # type: ignore[override]
        nlp, hessian = self._iterate.nlp, self._hessian_at(self._iterate)
        zeros = np.zeros(nlp.m)

        def projected(vector: Vector) -> Vector:
            return self._solve(np.concatenate([vector, zeros]), zeros)

        def product(vector: Vector) -> Vector:
            along = projected(vector)
            return vector + projected(hessian.dot(along) - along)

        return Matrix(nlp.n, product)

    def restrict(self, step: Vector) -> Vector:
        nlp = self._iterate.nlp
        return step / nlp.units

    @cached_property
    def _sigma(self) -> Vector:
        """With I added for x."""
        iterate = self._iterate
        return iterate.sigma + (np.arange(iterate.w.size) < iterate.nlp.n)

    @cached_property
    def _system(self) -> KktSystem | None:
        iterate = self._iterate
        hessian = self._hessian_at(iterate)
        return projection(iterate.point, hessian, self._sigma, iterate.nlp.is_fixed)

    def _solve(self, dual_rhs: Vector, primal_rhs: Vector) -> Vector:
        nlp = self._iterate.nlp
        if self._system:
            return self._system.solve(dual_rhs, primal_rhs).dw[: nlp.n]
        return np.where(nlp.is_fixed, 0.0, dual_rhs / self._sigma)[: nlp.n]

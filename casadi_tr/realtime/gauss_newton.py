"""The model with 2·J_rᵀ·diag(w)·J_r for its Hessian, where f = Σ w·r²."""

from __future__ import annotations

from dataclasses import replace
from itertools import accumulate
from typing import Any

import casadi as ca

from adaptive_tr.derivatives.evaluators.gauss_newton import read_fit
from adaptive_tr.derivatives.tape.instructions import READABLE
from casadi_tr.nlp import nonzeros
from casadi_tr.realtime.model import Derivatives, Model


class GaussNewtonModel(Model):
    """It has the exact Hessian too, for the barrier method and to tell a saddle."""

    def __init__(self, graph: Any) -> None:
        super().__init__(graph)
        x, p, weights, residuals = read_fit(graph)
        self.fit = Model(ca.Function("fit", [x, p], [ca.SX(0), residuals], READABLE))
        parts = self.data, self.fit.data, ca.Function("weights", [p], [weights])
        self._ends = [0, *accumulate(part.nnz_out(0) for part in parts)]
        p = ca.MX.sym("p", p.numel())
        self.data = ca.Function("data", [p], [ca.vcat([part(p) for part in parts])])

    def with_exact_hessian(self, found: Derivatives, x: Any, data: Any, y: Any) -> Derivatives:
        return self.exact(x, data, 1, y)

    def derivatives(self, x: Any, data: Any, y: Any) -> Derivatives:
        _, own, weights = ca.vertsplit(data, self._ends)
        jacobian = self.fit.jacobian.matrix(self.fit.first_order(x, own).jacobian)
        matrix = jacobian.T @ (ca.diag(2 * weights) @ jacobian)
        hessian = nonzeros(ca.project(matrix, self.hessian.sparsity))
        return replace(self.first_order(x, data), hessian=hessian)

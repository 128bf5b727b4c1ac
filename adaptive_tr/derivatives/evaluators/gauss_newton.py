"""The sparse Gauss-Newton matrix of any sum of squares, for the option that asks for it."""

from __future__ import annotations

from typing import Any

import casadi as ca
import numpy as np

from adaptive_tr.derivatives.compiled import Buffered
from adaptive_tr.derivatives.sum_of_squares import NoSquares, sum_of_squares
from adaptive_tr.derivatives.tape.graph import expanded
from adaptive_tr.hessian.exact import no_gauss_newton
from adaptive_tr.linalg.arrays import Vector, finite
from adaptive_tr.linalg.factorization import SymmetricPattern
from adaptive_tr.linalg.matrices import SparseMatrix


def read_fit(graph: Any) -> tuple[Any, Any, Any, Any]:
    """From the Function of (x, p) whose first output is f = Σ w·r²: x, p, w and r, as SX."""
    objective = graph.slice("objective", [0, 1], [0])
    if objective.is_a("MXFunction"):
        objective = expanded(objective)
    if objective is None:
        raise no_gauss_newton("it has no scalar form")
    x, p = objective.sx_in()
    try:
        weights, residuals, _ = sum_of_squares(x, objective.call([x, p], True)[0])
    except NoSquares as reason:
        raise no_gauss_newton(str(reason)) from None
    if any(weight.is_constant() and float(weight) < 0 for weight in weights.nonzeros()):
        raise no_gauss_newton("a square has a negative weight")
    return x, p, ca.densify(weights), ca.densify(residuals)


class GaussNewtonMatrix:
    """2·JᵀWJ, with J the residuals' Jacobian."""

    def __init__(self, graph: Any) -> None:
        x, p, weights, residuals = read_fit(graph)
        jacobian = ca.jacobian(residuals, x)
        triangle = ca.triu(jacobian.T @ (ca.diag(2 * weights) @ jacobian))
        rows, columns = (np.array(each, np.int64) for each in triangle.sparsity().get_triplet())
        self.pattern = SymmetricPattern(x.numel(), rows, columns)
        self.function = Buffered(ca.Function("gauss_newton", [x, p], [triangle]))

    def __call__(self, x: Vector, parameters: Vector) -> SparseMatrix:
        entries = finite(self.function(x, parameters)[0])
        return SparseMatrix(self.pattern, self.pattern.assemble(entries))

"""The KKT conditions of a solution, linearised on its active set.

Sensitivities, the covariance and the reduced Hessian are all responses of this one system.
"""

from __future__ import annotations

import copy
from typing import NamedTuple

import numpy as np

from adaptive_tr.kkt.active_set import USABLE, ActiveSetKkt
from adaptive_tr.kkt.system import StaticRegularization
from adaptive_tr.linalg.arrays import Mask, Vector, generic_vector, inf_norm
from adaptive_tr.linalg.matrices import SparseMatrix
from adaptive_tr.nlp.lagrangian_hessian import LagrangianHessian
from adaptive_tr.nlp.scaled import ScaledNlp, ScaledPoint, Scales
from adaptive_tr.nlp.scaling import scaled
from adaptive_tr.presolve.bounds import Presolve
from adaptive_tr.presolve.reduction import Reduction
from adaptive_tr.problem.evaluation import Evaluator
from adaptive_tr.problem.result import Result
from adaptive_tr.problem.statement import Problem

# For a flat direction, and for a factorization that does not pivot. Refinement takes them out.
_REGULARIZATIONS = StaticRegularization(1e-12, 1e-12), StaticRegularization(1e-9, 1e-7)
_FLAT = 0.1  # the part of a response that the regularization has set
_NOT_UNIQUE = "The solution is not unique, so it has no derivatives. Add a term that makes it so."


class Response(NamedTuple):
    """The change of x and of the constraints' multipliers."""

    dx: Vector
    dy: Vector
    is_unique: bool
    is_consistent: bool  # else the active constraints are dependent, and the change conflicts


class Linearization:
    """One factorization serves every question. All is in the model's own units."""

    def __init__(
        self,
        problem: Problem,
        result: Result,
        is_held: Mask,
        hessian: SparseMatrix | None = None,
        scales: Scales | None = None,
    ) -> None:
        """`is_held` covers the variables and then the constraints. A `hessian` with its `scales`
        takes the place of the Lagrangian's."""
        if not result.success:
            raise ValueError(f"Only a solution has sensitivities. {result.outcome.message}")
        # Every bound may move here, even that of a variable which the solve had fixed.
        problem, n = copy.copy(problem), result.x.size
        problem.lower, problem.upper = np.full(n, -np.inf), np.full(n, np.inf)
        problem.constraint_lower = problem.constraint_upper = result.constraints
        presolve = Presolve(problem, Evaluator(problem.functions), reads_rows=False)
        nlp = ScaledNlp(Reduction(presolve, result.x), scales)
        point = ScaledPoint(nlp, presolve.evaluator.at(result.x))
        if hessian:
            hessian = nlp.scaled_hessian(hessian)
        else:
            point = scaled(point, 1.0, is_quadratic=False)
            y = point.nlp.scaled_multipliers(result.multipliers)
            hessian = LagrangianHessian(point.nlp).matrix(point, y)
        self.nlp, self.is_held = point.nlp, is_held.copy()
        self.is_held[:n] |= nlp.is_fixed[:n]
        self.kkt = ActiveSetKkt(point, hessian, self.is_held)
        self.is_flat = self._factor()

    def _factor(self) -> Mask:
        """Returns the variables along which the Lagrangian has no curvature."""
        kkt, n = self.kkt, self.nlp.n
        generic = np.sign(generic_vector(n)) + generic_vector(n)
        for static in (kkt.static, *_REGULARIZATIONS):
            kkt.static = static
            if kkt.factor(0.0, 0.0) == 0:
                # Only the regularization restrains a flat direction, and refining undoes that.
                return abs(static.primal * kkt.tangential_solve(generic).dw[:n]) > _FLAT
        raise ValueError(_NOT_UNIQUE)

    def response(self, gradient: Vector, moves: Vector) -> Response:
        """To a change of the Lagrangian's gradient, as what is held `moves` by so much."""
        nlp, n = self.nlp, self.nlp.n
        moves = np.where(self.is_held, moves * np.append(1 / nlp.units, nlp.row_weights), 0.0)
        dual_rhs = np.append(-nlp.objective_weight * nlp.units * gradient, np.zeros(nlp.m))
        dw, dy, error = self.kkt.step(dual_rhs, np.zeros(nlp.m), moves)
        dx = dw[:n]
        return Response(
            nlp.units * dx,
            dy * nlp.row_weights / nlp.objective_weight,
            not inf_norm(dx[self.is_flat]) > USABLE * inf_norm(dx),
            error.relative <= USABLE,
        )

    def derivative(self, gradient: Vector, moves: Vector) -> Response:
        """The same, with an error if it is no derivative of the solution."""
        response = self.response(gradient, moves)
        if not response.is_unique:
            raise ValueError(_NOT_UNIQUE)
        if not response.is_consistent:
            raise ValueError(
                "The active constraints are dependent, and this parameter makes them conflict."
            )
        return response

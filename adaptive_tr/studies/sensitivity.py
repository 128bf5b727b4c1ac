"""How a solution moves with the problem's data, from the KKT system on its active set."""

from __future__ import annotations

import numpy as np

from adaptive_tr.kkt.system import KktSystem, StaticRegularization
from adaptive_tr.linalg.arrays import Mask, Vector, generic_vector, inf_norm
from adaptive_tr.nlp.lagrangian_hessian import LagrangianHessian
from adaptive_tr.nlp.scaled import ScaledNlp, ScaledPoint
from adaptive_tr.nlp.scaling import scaled
from adaptive_tr.presolve.bounds import Presolve
from adaptive_tr.presolve.reduction import Reduction
from adaptive_tr.problem.evaluation import Evaluator
from adaptive_tr.problem.result import Result
from adaptive_tr.problem.statement import Problem

_USABLE = 1e-5  # a solve's relative error
# For a flat direction, and for a factorization that does not pivot. Refinement takes them out.
_REGULARIZATIONS = StaticRegularization(1e-12, 1e-12), StaticRegularization(1e-9, 1e-7)
_FLAT = 0.1  # the part of a response that the regularization has set
_NOT_UNIQUE = "The solution is not unique, so it has no derivatives. Add a term that makes it so."


def binding_without_multiplier(problem: Problem, result: Result) -> tuple[Mask, Mask]:
    """The equations, and the fixed variables, that hold the solution though their multiplier is
    zero. Those that only repeat another are left out."""
    is_equation = problem.constraint_lower == problem.constraint_upper
    rows = is_equation & (result.multipliers == 0)
    variables = (problem.lower == problem.upper) & (result.bound_multipliers == 0)
    if not (rows.any() or variables.any()):
        return rows, variables
    presolve = Presolve(problem, Evaluator(problem.functions))
    _, z = presolve.reduce(result.multipliers, result.bound_multipliers)
    is_idle = (presolve.box.lower == presolve.box.upper) & (z == 0)
    marked = presolve.restore(rows[presolve.rows] * 1.0, is_idle * 1.0)
    return marked[0] != 0, marked[1] != 0


class Sensitivity:
    """One factorization, on the pattern that the solve analysed, serves every parameter."""

    def __init__(self, problem: Problem, result: Result) -> None:
        if not result.success:
            raise ValueError(f"Only a solution has sensitivities. {result.outcome.message}")
        evaluator = Evaluator(problem.functions)
        self.presolve = presolve = Presolve(problem, evaluator)
        point = evaluator.at(result.x)
        unscaled = ScaledPoint(ScaledNlp(Reduction(presolve, result.x)), point)
        scaled_point = scaled(unscaled, 1.0, is_quadratic=False)
        self.nlp = nlp = scaled_point.nlp
        multipliers, bound_multipliers = presolve.reduce(
            result.multipliers, result.bound_multipliers
        )
        self.is_upper = bound_multipliers > 0
        self.held = held = nlp.is_fixed | (np.concatenate([bound_multipliers, multipliers]) != 0)
        self.hessian = LagrangianHessian(nlp).matrix(
            scaled_point, nlp.scaled_multipliers(multipliers)
        )
        self.system = KktSystem(nlp, self.hessian, scaled_point.jacobian, np.zeros(held.size), held)
        self.jacobian = point.jacobian
        self.is_flat = self._factor()

    def _factor(self) -> Mask:
        """Returns the variables along which the Lagrangian has no curvature."""
        system, n, m = self.system, self.nlp.n, self.nlp.m
        generic = np.concatenate([np.sign(generic_vector(n)) + generic_vector(n), np.zeros(m)])
        for static in (system.static, *_REGULARIZATIONS):
            system.static = static
            if system.factor(0.0, 0.0) == 0:
                # Only the regularization restrains a flat direction, and refining undoes that.
                return abs(static.primal * system.solve(generic, np.zeros(m)).dw[:n]) > _FLAT
        raise ValueError(_NOT_UNIQUE)

    def change(self, gradient: Vector, rows: Vector, bounds: Vector) -> Vector:
        """dx, from the derivatives with respect to one parameter of these three.

        They are the Lagrangian's gradient, each row less its active bound, and each variable's
        active bound.
        """
        nlp, presolve = self.nlp, self.presolve
        source = np.where(self.is_upper, presolve.sources[1], presolve.sources[0])
        jump, is_from_row = bounds.copy(), source >= 0
        jump[is_from_row] = -rows[source[is_from_row]] / presolve.slopes[source[is_from_row]]
        jump[~self.held[: nlp.n]] = 0.0
        dual = -nlp.objective_weight * nlp.units * gradient - self.hessian.dot(jump / nlp.units)
        primal = -nlp.row_weights * (rows + self.jacobian.dot(jump))[nlp.rows]
        solved = self.system.solve(np.concatenate([dual, np.zeros(nlp.m)]), primal)
        dx = solved.dw[: nlp.n]
        if inf_norm(dx[self.is_flat]) > _USABLE * inf_norm(dx):
            raise ValueError(_NOT_UNIQUE)
        if not solved.error.relative <= _USABLE:
            raise ValueError(
                "The active constraints are dependent, and this parameter makes them conflict."
            )
        return jump + nlp.units * dx

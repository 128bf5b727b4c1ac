"""The residuals of a fit and their Jacobian, for its covariance."""

from __future__ import annotations

from typing import Any

import casadi as ca
import numpy as np
import scipy.sparse

from adaptive_tr.analysis.curvature import Residuals
from adaptive_tr.derivatives.choice import from_expressions
from adaptive_tr.derivatives.sum_of_squares import NoSquares, sum_of_squares
from adaptive_tr.linalg.arrays import Vector, indices


def residuals(
    x: Any, p: Any, f: Any, at: Vector, parameters: Vector, is_folded: bool = False
) -> Residuals:
    """√w·r, where the SX objective f is Σ w·r² and a constant. A weight of zero drops its term.

    If it `is_folded`, as CasADi's expressions are, a number may be the square of a residual.
    """
    try:
        weights, found, free = sum_of_squares(x, f)
    except NoSquares as reason:
        raise _refusal(str(reason)) from None
    data = ca.Function("data", [x, p], [weights, free])
    w, constants = (each.full().ravel() for each in data(at, parameters))
    if is_folded and constants.max() > 0:
        raise ValueError(
            f"There is no covariance: the objective has the constant term {constants.max():.6g}, "
            "which may be a residual that no variable moves, squared. Remove the constant; or, "
            "if it is one, pass the data as a parameter, so that it stays a residual."
        )
    if not (w >= 0).all():
        raise _refusal("a square has a negative weight")
    functions = from_expressions(x, p, ca.SX(0), found)
    functions.parameters = parameters
    values = functions.values(at)[1]
    jacobian = functions.jacobian_pattern.to_scipy(functions.derivatives(at)[1])
    used, roots = indices(w > 0), np.sqrt(w[w > 0])
    return Residuals(roots * values[used], scipy.sparse.diags(roots) @ jacobian[used])


def _refusal(reason: str) -> ValueError:
    return ValueError(
        f"The objective is no sum of squares ({reason}), so there is no least-squares covariance. "
        "Write it as a sum of weighted squares; or, for a negative log-likelihood, invert "
        "reduced_hessian."
    )

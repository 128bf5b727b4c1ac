"""The first part of a method: where the model's curvature comes from."""

from adaptive_tr.hessian.base import Hessian
from adaptive_tr.hessian.exact import ExactHessian, FiniteDifferences, GaussNewton, ShiftedHessian
from adaptive_tr.hessian.quasi_newton import BFGS, ConicBFGS, ModifiedBFGS
from adaptive_tr.hessian.scalar import BiglariScalar, Identity, WeiScalar
from adaptive_tr.hessian.switching import SwitchingHessian

__all__ = [
    "BFGS",
    "BiglariScalar",
    "ConicBFGS",
    "ExactHessian",
    "FiniteDifferences",
    "GaussNewton",
    "Hessian",
    "Identity",
    "ModifiedBFGS",
    "ShiftedHessian",
    "SwitchingHessian",
    "WeiScalar",
]

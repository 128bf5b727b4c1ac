"""Adaptive trust-region solvers for CasADi."""

from casadi_tr.solver import nlpsol

__all__ = ["nlpsol"]

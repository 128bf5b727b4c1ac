"""Adaptive trust-region solvers for CasADi."""

from casadi_tr import problems
from casadi_tr.opti import install
from casadi_tr.solver import nlpsol
from casadi_tr.studies import compare, multistart, sweep

__all__ = ["compare", "install", "multistart", "nlpsol", "problems", "sweep"]

"""Adaptive trust-region solvers for Pyomo. Importing this registers them."""

from pyomo_tr.registration import register_as_ipopt, register_solvers

__all__ = ["register_as_ipopt"]

register_solvers()

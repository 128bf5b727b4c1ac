"""Fit Michaelis-Menten kinetics with substrate inhibition, with bounds on the constants."""

import casadi as ca
import numpy as np

import casadi_tr


def rate(substrate, constants):
    top, half, inhibition = constants[0], constants[1], constants[2]
    return top * substrate / (half + substrate + inhibition * substrate**2)


substrate = np.geomspace(0.05, 20, 30)
noise = 0.002 * np.random.default_rng(0).standard_normal(30)
measured = rate(substrate, [2.0, 0.5, 0.1]) + noise

constants = ca.SX.sym("constants", 3)
nlp = {"x": constants, "f": ca.sumsqr(rate(substrate, constants) - measured)}
solver = casadi_tr.nlpsol("fit", "adaptive_tr", nlp, {"adaptive_tr": {"print_level": 1}})
solution = solver(x0=[1, 1, 0], lbx=0, ubx=[10, 10, 1])
print("top rate, half-saturation, inhibition:", solution["x"])

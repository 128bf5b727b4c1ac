"""Estimate the rate constants of the reactions A → B → C from concentrations, with pyomo.dae."""

from math import exp

import pyomo.environ as pyo
from pyomo import dae

import pyomo_tr  # noqa: F401

TIMES = [k / 10 for k in range(1, 11)]
measured = {t: (exp(-5 * t), 1.25 * (exp(-t) - exp(-5 * t))) for t in TIMES}  # k = 5 and 1

m = pyo.ConcreteModel("kinetics")
m.t = dae.ContinuousSet(bounds=(0, 1), initialize=TIMES)
m.k = pyo.Var([1, 2], bounds=(0, 20), initialize=2)
m.a, m.b = pyo.Var(m.t, initialize=0.5), pyo.Var(m.t, initialize=0.5)
m.da, m.db = dae.DerivativeVar(m.a), dae.DerivativeVar(m.b)
m.a[0].fix(1)
m.b[0].fix(0)
m.loses = pyo.Constraint(m.t, rule=lambda m, t: m.da[t] == -m.k[1] * m.a[t])
m.gains = pyo.Constraint(m.t, rule=lambda m, t: m.db[t] == m.k[1] * m.a[t] - m.k[2] * m.b[t])
m.misfit = pyo.Objective(
    expr=sum((m.a[t] - a) ** 2 + (m.b[t] - b) ** 2 for t, (a, b) in measured.items())
)
pyo.TransformationFactory("dae.collocation").apply_to(m, nfe=20, ncp=3)

pyo.assert_optimal_termination(pyo.SolverFactory("adaptive_tr").solve(m))
print(f"k1 = {m.k[1]():.4f}, k2 = {m.k[2]():.4f}")

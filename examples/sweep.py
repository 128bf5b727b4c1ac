"""Trace a portfolio's efficient frontier: one solve for each required return, in parallel."""

import pyomo.environ as pyo

import pyomo_tr

returns, variances = [0.02, 0.06, 0.10], [0.001, 0.02, 0.08]

m = pyo.ConcreteModel("portfolio")
m.required = pyo.Param(initialize=0.05, mutable=True)
m.share = pyo.Var(range(3), bounds=(0, 1))
m.invested = pyo.Constraint(expr=sum(m.share.values()) == 1)
m.earns = pyo.Constraint(expr=sum(r * m.share[i] for i, r in enumerate(returns)) >= m.required)
m.risk = pyo.Objective(expr=sum(v * m.share[i] ** 2 for i, v in enumerate(variances)))

# The last scenario asks for too much; it is reported, and the others stand.
runs = pyomo_tr.sweep(m, [{"required": level} for level in (0.03, 0.05, 0.07, 0.09, 0.11)])
for run in runs:
    outcome = (
        f"risk {run.objective:.4f}, {run.x[m.share[2]]:.0%} in stocks"
        if run.success
        else run.message
    )
    print(f"return {run.scenario['required']:.0%}: {outcome}")

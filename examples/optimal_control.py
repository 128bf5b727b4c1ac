"""Goddard's rocket: how high can it climb? The data are those of the COPS test set."""

import pyomo.environ as pyo

import pyomo_tr  # noqa: F401

STEPS, EXHAUST, DRAG, THINNING, EMPTY_MASS, MAX_THRUST = 200, 0.5, 310, 500, 0.6, 3.5

m = pyo.ConcreteModel("rocket")
m.k = pyo.RangeSet(0, STEPS)
m.height = pyo.Var(m.k, bounds=(1, None), initialize=1)
m.speed = pyo.Var(m.k, bounds=(0, None), initialize=lambda m, k: k / STEPS * (1 - k / STEPS))
m.mass = pyo.Var(m.k, bounds=(EMPTY_MASS, 1), initialize=lambda m, k: 1 - 0.4 * k / STEPS)
m.thrust = pyo.Var(m.k, bounds=(0, MAX_THRUST), initialize=MAX_THRUST / 2)
m.duration = pyo.Var(bounds=(0, None), initialize=1)
m.height[0].fix(1)
m.speed[0].fix(0)
m.mass[0].fix(1)
m.mass[STEPS].fix(EMPTY_MASS)


def rates(k):
    drag = DRAG * m.speed[k] ** 2 * pyo.exp(-THINNING * (m.height[k] - 1))
    acceleration = (m.thrust[k] - drag) / m.mass[k] - 1 / m.height[k] ** 2
    return m.speed[k], acceleration, -m.thrust[k] / EXHAUST


m.motion = pyo.ConstraintList()
for k in range(STEPS):
    for state, now, then in zip((m.height, m.speed, m.mass), rates(k), rates(k + 1), strict=True):
        m.motion.add(state[k + 1] == state[k] + m.duration / STEPS * (now + then) / 2)
m.top = pyo.Objective(expr=m.height[STEPS], sense=pyo.maximize)

results = pyo.SolverFactory("adaptive_tr").solve(m, tee=True)
pyo.assert_optimal_termination(results)
print(f"\nThe rocket reaches {m.top():.5f} Earth radii after {m.duration():.3f} time units.")

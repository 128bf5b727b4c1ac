"""Haverly's pooling problem: blend three crudes through one tank. It has several local optima."""

import pyomo.environ as pyo

import pyomo_tr

m = pyo.ConcreteModel("pooling")
m.products = pyo.Set(initialize=["regular", "premium"])
price, demand = {"regular": 9, "premium": 15}, {"regular": 100, "premium": 200}
most_sulphur = {"regular": 2.5, "premium": 1.5}

m.sour, m.sweet = pyo.Var(bounds=(0, 300)), pyo.Var(bounds=(0, 300))  # into the tank
m.sulphur = pyo.Var(bounds=(1, 3))  # in the tank, in per cent
m.pooled, m.direct = pyo.Var(m.products, bounds=(0, 200)), pyo.Var(m.products, bounds=(0, 200))
m.made = pyo.Expression(m.products, rule=lambda m, p: m.pooled[p] + m.direct[p])

m.tank = pyo.Constraint(expr=m.sour + m.sweet == sum(m.pooled.values()))
m.mixing = pyo.Constraint(expr=3 * m.sour + m.sweet == m.sulphur * sum(m.pooled.values()))
m.market = pyo.Constraint(m.products, rule=lambda m, p: m.made[p] <= demand[p])
m.quality = pyo.Constraint(
    m.products,
    rule=lambda m, p: m.sulphur * m.pooled[p] + 2 * m.direct[p] <= most_sulphur[p] * m.made[p],
)
sales = sum(price[p] * m.made[p] - 10 * m.direct[p] for p in m.products)
m.profit = pyo.Objective(expr=sales - 6 * m.sour - 16 * m.sweet, sense=pyo.maximize)

found = pyomo_tr.multistart(m, starts=12, seed=1)
for optimum in found.minima:
    print(
        f"profit {optimum.objective:.0f} at {optimum.x[m.sulphur]:.2f} % sulphur, found "
        f"{optimum.count} times"
    )

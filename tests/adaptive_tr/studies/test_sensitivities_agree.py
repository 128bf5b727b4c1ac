"""Both front ends give the derivative that a formula gives."""

import casadi as ca
import numpy as np
import pyomo.environ as pyo
import pytest

from tests.helpers import flat, nlpsol


def pyomo_slopes(m):
    solver = pyo.SolverFactory("adaptive_tr")
    pyo.assert_optimal_termination(solver.solve(m))
    return solver.sensitivity([m.p])[m.p]


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("sense", [1, -1])
def test_by_an_active_limit_in_either_sense(seed, sense):
    normal = np.random.default_rng(seed).uniform(0.5, 2, 3)
    expected = normal / (normal @ normal)  # x is the projection of (3, 3, 3) onto a plane
    x, limit = ca.SX.sym("x", 3), ca.MX.sym("limit")
    nlp = {"x": x, "f": sense * ca.sumsqr(x - 3), "g": ca.dot(normal, x)}
    found = nlpsol(nlp, obj_scaling_factor=sense)(ubg=limit)["x"]
    assert flat(ca.Function("slope", [limit], [ca.jacobian(found, limit)])(1)) == pytest.approx(
        expected
    )
    m = pyo.ConcreteModel()
    m.p, m.x = pyo.Param(initialize=1, mutable=True), pyo.Var(range(3))
    m.f = pyo.Objective(expr=sense * sum((v - 3) ** 2 for v in m.x.values()), sense=sense)
    m.c = pyo.Constraint(expr=sum(float(normal[i]) * m.x[i] for i in m.x) <= m.p)
    slopes = pyomo_slopes(m)
    assert [slopes[v] for v in m.x.values()] == pytest.approx(expected)


@pytest.mark.parametrize("seed", range(4))
def test_beside_a_flat_direction(seed):
    gain, centre = np.random.default_rng(seed).uniform(0.2, 3, 2).tolist()
    x, p, value = ca.SX.sym("x", 2), ca.SX.sym("p"), ca.MX.sym("value")
    nlp = {"x": x, "p": p, "f": (x[0] - gain * p) ** 2 + (x[1] - centre) ** 4}
    found = nlpsol(nlp)(x0=[1, centre], p=value)["x"][0]
    assert float(ca.Function("slope", [value], [ca.jacobian(found, value)])(2)) == pytest.approx(
        gain
    )
    m = pyo.ConcreteModel()
    m.p, m.x, m.y = pyo.Param(initialize=2, mutable=True), pyo.Var(), pyo.Var(initialize=centre)
    m.f = pyo.Objective(expr=(m.x - gain * m.p) ** 2 + (m.y - centre) ** 4)
    assert pyomo_slopes(m)[m.x] == pytest.approx(gain)


@pytest.mark.parametrize("scenarios", [50, 2000])
def test_with_many_scenarios(scenarios):
    demands = np.random.default_rng(scenarios).uniform(1, 2, scenarios)
    m, cases = pyo.ConcreteModel(), range(scenarios)
    m.p, m.plan, m.gap = pyo.Param(initialize=1, mutable=True), pyo.Var(), pyo.Var(cases)
    m.c = pyo.Constraint(cases, rule=lambda m, k: m.gap[k] == m.plan - float(demands[k]) * m.p)
    m.f = pyo.Objective(expr=sum(gap**2 for gap in m.gap.values()) / scenarios)
    assert pyomo_slopes(m)[m.plan] == pytest.approx(demands.mean())

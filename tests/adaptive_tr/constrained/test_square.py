"""Square systems, as flowsheets pose them."""

import math
import re

import pyomo.environ as pyo
import pytest
from pyomo import dae

from tests.helpers import INF, solve_casadi, solved


def equations(define):
    return lambda x, m: (0, [(0, residual, 0) for residual in define(x, m)])


@pytest.mark.parametrize(("start", "root"), [(0.8, 1), (2.2, 2), (3.3, 3)])
def test_the_root_near_the_start_is_found(solve, start, root):
    define = equations(lambda x, m: [(x[0] - 1) * (x[0] - 2) * (x[0] - 3), x[1] - x[0] ** 2])
    assert solve(define, [start, 0], 0).x == pytest.approx([root, root**2])


def test_an_equilibrium_in_logarithms(solve):
    water = equations(
        lambda x, m: [m.log(x[0]) + m.log(x[1]) + 14 * math.log(10), x[0] - x[1] - 1e-3]
    )
    found = solve(water, [1e-7, 1e-7], 0, max_iter=100)
    assert found.success and found.x == pytest.approx([1e-3, 1e-11], rel=1e-5, abs=0)


@pytest.mark.parametrize("duty", [1e6, 5e6, 6e6, 11e6])
def test_a_balance_in_joules_ends_at_rounding(solve, duty):
    def define(x, m):
        return [
            x[1] - 4.18e6 * (x[0] - 298.15),
            x[2] - 20 * (x[1] - 2.1e7),
            x[2] - duty * m.exp(-300 / x[0]),
        ]

    found = solve(equations(define), [298.15, 0, 0], [273.15, -INF, -INF], [373.15, INF, INF])
    assert found.success and found.iter_count <= 5
    assert found.x[2] == pytest.approx(duty * math.exp(-300 / found.x[0]))


def test_a_triangular_chain_with_a_steep_link(solve):
    define = equations(
        lambda x, m: [x[1] - 1000 * (x[0] - 1), x[0] - 1.015, x[2] - 100 * x[1] ** 2]
    )
    found = solve(define, [1, 1, 1])
    assert found.success and found.x[2] == pytest.approx(22500) and found.iter_count <= 5


def test_a_later_block_may_be_undefined_until_an_earlier_is_solved(solve):
    define = equations(lambda x, m: [x[0] ** 3 - 1000, x[1] - m.log(x[0] - 9)])
    assert solve(define, [1, 1]).x == pytest.approx([10, 0], abs=1e-8)


def test_a_block_whose_variables_come_in_another_order_than_its_rows(capsys):
    def rows(x, m):
        return [x[0] ** 3 - 1000, 5 * x[2] + m.log(x[0] - 9) - 5, x[0] * x[2] - x[1] - 8]

    found = solve_casadi(equations(rows), [1, 7, 3], print_level=2)
    assert found.x == pytest.approx([10, 2, 1])
    # Given x[0], the other two rows are linear, so one step solves both.
    phases = re.findall(r"(\w+) on (\d) row", capsys.readouterr().out)
    assert phases[-1] == ("Newton", "2") and phases.count(phases[-1]) == 1


def test_an_objective_gets_its_multipliers(solve):
    def define(x, m):
        return x[0] + 3 * x[1], [(5, x[0] ** 2 + x[1] ** 2, 5), (2, x[0] * x[1], 2)]

    found, peer = solve(define, [2.2, 0.7]), solve_casadi(define, [2.2, 0.7], plugin="ipopt")
    assert found.x == pytest.approx([2, 1]) and found.lam_g == pytest.approx(peer.lam_g)


def test_a_root_that_breaks_an_inequality_is_no_answer(solve):
    rows = lambda x: [(4, x[0] ** 2, 4), (0, x[1] - x[0] ** 3, 0), (-INF, x[0] + x[1], 0)]  # noqa: E731
    found = solve(lambda x, m: (0, rows(x)), [2.1, 8])
    assert not found.success or found.x == pytest.approx([-2, -8])


def test_a_flash_from_default_values():
    """Benzene and toluene, with the smooth phase boundary of IDAES."""
    antoine, pressure, temperature = [(20.79, 2788.5, 52.36), (20.91, 3096.5, 53.67)], 101325, 368
    m, both = pyo.ConcreteModel(), (0, 1)

    def log_pressure(j, at):
        return antoine[j][0] - antoine[j][1] / (at - antoine[j][2])

    m.liquid, m.vapour = pyo.Var(initialize=0.5), pyo.Var(initialize=0.5)
    m.x, m.y, m.z = (pyo.Var(both, bounds=(0, 1), initialize=0.5) for _ in range(3))
    m.bubble, m.dew, m.above, m.between = (pyo.Var(initialize=298) for _ in range(4))
    m.p, m.feed = pyo.Var(both, initialize=pressure), pyo.Var(bounds=(0, None), initialize=1)
    m.c = c = pyo.ConstraintList()
    for j in both:
        c.add(m.liquid * m.x[j] + m.vapour * m.y[j] == 0.5)
        c.add(m.liquid * m.x[j] + m.vapour * m.y[j] == m.feed * m.z[j])
        c.add(pressure * m.y[j] == m.x[j] * m.p[j])
        c.add(pyo.log(m.p[j]) == log_pressure(j, m.between))
    c.add(m.liquid + m.vapour == m.feed)
    c.add(sum(m.x.values()) == sum(m.y.values()))
    c.add(sum(m.z.values()) == 1)
    c.add(sum(m.z[j] * pyo.exp(log_pressure(j, m.bubble)) for j in both) == pressure)
    c.add(pressure * sum(m.z[j] / pyo.exp(log_pressure(j, m.dew)) for j in both) == 1)
    c.add(2 * m.above == temperature + m.bubble + pyo.sqrt((temperature - m.bubble) ** 2 + 1e-4))
    c.add(2 * m.between == m.above + m.dew - pyo.sqrt((m.above - m.dew) ** 2 + 1e-6))
    solved(m, max_iter=200)
    assert m.between() == pytest.approx(temperature, abs=1e-2)


def test_a_semibatch_reactor_from_constant_profiles():
    m = pyo.ConcreteModel()
    m.t = dae.ContinuousSet(bounds=(0, 1.5))
    m.c = pyo.Var(list("ABC"), m.t, bounds=(0, None), initialize=1)
    m.T = pyo.Var(m.t, bounds=(250, 450), initialize=300)
    m.dc, m.dT = dae.DerivativeVar(m.c, wrt=m.t), dae.DerivativeVar(m.T)

    def rates(t):
        first = 1.25 * pyo.exp(9500 / 1.987 * (1 / 320 - 1 / m.T[t])) * m.c["A", t]
        second = 0.08 * pyo.exp(7000 / 1.987 * (1 / 300 - 1 / m.T[t])) * m.c["B", t]
        return first, second, 100 + 240 * t

    @m.Constraint(list("ABC"), m.t)
    def mass(m, species, t):
        first, second, volume = rates(t)
        made = {"A": 960 / volume - first, "B": first / 2 - second, "C": 3 * second}
        return m.dc[species, t] == made[species] - 240 * m.c[species, t] / volume

    @m.Constraint(m.t)
    def heat(m, t):
        first, second, volume = rates(t)
        gain = 35000 * (298 - m.T[t]) - 28800 * (m.T[t] - 305)
        capacity = (30 * m.c["A", t] + 60 * m.c["B", t] + 20 * m.c["C", t]) * volume + 3500
        return m.dT[t] == (gain + (6500 * first - 8000 * second) * volume) / capacity

    for species, start in zip("ABC", (1, 0, 0), strict=True):
        m.c[species, 0].fix(start)
    m.T[0].fix(290)
    pyo.TransformationFactory("dae.collocation").apply_to(m, nfe=20, ncp=3)
    solved(m, max_iter=57)  # Ipopt's steps, and its answer
    assert m.c["B", 1.5]() == pytest.approx(0.8114796, rel=1e-5)

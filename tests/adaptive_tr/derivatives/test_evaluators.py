"""Every evaluator computes the model that was written, on both sides of every threshold."""

from collections import Counter

import casadi as ca
import numpy as np
import pyomo.environ as pyo
import pytest

from adaptive_tr import derivatives
from adaptive_tr.derivatives import choice
from adaptive_tr.derivatives.evaluators import kernel
from adaptive_tr.derivatives.tape import instructions, terms
from tests import agreement
from tests.helpers import flat
from tests.random_models import Model


@pytest.mark.parametrize("first", range(0, 100, 25))
def test_random_models(first):
    seen = Counter()
    for seed in range(first, first + 25):
        agreement.check_seed(seed, seen)
    routes = ["SX shapes", "MX shapes", "Pyomo shapes", "Pyomo plain", "with a Hessian"]
    assert min(seen[route] for route in routes) >= 14 and seen["second opinion by levels"]


@pytest.mark.parametrize("instances", [kernel._ARRAYS_FROM - 1, kernel._ARRAYS_FROM])
def test_a_large_random_model(instances):
    agreement.check_model(Model(4, 600, instances), seen := Counter())
    assert seen["SX shapes"] and seen["Pyomo shapes"] and seen["second opinion by levels"]


def nested(count, step):
    def build(x):
        state = x[0]
        for k in range(count):
            state = step(state, x[k % x.numel()])
        return state

    return build


def tower(bits, x):
    for bit in f"{bits:b}":
        x = (ca.sin if bit == "1" else ca.cos)(x)
    return x


# The threshold, and the outputs of a model that is as large as asked in what the threshold counts.
SIZED = {
    "a wide sum": (terms._WIDE_SUM, lambda n, x: ca.sin(nested(n - 1, lambda s, v: s + v**2)(x))),
    "a large tree": (terms._LARGE_TREE, lambda n, x: nested(n - 1, lambda s, v: ca.sin(s))(x)),
    "a shared tree": (
        terms._LARGE_SHARED_TREE,
        lambda n, x: nested(n - 1, lambda s, v: ca.sin(s))(x) * x,
    ),
    "levels": (terms._MOST_LEVELS, lambda n, x: nested(n - 2, lambda s, v: ca.sin(s))(x)),
    "stages": (
        terms._MOST_STAGES,
        lambda n, x: nested(n, lambda s, v: ca.sin(s + ca.sum1(x[:13] * v)))(x),
    ),
    "shapes": (terms._MOST_SHAPES, lambda n, x: ca.vcat([tower(k, x[0]) for k in range(1, n)])),
    "a chunk": (kernel._CHUNK, lambda n, x: ca.sin(ca.linspace(ca.DM(2), 3, n) * x[0]) * x[1]),
}


@pytest.mark.parametrize("beyond", [-1, 0, 1, 2])
@pytest.mark.parametrize("kind", SIZED)
def test_each_side_of_a_threshold(kind, beyond, monkeypatch):
    monkeypatch.setattr(derivatives, "_SMALL_GRAPH", 0)
    (threshold, define), x = SIZED[kind], ca.SX.sym("x", 14)
    f, g, at = x[0] * x[1], define(threshold + beyond, x), np.linspace(0.2, 0.7, 14)
    functions = choice.from_expressions(x, ca.SX(0, 1), f, g)
    parts = [g, ca.jacobian(g, x), ca.hessian(f + ca.sum1(g), x)[0]]
    values, jacobian, hessian = ca.Function("plain", [x], parts)(at)
    assert functions.values(at)[1] == pytest.approx(flat(values))
    found = functions.jacobian_pattern.to_scipy(functions.derivatives(at)[1]).toarray()
    assert np.allclose(found, jacobian.full())
    assert np.allclose(functions.hessian(at, 1.0, np.ones(g.numel())).dense(), hessian.full())


@pytest.mark.parametrize("size", [3, 1000])
def test_the_ratio_of_a_property_to_itself(solve, size):
    def viscosity(heat):
        return heat**1.4 / (1 + 50 / heat)

    def define(x, math):
        rows = [(300**2, heat**2, 300**2) for heat in x[size:]]
        ratios = [viscosity(heat) / viscosity(heat) for heat in x[size:]]
        return 0, rows + [(0.25, x[k] * ratios[k], 0.25) for k in range(size)]

    found = solve(define, [1] * size + [290] * size)
    assert found.success and found.x[:size] == pytest.approx(0.25) and "again" not in found.message


TERMS = {
    "product": lambda m, x: m.k * pyo.sqrt(x),
    "product of three": lambda m, x: m.k * x * pyo.log(x),
    "difference": lambda m, x: pyo.sqrt(x) * (m.one - 1 + m.k),
    "quotient": lambda m, x: m.k / pyo.sqrt(x),
    "exponent": lambda m, x: pyo.log(x) ** m.k,
    "root of zero": lambda m, x: pyo.sqrt(m.k * x),
    "fixed variable": lambda m, x: m.off * pyo.sqrt(x),
    "switch": lambda m, x: pyo.Expr_if(m.one >= 0, m.k, x) * pyo.sqrt(x),
}


@pytest.mark.parametrize(("size", "mutable"), [(5, False), (5, True), (3000, False)])
@pytest.mark.parametrize("term", TERMS)
def test_a_term_with_a_zero_coefficient_drops_out(term, size, mutable):
    m = pyo.ConcreteModel()
    m.x, m.k = pyo.Var(range(size), initialize=-1), pyo.Param(initialize=0, mutable=mutable)
    m.one, m.off = pyo.Param(initialize=1, mutable=True), pyo.Var()
    m.off.fix(0)
    m.f = pyo.Objective(expr=sum((x + 2) ** 2 + TERMS[term](m, x) for x in m.x.values()))
    solver = pyo.SolverFactory("adaptive_tr")
    pyo.assert_optimal_termination(solver.solve(m))
    assert m.x[0]() == pytest.approx(-2) and "again" not in solver.stats()["message"]


def test_a_dropped_term_returns_with_its_coefficient():
    m, solver = pyo.ConcreteModel(), pyo.SolverFactory("adaptive_tr")
    m.x, m.k = pyo.Var(), pyo.Param(initialize=0, mutable=True)
    m.f = pyo.Objective(expr=(m.x + 2) ** 2 - m.k * pyo.log(m.x))
    for k, least in ((0, -2), (6, 1), (0, -2), (16, 2)):  # 2·x·(x + 2) = k
        m.k, m.x = k, 3
        pyo.assert_optimal_termination(solver.solve(m))
        assert m.x() == pytest.approx(least)


def test_erfinv_is_casadis_own_on_whole_arrays():
    agreement.check_seed(1975, Counter())


def test_a_graph_that_is_read_and_built_again_has_the_same_values():
    x, at = ca.SX.sym("x", 30), np.linspace(1, 2, 30)
    outputs = ca.vertcat(ca.sumsqr(ca.sin(x) - 0.3), ca.diff(x) / x[1:], 2.5, x[3])
    parts = [x, ca.SX(0, 1)], [outputs[0], outputs[1:]]
    again, _, f, g = instructions.read_sx(ca.Function("f", *parts, instructions.READABLE)).to_sx()
    expected = [np.sum((np.sin(at) - 0.3) ** 2), *(np.diff(at) / at[1:]), 2.5, at[3]]
    assert flat(ca.Function("f", [again], [ca.vertcat(f, g)])(at)) == pytest.approx(expected)


def test_a_regular_model_goes_by_shape_at_a_size_where_an_irregular_one_does_not():
    x, none = ca.SX.sym("x", 600), ca.SX(0, 1)
    regular = ca.sin(x[1:] * x[:-1]) * tower(30, x[1:])
    irregular = ca.vcat([tower(k % 60 + 1, x[k]) * x[k + 1] for k in range(599)])
    chosen = [choice.from_expressions(x, none, x[0], g) for g in (regular, irregular)]
    assert [type(each).__name__ for each in chosen] == ["SeparableFunctions", "WholeFunctions"]


@pytest.mark.parametrize(("power", "is_constant"), [(2, True), (3, False)])
def test_a_hessian_too_large_to_store_whole_is_known_to_be_constant(power, is_constant):
    x, none = ca.MX.sym("x", 100_000), ca.MX(0, 1)
    functions = choice.from_expressions(x, none, ca.sum1(x**power), none)
    assert functions.has_constant_hessian() == is_constant

"""Both evaluators against Pyomo's own differentiation, and the fast one against the plain one."""

import random

import casadi as ca
import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.core.expr.calculus.derivatives import Modes, differentiate

from adaptive_tr.derivatives.evaluators.separable import SeparableFunctions
from adaptive_tr.derivatives.evaluators.whole import WholeFunctions
from adaptive_tr.derivatives.tape.terms import find_terms
from adaptive_tr.linalg.matrices import BorderedMatrix
from pyomo_tr.reading.reader import read
from tests.helpers import flat, nlpsol

UNARY = [
    pyo.sin,
    pyo.cos,
    pyo.atan,
    lambda e: -e,
    lambda e: e**2,
    lambda e: e**3,
    lambda e: 2.5 * e,
]
UNARY += [lambda e, f=f: f(2 + pyo.sin(e)) for f in (pyo.log, pyo.log10, pyo.sqrt, pyo.exp)]
BINARY = [
    lambda a, b: a + b,
    lambda a, b: a - b,
    lambda a, b: a * b,
    lambda a, b: a / (3 + pyo.cos(b)),
]
BINARY += [lambda a, b: (2 + pyo.sin(a)) ** pyo.cos(b)]


def generate(rng, leaves, depth):
    """Each new expression joins the leaves, so later ones share it."""
    if not depth:
        return rng.choice(leaves)
    kind = rng.random()
    if kind < 0.1:
        made = pyo.sin(sum(rng.uniform(-1, 1) * generate(rng, leaves, 0) for _ in range(15)))
    elif kind < 0.5:
        made = rng.choice(UNARY)(generate(rng, leaves, depth - 1))
    else:
        made = rng.choice(BINARY)(
            generate(rng, leaves, depth - 1), generate(rng, leaves, depth - 1)
        )
    if rng.random() < 0.05:
        leaves.append(made)
    return made


def by_shape(tape):
    return SeparableFunctions(tape, find_terms(tape))


def jacobian(functions, x):
    gradient, values = functions.derivatives(x)
    return np.vstack([gradient, functions.jacobian_pattern.to_scipy(values).toarray()])


@pytest.mark.parametrize(
    "evaluator", [by_shape, lambda tape: WholeFunctions(*tape.to_sx())], ids=["shapes", "whole"]
)
@pytest.mark.parametrize("seed", range(12))
def test_against_pyomos_differentiate(seed, evaluator):
    rng, m = random.Random(seed), pyo.ConcreteModel()
    m.x = pyo.Var(range(5), initialize=lambda m, i: rng.uniform(-1, 1))
    m.p = pyo.Param(initialize=0.7, mutable=True)
    m.x[4].fix()
    leaves = [*m.x.values(), m.p]
    outputs = [m.x[0] * m.p + sum(generate(rng, leaves, 3) for _ in range(3)) for _ in range(3)]
    reading = read(outputs, str)
    functions, variables = evaluator(reading.tape), reading.variables
    x, functions.parameters = (
        np.array([leaf() for leaf in group]) for group in (variables, reading.parameters)
    )
    lagrangian = 2 * outputs[0] - outputs[1] + 0.5 * outputs[2]

    def slopes(expression, inputs=variables):
        return differentiate(expression, wrt_list=inputs, mode=Modes.reverse_numeric)

    symbolic = differentiate(lagrangian, wrt_list=variables, mode=Modes.reverse_symbolic)
    assert np.hstack(functions.values(x)) == pytest.approx([pyo.value(e) for e in outputs])
    assert jacobian(functions, x) == pytest.approx(np.array([slopes(e) for e in outputs]), abs=1e-9)
    hessian = functions.hessian(x, 2.0, np.array([-1, 0.5])).dense()
    assert hessian == pytest.approx(np.array([slopes(e + 0 * m.p) for e in symbolic]), abs=1e-8)
    expected = slopes(outputs[0] + outputs[1] + outputs[2], reading.parameters)
    assert functions.parameter_gradient(x, np.ones(2)) == pytest.approx(expected, abs=1e-9)


def chained(x):
    state = x[:250]
    for _ in range(12):  # shared subexpressions, as in Runge-Kutta steps
        state = state + 0.1 * ca.sin(state * x[250:])
    return ca.sumsqr(state), state[::50]


MODELS = {
    "branches": lambda x: (
        ca.sum1(ca.if_else(x > 0, ca.sqrt(x), x**2) + ca.fabs(x) * ca.fmax(x, x[0])),
        x[:2] ** 3,
    ),
    "exponents as data": lambda x: (
        ca.sum1((1 + x**2) ** ca.linspace(ca.DM(0), 2.5, 500)),
        x[0] * x[1],
    ),
    "one wide sum": lambda x: ((ca.sumsqr(x) - 1) ** 2 + ca.sumsqr(x), ca.sin(ca.sum1(x[:20]))),
    "nested wide sums": lambda x: (
        ca.log(ca.sum1(ca.exp(x - ca.sum1(x) / 500))) + ca.sumsqr(x),
        x[0],
    ),
    "banded wide sums": lambda x: (ca.sum1(sum(x[k : 480 + k] for k in range(20)) ** 4), x[0]),
    "dense wide sums": lambda x: (
        ca.sum1(ca.cos(np.random.default_rng(0).random((30, 500)) @ x)),
        x[0],
    ),
    "chains": chained,
}


@pytest.mark.parametrize("name", MODELS)
def test_shapes_agree_with_the_whole_graph(name):
    rng, symbols = np.random.default_rng(0), ca.SX.sym("x", 500)
    f, g = MODELS[name](symbols)
    x = rng.standard_normal(500)
    multipliers = rng.standard_normal(g.numel())
    side = rng.standard_normal(500)
    whole = WholeFunctions(symbols, ca.SX(0, 1), f, g)
    shapes = by_shape(whole.tape)
    assert np.allclose(np.hstack(shapes.values(x)), np.hstack(whole.values(x)))
    assert np.allclose(jacobian(shapes, x), jacobian(whole, x))
    ours, expected = shapes.hessian(x, 1.0, multipliers), whole.hessian(x, 1.0, multipliers).dense()
    assert np.allclose(ours.dense(), expected)
    assert isinstance(ours, BorderedMatrix) == (name in ("one wide sum", "nested wide sums"))
    lowest = np.linalg.eigvalsh(expected)[0]
    assert ours.inverse(-lowest - 0.01) is None
    assert np.allclose(
        ours.inverse(1 - lowest)(side), np.linalg.solve(expected + (1 - lowest) * np.eye(500), side)
    )


@pytest.mark.parametrize("kind", [ca.SX, ca.MX])
@pytest.mark.parametrize("is_constrained", [False, True])
def test_a_wide_sum_is_never_expanded(kind, is_constrained):
    n, x = 20_000, kind.sym("x", 20_000)
    solver = nlpsol({"x": x, "f": ca.sumsqr(x - 1) + ca.sum1(x) ** 2 / n, "g": x[0] - x[1]})
    found = solver(**({"lbg": 0, "ubg": 0} if is_constrained else {}))
    assert flat(found["x"]) == pytest.approx(0.5) and solver.stats()["iter_count"] <= 3


def test_products_alone_serve_where_no_matrix_fits():
    n, x = 3000, ca.MX.sym("x", 3000)
    square = ca.interpolant(
        "square", "bspline", [np.linspace(-2, 2, 9)], np.linspace(-2, 2, 9) ** 2
    )
    solver = nlpsol({"x": x, "f": ca.sumsqr(x - 1) + n * square(ca.sum1(x) / n)})
    assert flat(solver()["x"]) == pytest.approx(0.5)
    assert solver.stats()["n_call_nlp_hess_l"] > 0 == solver.stats()["t_wall_factorization"]


def test_linear_rows_of_a_called_function_keep_their_places():
    x, z = ca.MX.sym("x", 4), ca.SX.sym("z", 4)
    pair = ca.Function("pair", [z], [ca.vertcat(ca.sumsqr(z), z[0] + z[1])])
    nlp = {"x": x, "f": ca.sumsqr(x), "g": ca.vertcat(pair(x), x[2] + x[3])}
    found = nlpsol(nlp)(lbg=[0, 2, 4], ubg=[50, 2, 4], x0=1)
    assert flat(found["x"]) == pytest.approx([1, 1, 2, 2])
    assert flat(found["lam_g"]) == pytest.approx([0, -2, -4])

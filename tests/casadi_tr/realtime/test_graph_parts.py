"""Control flow, traced formulas, derivatives and inertia, each against plain Python or CasADi."""

import copy
from types import SimpleNamespace

import casadi as ca
import numpy as np
import pytest

from adaptive_tr.model import Trial
from adaptive_tr.settings.parts import NAMED
from benchmarks.controllers import bicycle, quadrotor
from casadi_tr.realtime.branches import traced
from casadi_tr.realtime.control_flow import repeat, when
from casadi_tr.realtime.formulas import TracedRadius
from casadi_tr.realtime.inertia import positive_pivots
from casadi_tr.realtime.model import Model
from tests.casadi_tr.realtime.solvers import realtime


def test_a_loop_runs_until_its_condition_fails():
    def collatz(state):
        _, n, steps = state
        n = when(ca.fmod(n, 2), lambda odd: 6 * odd + 2, n) / 2
        return n != 1, n, steps + 1

    start = ca.MX.sym("start")
    steps = ca.Function("steps", [start], [repeat(collatz, (start != 1, start, 0), most=200)[2]])
    assert [float(steps(n)) for n in (1, 2, 6, 27)] == [0, 1, 8, 111]


def test_a_traced_formula_takes_each_branch():
    def formula(a, b):
        if a > 0 and not b > a:
            return min(a, 2 * b, 1.0), np.exp(-a)
        return max(abs(a), b) ** 2, 1 - b / 3

    function = traced(formula, 2)
    for a, b in np.random.default_rng(0).normal(size=(50, 2)):
        assert list(map(float, function(a, b))) == pytest.approx(formula(a, b))


@pytest.mark.parametrize("name", [k for k, rule in NAMED["radius"].items() if not rule.reads_model])
def test_a_traced_rule_follows_the_rule(name):
    rule, graph = copy.copy(NAMED["radius"][name]), TracedRadius(NAMED["radius"][name])
    model, random = SimpleNamespace(inverse=None, shifted_inverse=None), np.random.default_rng(1)
    radius, memory = graph.first, graph.memory
    assert rule.trusts_newton or rule.start(model) == radius
    for ratio in random.normal(0.5, 1, 40):
        numbers = radius, radius * min(1, 2 * random.random()), 1.0, ratio, ratio, ratio > 0
        found, *memory = map(float, graph.update.call([*map(float, numbers), *memory]))
        radius = rule.update(Trial(None, None, *numbers), model)
        assert found == pytest.approx(radius)


def random_graph(seed):
    """Stages of one shape with their own constants, that overlap; and irregular terms."""
    random, x, p = np.random.default_rng(seed), ca.SX.sym("x", 14), ca.SX.sym("p", 2)
    f, g = p[0] ** 2 + 3 * x[0], [ca.SX(2), x[1], p[1]]
    for _ in range(12):
        a, b, c = (x[int(k)] for k in random.integers(14, size=3))
        shared = ca.sin(a * random.normal() + p[0] * p[1]) * ca.exp(b / 3) + c**3 * a
        f += random.normal() * shared**2 + (b - p[1]) ** 2 / 4
        g += [shared - 2 * c + p[0], ca.if_else(a > 0.5, shared * b, ca.fabs(c))]
    g.append(ca.log(1 + ca.sumsqr(x)) - g[-2])
    return ca.Function("graph", [x, p], [f, ca.vcat(g)])


def table_graph(_):
    x, p = ca.MX.sym("x", 3), ca.MX.sym("p")
    table = ca.interpolant("table", "bspline", [np.linspace(-1, 2, 9)], np.cos(np.arange(9)))
    return ca.Function("graph", [x, p], [table(x[0]) * x[1], ca.vertcat(table(x[2] * p), x[0])])


@pytest.mark.parametrize("graph", [*map(random_graph, range(6)), table_graph(0)])
def test_the_derivatives_are_casadis(graph):
    model, random = Model(graph), np.random.default_rng(0)
    x, p = graph.mx_in()
    y = ca.MX.sym("y", model.m)
    f, g = graph(x, p)
    lagrangian, found = 0.7 * f + ca.dot(y, g), model.exact(x, model.data(p), 0.7, y)
    pairs = [
        (found.f, f),
        (found.g, g),
        (found.gradient, ca.gradient(f, x)),
        (model.jacobian.matrix(found.jacobian), ca.jacobian(g, x)),
        (model.hessian.matrix(found.hessian), ca.tril(ca.hessian(lagrangian, x)[0])),
        (model.parameter_gradient(x, p, y), ca.gradient(f + ca.dot(y, g), p)),
    ]
    errors = ca.Function("errors", [x, p, y], [ours - theirs for ours, theirs in pairs])
    for error in errors(*(random.random(each.numel()) for each in (x, p, y))):
        assert np.allclose(error.full(), 0, atol=1e-11)


@pytest.mark.parametrize("seed", range(8))
def test_the_inertia_is_that_of_the_eigenvalues(seed):
    random = np.random.default_rng(seed)
    size, (rows, columns) = 120, np.indices((120, 120))
    is_entry = (abs(rows - columns) <= seed) | (random.random((size, size)) < 0.002 * seed)
    entries = random.normal(size=(size, size)) * is_entry
    matrix = ca.sparsify(ca.DM(entries + entries.T))
    symbol = ca.MX.sym("matrix", matrix.sparsity())
    count = ca.Function("count", [symbol], [positive_pivots(symbol)])(matrix)
    assert count == (np.linalg.eigvalsh(matrix.full()) > 0).sum()


@pytest.mark.parametrize("define", [bicycle, quadrotor])
def test_the_operations_in_the_code_do_not_grow_with_the_horizon(define):
    def operations(horizon):
        parts = realtime(define(horizon).nlp).find_functions()
        kinds = "SXFunction", "MXFunction"
        return sum(part.n_instructions() for part in parts if part.class_name() in kinds)

    assert operations(100) < 1.3 * operations(20)

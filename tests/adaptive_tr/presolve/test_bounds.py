"""The presolve keeps the feasible set and the multipliers, and goes by structure alone."""

import random

import casadi as ca
import numpy as np
import pyomo.environ as pyo
import pytest

from adaptive_tr import derivatives
from adaptive_tr.presolve.bounds import Presolve
from adaptive_tr.problem.evaluation import Evaluator
from adaptive_tr.problem.limits import Limits
from casadi_tr.nlp import Nlp
from pyomo_tr.reading.translation import translate
from tests.helpers import INF, flat, nlpsol


class InCasadi:
    floor, sin, abs, choose = map(staticmethod, (ca.floor, ca.sin, ca.fabs, ca.if_else))
    within = staticmethod(lambda low, v, high: ca.logic_and(low <= v, v <= high))


class InPyomo:
    floor, sin, abs, choose = map(staticmethod, (pyo.floor, pyo.sin, abs, pyo.Expr_if))
    within = staticmethod(pyo.inequality)


AFFINE = [
    lambda v, w, p, c, math: c * v + 1,
    lambda v, w, p, c, math: (v - p) / c,
    lambda v, w, p, c, math: math.sin(p) * (2 - v),
    lambda v, w, p, c, math: -(v + v) - c * (v - 1),
]
OTHER = [
    lambda v, w, p, c, math: v + math.choose(math.within(2 + c / 9, v, 3), 100, 0),
    lambda v, w, p, c, math: v + math.floor(v),
    lambda v, w, p, c, math: v + math.floor(w),
    lambda v, w, p, c, math: math.floor(v * c),
    lambda v, w, p, c, math: math.abs(v - c),
    lambda v, w, p, c, math: v * (v - c),
    lambda v, w, p, c, math: c * v + w,
    lambda v, w, p, c, math: p / (v - 0.123),
]


def random_rows(seed, x, p, math):
    """Rows that all hold at x = 0.5, p = 0.7, and how many of them are affine."""
    rng, rows, affine = random.Random(seed), [], 0
    for _ in range(rng.randint(2, 6)):
        form, (i, j) = rng.choice(2 * AFFINE + OTHER), rng.sample(range(3), 2)
        c, affine = rng.choice([-1, 1]) * rng.uniform(0.6, 1.9), affine + (form in AFFINE)
        value = float(form(ca.DM(0.5), ca.DM(0.5), 0.7, c, InCasadi))
        low, high = rng.choice([(-INF, 9), (-9, INF), (-4, 6), (-2, INF)])
        rows.append((value + low, form(x[i], x[j], p, c, math), value + high))
    return rows, affine


def posed(seed, front_end):
    """The problem, and which of x each of its variables is."""
    if front_end == "pyomo":
        m = pyo.ConcreteModel()
        m.x, m.p = pyo.Var(range(3), bounds=(-4, None)), pyo.Param(initialize=0.7, mutable=True)
        rows = random_rows(seed, m.x, m.p, InPyomo)[0]
        m.g = pyo.Constraint(range(len(rows)), rule=lambda m, k: rows[k])
        m.f = pyo.Objective(expr=sum(m.x.values()))
        translation = translate(m)
        return translation.problem(), [variable.index() for variable in translation.variables]
    x, p = front_end.sym("x", 3), front_end.sym("p")
    lower, bodies, upper = zip(*random_rows(seed, x, p, InCasadi)[0], strict=True)
    # The factor makes MX compute all the rows in one operation.
    nlp = Nlp({"x": x, "p": p, "g": ca.vcat(bodies) * (1 if seed % 2 else p / 0.7)})
    inputs = nlp.arguments.single({"p": 0.7, "lbx": -4, "lbg": lower, "ubg": upper})
    with nlp.functions(Limits()) as functions:
        return nlp.problem(functions, inputs), [0, 1, 2]


def check_presolve(seed, front_end):
    x = ca.SX.sym("x", 3)
    (problem, order), (rows, affine) = posed(seed, front_end), random_rows(seed, x, 0.7, InCasadi)
    lower, bodies, upper = zip(*rows, strict=True)
    g = ca.Function("g", [x], [ca.vcat(bodies), ca.jacobian(ca.vcat(bodies), x)])
    presolve, rng = Presolve(problem, Evaluator(problem.functions)), np.random.default_rng(seed)
    assert presolve.rows.size == len(rows) - affine
    for point in rng.uniform(-6, 6, (40, 3)):
        holds = (lower <= flat(g(point)[0])) & (flat(g(point)[0]) <= upper)
        is_inside = np.array_equal(presolve.box.project(point[order]), point[order])
        assert (is_inside and holds[presolve.rows].all()) == (holds.all() and point.min() >= -4)
    # The same force on x, before and after the multipliers are mapped back.
    jacobian = g(0.5)[1].full()[:, order]
    reduced, pressure = rng.standard_normal(presolve.rows.size), rng.standard_normal(3)
    multipliers, on_bounds = presolve.restore(reduced, pressure)
    force = reduced @ jacobian[presolve.rows] + pressure
    assert multipliers @ jacobian + on_bounds == pytest.approx(force)
    assert np.hstack(presolve.reduce(multipliers, on_bounds)) == pytest.approx(
        [*reduced, *pressure]
    )


@pytest.mark.parametrize("is_by_shape", [False, True])
@pytest.mark.parametrize("front_end", [ca.SX, ca.MX, "pyomo"])
def test_random_rows(front_end, is_by_shape, monkeypatch):
    if is_by_shape:
        monkeypatch.setattr(derivatives, "_SMALL_GRAPH", 0)
    for seed in range(40):
        check_presolve(seed, front_end)


def test_a_row_with_a_window_is_no_bound():
    m = pyo.ConcreteModel()
    m.x = pyo.Var(initialize=0)
    m.f = pyo.Objective(expr=(m.x - 7) ** 2)
    m.c = pyo.Constraint(expr=m.x + pyo.Expr_if(pyo.inequality(5, m.x, 10), 100, 0) <= 20)
    with pytest.raises(ValueError, match=r"general constraints.*the model has c"):
        pyo.SolverFactory("adaptive_tr.iatr").solve(m, options={"stopping": "paper"})
    results = pyo.SolverFactory("adaptive_tr").solve(m, options={"max_iter": 60})
    assert m.c() <= 20 and not pyo.check_optimal_termination(results)


def test_finding_bounds_evaluates_nothing_outside_them():
    seen = []

    class Simulator(ca.Callback):
        def __init__(self):
            super().__init__()
            self.construct("simulator", {"enable_fd": True})

        def eval(self, arguments):
            seen.append(float(arguments[0]))
            return [arguments[0] ** 2]

    simulator, x = Simulator(), ca.MX.sym("x", 2)
    g = ca.vertcat(x[0], simulator(x[1])) - ca.DM([3, 4])
    found = nlpsol({"x": x, "f": ca.sumsqr(x - 5), "g": g})(x0=1.5, lbx=1, ubx=10, ubg=0)
    assert min(seen) >= 0.9 and flat(found["x"]) == pytest.approx([3, 2])


@pytest.mark.parametrize(
    "rows",
    [
        lambda x: [(2, x[0], np.inf), (-np.inf, 2 * x[0], 2)],
        lambda x: [(-np.inf, 0 * x[0] + 3, 2)],
        lambda x: [(4, 0 * x[0] + 3, np.inf)],
    ],
    ids=["crossed", "a constant too large", "a constant too small"],
)
def test_rows_that_cannot_hold_are_reported(solve, rows):
    found = solve(lambda x, math: (x[0] ** 2, rows(x)), [0])
    assert found.return_status == "Infeasible_Problem_Detected" and "g[0]" in found.message


def test_a_bound_follows_its_parameter_from_solve_to_solve():
    """What presolve keeps of the last solve must not outlive a change of p, or of a bound."""
    x, p = ca.SX.sym("x"), ca.SX.sym("p", 2)
    solver = nlpsol({"x": x, "p": p, "f": (x - 9) ** 2, "g": p[0] * x + p[1]})
    cases = [([1, 0], 4, 4), ([1, 0], 4, 4), ([2, 0], 4, 2), ([2, 2], 4, 1), ([2, 2], 8, 3)]
    for parameters, upper, expected in cases:
        assert float(solver(p=parameters, ubg=upper)["x"]) == pytest.approx(expected)

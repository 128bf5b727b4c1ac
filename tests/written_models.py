"""Seeded staged models with a planted solution, each written in every way that users write it.

Every stage applies the same rows and cost to its own variables and the next stage's. The bounds and
a linear term of the objective are then chosen so that a given point meets the KKT conditions.
"""

import math
from dataclasses import dataclass
from functools import partial
from unittest.mock import patch

import casadi as ca
import numpy as np
import pyomo.environ as pyo

import casadi_tr
from adaptive_tr.derivatives import choice
from adaptive_tr.derivatives.mx import lifting
from tests.helpers import CASADI_MATH, DEFAULT_IPOPT, INF, PYOMO_MATH, flat, nlpsol

PARAMETER = 0.75
_NONLINEAR = (
    lambda a, b, math: math.sin(a),
    lambda a, b, math: a * b / 2,
    lambda a, b, math: math.exp(a / 3),
    lambda a, b, math: math.sqrt(1 + a**2 + b**2),
)


@dataclass
class Answer:
    success: bool
    message: str
    x: np.ndarray
    lam_g: np.ndarray
    lam_x: np.ndarray


class Model:
    def __init__(self, seed):
        self.random = random = np.random.default_rng(seed)
        self.width = int(random.integers(2, 6))
        self.stages = int(random.choice([1, 2, 3, 5, 8, 220], p=[0.1, 0.2, 0.3, 0.2, 0.18, 0.02]))
        self.is_square = random.random() < 0.15
        defined = self.width if self.is_square else int(random.integers(self.width))
        self.rows = [self._definition(k) for k in range(defined)]
        self.sides = ["equal"] * defined
        for _ in range(0 if self.is_square else random.integers(1, 4)):
            self._add_inequality()
        order = random.permutation(len(self.rows))
        self.rows, self.sides = [self.rows[k] for k in order], [self.sides[k] for k in order]
        self.n, self.m = (self.stages + 1) * self.width, self.stages * len(self.rows)
        self.curvature = random.uniform(1, 3, self.width).tolist()
        self._plant()
        self.variable_order, self.row_order = (
            random.permutation(size) if random.random() < 0.7 else np.arange(size)
            for size in (self.n, self.m)
        )

    def _pick(self, count):
        return self.random.integers(self.width, size=count).tolist()

    def _definition(self, k):
        """An equation that gives the next stage's variable k."""
        (i, j), (a, b) = self._pick(2), self.random.uniform(-0.45, 0.45, 2).tolist()
        bend = _NONLINEAR[self.random.integers(len(_NONLINEAR))]
        shapes = (
            lambda z, after, p, math: after[k] - z[i],
            lambda z, after, p, math: a * z[i] + p * b * z[j] - after[k],
            lambda z, after, p, math: 2 * after[k] + p,
            lambda z, after, p, math: after[k] - a * z[i] - b * bend(z[i], z[j], math) / 2,
            lambda z, after, p, math: after[k] + p * math.sin(after[k]) / 3 - a * z[i],
        )
        return shapes[self.random.integers(len(shapes))]

    def _add_inequality(self):
        (i, j), (a, b) = self._pick(2), self.random.uniform(0.5, 2, 2).tolist()
        shapes = (
            ("either", lambda z, after, p, math: a * z[i] - b * after[j]),
            ("either", lambda z, after, p, math: p - a * after[i]),
            ("upper", lambda z, after, p, math: z[i] ** 2 / 4 + p * after[j]),
            ("upper", lambda z, after, p, math: math.exp(z[i] / 3) - b * after[j]),
            ("none", lambda z, after, p, math: z[i] * after[j]),
        )
        side, row = shapes[self.random.integers(len(shapes))]
        self.rows.append(row), self.sides.append(side)

    def stage(self, z, after, p, math):
        cost = sum(q * v**2 for q, v in zip(self.curvature, after, strict=True))
        cost += p * math.sqrt(1 + (z[0] - after[-1]) ** 2) + sum(v**2 for v in z)
        return cost, [row(z, after, p, math) for row in self.rows]

    def unrolled(self, x, p, stage):
        """The cost without its linear term, and the rows."""
        z = [x[k : k + self.width] for k in range(0, self.n, self.width)]
        parts = [stage(z[k], z[k + 1], p) for k in range(self.stages)]
        return sum(cost for cost, _ in parts), [row for _, rows in parts for row in rows]

    def _plant(self):
        random, x = self.random, ca.SX.sym("x", self.n)
        self.solution = at = random.uniform(-1, 1, self.n)
        cost, rows = self.unrolled(
            ca.vertsplit(x), PARAMETER, partial(self.stage, math=CASADI_MATH)
        )
        g = ca.vcat(rows)
        self.reference = ca.Function("kkt", [x], [g, ca.gradient(cost, x), ca.jacobian(g, x)])
        values, gradient, jacobian = self.reference(at)
        self.lbg, self.ubg, lam_g = self._bounds(flat(values), self.sides * self.stages)
        kinds = random.choice(["none", "either", "equal"], self.n, p=[0.55, 0.42, 0.03])
        if self.is_square:
            kinds = ["equal"] * self.width + ["none"] * (self.n - self.width)
        self.lbx, self.ubx, lam_x = self._bounds(at, kinds)
        self.tilt = -flat(gradient + jacobian.T @ lam_g) - lam_x
        self.nlp = {"x": x, "f": cost + ca.dot(self.tilt, x), "g": g}
        self.start = random.normal(size=self.n) * random.choice([0, 1])
        self.start = np.where(self.lbx == self.ubx, at, self.start)

    def _bounds(self, values, sides):
        """With multipliers: about a quarter of the inequalities are active."""
        found = []
        for value, side in zip(values, sides, strict=True):
            force, gap, far = self.random.uniform([0.2, 0.3, 1], [1, 2, 3])
            is_active = self.random.random() < 0.25
            far = far if side == "either" and self.random.random() < 0.5 else INF
            near, force = (0.0, force) if is_active else (gap, 0.0)
            if side in ("none", "equal"):
                found.append((-INF, INF, 0) if side == "none" else (value, value, gap - 1))
            elif side == "upper" or self.random.random() < 0.5:
                found.append((value - far, value + near, force))
            else:
                found.append((value - near, value + far, -force))
        return np.array(found, float).reshape(-1, 3).T

    def flaw(self, answer):
        """What is wrong with an answer that is given in the model's own order."""
        if not answer.success:
            return answer.message
        # Where the feasible set has no interior, x is known only to the root of the tolerance.
        distance = abs(answer.x - self.solution).max()
        if distance > 1e-3 and abs(answer.x - self._nearby_minimiser(answer.x)).max() > 1e-3:
            return f"x is off by {distance:.2g}"
        g, gradient, jacobian = self.reference(answer.x)
        slope = flat(gradient + jacobian.T @ answer.lam_g) + self.tilt + answer.lam_x
        lam, at = np.r_[answer.lam_x, answer.lam_g], np.r_[answer.x, flat(g)]
        if abs(slope).max() > 1e-6 * max(1, abs(lam).max()):
            return f"the multipliers leave a slope of {abs(slope).max():.2g}"
        below, above = at - np.r_[self.lbx, self.lbg], np.r_[self.ubx, self.ubg] - at
        if (violation := -np.minimum(below, above).min()) > 1e-7:
            return f"a row or a bound is violated by {violation:.2g}"
        is_idle = (np.where(lam > 0, above, below) > 1e-4) & (abs(lam) > 1e-6)
        return "an inactive bound has a multiplier" if is_idle.any() else ""

    def _nearby_minimiser(self, start):
        """Ipopt's. Nonlinear equations can leave other local minimisers than the planted one."""
        settings = {"ipopt.mu_init": 1e-6, "ipopt.bound_push": 1e-6, "ipopt.bound_frac": 1e-6}
        solver = ca.nlpsol("peer", "ipopt", self.nlp, DEFAULT_IPOPT | settings)
        return flat(solver(x0=start, lbx=self.lbx, ubx=self.ubx, lbg=self.lbg, ubg=self.ubg)["x"])

    def in_own_order(self, stats, x, lam_g, lam_x):
        columns, rows = np.argsort(self.variable_order), np.argsort(self.row_order)
        found = flat(x)[columns], flat(lam_g)[rows], flat(lam_x)[columns]
        return Answer(stats["success"], stats["message"], *found)


def _stage_function(model, kind):
    z, after, p = kind.sym("z", model.width), kind.sym("after", model.width), kind.sym("p")
    cost, rows = model.stage(ca.vertsplit(z), ca.vertsplit(after), p, CASADI_MATH)
    return ca.Function("stage", [z, after, p], [cost, ca.vcat(rows)])


def _inline(model, x, p):
    cost, rows = model.unrolled(ca.vertsplit(x), p, partial(model.stage, math=CASADI_MATH))
    return cost, ca.vcat(rows)


def _called(model, x, p, kind=ca.SX, is_nested=False):
    function = _stage_function(model, kind)
    if is_nested:
        symbols = function.mx_in()
        function = ca.Function("outer", symbols, function.call(symbols))

    def stage(z, after, p):
        cost, rows = function(z, after, p)
        return cost, [rows]

    cost, rows = model.unrolled(x, p, stage)
    return cost, ca.vcat(rows)


def _mapped(model, x, p):
    z = ca.reshape(x, model.width, model.stages + 1)
    costs, rows = _stage_function(model, ca.SX).map(model.stages)(z[:, :-1], z[:, 1:], p)
    return ca.sum2(costs), ca.vec(rows)


def _expressions(model, write, given, p):
    x = given[np.argsort(model.variable_order).tolist()]
    cost, rows = write(model, x, p)
    return cost + ca.dot(model.tilt, x), rows[model.row_order.tolist()]


def _with_nlpsol(model, write, kind=ca.MX, is_in_pieces=False):
    pieces = [kind.sym("z", model.width) for _ in range(model.stages + 1)]
    x, p = ca.vcat(pieces) if is_in_pieces else kind.sym("x", model.n), kind.sym("p")
    f, g = _expressions(model, write, x, p)
    solver, columns, rows = (
        nlpsol({"x": x, "p": p, "f": f, "g": g}),
        model.variable_order,
        model.row_order,
    )
    found = solver(
        x0=model.start[columns],
        p=PARAMETER,
        lbx=model.lbx[columns],
        ubx=model.ubx[columns],
        lbg=model.lbg[rows],
        ubg=model.ubg[rows],
    )
    return model.in_own_order(solver.stats(), found["x"], found["lam_g"], found["lam_x"])


def _with_opti(model):
    casadi_tr.install()
    opti, columns, rows = ca.Opti(), model.variable_order, model.row_order
    x, p = opti.variable(model.n), opti.parameter()
    f, g = _expressions(model, _called, x, p)
    opti.minimize(f)
    opti.subject_to(opti.bounded(model.lbg[rows], g, model.ubg[rows]))
    opti.subject_to(opti.bounded(model.lbx[columns], x, model.ubx[columns]))
    opti.set_value(p, PARAMETER)
    opti.set_initial(x, model.start[columns])
    opti.solver("adaptive_tr", {}, {"print_level": 0})
    try:
        opti.solve()
    except RuntimeError:
        assert not opti.stats()["success"]
    lam = flat(opti.debug.value(opti.lam_g))
    return model.in_own_order(opti.stats(), opti.debug.value(x), lam[: model.m], lam[model.m :])


def _with_pyomo(model):
    def finite(bound):
        return float(bound) if math.isfinite(bound) else None

    m = pyo.ConcreteModel()
    m.p = pyo.Param(initialize=PARAMETER, mutable=True)
    m.x = pyo.Var(model.variable_order.tolist())
    x = [m.x[k] for k in range(model.n)]
    for each, start, lower, upper in zip(x, model.start, model.lbx, model.ubx, strict=True):
        each.value, each.bounds = float(start), (finite(lower), finite(upper))
    cost, bodies = model.unrolled(x, m.p, partial(model.stage, math=PYOMO_MATH))
    m.f = pyo.Objective(expr=cost + sum(a * v for a, v in zip(model.tilt.tolist(), x, strict=True)))
    m.c = pyo.Constraint(pyo.Any)
    for k in model.row_order.tolist():
        m.c[k] = (float(model.lbg[k]), bodies[k], float(model.ubg[k]))
    m.dual, m.rc = pyo.Suffix(direction=pyo.Suffix.IMPORT), pyo.Suffix(direction=pyo.Suffix.IMPORT)
    solver = pyo.SolverFactory("adaptive_tr")
    solver.solve(m)
    return Answer(
        solver.stats()["success"],
        solver.stats()["message"],
        np.array([each.value for each in x]),
        -np.array([m.dual.get(m.c[k], 0.0) for k in range(model.m)]),
        -np.array([m.rc.get(each, 0.0) for each in x]),
    )


WAYS = {
    "SX": partial(_with_nlpsol, write=_inline, kind=ca.SX),
    "MX": partial(_with_nlpsol, write=_inline),
    "called": partial(_with_nlpsol, write=_called, is_in_pieces=True),
    "nested": partial(_with_nlpsol, write=partial(_called, kind=ca.MX, is_nested=True)),
    "map": partial(_with_nlpsol, write=_mapped),
    "Opti": _with_opti,
    "Pyomo": _with_pyomo,
}


def _lifted(way, model):
    """Models as small as these would be expanded whole."""
    with patch.object(choice, "_TINY_WITH_CALLS", 0), patch.object(lifting, "_REPEATED", 2):
        return WAYS[way](model)


LIFTED_WAYS = {f"{way}, lifted": partial(_lifted, way) for way in ("called", "nested", "map")}

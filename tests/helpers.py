"""Ways to state and solve a problem through either front end, and Ipopt as the peer."""

import math
from types import SimpleNamespace

import casadi as ca
import numpy as np
import pyomo.environ as pyo

import casadi_tr
import pyomo_tr  # noqa: F401

INF = math.inf
QUIET_IPOPT = {
    "print_time": False,
    "ipopt": {"print_level": 0, "sb": "yes", "tol": 1e-11, "bound_relax_factor": 0},
}
DEFAULT_IPOPT = {"print_time": False, "ipopt.print_level": 0, "ipopt.sb": "yes"}
CASADI_MATH = SimpleNamespace(exp=ca.exp, log=ca.log, sqrt=ca.sqrt, sin=ca.sin, abs=ca.fabs)
PYOMO_MATH = SimpleNamespace(exp=pyo.exp, log=pyo.log, sqrt=pyo.sqrt, sin=pyo.sin, abs=abs)


def rosenbrock(a, b):
    return 100 * (b - a**2) ** 2 + (1 - a) ** 2


def nlpsol(nlp, plugin="adaptive_tr", outer=None, **options):
    return casadi_tr.nlpsol(
        "solver", plugin, nlp, {"adaptive_tr": {"print_level": 0} | options} | (outer or {})
    )


def flat(matrix):
    return np.array(matrix).ravel()


def _statement(statement):
    return statement if isinstance(statement, tuple) else (statement, [])


def solve_casadi(define, x0, lower=-INF, upper=INF, plugin="adaptive_tr", **options):
    """`define(x, math)` gives f, or f and a list of (lower, body, upper)."""
    x = ca.SX.sym("x", len(x0))
    f, rows = _statement(define(ca.vertsplit(x), CASADI_MATH))
    nlp = {"x": x, "f": f, "g": ca.vcat([row[1] for row in rows])}
    solver = (
        ca.nlpsol("peer", "ipopt", nlp, QUIET_IPOPT)
        if plugin == "ipopt"
        else nlpsol(nlp, plugin, **options)
    )
    found = solver(
        x0=x0, lbx=lower, ubx=upper, lbg=[row[0] for row in rows], ubg=[row[2] for row in rows]
    )
    arrays = {key: flat(found[key]) for key in ("x", "lam_x", "lam_g", "g")}
    return SimpleNamespace(f=float(found["f"]), **arrays, **solver.stats())


def build_pyomo(define, x0, lower=-INF, upper=INF):
    m, n = pyo.ConcreteModel(), len(x0)
    lower, upper = np.broadcast_to(lower, n).tolist(), np.broadcast_to(upper, n).tolist()
    m.x = pyo.Var(range(n), bounds=lambda m, i: (lower[i], upper[i]))
    for variable, start in zip(m.x.values(), x0, strict=True):
        variable.set_value(float(start), skip_validation=True)
    f, rows = _statement(define(list(m.x.values()), PYOMO_MATH))
    m.f = pyo.Objective(expr=f)
    m.g = pyo.Constraint(range(len(rows)), rule=lambda m, j: rows[j])
    return m


def solve_pyomo(define, x0, lower=-INF, upper=INF, plugin="adaptive_tr", **options):
    m, solver = build_pyomo(define, x0, lower, upper), pyo.SolverFactory(plugin)
    m.dual, m.rc = pyo.Suffix(direction=pyo.Suffix.IMPORT), pyo.Suffix(direction=pyo.Suffix.IMPORT)
    solver.solve(m, options=options)
    return SimpleNamespace(
        x=np.array([v.value for v in m.x.values()]),
        f=pyo.value(m.f, exception=False),
        g=np.array([pyo.value(c.body) for c in m.g.values()]),
        lam_x=-np.array([m.rc.get(v, 0.0) for v in m.x.values()]),
        lam_g=-np.array([m.dual[c] for c in m.g.values()]),
        **solver.stats(),
    )


def ipopt_objective(model, folder):
    """Ipopt's optimum, through Pyomo's own NL writer: none of our code takes part."""
    path = str(folder / "peer.nl")
    model.write(path, format="nl")
    read = ca.NlpBuilder()
    read.import_nl(path)
    nlp = {"x": ca.vcat(read.x), "f": read.f, "g": ca.vcat(read.g)}
    solver = ca.nlpsol("peer", "ipopt", nlp, QUIET_IPOPT)
    found = solver(x0=read.x_init, lbx=read.x_lb, ubx=read.x_ub, lbg=read.g_lb, ubg=read.g_ub)
    assert solver.stats()["success"]
    return int(next(iter(model.component_data_objects(pyo.Objective, active=True))).sense) * float(
        found["f"]
    )


def hs71(x, math):
    """Hock and Schittkowski's problem 71; start at (1, 5, 5, 1) within [1, 5]."""
    rows = [(25, x[0] * x[1] * x[2] * x[3], INF), (40, sum(v**2 for v in x), 40)]
    return x[0] * x[3] * (x[0] + x[1] + x[2]) + x[2], rows


HS71 = (hs71, [1, 5, 5, 1], 1, 5)
HS71_SOLUTION = [1, 4.7429996, 3.8211500, 1.3794083]


def solved(model, **options):
    """The stats of a Pyomo solve that must succeed."""
    solver = pyo.SolverFactory("adaptive_tr")
    results = solver.solve(model, options=options)
    assert pyo.check_optimal_termination(results), results.solver.message
    return solver.stats()

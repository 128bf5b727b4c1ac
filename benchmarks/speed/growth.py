"""How time and memory grow with a model's size."""

from __future__ import annotations

import argparse
import time
from collections.abc import Callable
from functools import partial
from typing import Any

import casadi as ca
import numpy as np
import pyomo.environ as pyo

import casadi_tr
from benchmarks import large_models
from benchmarks.isolation import isolated
from benchmarks.solvers import Run, run_casadi, warm_up


def _growth(
    title: str, sizes: tuple[int, int], build: Callable[[int], Any], options: dict[str, Any]
) -> None:
    def measure(n: int) -> Run:
        run = run_casadi("casadi", *build(n), options)
        setup = run["split"]["translation"] + run["split"]["derivative_setup"]
        return {
            "step": (run["seconds"] - setup) / run["steps"],
            "seconds": run["seconds"],
            "success": run["success"],
        }

    idle = isolated(dict, 60)["megabytes"]
    small, big = (isolated(partial(measure, n), 3000) for n in sizes)
    for n, run in zip(sizes, (small, big), strict=True):
        print(
            f"{title} {n}: solved {run['success']} in {run['seconds']:.2f} s, "
            f"{1e3 * run['step']:.1f} ms a step, {run['megabytes']:.0f} MB"
        )
    memory = (big["megabytes"] - idle) / (small["megabytes"] - idle)
    print(
        f"    time per step x{big['step'] / small['step']:.1f}, whole time "
        f"x{big['seconds'] / small['seconds']:.1f}, memory above an idle process x{memory:.1f}",
        flush=True,
    )


def _wide_sums(n: int) -> tuple[dict[str, Any], dict[str, Any]]:
    """CUTE's curly30 (sums of 31 neighbours), plus one sum of all the variables."""
    x = ca.SX.sym("x", n + 30)
    sums = sum(x[k : k + n] for k in range(31))
    f = (
        ca.sum1(sums * (sums * (sums**2 - 20) - 0.1))
        + 1e-3 * ca.sumsqr(x)
        + (ca.sum1(x) / n - 0.1) ** 2
    )
    return {"x": x, "f": f}, {"x0": 0.1}


def scaling(settings: argparse.Namespace) -> None:
    problem = casadi_tr.problems.problem
    for name in ("ext_rosenbrock", "gen_tridiagonal1"):
        _growth(name, (100_000, 1_000_000), partial(problem, name), {})
    _growth(
        "fatra on ext_denschnb",
        (100_000, 1_000_000),
        partial(problem, "ext_denschnb"),
        {"method": "fatra"},
    )
    _growth(
        "iatr on gen_quartic", (2500, 5000), partial(problem, "gen_quartic"), {"method": "iatr"}
    )
    _growth(
        "logistic_regression",
        (5000, 50_000),
        partial(large_models.in_casadi, large_models.logistic_regression),
        {},
    )
    _growth("wide sums", (3000, 30_000), _wide_sums, {})


def _two_stages(count: int, products: int) -> Any:
    """Capacities are chosen first. In each scenario, what they cannot make is bought."""
    m, demands = pyo.ConcreteModel(), np.random.default_rng(0).uniform(5, 15, (count, products))
    m.capacity = pyo.Var(range(products), bounds=(0, 50), initialize=5)
    m.used, m.bought = (pyo.Var(range(count), range(products), bounds=(0, None)) for _ in "ub")
    m.rows, costs = pyo.ConstraintList(), []
    for (s, k), used in m.used.items():
        m.rows.add(used + m.used[s, (k + 1) % products] ** 2 / 100 <= m.capacity[k])
        m.rows.add(3 * pyo.log(1 + used) + used / 2 + m.bought[s, k] == demands[s, k])
        costs.append(used**2 / 10 + 4 * m.bought[s, k] + m.bought[s, k] ** 2)
    m.f = pyo.Objective(expr=sum(c + c**2 / 50 for c in m.capacity.values()) + sum(costs) / count)
    return m


def scenarios(settings: argparse.Namespace) -> None:
    """A two-stage model in Pyomo. The time for a step includes all set-up."""

    def measure(count: int, products: int) -> Run:
        m, solver = _two_stages(count, products), pyo.SolverFactory("adaptive_tr")
        started = time.process_time()
        pyo.assert_optimal_termination(solver.solve(m))
        return {"step": (time.process_time() - started) / solver.stats()["iter_count"]}

    warm_up("pyomo")
    idle = isolated(dict, 60)["megabytes"]
    for products in (5, 20):
        costs = []
        for count in (200, 2000):
            runs = [
                isolated(partial(measure, count, products), 600) for _ in range(settings.repeats)
            ]
            costs.append(np.min([[run["step"], run["megabytes"] - idle] for run in runs], axis=0))
        growth = "{:.1f} times the time for a step, {:.1f} times the memory"
        print(f"{products} first-stage variables:", growth.format(*costs[1] / costs[0]), flush=True)

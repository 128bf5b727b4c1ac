"""How time and memory grow with a model's size."""

from __future__ import annotations

import argparse
from collections.abc import Callable
from functools import partial
from typing import Any

import casadi as ca

import casadi_tr
from benchmarks import large_models
from benchmarks.isolation import isolated
from benchmarks.solvers import Run, run_casadi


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

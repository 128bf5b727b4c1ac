"""Solving one model many times: the time that it takes, and the memory that it keeps."""

from __future__ import annotations

import argparse
import gc
import time
from functools import partial
from pathlib import Path

import casadi as ca
import pyomo.environ as pyo

import casadi_tr
from benchmarks import large_models
from benchmarks.solvers import warm_up
from benchmarks.speed.large import MODELS

QUIET = {"adaptive_tr.print_level": 0}


def resolve(settings: argparse.Namespace) -> None:
    warm_up("pyomo")
    for name in ("robust_smoothing", "oscillator_control", "heated_plate"):
        model = large_models.in_pyomo(MODELS[name], 100_000)
        model.pull = pyo.Param(initialize=0.01, mutable=True)
        model.f.expr += model.pull * model.x[len(model.x) // 4 + 100]
        solver, times = pyo.SolverFactory("adaptive_tr"), {}
        inner = model.x[len(model.x) // 2]
        edits = {
            "first": lambda: None,
            "a parameter changed": partial(model.pull.set_value, 0.011),
            "a variable fixed": inner.fix,
            "freed again": inner.unfix,
        }
        for label, edit in edits.items():
            edit()
            started = time.perf_counter()
            pyo.assert_optimal_termination(solver.solve(model))
            times[label] = time.perf_counter() - started
        first = times.pop("first")
        shares = ", ".join(f"{label} {seconds / first:.2f}" for label, seconds in times.items())
        second = solver.stats()["t_wall_second_opinion"] / first
        print(f"{name}: first {first:.2f} s; of that, {shares}; second opinion {second:.3f}")


def memory(settings: argparse.Namespace) -> None:
    def resident() -> float:
        gc.collect()
        return int(Path("/proc/self/statm").read_text().split()[1]) * 4096 / 1e6

    x = ca.SX.sym("x", 2)
    nlp = {"x": x, "f": ca.sumsqr(x - 1), "g": x[0] * x[1]}
    model = large_models.in_pyomo(large_models.rosenbrock_pairs, 2)
    kept = casadi_tr.nlpsol("solver", "adaptive_tr", nlp, QUIET)
    classic = pyo.SolverFactory("adaptive_tr")
    loops = {
        "one CasADi solver": lambda: kept(x0=[1.4, 1.4], lbg=2, ubg=2),
        "a new CasADi solver each time": lambda: casadi_tr.nlpsol(
            "solver", "adaptive_tr", nlp, QUIET
        )(x0=[1.4, 1.4], lbg=2, ubg=2),
        "one Pyomo solver": lambda: classic.solve(model),
    }
    for label, solve in loops.items():
        sizes = []
        for count in (1000, 10_000):
            for _ in range(count):
                solve()
            sizes.append(resident())
        print(f"{label}: {sizes[1] - sizes[0]:+.1f} MB over 10,000 solves", flush=True)

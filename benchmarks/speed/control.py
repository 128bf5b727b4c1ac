"""The latencies of controllers: the real-time solver and its C, beside the other solvers."""

from __future__ import annotations

import argparse
import os
import subprocess
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from statistics import geometric_mean
from typing import Any

import casadi as ca
import numpy as np

import casadi_tr
from benchmarks.controllers import HELD_OUT, TUNED_ON, Controller, Loop
from benchmarks.solvers import QUIET_IPOPT

OURS, OUR_C, IPOPT = "realtime", "realtime as C", "Ipopt, tuned"
_FLAGS = ["-O2"]
_WARM_IPOPT = {"warm_start_init_point": "yes", "mu_init": 1e-6} | {
    f"warm_start_{kind}_push": 1e-6 for kind in ("bound", "mult_bound", "slack_bound")
}
_SQP = {
    "qpsol": "qrqp",
    "qpsol_options": {"max_iter": 100, "error_on_fail": False}
    | dict.fromkeys(("print_iter", "print_header", "print_info"), False),
    "max_iter": 30,
    "tol_pr": 1e-8,
    "tol_du": 1e-8,
} | dict.fromkeys(("print_header", "print_iteration", "print_status"), False)


@contextmanager
def _scratch_folder() -> Iterator[None]:
    """CasADi writes its C into the working directory."""
    before = Path.cwd()
    with tempfile.TemporaryDirectory() as folder:
        os.chdir(folder)
        try:
            yield
        finally:
            os.chdir(before)


def _realtime(controller: Controller) -> Any:
    return casadi_tr.nlpsol("solver", "adaptive_tr.realtime", controller.nlp)


def _compiled(solver: Any, name: str) -> Any:
    solver.generate(f"{name}.c")
    subprocess.run(
        ["cc", *_FLAGS, "-fPIC", "-shared", f"{name}.c", "-o", f"{name}.so", "-lm"], check=True
    )
    return ca.external(solver.name(), f"./{name}.so")


def _entrants(name: str, controller: Controller) -> dict[str, Any]:
    is_equation = controller.arguments["lbg"] == controller.arguments["ubg"]
    fatrop = {
        "structure_detection": "auto",
        "equality": is_equation.tolist(),
        "fatrop": {"print_level": 0, "max_iter": 200},
    }
    jit = {"jit": True, "compiler": "shell", "jit_options": {"flags": _FLAGS}}
    others = {
        "default": ("adaptive_tr", {"adaptive_tr.print_level": 0}),
        IPOPT: ("ipopt", {"ipopt": QUIET_IPOPT["ipopt"] | _WARM_IPOPT}),
        "fatrop": ("fatrop", fatrop),
        "fatrop with jit": ("fatrop", fatrop | jit),
        "sqpmethod": ("sqpmethod", _SQP),
    }
    return {OURS: (ours := _realtime(controller)), OUR_C: _compiled(ours, name)} | {
        label: casadi_tr.nlpsol("solver", plugin, controller.nlp, {"print_time": False} | options)
        for label, (plugin, options) in others.items()
    }


def _race(
    controller: Controller, solvers: dict[str, Any], repeats: int, **run: Any
) -> dict[str, Loop]:
    """Each sample's time is the least of the interleaved runs. The first, cold one is left out."""
    runs = [[controller.run(each, **run) for each in solvers.values()] for _ in range(repeats)]
    least = np.min(runs, axis=0)[:, :, 1:]
    return {label: Loop(*loop) for label, loop in zip(solvers, least, strict=True)}


def mpc(settings: argparse.Namespace) -> None:
    loops, upsets = {}, {}
    for name, define in (HELD_OUT | TUNED_ON).items():
        controller = define()
        with _scratch_folder():
            solvers = _entrants(name, controller)
            loops[name] = _race(controller, solvers, settings.repeats)
            pair = {label: solvers[label] for label in (OURS, IPOPT)}
            del solvers  # while the compiler's files are still there
        print(name)
        for label, loop in loops[name].items():
            print(
                f"    {label:16} mean {loop.milliseconds.mean():6.2f} ms, slowest "
                f"{loop.milliseconds.max():6.1f} ms, {(1 - loop.successes).sum():.0f} failures, "
                f"cost {loop.objectives.sum():.6g}",
                flush=True,
            )
        if controller.impossible:
            ours, theirs = _race(controller, pair, settings.repeats, samples=6, upset=True).values()
            upsets[name] = ours.milliseconds[-1] / theirs.milliseconds[-1]
            print(f"    an infeasible sample: {upsets[name]:.2f} of Ipopt's time")
    for title, part in (("Held out", HELD_OUT), ("Tuned on", TUNED_ON)):
        print(f"{title}, where the peer has no failure:")
        for ours, peer, measure in (
            *((OURS, peer, np.mean) for peer in (IPOPT, "fatrop", "sqpmethod", "default")),
            (OUR_C, "fatrop with jit", np.mean),
            (OURS, IPOPT, np.max),
        ):
            if ratios := [
                measure(each[ours].milliseconds) / measure(each[peer].milliseconds)
                for each in map(loops.__getitem__, part)
                if each[peer].successes.all()
            ]:
                mean = geometric_mean(ratios)
                print(
                    f"    {measure.__name__} of {ours} over {peer}'s, on {len(ratios)}: {mean:.2f}"
                )
        infeasible = geometric_mean(upsets[name] for name in part if name in upsets)
        print(f"    an infeasible sample, over {IPOPT}'s: {infeasible:.2f}")
    if settings.save:
        _plot(loops, settings.save.with_suffix(".png"))


def horizons(settings: argparse.Namespace) -> None:
    """The real-time solver with ten times the stages, and a batch on two threads."""
    for name, define in (HELD_OUT | TUNED_ON).items():
        costs = []
        for controller in (usual := define(), define(10 * usual.horizon)):
            started = time.process_time()
            solver, built = _realtime(controller), time.process_time() - started
            arguments, single = controller.arguments, {"adaptive_tr.max_iter": 1}
            step = casadi_tr.nlpsol("step", "adaptive_tr.realtime", controller.nlp, single)
            seconds = _wall_seconds(step, arguments, 10 * settings.repeats)
            costs.append(np.array([seconds, solver.sz_w(), built]))
        with _scratch_folder():
            started = time.perf_counter()
            _compiled(solver, name)
            compiling = time.perf_counter() - started
        solver = _realtime(usual)
        one, two = (
            _wall_seconds(solver.map(16, "thread", threads), usual.arguments, settings.repeats)
            for threads in (1, 2)
        )
        time_ratio, memory_ratio, _ = costs[1] / costs[0]
        print(
            f"{name}: built in {costs[0][2]:.1f} s; two threads are {one / two:.2f} times as fast. "
            f"Longer: {time_ratio:.1f} times the time for a step, {memory_ratio:.1f} times the "
            f"memory, built in {costs[1][2]:.1f} s, compiled in {compiling:.0f} s",
            flush=True,
        )


def _wall_seconds(solver: Any, arguments: dict[str, Any], repeats: int) -> float:
    arguments, seconds = {key: ca.DM(value) for key, value in arguments.items()}, []
    for _ in range(repeats):
        started = time.perf_counter()
        solver(**arguments)
        seconds.append(time.perf_counter() - started)
    return min(seconds)


def _plot(loops: dict[str, dict[str, Loop]], path: Path) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(8, 4.2), layout="constrained")
    panel, shown = figure.subplots(), (OURS, "fatrop", IPOPT)
    for k, (label, marker) in enumerate(zip(shown, "os^", strict=True)):
        times = np.array([each[label].milliseconds for each in loops.values()])
        means, rows = times.mean(axis=1), np.arange(len(loops)) + 0.22 * (k - 1)
        spread = means - times.min(axis=1), times.max(axis=1) - means
        panel.errorbar(means, rows, xerr=spread, fmt=marker, capsize=3, label=label)
    panel.set(xscale="log", xlabel="milliseconds for a warm solve: fastest, mean and slowest")
    panel.xaxis.set_major_formatter("{x:g}")
    panel.set_yticks(range(len(loops)), list(loops))
    panel.set_ylim(len(loops) - 0.5, -0.5)
    panel.axhline(len(HELD_OUT) - 0.5, color="black", linewidth=0.8)
    panel.set_title("above the line: held out of tuning", fontsize="medium")
    panel.grid(alpha=0.3, which="both", axis="x")
    figure.legend(loc="outside upper center", ncols=len(shown), frameon=False)
    figure.savefig(path, dpi=110)

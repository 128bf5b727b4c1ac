"""Time us beside our peers, interleaved in one run. A time includes all set-up."""

from __future__ import annotations

import argparse
import gc
import json
import math
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import casadi as ca
import numpy as np
import pyomo.environ as pyo

import casadi_tr
from benchmarks import large_models, more_models
from benchmarks.isolation import isolated
from benchmarks.solvers import QUIET_IPOPT, Run, run_casadi, run_pyomo

MODELS = {
    define.__name__: define for define in [*large_models.MODELS, more_models.congested_network]
}
MX_MODEL = more_models.vectorised_deblurring.__name__
PEERS = {"pyomo": ["pounce"], "casadi": ["ipopt"]}
QUIET = {"adaptive_tr.print_level": 0}


def _measure(front_end: str, name: str, n: int, settings: argparse.Namespace) -> dict[str, Run]:
    """Builds the model once; each run works on a copy of this process."""
    solvers = [front_end, *PEERS[front_end]]
    if front_end == "pyomo":
        job = partial(
            run_pyomo, model=large_models.in_pyomo(MODELS[name], n), options={}, duals=False
        )
    else:
        nlp, arguments = (
            more_models.vectorised_deblurring(n)
            if name == MX_MODEL
            else large_models.in_casadi(MODELS[name], n)
        )
        job = partial(run_casadi, nlp=nlp, arguments=arguments, options={})
        is_free = not np.size(arguments.get("lbg", [])) and np.isinf(arguments["lbx"]).all()
        solvers += settings.also if is_free else []
    runs: dict[str, Run] = {}
    for _ in range(settings.repeats):
        for solver in solvers:
            run = isolated(partial(job, solver), settings.seconds)
            if run.get("seconds", math.inf) <= runs.get(solver, {}).get("seconds", math.inf):
                runs[solver] = {
                    key: value for key, value in run.items() if key not in ("x", "lam_g")
                }
    return {"runs": runs}


def large(settings: argparse.Namespace) -> None:
    speedups: dict[str, dict[str, float]] = {}
    for n in settings.sizes:
        for front_end in settings.front_ends:
            ratios = speedups[f"{front_end}, n = {n:,}"] = {}
            for name in settings.models:
                if name == MX_MODEL and front_end == "pyomo":
                    continue
                runs = isolated(partial(_measure, front_end, name, n, settings), 1e5)["runs"]
                ratios[name] = _report(f"{front_end} {name} {n}", runs, settings.seconds)
            print(
                f"{front_end} at {n}: geometric mean "
                f"{np.exp(np.mean(np.log(list(ratios.values())))):.2f}\n",
                flush=True,
            )
    if settings.save:
        settings.save.write_text(json.dumps(speedups))
        plot(speedups, settings.save.with_suffix(".png"))


def _report(title: str, runs: dict[str, Run], limit: float) -> float:
    """The speed-up over the first peer: NaN if our objective is worse, a bound if it timed out."""
    ours, *peers = runs.values()
    if not ours.get("success"):
        print(f"{title}: FAILED: {ours.get('error') or ours['message']}", flush=True)
        return math.nan
    split = {key: value for key, value in ours["split"].items() if key != "total"}
    parts = ", ".join(
        f"{key} {value:.2f}"
        for key, value in (split | {"rest": ours["seconds"] - sum(split.values())}).items()
    )
    print(
        f"{title}: {ours['seconds']:.2f} s ({parts}), {ours['steps']} steps, "
        f"{ours['megabytes']:.0f} MB"
    )
    ratios = []
    for name, peer in zip(list(runs)[1:], peers, strict=True):
        best = peer.get("objective", math.inf)
        is_as_good = ours["objective"] <= best + 1e-5 * max(1.0, abs(best))
        ratios.append(peer.get("seconds", limit) / ours["seconds"] if is_as_good else math.nan)
        outcome = (
            peer.get("error")
            or f"{peer['seconds']:.2f} s, {peer['megabytes']:.0f} MB, objective {best:.8g}"
        )
        print(
            f"    {name}: {outcome} (ours {ours['objective']:.8g}); speed-up {ratios[-1]:.2f}",
            flush=True,
        )
    return ratios[0]


def plot(speedups: dict[str, dict[str, float]], path: Path) -> None:
    from matplotlib.figure import Figure

    names = list(dict.fromkeys(name for ratios in speedups.values() for name in ratios))
    figure = Figure(figsize=(8, 4), layout="constrained")
    panel = figure.subplots()
    for (label, ratios), marker in zip(speedups.items(), "osD^v<>", strict=False):
        panel.plot(
            list(ratios.values()),
            [names.index(name) for name in ratios],
            marker,
            label=label,
            alpha=0.8,
        )
    panel.axvline(1, color="black", linewidth=0.8)
    panel.set(xscale="log", xlabel="speed-up over pyomo-pounce (Pyomo) or Ipopt (CasADi)")
    panel.xaxis.set_major_formatter("{x:g}")
    panel.set_yticks(range(len(names)), names)
    panel.invert_yaxis()
    panel.grid(alpha=0.3, which="both")
    panel.legend()
    figure.savefig(path, dpi=110)


def mpc(settings: argparse.Namespace) -> None:
    nlp, bounds, plant = more_models.oscillator_mpc()
    quiet = {
        "print_header": False,
        "print_iteration": False,
        "print_status": False,
        "print_time": False,
    }
    qrqp = {
        "qpsol": "qrqp",
        "qpsol_options": {"print_header": False, "print_iter": False, "print_info": False},
    }
    warm = {
        "warm_start_init_point": "yes",
        "mu_init": 1e-6,
        "warm_start_bound_push": 1e-6,
        "warm_start_mult_bound_push": 1e-6,
    }
    entrants = {
        "adaptive_tr": ("adaptive_tr", QUIET),
        "ipopt": ("ipopt", QUIET_IPOPT),
        "ipopt, tuned for warm starts": (
            "ipopt",
            QUIET_IPOPT | {"ipopt": QUIET_IPOPT["ipopt"] | warm},
        ),
        "sqpmethod": ("sqpmethod", quiet | qrqp),
    }
    for carried in (("x", "lam_x", "lam_g"), ("x",)):
        times = dict.fromkeys(entrants, math.inf)
        for _ in range(settings.repeats):
            for label, (plugin, options) in entrants.items():
                state, guess, seconds = ca.DM([0, 1]), {}, 0.0
                solver = casadi_tr.nlpsol("mpc", plugin, nlp, options)
                for _ in range(100):
                    started = time.perf_counter()
                    solution = solver(p=state, **bounds, **guess)
                    seconds += (
                        time.perf_counter() - started if solver.stats()["success"] else math.inf
                    )
                    state = plant(state, solution["x"][0])
                    guess = {f"{key}0": solution[key] for key in carried}
                times[label] = min(times[label], seconds)
        print(f"100 solves, warm-started with {', '.join(carried)}:")
        for label, seconds in times.items():
            print(
                f"    {label}: {seconds:.3f} s; ours takes "
                f"{times['adaptive_tr'] / seconds:.2f} of that"
            )


def resolve(settings: argparse.Namespace) -> None:
    for name in ("robust_smoothing", "oscillator_control", "heated_plate"):
        model = large_models.in_pyomo(MODELS[name], 100_000)
        model.pull = pyo.Param(initialize=0.01, mutable=True)
        model.f.expr += model.pull * model.x[len(model.x) // 4 + 100]
        solver, times = pyo.SolverFactory("adaptive_tr"), []
        solver.version()
        for pull in (0.01, 0.011):
            model.pull, started = pull, time.perf_counter()
            pyo.assert_optimal_termination(solver.solve(model))
            times.append(time.perf_counter() - started)
        print(
            f"{name}: first {times[0]:.2f} s, again {times[1]:.2f} s, ratio "
            f"{times[1] / times[0]:.2f}",
            flush=True,
        )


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


def main() -> None:
    parts = {part.__name__: part for part in (large, mpc, resolve, scaling, memory)}
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("parts", nargs="*", metavar="PART", help=f"of {', '.join(parts)}; all by default")
    add("--sizes", nargs="+", type=int, default=[30_000, 100_000])
    add("--models", nargs="+", default=[*MODELS, MX_MODEL], choices=[*MODELS, MX_MODEL])
    add("--front-ends", nargs="+", default=list(PEERS), choices=list(PEERS))
    add(
        "--also",
        nargs="*",
        default=["tru", "scipy"],
        choices=["tru", "scipy"],
        help="peers for unconstrained models",
    )
    add("--repeats", type=int, default=1, help="the fastest counts")
    add("--seconds", type=float, default=60, help="for each run")
    add("--save", type=Path, help="a JSON file for the speed-ups; a plot goes beside it")
    settings = parser.parse_args()
    for name in settings.parts or parts:
        parts[name](settings)


if __name__ == "__main__":
    main()

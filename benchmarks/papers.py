"""Rerun each paper's experiment under its own stopping test, and check its claims."""

from __future__ import annotations

import argparse
from pathlib import Path

import numpy as np

import casadi_tr
from adaptive_tr import METHODS, methods, plot_history
from adaptive_tr.studies.comparison import Comparison, Cost
from casadi_tr import problems


def sized(*sizes: int) -> dict[str, object]:
    return {f"{name} {n}": problem for n in sizes for name, problem in problems.scalable(n).items()}


def report(comparison: Comparison, cost: Cost, label: str) -> None:
    print(f"  by {label}:")
    for method, ratios in comparison.ratios(cost).items():
        wins, near, solved = (np.mean(ratios <= factor) for factor in (1, 2, 1e300))
        print(
            f"    {method:11} best on {wins:4.0%}, within 2x on {near:4.0%}, solves {solved:4.0%}"
        )


EXPERIMENTS = {
    "lu": (
        methods.LU,
        lambda: sized(200, 500),
        {"evaluations + gradients": lambda row: row.evaluations + row.gradients},
    ),
    "saeidian": (
        methods.SAEIDIAN,
        lambda: sized(100, 1000),
        {"steps": "steps", "evaluations": "evaluations"},
    ),
    "kamandi": (
        methods.KAMANDI,
        lambda: sized(100) | problems.mgh(),
        {"gradients": "gradients", "evaluations": "evaluations"},
    ),
    "shi": (methods.SHI, problems.mgh, {"steps": "steps", "evaluations": "evaluations"}),
    "zhao": (methods.ZHAO, problems.mgh, {"steps": "steps", "evaluations": "evaluations"}),
}


def under_constraints(limits: dict[str, float], out: Path) -> None:
    """Each paper's methods among themselves, and then all together."""
    comparison = casadi_tr.compare(problems.constrained(), options=limits | {"tol": 1e-6})
    for paper, _, costs in EXPERIMENTS.values():
        print(f"{paper.citation}, under constraints")
        own = Comparison([row for row in comparison.rows if METHODS[row.method].source is paper])
        for label, cost in costs.items():
            report(own, cost, label)
    print("All methods, under constraints")
    report(comparison, "evaluations", "evaluations")
    comparison.to_csv(out / "constrained.csv")
    comparison.plot_profile(out / "constrained.png", title="All methods, under constraints")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parts = [*EXPERIMENTS, "all", "constrained"]
    parser.add_argument("--papers", nargs="+", default=parts, choices=parts)
    parser.add_argument(
        "--out", type=Path, default=Path("build/papers"), help="for tables and profiles"
    )
    settings = parser.parse_args()
    settings.out.mkdir(parents=True, exist_ok=True)
    limits = {"max_iter": 4000, "time_limit": 10}
    for key in settings.papers:
        if key == "constrained":
            under_constraints(limits, settings.out)
            continue
        if key == "all":
            title, costs = "All methods, to the same tolerance", {"evaluations": "evaluations"}
            comparison = casadi_tr.compare(problems.mgh(), options=limits)
        else:
            paper, collection, costs = EXPERIMENTS[key]
            title = paper.citation
            names = [name for name, method in METHODS.items() if method.source is paper]
            own = {"stopping": "paper", "max_iter": paper.test.max_iter or limits["max_iter"]}
            comparison = casadi_tr.compare(collection(), names, options=limits | own)
        print(f"{title}, {len(comparison.problems)} problems")
        for label, cost in costs.items():
            report(comparison, cost, label)
        for budget in (100, 500, 1000) if key == "kamandi" else ():
            print(
                f"  within {budget} evaluations:",
                {name: f"{share:.0%}" for name, share in comparison.solved_within(budget).items()},
            )
        comparison.to_csv(settings.out / f"{key}.csv")
        comparison.plot_profile(settings.out / f"{key}.png", title=title)
    nlp, arguments = problems.problem("ext_rosenbrock")
    solver = casadi_tr.nlpsol("solver", "adaptive_tr.iatr", nlp, {"adaptive_tr.print_level": 0})
    solver(**arguments)
    plot_history(solver.stats(), settings.out / "history.png")


if __name__ == "__main__":
    main()

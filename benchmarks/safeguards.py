"""Switch off safeguards of the constrained method, and count what that loses and gains.

Each model is solved from its own start and from moved ones, since a single run is chaotic.
"""

from __future__ import annotations

import argparse
import runpy
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import ProcessPoolExecutor
from functools import cache, partial
from pathlib import Path
from statistics import geometric_mean
from typing import Any, NamedTuple

import numpy as np

import casadi_tr
from benchmarks import hard_models, nl_files
from benchmarks.summary import SOLVED
from benchmarks.switches import SWITCHES, switched_off
from benchmarks.verdict import residuals, verdict

Model = tuple[dict[str, Any], dict[str, Any]]
Variant = tuple[str, ...]  # the safeguards that are off


class Run(NamedTuple):
    """One solve."""

    is_solved: bool
    steps: int
    seconds: float


class Effect(NamedTuple):
    """Of a variant, against the whole method. The ratios are over the runs that both solve."""

    lost: int
    gained: int
    steps: float
    seconds: float


def effect(whole: Sequence[Run], variant: Sequence[Run]) -> Effect:
    pairs = list(zip(whole, variant, strict=True))
    both = [(a, b) for a, b in pairs if a.is_solved and b.is_solved]
    return Effect(
        sum(a.is_solved and not b.is_solved for a, b in pairs),
        sum(b.is_solved and not a.is_solved for a, b in pairs),
        geometric_mean([(b.steps + 10) / (a.steps + 10) for a, b in both] or [1]),
        geometric_mean([b.seconds / a.seconds for a, b in both] or [1]),
    )


def runs(
    build: Callable[[], Model], variants: Sequence[Variant], starts: int, options: Mapping[str, Any]
) -> list[list[Run]]:
    """For each start, one run of each variant."""
    nlp, arguments = build()
    if not nlp["g"].numel():
        return []
    settings = {"show_eval_warnings": False, "adaptive_tr": {"print_level": 0, **options}}
    solver = casadi_tr.nlpsol("solver", "adaptive_tr", nlp, settings)
    solver(**arguments)  # builds the derivatives, which no variant should pay for

    def run(x0: Any, variant: Variant) -> Run:
        started = time.process_time()
        with switched_off(variant):
            found = solver(**arguments | {"x0": x0})
        seconds, stats = time.process_time() - started, solver.stats()
        is_solved = stats["success"] and (
            verdict(True, residuals(nlp, arguments, found["x"], found["lam_g"]), -np.inf) in SOLVED
        )
        return Run(is_solved, stats["iter_count"], seconds)

    x0 = arguments["x0"]
    moves = np.random.default_rng(0).standard_normal((starts, x0.size)) / 100
    moves[0] = 0.0
    return [[run(x0 + move * np.where(x0, x0, 0.01), each) for each in variants] for move in moves]


@cache
def _families(path: Path) -> dict[str, Callable[[Any], Model]]:
    return runpy.run_path(str(path))["FAMILIES"]


def _member(path: Path, family: str, seed: int) -> Model:
    return _families(path)[family](np.random.default_rng(seed))


def _models(sources: Sequence[Path], seeds: int, most_size: int) -> Iterator[Callable[[], Model]]:
    for family in hard_models.FAMILIES:
        yield from (partial(hard_models.hard_model, family, seed) for seed in range(seeds))
    for source in sources:
        if source.is_dir():
            files = sorted(source.glob("*.nl*"))
            fitting = (file for file in files if nl_files.size_and_kind(file)[0] <= most_size)
            yield from (partial(nl_files.casadi_problem, file) for file in fitting)
        else:
            for family in _families(source):
                yield from (partial(_member, source, family, seed) for seed in range(seeds))


def main(given: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "sources",
        nargs="*",
        type=Path,
        help="folders of .nl files, or Python files whose FAMILIES each map a random generator "
        "to (nlp, arguments); the families of hard_models.py always run",
    )
    parser.add_argument(
        "--without",
        action="append",
        nargs="+",
        choices=SWITCHES,
        metavar="NAME",
        help="one variant, and may be repeated; by default each of switches.py by itself",
    )
    parser.add_argument("--seeds", type=int, default=20, help="for each family")
    parser.add_argument("--starts", type=int, default=2, help="all but the first are moved by 1 %%")
    parser.add_argument("--max-size", type=int, default=10**9, help="in variables")
    parser.add_argument("--steps", type=int, default=600, help="for each run")
    settings = parser.parse_args(given)
    variants = [(), *map(tuple, settings.without or zip(SWITCHES))]
    job = partial(
        runs, variants=variants, starts=settings.starts, options={"max_iter": settings.steps}
    )
    with ProcessPoolExecutor() as pool:
        models = _models(settings.sources, settings.seeds, settings.max_size)
        whole, *others = zip(*(row for rows in pool.map(job, models) for row in rows), strict=True)
    print(f"The whole method solves {sum(run.is_solved for run in whole)} of {len(whole)} runs.")
    print(f"{'without':40} lost gained steps  time")
    for variant, column in zip(variants[1:], others, strict=True):
        found = effect(whole, column)
        print("{:40} {:4} {:6} {:5.3f} {:5.2f}".format(", ".join(variant), *found))


if __name__ == "__main__":
    main()

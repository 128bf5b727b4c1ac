"""Time us beside our peers, interleaved in one run. A time includes all set-up."""

from __future__ import annotations

import argparse
from pathlib import Path

from benchmarks.speed.control import horizons, mpc
from benchmarks.speed.growth import scaling, scenarios
from benchmarks.speed.large import MODELS, MX_MODEL, PEERS, large
from benchmarks.speed.repeated import memory, resolve
from benchmarks.speed.reports import reports
from benchmarks.speed.script import script
from benchmarks.speed.trajectories import stages, trajectories


def main() -> None:
    every = (
        large,
        trajectories,
        stages,
        script,
        mpc,
        horizons,
        resolve,
        scaling,
        scenarios,
        memory,
        reports,
    )
    parts = {part.__name__: part for part in every}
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

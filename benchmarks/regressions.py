"""Run a release and this checkout on folders of models, and list each model that has got worse.

Further arguments, such as --seconds 20 or --solvers casadi, go to `benchmarks.suite`. The exit
status is 1 if a model is lost.
"""

from __future__ import annotations

import argparse
import hashlib
import io
import json
import subprocess
import sys
import tarfile
import tempfile
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from itertools import repeat
from pathlib import Path
from statistics import geometric_mean

from benchmarks.solvers import Run
from benchmarks.summary import SOLVED

RELEASES = {"0.1.0": "6d90544", "0.2.0": "9466071", "0.3.0": "b66deec"}
CHECKOUT = Path(__file__).resolve().parent.parent

Table = dict[str, dict[str, Run]]  # by model, and then by front end


@dataclass
class Changes:
    """How the checkout's runs differ from the release's."""

    lost: list[str] = field(default_factory=list)
    slower: list[str] = field(default_factory=list)  # over twice the steps
    gained: list[str] = field(default_factory=list)
    time_ratios: list[float] = field(default_factory=list)  # of the runs that both solve


def changes(release: Table, checkout: Table) -> Changes:
    found = Changes()
    for label, old, new in _pairs(release, checkout):
        was_solved, is_solved = old["verdict"] in SOLVED, new["verdict"] in SOLVED
        is_newly_false = new["verdict"] == "false_success" != old["verdict"]
        if (was_solved and not is_solved) or is_newly_false:
            found.lost.append(f"{label}: {new['verdict']}: {new['error'] or new['message']}")
        elif is_solved and not was_solved:
            found.gained.append(f"{label}: {new['steps']} steps")
        elif is_solved:
            found.time_ratios.append(new["processor"] / old["processor"])
            if new["steps"] > 2 * max(old["steps"], 1):
                found.slower.append(f"{label}: {new['steps']} steps, against {old['steps']}")
    return found


def _pairs(release: Table, checkout: Table) -> Iterator[tuple[str, Run, Run]]:
    for model, runs in release.items():
        for front_end, run in runs.items():
            yield f"{model} ({front_end})", run, checkout[model][front_end]


def export(revision: str, folder: Path) -> None:
    archive = subprocess.run(["git", "archive", revision], cwd=CHECKOUT, capture_output=True)
    if archive.returncode:
        known = ", ".join(RELEASES)
        sys.exit(f"{revision} is neither a release ({known}) nor a revision of this repository.")
    with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
        files.extractall(folder, filter="data")


def run_suite(code: Path, models: Path, arguments: Sequence[str], saved: Path) -> Table:
    """With the packages under `code`, and today's judge, unless `saved` holds these runs."""
    if not saved.exists():
        command = [sys.executable, "-m", "benchmarks.on_release", str(code), str(models.resolve())]
        command += ["--solvers", "casadi", "pyomo", *arguments, "--save", str(saved)]
        subprocess.run(command, cwd=CHECKOUT, stdout=subprocess.DEVNULL, check=True)
    return json.loads(saved.read_text(encoding="utf-8"))


def show(models: Path, found: Changes) -> None:
    print(f"{models.name}: {len(found.time_ratios)} runs are solved by both", end="")
    if found.time_ratios:
        print(f", in {geometric_mean(found.time_ratios):.2f} of the release's time", end="")
    print()
    for title, lines in (("lost", found.lost), ("slower", found.slower), ("gained", found.gained)):
        for line in lines:
            print(f"  {title:7}{line}")
    sys.stdout.flush()


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, allow_abbrev=False)
    parser.add_argument("release", help=f"{', '.join(RELEASES)}, or any git revision")
    parser.add_argument("folders", nargs="+", type=Path)
    parser.add_argument("--keep", type=Path, metavar="FOLDER", help="to reuse the release's runs")
    settings, arguments = parser.parse_known_args()
    revision, is_any_lost = RELEASES.get(settings.release, settings.release), False
    with tempfile.TemporaryDirectory() as name:
        scratch = Path(name)
        export(revision, code := scratch / "release")
        kept = (settings.keep or scratch).resolve()
        kept.mkdir(parents=True, exist_ok=True)
        for models in settings.folders:
            key = hashlib.sha256(repr((revision, models.resolve(), arguments)).encode()).hexdigest()
            # Side by side, so that a machine's changing speed affects both alike.
            with ThreadPoolExecutor(2) as pool:
                saved = kept / f"{models.name}-{key[:12]}.json", scratch / f"{key}.json"
                release, checkout = pool.map(
                    run_suite, (code, CHECKOUT), repeat(models), repeat(arguments), saved
                )
            show(models, found := changes(release, checkout))
            is_any_lost |= bool(found.lost)
    return int(is_any_lost)


if __name__ == "__main__":
    sys.exit(main())

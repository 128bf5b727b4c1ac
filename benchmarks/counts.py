"""Check the papers' methods against a CSV of step counts: method, problem, n, reading."""

from __future__ import annotations

import argparse
import csv
from collections import Counter
from pathlib import Path

import casadi_tr
from adaptive_tr import METHODS


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("table", type=Path)
    rows, matches = Counter[str](), Counter[str]()
    for row in csv.DictReader(
        parser.parse_args().table.read_text(encoding="utf-8-sig").splitlines()
    ):
        nlp, arguments = casadi_tr.problems.problem(row["problem"], int(row["n"]))
        options = {"adaptive_tr": {"method": row["method"], "stopping": "paper", "print_level": 0}}
        solver = casadi_tr.nlpsol("solver", "adaptive_tr", nlp, options)
        solver(**arguments)
        steps, expected = solver.stats()["iter_count"], int(row["reading"])
        paper = METHODS[row["method"]].source.citation
        is_close = solver.stats()["success"] and abs(steps - expected) <= max(2, 0.15 * expected)
        rows[paper] += 1
        matches[paper] += is_close
        if not is_close:
            print(
                f"{row['method']} on {row['problem']} ({row['n']}): {steps} steps, not {expected}"
            )
    for paper, count in rows.items():
        print(f"{paper}: {matches[paper]} of {count} within max(2, 15 %)")


if __name__ == "__main__":
    main()

import zlib
from contextlib import nullcontext
from unittest import mock

import numpy as np
import pytest

from adaptive_tr.kkt.system import KktSystem
from adaptive_tr.presolve.bounds import Presolve
from benchmarks.switches import SWITCHES, switched_off
from tests.helpers import solve_casadi, solve_pyomo


def pytest_addoption(parser):
    parser.addoption(
        "--perturb",
        type=int,
        metavar="SEED",
        help="move the last digits of starts and steps, to find tests that hang on rounding",
    )
    parser.addoption(
        "--without",
        choices=SWITCHES,
        metavar="SAFEGUARD",
        help="switch one of benchmarks/switches.py off, to see which tests notice",
    )


@pytest.fixture(autouse=True)
def without_a_safeguard(request):
    name = request.config.getoption("--without")
    with switched_off([name] if name else []):
        yield


def other_rounding(seed):
    """Moves the last digits of each Newton system, as another processor's BLAS does."""
    solve = KktSystem.solve

    def noisy(system, *sides):
        random = np.random.default_rng([seed, zlib.crc32(sides[0].tobytes())])  # so solves repeat
        return solve(system, *(b * (1 + 1e-15 * random.standard_normal(b.size)) for b in sides))

    return mock.patch.object(KktSystem, "solve", noisy)


@pytest.fixture(autouse=True)
def perturbed_starts(request, monkeypatch):
    seed, start = request.config.getoption("--perturb"), Presolve.start

    def perturbed(presolve):
        x = start(presolve)
        noise = np.random.default_rng(seed).standard_normal(x.size)
        return presolve.box.project(x + 1e-12 * noise * np.where(x == 0, 1e-3, x))

    if seed is not None and not request.node.get_closest_marker("exact_start"):
        monkeypatch.setattr(Presolve, "start", perturbed)
    with nullcontext() if seed is None else other_rounding(seed):
        yield


@pytest.fixture(params=[solve_casadi, solve_pyomo], ids=["casadi", "pyomo"])
def solve(request):
    return request.param

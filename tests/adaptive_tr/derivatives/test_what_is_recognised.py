"""A Function is expanded, or run on threads, only where that is known to be safe."""

import os

import casadi as ca
import numpy as np
import pytest

from tests.helpers import flat, nlpsol


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("is_mapped", [False, True])
def test_a_declared_jacobian_is_used(seed, is_mapped):
    random = np.random.default_rng(seed)
    steps, size = 2 ** int(random.integers(3, 7)), int(random.integers(2, 30))
    u, result = ca.MX.sym("u"), ca.MX.sym("result")
    slope = ca.Function("jac_rounded", [u, result], [ca.MX(1)], ["i0", "out_o0"], ["jac_o0_i0"])
    options = {"custom_jacobian": slope, "jac_penalty": 0, "never_inline": True}
    rounded = ca.Function("rounded", [u], [ca.floor(u * steps + 0.5) / steps], options)
    x, targets = ca.MX.sym("x", size), random.integers(1, 9, size)
    values = rounded.map(size)(x.T).T if is_mapped else ca.vcat([*map(rounded, ca.vertsplit(x))])
    solver = nlpsol({"x": x, "f": ca.sumsqr(values - targets)})
    assert flat(solver(x0=0)["x"]) == pytest.approx(targets, abs=0.5 / steps)
    assert solver.stats()["success"]


@pytest.mark.parametrize(("plugin", "has_threads"), [("kinsol", False), ("newton", True)])
def test_kinsol_stays_on_one_thread(monkeypatch, plugin, has_threads):
    z, p, x = ca.SX.sym("z"), ca.SX.sym("p"), ca.MX.sym("x", 8)
    root = ca.rootfinder("root", plugin, ca.Function("cubic", [z, p], [z + z**3 - p]))
    nlp = {"x": x, "f": sum((root(1, each) - 1) ** 2 for each in ca.vertsplit(x))}
    asked, serial = [], ca.Function.map
    monkeypatch.setattr(ca.Function, "map", lambda f, n, *how: asked.extend(how) or serial(f, n))
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(4), raising=False)
    monkeypatch.delenv("OMP_NUM_THREADS", raising=False)
    assert flat(nlpsol(nlp)(x0=1.5)["x"]) == pytest.approx(2, abs=1e-4)
    assert ("thread" in asked) == has_threads

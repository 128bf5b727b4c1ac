"""Large models of other kinds than `large_models`, and a small controller."""

from __future__ import annotations

from typing import Any

import casadi as ca
import numpy as np

from benchmarks.large_models import Builder


def congested_network(b: Builder, n: int) -> None:
    """Route traffic along a ring with shortcuts: linear balances, capacities, quartic delays."""
    k, rng = n // 2, np.random.default_rng(0)
    demand = rng.uniform(-1, 1, k)
    demand -= np.roll(demand, 3)
    near, far = b.variables(k, 1, 0, 6), b.variables(k, 1, 0, 6)
    for i, net in enumerate(demand[1:].tolist(), start=1):
        b.zero(near[i] + far[i] - near[i - 1] - far[i - 5] - net)
    costs = rng.uniform(1, 2, 2 * k).tolist()
    b.terms += [
        cost * (flow + 0.03 * flow**5) for cost, flow in zip(costs, near + far, strict=True)
    ]


def vectorised_deblurring(n: int) -> tuple[dict[str, Any], dict[str, Any]]:
    """Sharpen a positive signal under smoothed total variation, in whole-array MX."""
    rng = np.random.default_rng(0)
    signal = 1 + np.sign(np.sin(np.arange(n) / 200))
    seen = np.convolve(signal, [0.25, 0.5, 0.25], "valid") + 0.1 * rng.standard_normal(n - 2)
    x = ca.MX.sym("x", n)
    misfit = 0.25 * x[:-2] + 0.5 * x[1:-1] + 0.25 * x[2:] - seen
    f = ca.sumsqr(misfit) + 0.2 * ca.sum1(ca.sqrt(0.01 + (x[1:] - x[:-1]) ** 2))
    return {"x": x, "f": f}, {"x0": np.ones(n), "lbx": 0}

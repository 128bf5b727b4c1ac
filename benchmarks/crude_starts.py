"""Nonconvex models from a guess of zeros or ones, beside Ipopt. They took no part in any tuning.

A run is lost if Ipopt succeeds and we fail, or end more than 1 % above its objective.
"""

from __future__ import annotations

import argparse
from collections import Counter
from collections.abc import Callable
from typing import Any

import casadi as ca
import numpy as np

import casadi_tr

INF = np.inf
Model = tuple[dict[str, Any], dict[str, Any]]


def _model(random: Any, x: Any, f: Any, zero: list[Any], positive: list[Any], **box: Any) -> Model:
    equations, inequalities = ca.vcat(zero), ca.vcat(positive)
    upper = np.repeat([0.0, INF], [equations.numel(), inequalities.numel()])
    start = np.clip(np.full(x.numel(), float(random.integers(2))), box["lbx"], box["ubx"])
    nlp = {"x": x, "f": f, "g": ca.vertcat(equations, inequalities)}
    return nlp, box | {"x0": start, "lbg": 0 * np.isinf(upper), "ubg": upper}


def pipe_network(random: Any) -> Model:
    """The cheapest diameters for a ring of water pipes, with Darcy's loss of head."""
    n = int(random.integers(4, 9))
    demand, length = random.uniform(0.01, 0.05, n - 1), random.uniform(200, 1500, n)
    flow, diameter, head = (ca.SX.sym(name, n) for name in "qdh")
    following = [*range(1, n), 0]
    loss = 0.0016 * length * flow * ca.sqrt(flow**2 + 1e-6) / diameter**5
    zero = [flow[:-1] - flow[1:] - demand, head - head[following] - loss, head[0] - 60]
    box = {"lbx": np.repeat([-INF, 0.05, 30], n), "ubx": np.repeat([INF, 1, INF], n)}
    x = ca.vertcat(flow, diameter, head)
    return _model(random, x, ca.dot(length, diameter**1.5), zero, [], **box)


def exchangers(random: Any) -> Model:
    """The least area of heat exchangers in series, with Chen's mean temperature difference."""
    n = int(random.integers(2, 6))
    hot, transfer = 400 + 50 * np.sort(random.uniform(0, 5, n)), random.uniform(0.3, 1.5, n)
    area, cold, near, far = (ca.SX.sym(name, n) for name in ("a", "t", "u", "v"))
    before = ca.vertcat(300, cold[:-1])
    duty, mean = 100 * (cold - before), (near * far * (near + far) / 2) ** (1 / 3)
    zero = [duty - transfer * area * mean, near - hot + cold, far - hot + duty / 150 + before]
    box = {"lbx": np.repeat([0, 0, 1, 1], n), "ubx": np.full(4 * n, INF)}
    x, cost = ca.vertcat(area, cold, near, far), ca.sum1((1 + area) ** 0.8)
    return _model(random, x, cost, zero, [cold[-1] - hot[-1] + 60], **box)


def hanging_cable(random: Any) -> Model:
    """Rigid links of least potential energy, between two posts and above a hill."""
    n, span = int(random.integers(8, 25)), random.uniform(20, 200)
    x = ca.SX.sym("x", 2, n)
    links = ca.diff(ca.horzcat(ca.DM([0, 0]), x, ca.DM([span, span / 10])), 1, 1)
    zero = [ca.sum1(links**2).T - (random.uniform(1.1, 1.5) * span / (n + 1)) ** 2]
    hill = -span / 5 - (x[0, :] - span * random.uniform(0.3, 0.7)) ** 2 / span
    box = {"lbx": np.full(2 * n, -INF), "ubx": np.full(2 * n, INF)}
    return _model(random, ca.vec(x), ca.sum2(x[1, :]), zero, [(x[1, :] - hill).T], **box)


def fishery(random: Any) -> Model:
    """The best harvest of a stock with logistic growth. An extinct stock is stationary too."""
    n, capacity = int(random.integers(15, 40)), 10 ** random.uniform(2, 6)
    stock, effort = ca.SX.sym("s", n), ca.SX.sym("e", n)
    before = ca.vertcat(capacity * random.uniform(0.1, 0.9), stock[:-1])
    growth, catch = random.uniform(0.2, 0.8) * before * (1 - before / capacity), effort * before
    profit = ca.dot(0.95 ** np.arange(n), catch - 0.1 * capacity * effort)
    box = {"lbx": np.zeros(2 * n), "ubx": np.repeat([INF, 1], n)}
    zero = [stock - before - growth + catch]
    return _model(random, ca.vertcat(stock, effort), -profit, zero, [], **box)


FAMILIES: dict[str, Callable[[Any], Model]] = {
    family.__name__: family for family in (pipe_network, exchangers, hanging_cable, fishery)
}


def _objective(plugin: str, model: Model, options: dict[str, Any]) -> float:
    """Infinite after a failure."""
    quiet = {"print_time": False, "show_eval_warnings": False}
    own = {"print_level": 0, "max_iter": 1000} | options
    solver = casadi_tr.nlpsol("solver", plugin, model[0], quiet | {plugin: own})
    found = solver(**model[1])
    return float(found["f"]) if solver.stats()["success"] else INF


def _is_behind(ours: float, theirs: float) -> bool:
    return ours > theirs + 0.01 * abs(theirs)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=50, help="for each family")
    parser.add_argument("--starts", type=int, default=1)
    settings = parser.parse_args()
    for name, family in FAMILIES.items():
        counts: Counter[str] = Counter()
        for seed in range(settings.seeds):
            model = family(np.random.default_rng(seed))
            ours = _objective("adaptive_tr", model, {"starts": settings.starts})
            theirs = _objective("ipopt", model, {"sb": "yes"})
            counts.update(lost=int(_is_behind(ours, theirs)), won=int(_is_behind(theirs, ours)))
            counts.update({"our failures": int(ours == INF), "Ipopt's": int(theirs == INF)})
        print(f"{name:14}", ", ".join(f"{key} {count}" for key, count in counts.items()))


if __name__ == "__main__":
    main()

"""Models whose minimiser is a formula, with data over many orders of magnitude, and regulators.

    python -m tests.closed_forms FIRST_SEED COUNT [--regulators]

counts how the solves end. A claim is wrong if the objective or a variable lacks its digits.
"""

import sys
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from typing import NamedTuple

import casadi as ca
import numpy as np

import casadi_tr
from tests.helpers import INF, flat, nlpsol


class Model(NamedTuple):
    """`best` is the only minimiser."""

    f: ca.SX
    g: ca.SX
    arguments: dict
    best: np.ndarray


def allocation(x, sizes, random):
    """Σ a/xᵖ under a budget."""
    a, cost, budget, p = sizes(), sizes() ** 0.5, sizes()[0], random.integers(1, 4)
    shares = (a / cost) ** (1 / (p + 1))
    f, best = ca.dot(a, x ** -float(p)), shares * budget / (cost @ shares)
    return Model(f, ca.dot(cost, x), {"lbx": 0, "ubg": budget}, best)


def log_utility(x, sizes, random):
    weight, price, wealth = sizes() ** 0.5, sizes(), sizes()[0]
    best = wealth * weight / weight.sum() / price
    return Model(-ca.dot(weight, ca.log(x)), ca.dot(price, x), {"lbx": 0, "ubg": wealth}, best)


def mixture(x, sizes, random):
    """An ideal gas at equilibrium, with traces."""
    energy, total = np.log(sizes()), sizes()[0] ** 0.5
    f, best = ca.dot(x, energy + ca.log(x)), total * np.exp(-energy) / np.exp(-energy).sum()
    return Model(f, ca.sum1(x), {"lbx": 0, "lbg": total, "ubg": total}, best)


def ellipsoid(x, sizes, random):
    cost, axes = sizes() ** 0.5 * random.choice([-1, 1], x.numel()), sizes() ** 0.5
    best = -cost * axes**2 / np.linalg.norm(cost * axes)
    return Model(ca.dot(cost, x), ca.sumsqr(x / axes), {"ubg": 1}, best)


def cheapest_supplier(x, sizes, random):
    """A linear program whose demand may be tiny."""
    cost, demand = random.permutation(x.numel()) + 1.0, sizes()[0] ** 1.5
    return Model(ca.dot(cost, x), ca.sum1(x), {"lbx": 0, "lbg": demand}, demand * (cost == 1))


def repeated_product(x, sizes, random):
    """One equation stated twice, so that its multipliers can cancel."""
    units, n = sizes(), x.numel()
    g = ca.vertcat(ca.exp(ca.sum1(ca.log(x / units)) / n), ca.sum1(ca.log(x / units)))
    bounds = {"lbx": units / 100, "lbg": [2, n * np.log(2)], "ubg": [2, n * np.log(2)]}
    start = {"x0": units * random.uniform(1, 4, n)}
    return Model(ca.sum1(x / units), g, bounds | start, 2 * units)


def lot_sizes(x, sizes, random):
    """With a constraint that does not bind."""
    order, holding = sizes(), sizes()
    best = np.sqrt(order / holding)
    f = ca.sum1(order / x + holding * x)
    return Model(f, ca.sum1(x), {"lbx": 0, "ubg": 2 * best.sum()}, best)


def decay(x, sizes, random):
    """No constraints: a·exp(−x/s) + x/s."""
    a, s = 2 + sizes(), sizes()
    return Model(ca.sum1(a * ca.exp(-x / s) + x / s), ca.SX(0, 1), {"x0": 0}, s * np.log(a))


FAMILIES = (
    allocation,
    log_utility,
    mixture,
    ellipsoid,
    cheapest_supplier,
    repeated_product,
    lot_sizes,
    decay,
)
DISGUISES = ("plain", "constant", "poor start", "large multiplier")


def judge(seed):
    """One of right, wrong, failed and unstable. Each model is solved again twice."""
    random = np.random.default_rng(seed)
    family, disguise = FAMILIES[seed % 8], DISGUISES[seed // 8 % 4]
    n, decades = int(random.integers(2, 7)), random.choice([2, 4, 6])
    x, extra = ca.SX.sym("x", n), ca.SX.sym("extra")
    f, g, arguments, best = family(x, lambda: 10 ** random.uniform(-decades, decades, n), random)
    objective = ca.Function("objective", [x], [f])
    least = float(objective(best))
    start = np.broadcast_to(arguments.get("x0", float(random.integers(2))), n)
    lower = np.broadcast_to(arguments.get("lbx", -INF), n)
    if disguise == "constant":
        f += abs(least) * 10 ** random.uniform(0, 6)
    elif disguise == "poor start":
        start = best * 10 ** random.uniform(-3, 3, n)
    elif disguise == "large multiplier":
        x, f = ca.vertcat(x, extra), f + abs(least) * 10 ** random.uniform(0, 6) * extra
        start, lower = np.append(start, 2), np.append(lower, 1)
    solver = nlpsol({"x": x, "f": f, "g": g}, outer={"show_eval_warnings": False}, max_iter=500)
    for turn in range(3):
        start = flat(solver(**arguments | {"x0": start, "lbx": lower})["x"])
        stats = solver.stats()
        errors = abs(start[:n] - best) / np.where(best == 0, abs(best).max(), abs(best))
        has_digits = errors.max() <= 1e-2 and abs(float(objective(start[:n])) / least - 1) <= 1e-4
        if not (stats["success"] and has_digits):
            is_claim = stats["success"] or stats["return_status"].startswith(("Infe", "Dive"))
            return "unstable" if turn else "wrong" if is_claim else "failed"
    return "right"


def regulator_failures(seed, samples=200):
    """The samples at which a random controller fails, as it brings its plant to rest."""
    random = np.random.default_rng(seed)
    is_opti, is_warm = seed % 2, seed // 2 % 2
    n, m, horizon = (int(random.integers(*ends)) for ends in [(1, 4), (1, 3), (3, 9)])
    a = random.standard_normal((n, n))
    a *= random.uniform(0.1, 0.85) / np.linalg.norm(a, 2)
    b, weights = random.standard_normal((n, m)), 10 ** random.uniform(-2, 2, 2)

    def step(state, control):
        return a @ state + 0.1 * ca.sin(state) + b @ control

    casadi_tr.install()
    opti = ca.Opti()
    states, controls, now = (
        opti.variable(n, horizon + 1),
        opti.variable(m, horizon),
        opti.parameter(n),
    )
    opti.minimize(weights[0] * ca.sumsqr(states) + weights[1] * ca.sumsqr(controls))
    opti.subject_to([states[:, 0] == now, states[:, 1:] == step(states[:, :-1], controls)])
    opti.subject_to(opti.bounded(-random.uniform(0.1, 2), controls, random.uniform(0.1, 2)))
    opti.solver("adaptive_tr", {}, {"print_level": 0})
    model = ca.Function("model", [opti.x, opti.p], [opti.f, opti.g, opti.lbg, opti.ubg]).expand()
    x, p = model.sx_in()
    solver = nlpsol(dict(zip(["x", "p", "f", "g"], [x, p, *model(x, p)[:2]], strict=True)))

    def by_opti(state, warm):
        opti.set_value(now, state)
        opti.set_initial(opti.x, warm.get("x0", 0))
        opti.set_initial(opti.lam_g, warm.get("lam_g0", 0))
        found = opti.solve_limited()
        return found.value(opti.x), found.value(opti.lam_g), found.stats()

    def by_nlpsol(state, warm):
        lower, upper = model(0, state)[2:]
        found = solver(p=state, lbg=lower, ubg=upper, **warm)
        return flat(found["x"]), found["lam_g"], solver.stats()

    state, warm, failures = ca.DM(3 * random.standard_normal(n)), {}, []
    for sample in range(samples):
        found, multipliers, stats = (by_opti if is_opti else by_nlpsol)(state, warm)
        failures += [sample] * (not stats["success"])
        warm = {"x0": found, "lam_g0": multipliers} if is_warm else {}
        state = step(state, ca.DM(found[states.numel() :][:m]))
    return failures


if __name__ == "__main__":
    first, count = map(int, sys.argv[1:3])
    seeds, has_regulators = range(first, first + count), "--regulators" in sys.argv
    with ProcessPoolExecutor() as pool:
        outcomes = list(pool.map(regulator_failures if has_regulators else judge, seeds))
    for seed, outcome in zip(seeds, outcomes, strict=True):
        if outcome and outcome != "right":
            kind = (
                ""
                if has_regulators
                else f"{FAMILIES[seed % 8].__name__}, {DISGUISES[seed // 8 % 4]}"
            )
            print(seed, outcome, kind)
    print(dict(Counter(map(len, outcomes) if has_regulators else outcomes)))

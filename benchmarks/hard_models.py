"""Seeded families of small models that are hard for an interior-point method.

Each function returns `(nlp, arguments)`. Every model is feasible and bounded below.
"""

import casadi as ca
import numpy as np

import casadi_tr

INF = np.inf


def far_start(random):
    """One of Hock and Schittkowski's problems, from up to a thousand times its start."""
    nlp, arguments = casadi_tr.problems.problem(random.choice(list(casadi_tr.problems.OPTIMA)))
    reach = 10 ** random.uniform(0, 3)
    return nlp, arguments | {"x0": reach * random.uniform(-1, 1, arguments["x0"].size)}


def far_origin(random):
    """The same, moved so far that rounding blurs its solution."""
    nlp, arguments = far_start(random)
    shift = 10 ** random.uniform(5, 9)
    f, g = ca.substitute([nlp["f"], nlp["g"]], [nlp["x"]], [nlp["x"] - shift])
    moved = {key: arguments[key] + shift for key in ("x0", "lbx", "ubx")}
    return {"x": nlp["x"], "f": f, "g": g}, arguments | moved


def _through(point, x, f, rows, is_equation, **arguments):
    """With the rows' bounds at their values at this point, which is thus feasible."""
    g = ca.vcat(rows)
    values = ca.Function("rows", [x], [g])(point).full().ravel()
    bounds = {"lbg": values, "ubg": np.where(is_equation, values, INF)}
    return {"x": x, "f": f, "g": g}, bounds | arguments


def _products(random, x, count):
    def term():
        i, j = random.integers(x.numel(), size=2).tolist()
        return random.normal() * x[i] * (x[j] if random.random() < 0.7 else 1)

    return [term() + term() + term() for _ in range(count)]


def pooling(random):
    """Bilinear balances on flows, many of which are zero."""
    n = random.integers(4, 25)
    m, x = random.integers(2, n), ca.SX.sym("x", n)
    size = 10 ** random.uniform(0, 3, n)
    point = size * random.random(n) * (random.random(n) < 0.7)
    f, rows = ca.dot(random.normal(size=n), x), _products(random, x, m)
    start = size * random.random(n) * random.integers(2)
    return _through(point, x, f, rows, random.random(m) < 0.8, lbx=0, ubx=size, x0=start)


def indefinite(random):
    """A quartic with many saddles, on quadrics, with few bounds."""
    n = random.integers(3, 15)
    m, x = random.integers(1, n), ca.SX.sym("x", n)
    f = 10 ** random.uniform(-3, 0) * ca.sum1(x**4) + sum(_products(random, x, n))
    lower = np.where(random.random(n) < 0.3, 0, -INF)
    start = random.normal(size=n) * random.choice([0, 1, 30])
    rows = _products(random, x, m)
    return _through(random.random(n), x, f, rows, random.random(m) < 0.7, lbx=lower, x0=start)


def complementarity(random):
    """A quadratic objective over the solutions of a linear complementarity problem."""
    k = random.integers(2, 10)
    x = ca.SX.sym("x", 3 * k)
    design, u, v = x[:k], x[k : 2 * k], x[2 * k :]
    matrix = random.normal(size=(k, 2 * k)) * (random.random((k, 2 * k)) < 0.4)
    is_u = random.random(k) < 0.5
    point = random.random(3 * k) * np.r_[np.ones(k), is_u, ~is_u]
    rows = [ca.mtimes(ca.sparsify(ca.DM(matrix)), ca.vertcat(design, u)) - v, u * v]
    f = ca.sumsqr(x[: 2 * k] - 3 * random.normal(size=2 * k))
    return _through(point, x, f, rows, True, lbx=0, x0=random.integers(2))


def packing(random):
    """The largest least distance between points in a square, from a start on its diagonal."""
    k = random.integers(3, 9)
    x = ca.SX.sym("x", 2 * k + 1)
    rows = [
        (x[i] - x[j]) ** 2 + (x[k + i] - x[k + j]) ** 2 - x[-1] for i in range(k) for j in range(i)
    ]
    start = np.r_[np.tile(random.random(k), 2), 0]
    return _through(np.zeros(2 * k + 1), x, -x[-1], rows, False, lbx=0, ubx=1, x0=start)


def equilibrium(random):
    """Exponential rates and mass action, over several decades; some have no freedom."""
    n = random.integers(3, 12)
    m, x = n - random.integers(3), ca.SX.sym("x", n)
    point = 10 ** random.uniform(-4, 1, n)
    rows = []
    for i, row in enumerate(_products(random, x, m)):
        rate = ca.exp(-random.uniform(1, 10) / (1 + x[int(random.integers(n))]))
        rows.append(row + 10 ** random.uniform(0, 3) * rate * x[i])
    f = ca.dot(x, ca.log(x + 1e-8) + random.normal(size=n))
    return _through(point, x, f, rows, True, lbx=0, x0=10 ** random.uniform(-2, 2))


def nearly_dependent(random):
    """Equations that almost repeat each other, so that the Jacobian is ill-conditioned."""
    n = random.integers(4, 12)
    x = ca.SX.sym("x", n)
    rows = _products(random, x, n // 3)
    others = _products(random, x, n // 3)
    gap = random.choice([0, 1]) * 10 ** random.uniform(-7, -2)
    rows += [row + gap * other for row, other in zip(rows, others, strict=True)]
    f = ca.sumsqr(x - random.normal(size=n))
    return _through(random.random(n), x, f, rows, True, lbx=-5, x0=random.random(n))


def odd_units(random):
    """A model of another family, with other units for its variables and rows."""
    nlp, arguments = random.choice([far_start, pooling, indefinite, equilibrium])(random)
    n, m = nlp["x"].numel(), nlp["g"].numel()
    units, weights = 10 ** random.uniform(-4, 4, n), 10 ** random.uniform(-3, 3, m)
    f, g = ca.substitute([nlp["f"], nlp["g"]], [nlp["x"]], [nlp["x"] / units])
    scaled = {key: (weights if key[-1] == "g" else units) * v for key, v in arguments.items()}
    return {"x": nlp["x"], "f": f, "g": weights * g}, scaled


def linear(random):
    """A degenerate linear program whose feasible set is unbounded, with some distant bounds."""
    n = random.integers(5, 40)
    m, x = random.integers(2, n), ca.SX.sym("x", n)
    matrix = random.normal(size=(m, n)) * (random.random((m, n)) < 0.25)
    point = 10 ** random.uniform(0, 4) * random.random(n) * (random.random(n) < 0.4)
    cost = matrix.T @ random.normal(size=m) + random.random(n) * (random.random(n) < 0.5)
    upper = np.where(random.random(n) < 0.3, 1e9, INF)
    rows = [ca.mtimes(ca.sparsify(ca.DM(matrix)), x)]
    return _through(point, x, ca.dot(cost, x), rows, True, lbx=0, ubx=upper, x0=0)


FAMILIES = {
    family.__name__: family
    for family in (
        far_start,
        pooling,
        indefinite,
        complementarity,
        packing,
        equilibrium,
        nearly_dependent,
        odd_units,
        linear,
        far_origin,
    )
}


def hard_model(family, seed):
    """With every argument as a whole array."""
    nlp, arguments = FAMILIES[family](np.random.default_rng(seed))
    sizes = {"x": nlp["x"].numel(), "0": nlp["x"].numel(), "g": nlp["g"].numel()}
    arguments = {"lbx": -INF, "ubx": INF} | arguments
    return nlp, {key: np.resize(v, sizes[key[-1]]).astype(float) for key, v in arguments.items()}

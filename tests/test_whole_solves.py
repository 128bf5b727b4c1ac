"""However a model is written and ordered, the solve finds its planted solution.

`python -m tests.test_whole_solves FIRST_SEED COUNT` tries more seeds.
"""

import sys
import traceback

import casadi as ca
import numpy as np
import pytest

from adaptive_tr.derivatives.choice import from_expressions
from adaptive_tr.linalg.matrices import BorderedMatrix
from tests.helpers import flat, nlpsol
from tests.written_models import LIFTED_WAYS, WAYS, Model


@pytest.mark.parametrize("seed", range(25))
def test_every_way_of_writing_finds_the_planted_solution(seed):
    model = Model(seed)
    assert {way: model.flaw(solve(model)) for way, solve in WAYS.items()} == dict.fromkeys(WAYS, "")


@pytest.mark.parametrize("seed", range(25, 50))
def test_so_it_does_with_each_called_function_differentiated_once(seed):
    model = Model(seed)
    assert [model.flaw(solve(model)) for solve in LIFTED_WAYS.values()] == [""] * len(LIFTED_WAYS)


@pytest.mark.parametrize("seed", range(8))
def test_so_it_does_in_single_shooting_with_a_bordered_hessian(seed):
    """The objective is convex enough, and tilted to make a random point its minimiser."""
    random, stages = np.random.default_rng(seed), 130
    x, u = ca.SX.sym("x", 3), ca.SX.sym("u")
    rate = ca.tanh(random.normal(size=(3, 3)) @ x) - x + random.normal(size=3) * u
    inputs = ca.MX.sym("u", stages)
    states = ca.Function("step", [x, u], [x + rate / 50]).mapaccum(stages)(0, inputs.T)
    chosen = random.choice(3 * stages, 12, replace=False).tolist()
    g = 10 ** random.uniform(-2, 3, 12) * ca.vec(states)[chosen]
    best, is_active = random.uniform(-1, 1, stages), random.random(12) < 0.5
    values, jacobian = ca.Function("rows", [inputs], [g, ca.jacobian(g, inputs)])(best)
    values, y = flat(values), is_active / np.linalg.norm(jacobian.full(), axis=1) / 10
    f = ca.sumsqr(inputs - best) - ca.dot(flat(jacobian.T @ y), inputs)
    functions = from_expressions(inputs, ca.MX(0, 1), f, g)
    assert isinstance(functions.hessian(best, 1.0, y), BorderedMatrix)

    solver = nlpsol({"x": inputs, "f": f, "g": g})
    found = solver(lbx=-2, ubx=2, ubg=values + ~is_active)
    assert solver.stats()["success"] and flat(found["x"]) == pytest.approx(best, abs=1e-6)
    assert flat(found["lam_g"]) == pytest.approx(y, rel=1e-4, abs=1e-9)


def campaign(first, count):
    flaws = 0
    for seed in range(first, first + count):
        model = Model(seed)
        for way, solve in (WAYS | LIFTED_WAYS).items():
            try:
                flaw = model.flaw(solve(model))
            except Exception:
                flaw = traceback.format_exc(limit=-1)
            if flaw:
                flaws += 1
                print(f"seed {seed}, {way}: {flaw}", flush=True)
    print(f"{flaws} of {count * len(WAYS | LIFTED_WAYS)} solves have a flaw")
    return flaws


if __name__ == "__main__":
    sys.exit(bool(campaign(*map(int, sys.argv[1:]))))

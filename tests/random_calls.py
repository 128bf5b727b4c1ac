"""Seeded MX models that call a few Functions many times, in every way that CasADi offers.

A long campaign: python -m tests.random_calls FIRST_SEED END_SEED
"""

import random
import sys
from collections import Counter
from contextlib import ExitStack
from unittest.mock import patch

import casadi as ca
import numpy as np

from adaptive_tr import derivatives
from adaptive_tr.derivatives import choice
from adaptive_tr.derivatives.chain_rule import chains, intermediates
from adaptive_tr.derivatives.evaluators import kernel
from adaptive_tr.derivatives.mx import lifting, outline, scalar_form
from tests.agreement import Reference, assert_close, check_functions

# Each size at which the code changes path, with values that small models fall on both sides of.
THRESHOLDS = {
    (choice, "_TINY_MX"): (0,),
    (choice, "MX_NODE"): (0, 1000),
    (derivatives, "_SMALL_GRAPH"): (0,),
    (lifting, "_REPEATED"): (2, 7),
    (lifting, "_WRAPPED"): (0, 0.9),
    (lifting, "_WIDER"): (1, 100),
    (outline, "_SMALL_PRODUCT"): (0,),
    (chains, "_DENSE_FILL"): (1, 1, 0),
    (kernel, "_LONG_PROGRAM"): (0,),
    (kernel, "_TO_START"): (1,),
    (kernel, "_TO_BUILD"): (0, 30),
    (kernel, "_ARRAYS_FROM"): (1, 5),
    (chains, "_MOST_LEVELS"): (1, 4),
    (scalar_form, "MX_NODE"): (10**6,),
    (scalar_form, "_MANY_SOLVES"): (1,),
    (chains, "_BATCH"): (1, 3),
    (intermediates, "_FEW"): (0, 200),
    (intermediates, "_DENSE_FILL"): (1,),
}
TERMS = (
    lambda a, b: a - 0.5 * b,
    lambda a, b: 0.7 * a,
    lambda a, b: ca.sin(a) * b,
    lambda a, b: ca.tanh(a + b),
    lambda a, b: a / (2 + b**2),
    lambda a, b: ca.if_else(a > 0.1, ca.log(a + 0.9) / 2, b),
    lambda a, b: ca.fmax(a, b),
)
# CasADi 3.7.0, as the reference, has wrong Jacobians through some of these integrators.
EXTRAS = ["table", "root", "product", "held", "solve", *["rk"] * (ca.__version__ >= "3.8")]
GRID = np.linspace(-20, 20, 41)
TABLE = ca.interpolant("table", "bspline", [GRID], np.sin(GRID))
_root, _side = ca.SX.sym("root"), ca.SX.sym("side")
ROOT = ca.rootfinder(
    "root", "newton", ca.Function("cubic", [_root, _side], [_root**3 + _root - _side])
)


class Model:
    """It has what `Reference` and `check_functions` ask of a model."""

    def __init__(self, seed):
        self.random = rng = random.Random(seed)
        self.width, self.stages = rng.randint(1, 3), rng.choice([3, 4, 5, 8, 12, 23])
        self.states = ca.MX.sym("s", self.width, self.stages + 1)
        self.controls, self.p = ca.MX.sym("u", 1, self.stages), ca.MX.sym("p", 2)
        self.x_symbols = ca.veccat(self.states, self.controls)
        self.x = range(self.x_symbols.numel())
        self.point = np.array([rng.uniform(-1, 1) for _ in self.x])
        self.parameters = np.array([0.4, -0.3])
        functions = [self._step() for _ in range(rng.randint(1, 2))]
        uses = [rng.choice(USES)(self, rng.choice(functions)) for _ in range(rng.randint(1, 3))]
        self.rows = ca.veccat(*(self._joined(states) for states, _ in uses), self.controls)
        self.cost = ca.sumsqr(self.controls) + sum(self._cost(costs) for _, costs in uses)

    def in_casadi(self, is_live=True):
        return {"x": self.x_symbols, "p": self.p, "f": self.cost, "g": ca.densify(self.rows)}

    def _step(self, depth=0, is_within_sx=False):
        """From a state, a control and a length to a state, a cost and a sparse matrix."""
        rng = self.random
        kind = rng.choice([ca.SX, ca.MX])
        state, control, length = kind.sym("s", self.width), kind.sym("u"), kind.sym("h")
        pool = [*ca.vertsplit(state), control]
        extra = rng.choice(["none"] * 4 + ["inner"] * 2 + EXTRAS)
        if extra == "table":
            pool.append(TABLE(rng.choice(pool)))
        elif extra == "root" and kind is ca.MX:
            pool.append(ROOT(0, rng.choice(pool)))
        elif extra == "inner" and depth < 2:
            inner, reached = self._step(depth + 1, is_within_sx or kind is ca.SX), state
            for _ in range(rng.randint(1, 3)):
                reached = inner(reached, control, length)[0]
            pool += ca.vertsplit(reached)
        elif extra == "product":
            pool += ca.vertsplit(ca.DM([[rng.random() / 3 for _ in pool]] * 3) @ ca.vcat(pool))
        elif extra == "held" and kind is ca.MX:
            pool.append(ca.stop_diff(control, 1) * ca.sin(state[0]))
        elif extra == "solve" and kind is ca.MX and not is_within_sx:
            for _ in range(rng.randint(1, 2)):
                pool += ca.vertsplit(self._solution(ca.vcat(pool[-3:])))
        elif extra == "rk" and kind is ca.MX:
            ends = self._integrator()(x0=ca.vcat(pool[-2:]), p=length, u=control)
            pool += ca.vertsplit(ca.vertcat(ends["qf"][-1], ends["xf"][:, -1]))
        terms = [
            rng.choice(TERMS)(rng.choice(pool[-2:]), rng.choice(pool))
            for _ in range(self.width + 1)
        ]
        outputs = 0.5 * state + length * ca.vcat(terms[1:]), terms[0], ca.diag(state * control)
        return ca.Function("step", [state, control, length], outputs)

    def _solution(self, v):
        matrix = 4 * ca.DM.eye(v.numel()) + ca.sin(v @ (v.T + 1))
        transposed = ca.Linsol("transposed", "qr", matrix.sparsity())
        ways = (
            lambda: ca.solve(matrix, v),
            lambda: ca.solve(matrix + matrix.T, v, "ldl"),
            lambda: ca.solve(ca.tril(matrix), v),
            lambda: ca.inv(matrix) @ v,
            lambda: transposed.solve(matrix, v, True),
        )
        return self.random.choice(ways)()

    def _integrator(self):
        rng = self.random
        t, x, p, u = ca.MX.sym("t"), ca.MX.sym("x", 2), ca.MX.sym("p"), ca.MX.sym("u")
        force = rng.choice([ca.sin(x[0]), TABLE(x[0]), self._solution(x)[0]])
        ode = ca.vertcat(x[1] * ca.cos(t), u * p - force)
        dae = {"t": t, "x": x, "p": p, "u": u, "ode": ode, "quad": ca.sumsqr(x) * t}
        start, ends = rng.choice([0, 0.2]), rng.choice([0.5, 0.7, [0.4, 0.6]])
        options = {"number_of_finite_elements": rng.randint(1, 3)}
        return ca.integrator("rk", "rk", dae, start, ends, options)

    def length(self):
        return self.random.choice([0.3, self.p[0], self.p[0] * self.p[1], self.controls[0] / 2])

    def _joined(self, reached):
        rest = self.states[:, -reached.size2() :]
        return self.random.choice([reached - rest, reached, reached * rest, ca.sum2(reached)])

    def _cost(self, costs):
        total = ca.sum1(ca.vec(costs))
        return self.random.choice([0, total, total**2, ca.sumsqr(costs) * self.p[1]])


def _loop(model, step):
    h, reached, costs = model.length(), [], []
    for k in range(model.stages):
        start = model.states[:, k] if k or model.random.random() < 0.7 else ca.DM.ones(model.width)
        state, cost, matrix = step(start, model.controls[k], h)
        reached.append(state)
        costs += [cost] * (k % 3 > 0) + [ca.trace(matrix)] * (k == 1)
    return ca.hcat(reached), ca.vcat(costs)


def _chained_loop(model, step):
    h, period, reached, costs = model.length(), model.random.choice([2, 3, 100]), [], []
    for k in range(model.stages):
        start = reached[-1] if k % period else model.states[:, k]
        state, cost, _ = step(start, ca.sin(model.controls[k]), h)
        reached.append(state), costs.append(cost)
    return ca.hcat(reached), ca.vcat(costs)


def _mapped(model, step):
    how = model.random.choice([(), ("unroll",), ("thread", 2)])
    mapped = step.map(model.stages, *how)
    states, costs, matrices = mapped(model.states[:, :-1], model.controls, model.length())
    return states, model.random.choice([costs, matrices])


def _summed(model, step):
    n = model.stages
    mapped = model.random.choice(
        [
            step.map(n, [False, False, True], [False, True, False]),
            step.map("summed", "serial", n, [2], [1]),
        ]
    )
    return mapped(model.states[:, :-1], model.controls, model.length())[:2]


def _accumulated(model, step):
    repeat = model.random.choice([step.mapaccum, step.fold])
    return repeat(model.stages)(model.states[:, 0], model.controls, model.length())[:2]


def _many_trajectories(model, step):
    simulate = step.mapaccum(model.stages).map(2)
    controls = ca.horzcat(model.controls, -model.controls)
    states, costs, _ = simulate(model.states[:, :2], controls, model.length())
    return states[:, ::2], costs


def _wrapped(model, step):
    symbols = [model.states, model.controls, model.p]
    inner = model.random.choice([_loop, _mapped, _accumulated])(model, step)
    return ca.Function("wrapper", symbols, inner)(*symbols)


USES = _loop, _chained_loop, _mapped, _summed, _accumulated, _many_trajectories, _wrapped


def check_seed(seed, seen):
    rng, model = random.Random(-seed), Model(seed)
    with ExitStack() as stack, np.errstate(all="ignore"):
        stack.enter_context(patch.object(choice, "_TINY_WITH_CALLS", 3000 * (seed % 8 == 0)))
        if seed % 2:
            stack.enter_context(patch.multiple(chains, _DENSE_UP_TO=0, _MOST_ROWS=100))
        for (module, name), values in THRESHOLDS.items():
            if rng.random() < 0.5:
                stack.enter_context(patch.object(module, name, rng.choice(values)))
        reference = Reference(model)
        functions = choice.from_expressions(*model.in_casadi().values())
        functions.parameters = model.parameters
        check_functions(functions, model, reference)
        found = functions.parameter_gradient(model.point, reference.weights[1:])
        assert_close(found, reference.parameter_gradient, "parameters")
        slopes = reference.jacobian[0].toarray().ravel()
        assert not slopes[~functions.objective_variables()].any()
        if functions.has_constant_hessian():
            first, second = (
                functions.hessian(x, 1.0, reference.weights[1:]).dense()
                for x in (model.point, model.point + 0.01)
            )
            assert_close(first, second, "a constant Hessian")
    seen[type(getattr(functions, "chain", functions)).__name__] += 1


if __name__ == "__main__":
    seen = Counter()
    for seed in range(*map(int, sys.argv[1:])):
        try:
            check_seed(seed, seen)
        except Exception as error:
            seen["disagreements"] += 1
            print(f"seed {seed}: {error!r:.300}", flush=True)
    print(dict(seen))
    raise SystemExit(bool(seen["disagreements"]))

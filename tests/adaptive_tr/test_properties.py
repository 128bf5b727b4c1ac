"""Generated problems with a known solution, injected faults, threads and repeatability."""

from concurrent.futures import ThreadPoolExecutor

import casadi as ca
import numpy as np
import pytest

from adaptive_tr.derivatives.evaluators.whole import WholeFunctions
from adaptive_tr.linalg.factorization import SymmetricPattern
from adaptive_tr.linalg.matrices import DenseMatrix
from adaptive_tr.problem.statement import Problem
from tests.helpers import (
    HS71,
    INF,
    flat,
    nlpsol,
    rosenbrock,
    solve_casadi,
    solve_pyomo,
)


class Planted:
    """A convex problem built around a point that meets the optimality conditions."""

    def __init__(self, seed):
        rng = np.random.default_rng(seed)
        n, m = rng.integers(4, 9), seed % 3
        self.x, self.start = rng.standard_normal(n), 2 * rng.standard_normal(n)
        self.lam_x = np.r_[rng.choice([-1, 1]) * rng.uniform(0.5, 2), np.zeros(n - 1)]
        self.lower, self.upper = self.x - (self.lam_x >= 0) * 2, self.x + (self.lam_x <= 0) * 3
        self.normals, self.lam_g = rng.standard_normal((m, n)), rng.uniform(0.5, 2, m)
        self.mixing = rng.standard_normal((n, n)) / 2
        self.slope = -self.lam_x - self.lam_g @ self.normals

    def define(self, x, math):
        def dot(weights):
            return sum(
                float(w) * (v - float(c)) for w, v, c in zip(weights, x, self.x, strict=True)
            )

        distance = sum(dot(unit) ** 2 for unit in np.eye(len(x)))
        f = dot(self.slope) + distance + sum(math.exp(dot(row)) - dot(row) for row in self.mixing)
        rows = [
            (0, dot(a), 0) if j else (-INF, dot(a) + distance / 4, 0)
            for j, a in enumerate(self.normals)
        ]
        return f, rows


def record_calls(monkeypatch, owner, name, calls):
    original = getattr(owner, name)
    monkeypatch.setattr(owner, name, lambda *given: calls.append(given) or original(*given))


@pytest.mark.parametrize("seed", range(12))
def test_the_planted_solution_is_found_without_leaving_the_bounds(solve, seed, monkeypatch):
    problem, posed, evaluated = Planted(seed), [], []
    # Pyomo's variables come in another order, so the bounds are taken as the solver got them.
    record_calls(monkeypatch, Problem, "validate", posed)
    for name in ("values", "derivatives", "hessian"):
        record_calls(monkeypatch, WholeFunctions, name, evaluated)
    found = solve(problem.define, problem.start, problem.lower, problem.upper)
    assert (
        found.success
        and found.x == pytest.approx(problem.x, abs=1e-7)
        and found.x[0] == problem.x[0]
    )
    assert found.lam_g == pytest.approx(problem.lam_g) and found.lam_x == pytest.approx(
        problem.lam_x, abs=0, rel=1e-6
    )
    ((given,),), points = posed, np.array([call[1] for call in evaluated])
    assert sorted(given.lower) == sorted(problem.lower) and len(points) > 2 * found.iter_count > 0
    assert (given.lower <= points).all() and (points <= given.upper).all()


@pytest.mark.parametrize("seed", range(12))
def test_reordering_and_rescaling_leave_the_answer_alone(seed):
    problem, rng = Planted(seed), np.random.default_rng(seed)
    order, units = rng.permutation(problem.x.size), 10 ** rng.uniform(-4, 4, problem.x.size)

    def define(y, math):
        return problem.define([y[k] / units[k] for k in np.argsort(order)], math)

    found = solve_casadi(
        define, *(units * side[order] for side in (problem.start, problem.lower, problem.upper))
    )
    assert found.success and found.x / units == pytest.approx(problem.x[order], abs=1e-5)


def fail_at_random(monkeypatch, owner, name, rng, failure, injected):
    original = getattr(owner, name)

    def unreliable(self, *arguments):
        answer = original(self, *arguments)
        if rng.random() < 0.2:
            injected.append(name)
            return failure(answer)
        return answer

    monkeypatch.setattr(owner, name, unreliable)


FAULTS = {
    "values": [(WholeFunctions, "values", lambda answer: (np.nan, answer[1] * np.nan))],
    "derivatives": [
        (WholeFunctions, "derivatives", lambda answer: (answer[0] * np.nan, answer[1]))
    ],
    "factorizations": [
        (SymmetricPattern, "factor", lambda answer: None),
        (DenseMatrix, "inverse", lambda answer: None),
    ],
}


@pytest.mark.parametrize("fault", FAULTS)
def test_one_fault_in_five_calls_costs_no_solve(fault, monkeypatch):
    injected = []
    for owner, name, failure in FAULTS[fault]:
        fail_at_random(monkeypatch, owner, name, np.random.default_rng(0), failure, injected)
    for problem in map(Planted, range(18)):
        found = solve_casadi(
            problem.define, problem.start, problem.lower, problem.upper, max_iter=300
        )
        assert found.success and found.x == pytest.approx(problem.x, abs=1e-6)
    assert len(injected) > 18


def test_eight_threads_get_the_serial_answers():
    x, p = ca.SX.sym("x", 2), ca.SX.sym("p")
    shared = nlpsol({"x": x, "p": p, "f": rosenbrock(x[0], x[1]), "g": ca.sumsqr(x) - p})
    jobs = [lambda k=k: flat(shared(p=0.2 * k, ubg=0)["x"]).tolist() for k in range(1, 17)]
    jobs += [
        lambda it=it: solve_pyomo(it.define, it.start).x.tolist() for it in map(Planted, range(8))
    ]
    with ThreadPoolExecutor(8) as pool:
        parallel = list(pool.map(lambda job: job(), jobs))
    assert parallel == [job() for job in jobs]


def test_the_same_input_gives_the_same_steps(solve):
    assert solve(*HS71).iterations == solve(*HS71).iterations


@pytest.mark.parametrize(
    "problem", [HS71, (lambda x, m: rosenbrock(*x), [-1.2, 1])], ids=["constrained", "free"]
)
@pytest.mark.parametrize("keep_best", [False, True])
def test_ctrl_c_keeps_the_last_point_or_the_best(solve, problem, keep_best):
    def interrupt(iterate):
        if iterate.iteration == 3:
            raise KeyboardInterrupt

    found = solve(*problem, callback=interrupt, keep_best=keep_best)
    assert found.return_status == "User_Requested_Stop" and found.iter_count == 3
    _, least = min(zip(found.iterations["inf_pr"], found.iterations["obj"], strict=True))
    assert found.f == pytest.approx(least if keep_best else found.iterations["obj"][-1])

"""A solver survives threads, pickling, errors and strict warnings."""

import copy
import gc
import os
import pickle
import subprocess
import sys
import warnings
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import casadi as ca
import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.contrib.solver.common.factory import SolverFactory as ContribFactory

import casadi_tr
from adaptive_tr.linalg.per_thread import PerThread
from adaptive_tr.studies import workers
from tests.helpers import HS71, HS71_SOLUTION, INF, build_pyomo, flat, nlpsol


def on_a_thread(job):
    with ThreadPoolExecutor(1) as pool:
        return pool.submit(job).result()


def test_a_solver_moves_between_threads_and_is_dropped_on_any(monkeypatch):
    complaints = []
    monkeypatch.setattr(sys, "unraisablehook", complaints.append)
    m, x, p = pyo.ConcreteModel(), ca.SX.sym("x", 100), ca.SX.sym("p")
    m.p, m.x = pyo.Param(initialize=1, mutable=True), pyo.Var(range(100), initialize=1)
    m.chain = pyo.Constraint(range(99), rule=lambda m, i: m.x[i + 1] == 0.5 * m.x[i] + m.p)
    m.f = pyo.Objective(expr=sum(v**2 for v in m.x.values()))
    nlp = {"x": x, "p": p, "f": ca.sumsqr(x), "g": x[1:] - 0.5 * x[:-1] - p}
    solvers = [pyo.SolverFactory("adaptive_tr"), nlpsol(nlp)]

    def last_states():
        solvers[0].solve(m)
        slope = solvers[0].sensitivity([m.p])[m.p][m.x[99]]
        return m.x[99](), float(solvers[1](p=m.p(), lbg=0, ubg=0)["x"][99]), slope * m.p()

    for m.p, run in enumerate([on_a_thread, lambda job: job()] * 2, 1):
        assert run(last_states) == pytest.approx([2 * m.p()] * 3)
    on_a_thread(lambda: solvers.clear() or gc.collect())
    assert not complaints


def test_a_threads_own_object_is_dropped_with_its_holder():
    dropped = []

    class Watched:
        def __del__(self):
            dropped.append(1)

    holder = PerThread(Watched)
    assert holder.get() is holder.get() and not dropped
    del holder
    assert dropped


@pytest.mark.parametrize("kind", [ca.SX, ca.MX])
def test_a_casadi_solver_can_be_pickled(kind):
    x = kind.sym("x", 2, 2)
    solver = nlpsol({"x": x, "f": ca.sumsqr(x - 3)}, "adaptive_tr.iatr", tol=1e-10)
    solver()
    restored = pickle.loads(pickle.dumps(solver))
    assert restored(ubx=2)["x"].full().tolist() == [[2, 2], [2, 2]]
    assert restored.stats()["method"] == "iatr"


@pytest.mark.parametrize("duplicate", [copy.deepcopy, lambda it: pickle.loads(pickle.dumps(it))])
def test_a_solved_model_moves_with_its_results(duplicate):
    m = pyo.ConcreteModel()
    m.x, m.dual = pyo.Var(), pyo.Suffix(direction=pyo.Suffix.IMPORT)
    m.f, m.c = pyo.Objective(expr=m.x**2), pyo.Constraint(expr=m.x >= 3)
    loader = ContribFactory("adaptive_tr").solve(m).solution_loader
    pyo.SolverFactory("adaptive_tr").solve(m)
    moved, loader = duplicate((m, loader))
    for load in (moved.solutions.select, loader.load_solution):
        moved.x = 0
        moved.dual.clear()
        load()
        assert (moved.x(), moved.dual[moved.c]) == pytest.approx((3, 6))


def test_a_solve_that_raised_leaves_no_earlier_answer_behind():
    m, solver, x = build_pyomo(*HS71), pyo.SolverFactory("adaptive_tr"), ca.SX.sym("x")
    other = nlpsol({"x": x, "f": x**2})
    for options in ({"subproblem": "steihaug"}, {"tol": -1}):
        solver.solve(m)
        assert [v() for v in m.x.values()] == pytest.approx(HS71_SOLUTION)
        with pytest.raises(ValueError, match=next(iter(options))):
            solver.solve(m, options=options)
        for report in (solver.stats, lambda: solver.sensitivity([])):
            with pytest.raises(RuntimeError, match="no finished solve"):
                report()
    for arguments in ({"lbx": 1, "ubx": 0}, {"x0": [1, 2]}):
        other()
        with pytest.raises(ValueError, match=r"Crossed|shape"):
            other(**arguments)
        with pytest.raises(RuntimeError, match="no finished solve"):
            other.stats()


@pytest.mark.parametrize("size", [2, 1500])
def test_no_numpy_warning_leaks(solve, size):
    def define(x, math):
        rows = [(-INF, 1 / v + math.log(v) ** 2, 50) for v in x] + [(-INF, 2 * x[0], 9)]
        return sum(v - 0.1 * math.log(v) for v in x), rows

    with warnings.catch_warnings(), np.errstate(all="raise"):
        warnings.simplefilter("error", RuntimeWarning)
        found = solve(define, [3] * size)
    assert found.success and found.x == pytest.approx(0.1)


def garbage_of_two_solves(size):
    x, p = ca.SX.sym("x", size), ca.SX.sym("p")
    rows = ca.vertcat(x[0] - x[1], 2 * x[0] + x[1], x[2:] * x[1:-1])

    def solve_twice():
        solver = nlpsol({"x": x, "p": p, "f": ca.sumsqr(x - p), "g": rows})
        bounds = {"lbg": [0] + [-INF] * (size - 1), "ubg": [0, 6] + [4] * (size - 2)}
        cold = solver(x0=1, p=3, **bounds)
        solver(x0=cold["x"], lam_g0=cold["lam_g"], p=3.1, **bounds)
        assert solver.stats()["success"]

    solve_twice()
    gc.collect()
    gc.disable()
    solve_twice()
    return gc.collect()


@pytest.mark.parametrize("size", [3, 1500])
def test_a_solve_leaves_nothing_for_the_garbage_collector(size):
    """Its pauses would delay a controller, and until then the solve's arrays would stay."""
    # In a new process, since what other tests leave behind takes several collections to free.
    script = f"import tests.test_surroundings as here; print(here.garbage_of_two_solves({size}))"
    checkout = Path(__file__).parent.parent
    assert int(subprocess.check_output([sys.executable, "-c", script], cwd=checkout)) == 0


def test_a_function_made_from_a_solver_outlives_it():
    x, p = ca.SX.sym("x", 2), ca.SX.sym("p")
    nlp = {"x": x, "p": p, "f": ca.sumsqr(x - p)}
    function = nlpsol(nlp).factory("h", ["x0", "p", "lbx", "ubx"], ["x", "jac:x:p"])
    gc.collect()
    nlpsol(nlp)  # releases the nodes that look unused
    gc.collect()
    assert flat(ca.vcat(function(0, 3, -9, 9))) == pytest.approx([3, 3, 1, 1])


@pytest.mark.skipif(not hasattr(os, "sched_getaffinity"), reason="the system has no affinity")
def test_workers_respect_the_affinity(monkeypatch):
    counts, x = [], ca.SX.sym("x")
    monkeypatch.setattr(os, "cpu_count", lambda: 64)
    monkeypatch.setattr(os, "sched_getaffinity", lambda process: {5})
    monkeypatch.setattr(
        workers.loky, "ProcessPoolExecutor", lambda n: counts.append(n) or ThreadPoolExecutor(n)
    )
    options = {"callback": lambda iterate: False}  # with it, even tiny solves go to workers
    casadi_tr.multistart({"x": x, "f": x**2}, starts=8, options=options, progress=False)
    assert counts == [1]


FORK_BESIDE_A_THREAD = """
import multiprocessing
from concurrent.futures import ThreadPoolExecutor
import casadi as ca, casadi_tr

s, u, controls = ca.SX.sym("s", 2), ca.SX.sym("u"), ca.MX.sym("controls", 400)
step = ca.Function("step", [s, u], [s + ca.vertcat(s[1], u - ca.sin(s[0])) / 80])
states = step.mapaccum(400)([1, 0], controls.T)
nlp = {"x": controls, "f": ca.sumsqr(states) + ca.sumsqr(controls), "g": states[1, ::5].T}
solver = casadi_tr.nlpsol("solver", "adaptive_tr", nlp, {"adaptive_tr.print_level": 0})
with ThreadPoolExecutor(1) as threads:
    threads.submit(solver, lbx=-1, ubx=1, lbg=-0.4).result()
    child = multiprocessing.get_context("fork").Process(target=abs, args=(1,))
    child.start()
    child.join(30)
    print(child.exitcode)
    child.kill()
"""


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
def test_a_child_starts_cleanly_beside_a_thread_that_has_solved():
    done = subprocess.run(
        [sys.executable, "-c", FORK_BESIDE_A_THREAD], capture_output=True, text=True, check=True
    )
    assert done.stdout.strip() == "0" and "Traceback" not in done.stderr

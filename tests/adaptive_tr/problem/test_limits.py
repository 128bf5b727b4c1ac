"""The time limit and Ctrl-C end a solve's set-up too, and a solver survives a fork."""

import multiprocessing
import signal

import casadi as ca
import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.contrib.solver.common.factory import SolverFactory
from pyomo.contrib.solver.common.results import SolutionStatus, TerminationCondition

from adaptive_tr import derivatives
from adaptive_tr.derivatives.evaluators import jacobian, whole
from adaptive_tr.problem import limits
from tests.helpers import HS71, HS71_SOLUTION, build_pyomo, flat, nlpsol


@pytest.fixture
def without_grace(monkeypatch):
    monkeypatch.setattr(limits, "_GRACE", 0.0)


@pytest.fixture
def ctrl_c_interrupts():
    """A shell starts its background jobs with Ctrl-C ignored."""
    inherited = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, inherited)


@pytest.mark.exact_start
@pytest.mark.parametrize("by_shape", [False, True])
def test_casadi_returns_the_start_without_differentiating(without_grace, by_shape, monkeypatch):
    monkeypatch.setattr(derivatives, "_SMALL_GRAPH", 0 if by_shape else 10**6)
    x = ca.SX.sym("x", 2)
    solver = nlpsol({"x": x, "f": ca.sumsqr(x), "g": x[0] * x[1]}, time_limit=0)
    for name in ("jacobian", "gradient"):
        monkeypatch.delattr(ca, name)
    found = solver(x0=[2, 5], ubx=3, lbg=1)
    assert flat(ca.vertcat(found["x"], found["f"], found["g"])).tolist() == [2, 3, 13, 6]
    assert "Out of time while reading" in solver.stats()["message"]


def test_an_unread_pyomo_model_is_left_as_it_was(without_grace):
    m, solver = build_pyomo(*HS71), pyo.SolverFactory("adaptive_tr")
    results = solver.solve(m, timelimit=0)
    assert results.solver.termination_condition == pyo.TerminationCondition.maxTimeLimit
    assert "while reading" in solver.stats()["message"] and solver.stats()["iter_count"] == 0
    newer = SolverFactory("adaptive_tr").solve(
        m, time_limit=0, raise_exception_on_nonoptimal_result=False
    )
    assert newer.termination_condition == TerminationCondition.maxTimeLimit
    assert newer.solution_status == SolutionStatus.noSolution
    assert [v() for v in m.x.values()] == HS71[1]
    solver.solve(m)
    assert [v() for v in m.x.values()] == pytest.approx(HS71_SOLUTION)


@pytest.mark.parametrize("rows", [10, 50])
def test_a_dense_jacobian_without_colouring(rows, monkeypatch):
    monkeypatch.setattr(jacobian, "_SLOW_COLOURING", 0)
    x, at = ca.MX.sym("x", 50), np.linspace(0, 1, 50)
    matrix = np.triu(np.random.default_rng(0).normal(size=(rows, 50)), -3)
    g = ca.sin(ca.sparsify(ca.DM(matrix)) @ x)
    monkeypatch.delattr(ca, "jacobian")
    found = ca.Function("slopes", [x], [jacobian.jacobian(g, x, ca.MX(0, 1))])(at)
    assert found.full() == pytest.approx(np.cos(matrix @ at)[:, None] * matrix)
    assert found.nnz() == np.count_nonzero(matrix)


@pytest.mark.usefixtures("ctrl_c_interrupts")
@pytest.mark.parametrize("becomes", [None, RuntimeError])
def test_ctrl_c_that_casadi_drops_or_disguises_still_counts(becomes, monkeypatch):
    x, hessian = ca.MX.sym("x", 2), whole.WholeFunctions._symbolic_hessian
    square = ca.Function("square", [x], [ca.sumsqr(x - 1) ** 2])
    solver = nlpsol({"x": x, "f": square(x)})

    def interrupted(functions):
        try:
            signal.raise_signal(signal.SIGINT)
        except KeyboardInterrupt:
            if becomes:
                raise becomes from None
        return hessian(functions)

    with monkeypatch.context() as patch:
        patch.setattr(whole.WholeFunctions, "_symbolic_hessian", interrupted)
        solver()
    assert solver.stats()["return_status"] == "User_Requested_Stop"
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
    solver()
    assert solver.stats()["success"] and "quasi-Newton" not in solver.stats()["message"]


@pytest.mark.skipif("fork" not in multiprocessing.get_all_start_methods(), reason="needs fork")
def test_a_solver_that_has_factored_on_threads_solves_after_a_fork():
    x, p = ca.MX.sym("x", 110, 110), ca.MX.sym("p")
    f = ca.sumsqr(x[1:, :] - x[:-1, :]) + ca.sumsqr(x[:, 1:] - x[:, :-1])
    solver = nlpsol({"x": ca.vec(x), "p": p, "f": f + ca.sumsqr(x - p) + ca.sumsqr(x**2)})
    solver(p=1)
    context = multiprocessing.get_context("fork")
    receiver, sender = context.Pipe()
    worker = context.Process(target=lambda: sender.send(float(solver(p=3)["x"][0])))
    worker.start()
    try:
        assert receiver.poll(60), "the worker hangs"
        assert receiver.recv() == pytest.approx(1)  # the root of x + 2x³ = 3
    finally:
        worker.kill()
        worker.join()

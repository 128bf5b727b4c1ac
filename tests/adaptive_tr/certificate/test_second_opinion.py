"""A fault in an evaluator, the reader or the presolve never ends as "optimal"."""

import casadi as ca
import numpy as np
import pyomo.environ as pyo
import pytest

from adaptive_tr.certificate.conditions import Certificate, Errors
from adaptive_tr.certificate.slopes import SlopeCheck
from adaptive_tr.constrained.square import blocks
from adaptive_tr.derivatives.evaluators.separable import SeparableFunctions
from adaptive_tr.derivatives.evaluators.whole import WholeFunctions
from adaptive_tr.derivatives.tape import operations
from adaptive_tr.linalg.sparse import Pattern, Sparse
from adaptive_tr.problem.statement import LinearRows
from pyomo_tr.reading import reader
from tests.helpers import HS71, build_pyomo

SIZE = 1500


def roots(x, math):
    """Large enough for the evaluator by shape; the solution is log(2) throughout."""
    return x[0] ** 2, [(2, math.exp(v), 2) for v in x]


def plant(monkeypatch, evaluator, objective=0.0, last_row=0.0):
    values = evaluator.values

    def faulty(self, x):
        f, g = values(self, x)
        return f + objective, np.r_[g[:-1], g[-1:] + last_row]

    monkeypatch.setattr(evaluator, "values", faulty)


@pytest.mark.parametrize("fault", [{"objective": 1e-5}, {"last_row": 1e-6}, {"last_row": -3}])
def test_a_faulty_fast_evaluator_gives_way_to_the_plain_one(solve, fault, monkeypatch):
    plant(monkeypatch, SeparableFunctions, **fault)
    found = solve(roots, [1] * SIZE)
    assert found.success and found.x == pytest.approx(np.log(2), rel=1e-9)
    assert found.f == pytest.approx(np.log(2) ** 2) and "solved again" in found.message
    assert (f"g[{SIZE - 1}] is" in found.message) == ("last_row" in fault)


def test_a_faulty_operation_is_caught(solve, monkeypatch):
    monkeypatch.setitem(operations.NUMERIC, ca.OP_EXP, np.exp2)
    found = solve(roots, [0.5] * SIZE)
    assert found.x == pytest.approx(np.log(2)) and "solved again" in found.message


@pytest.mark.parametrize("method", ["auto", "iatr"])
def test_a_fault_in_every_evaluator_is_an_error(solve, method, monkeypatch):
    plant(monkeypatch, WholeFunctions, objective=1e-3)
    with pytest.raises(ValueError, match=r"f is 5 as written, but was computed as 5.001"):
        solve(lambda x, math: 5 + (x[0] - 1) ** 2, [0], method=method)


@pytest.mark.parametrize("unit", [1, 1e-9, 1e9])
def test_the_error_names_the_row_in_any_unit(solve, unit, monkeypatch):
    def define(x, math):
        return x[0] ** 2 + x[1] ** 2, [(0, x[0] - x[1], 0), (0, unit * (x[0] * x[1] - 1), 0)]

    plant(monkeypatch, WholeFunctions, last_row=1e-3 * unit)
    with pytest.raises(RuntimeError, match=r"trusted: g\[1\] is"):
        solve(define, [2, 3])


@pytest.mark.parametrize("size", [2, SIZE])
def test_a_misread_model_is_an_error_and_is_left_alone(size, monkeypatch):
    monkeypatch.setitem(reader._FUNCTIONS, "exp", ca.OP_SINH)
    m = build_pyomo(roots, [1] * size)
    with pytest.raises(ValueError, match=r"g\[0\] is 4.23.* as written"):
        pyo.SolverFactory("adaptive_tr").solve(m)
    assert m.x[0]() == 1


def test_a_fault_that_first_shows_in_a_later_solve_is_caught(monkeypatch):
    m, solver = build_pyomo(roots, [1] * SIZE), pyo.SolverFactory("adaptive_tr")
    solver.solve(m)
    plant(monkeypatch, SeparableFunctions, last_row=0.1)
    pyo.assert_optimal_termination(solver.solve(m))
    assert m.x[SIZE - 1]() == pytest.approx(np.log(2)) and "again" in solver.stats()["message"]


def test_a_row_that_the_presolve_has_lost_is_brought_back(solve, monkeypatch):
    def always_holds(self):
        return LinearRows(
            np.array([0]), Sparse(Pattern((1, 4), [], []), np.zeros(0)), np.array([25.0])
        )

    expected = solve(*HS71).x
    monkeypatch.setattr(WholeFunctions, "linear_rows", always_holds)
    found = solve(*HS71)
    assert found.success and found.x == pytest.approx(expected) and "g[0] by" in found.message


def test_a_violated_row_is_no_success_even_if_the_method_says_so(solve, monkeypatch):
    monkeypatch.setattr(Certificate, "primal_errors", lambda *_: np.zeros(1))
    monkeypatch.setattr(Certificate, "errors", lambda *_: Errors(0, 0, 0, 0, 1))
    monkeypatch.setattr(blocks, "polished", lambda _, root: root)
    found = solve(lambda x, math: (0 * x[0], [(2, x[0] ** 2, 2)]), [1.4])
    assert not found.success and "violated: g[0] by" in found.message


@pytest.mark.parametrize("hidden", [lambda x: pyo.sqrt(x) ** 2, lambda x: (x**0.5) ** 2])
def test_a_simplification_does_not_widen_the_domain(hidden):
    m = build_pyomo(lambda x, math: (hidden(x[0]) + 1) ** 2, [1])
    solver = pyo.SolverFactory("adaptive_tr")
    solver.solve(m)
    assert 0 <= m.x[0]() < 1e-6 and "f is undefined as written" in solver.stats()["message"]


def test_rounding_in_the_data_is_no_disagreement():
    m, solver = pyo.ConcreteModel(), pyo.SolverFactory("adaptive_tr")
    m.x, m.p = pyo.Var(), pyo.Param(initialize=12345.678, mutable=True)
    big = 1e12 * pyo.log10(m.p)  # CasADi's log10 differs from Python's in the last place
    m.c = pyo.Constraint(expr=m.x + pyo.sin(m.x) + (big - pyo.value(big)) == 1)
    for p in np.linspace(12345.678, 12345.678 + 2e-9, 8).tolist():
        m.p = p
        pyo.assert_optimal_termination(solver.solve(m))
        assert "again" not in solver.stats()["message"]


def test_large_terms_that_cancel_are_no_disagreement(solve, monkeypatch):
    plant(monkeypatch, WholeFunctions, last_row=1e-7)  # the last place of 1e9
    found = solve(lambda x, math: ((x[0] - 1e9) ** 2, [(0, x[0] - x[1], 0)]), [1e9, 1e9])
    assert found.success and "again" not in found.message


def plant_slope(monkeypatch, evaluator, in_gradient=0.0, in_jacobian=1.0):
    """The fault is in the last entry of each."""
    derivatives = evaluator.derivatives

    def faulty(self, x):
        gradient, jacobian = (part.copy() for part in derivatives(self, x))
        gradient[-1] += in_gradient
        jacobian[-1:] *= in_jacobian
        return gradient, jacobian

    monkeypatch.setattr(evaluator, "derivatives", faulty)


def chain(x, math):
    """Its minimiser is log(2) throughout."""
    return sum(math.exp(v) - 2 * v for v in x), [(0, x[0] - x[1], 0)]


@pytest.mark.exact_start
def test_a_wrong_slope_in_the_fast_evaluator_gives_way_to_the_plain_one(solve, monkeypatch):
    plant_slope(monkeypatch, SeparableFunctions, in_gradient=0.5)
    found = solve(chain, [np.log(2)] * (SIZE - 1) + [np.log(1.5)])
    assert found.success and found.x == pytest.approx(np.log(2))
    assert f"by x[{SIZE - 1}] is -0.5 as written" in found.message


@pytest.mark.parametrize("unit", [1, 1e-6, 1e6])
@pytest.mark.parametrize("method", ["auto", "iatr"])
@pytest.mark.exact_start
def test_a_start_that_only_a_wrong_gradient_calls_optimal(solve, method, unit, monkeypatch):
    plant_slope(monkeypatch, WholeFunctions, in_gradient=2 / unit)
    found = solve(lambda x, math: x[0] ** 2 + (x[1] / unit - 2) ** 2, [0, unit], method=method)
    assert not found.success
    assert f"f by x[1] is {-2 / unit:.4g} as written" in found.message


def test_a_wrong_jacobian_is_named(solve, monkeypatch):
    plant_slope(monkeypatch, WholeFunctions, in_jacobian=1.25)
    found = solve(lambda x, math: (x[0] ** 2 + x[1] ** 2, [(2, x[0] * x[1], 2)]), [1, 2])
    assert not found.success and "the derivative of g[0] by x[1]" in found.message


def test_an_inexact_jacobian_is_no_fault(solve, monkeypatch):
    plant_slope(monkeypatch, WholeFunctions, in_jacobian=1.002)
    found = solve(lambda x, math: (x[0] ** 2 + x[1] ** 2, [(2, x[0] * x[1], 2)]), [1, 2])
    assert found.success and found.x == pytest.approx(2**0.5, rel=1e-3)


@pytest.mark.parametrize(
    ("define", "start", "lower"),
    [
        (lambda x, math: math.abs(x[0]) + (x[1] - 1) ** 2, [0, 0], -np.inf),
        (lambda x, math: math.sqrt(x[0]) + (x[1] - 1) ** 2, [1, 0], 0),
        (lambda x, math: x[0] - math.abs(x[0]) / 2 + (x[1] - 1) ** 2, [1, 0], 0),
    ],
)
@pytest.mark.exact_start
def test_a_kink_at_a_minimiser_is_no_fault(solve, define, start, lower):
    found = solve(define, start, lower)
    assert found.success and found.x == pytest.approx([0, 1]) and "again" not in found.message


def test_rounding_is_not_searched_for_a_wrong_slope(monkeypatch):
    """After a small change the objective hardly falls, so its rounding looks large beside that."""
    m, solver = pyo.ConcreteModel(), pyo.SolverFactory("adaptive_tr")
    m.x, m.pull = pyo.Var(range(200), initialize=1), pyo.Param(initialize=0, mutable=True)
    terms = (pyo.sqrt(0.01 + (v - 1 - i / 200) ** 2) for i, v in m.x.items())
    m.f = pyo.Objective(expr=sum(terms) + m.pull * m.x[0])
    solver.solve(m)
    m.pull = 1e-3
    monkeypatch.setattr(SlopeCheck, "_falls", lambda *_: pytest.fail("bisected for nothing"))
    pyo.assert_optimal_termination(solver.solve(m))

"""Pyomo's own two solver suites, run from the installed Pyomo."""

import inspect
import unittest
from pathlib import Path

import pyomo.environ as pyo
import pytest
from pyomo.contrib.solver.common.factory import SolverFactory
from pyomo.contrib.solver.tests.solvers import test_solvers as newer
from pyomo.core.expr.calculus.derivatives import differentiate
from pyomo.core.kernel.block import IBlock
from pyomo.solvers.tests import models  # noqa: F401 - importing it registers them
from pyomo.solvers.tests.models.base import all_models

from tests.helpers import ipopt_objective

CONTINUOUS = [
    name
    for name, case in all_models().items()
    if not case.capabilities & {"integer", "sos1", "sos2"}
]


@pytest.mark.parametrize("name", CONTINUOUS)
def test_classic(name, tmp_path):
    """Pyomo does not ship its answers, so Ipopt and the optimality conditions judge."""
    case = all_models(name)()
    case.generate_model(["dual", "rc"])
    case.warmstart_model()
    _, results = case.solve("adaptive_tr", "python", {}, {}, True, False)
    case.post_solve_test_validation(unittest.TestCase(), results)
    if case.solve_should_fail:
        assert str(results.solver.termination_condition) in name
        return
    expected = ipopt_objective(case.model, tmp_path)
    assert results.solution(0).objective["o0"]["Value"] == pytest.approx(expected, abs=1e-6)
    model = case.model
    if isinstance(model, IBlock):
        model.load_solution(results.Solution)
    else:
        model.solutions.load_from(results)
    (objective,) = model.component_data_objects(pyo.Objective, active=True)
    assert pyo.value(objective) == pytest.approx(expected, abs=1e-6)
    if case.test_suffixes:
        lagrangian = objective.expr - sum(dual * row.body for row, dual in model.dual.items())
        for variable, cost in model.rc.items():
            assert differentiate(lagrangian, wrt=variable) == pytest.approx(cost, abs=1e-7)
            assert not variable.stale


NOT_APPLICABLE = {
    "test_domain_with_integers": "integer variables",
    "test_with_gdp": "integer variables",
    "test_node_limit": "integer variables",
    "test_sos": "SOS constraints",
    "test_presolve_with_zero_coef": "tests the presolve of Pyomo's NL writer",
    "test_external_function": "needs a compiled AMPL function library",
}


def undecorated(method):
    """The test as written, from one of its copies that `parameterized` has bound to a solver."""
    while inner := inspect.getclosurevars(method).nonlocals.get("func"):
        method = inner
    return inspect.unwrap(method)


def newer_tests():
    for suite in [suite for name, suite in vars(newer).items() if name.startswith("Test")]:
        copies = [
            method for name, method in vars(suite).items() if name.startswith("test_") and method
        ]
        functions = {function.__name__: function for function in map(undecorated, copies)}
        for name in sorted(functions.keys() - NOT_APPLICABLE.keys()):
            yield pytest.param(suite, functions[name], id=f"{suite.__name__}.{name}")


@pytest.mark.parametrize(("suite", "function"), list(newer_tests()))
def test_newer(suite, function, monkeypatch, tmp_path):
    ours = ("adaptive_tr", SolverFactory.get_class("adaptive_tr"))
    if hasattr(newer, "dual_solvers"):
        monkeypatch.setattr(newer, "dual_solvers", [*newer.dual_solvers, ours])
    monkeypatch.chdir(Path(tmp_path))
    arguments = (suite(), *ours, False)
    function(*arguments[: len(inspect.signature(function).parameters)])


def test_the_newer_factory_has_every_name():
    m = pyo.ConcreteModel()
    m.x = pyo.Var()
    m.f = pyo.Objective(expr=(m.x - 2) ** 2)
    solver = SolverFactory("adaptive_tr.iatr")
    assert (
        solver.solve(m).incumbent_objective == pytest.approx(0)
        and solver.stats()["method"] == "iatr"
    )

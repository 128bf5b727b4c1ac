"""What Pyomo's own solvers accept, refuse and store."""

import numpy as np
import pyomo.environ as pyo
import pyomo.kernel as pmo
import pytest
from pyomo.common.errors import InfeasibleConstraintException
from pyomo.contrib.solver.common.factory import SolverFactory as ContribFactory
from pyomo.core.base.block import BlockData, declare_custom_block
from pyomo.core.base.component import ActiveComponent
from pyomo.core.expr.numeric_expr import ProductExpression
from pyomo.network import Port

from pyomo_tr.model import components


def solve(model, **keywords):
    return pyo.SolverFactory("adaptive_tr").solve(model, **keywords)


@pytest.fixture
def m():
    """The optimum is x = y = 2, where the price of demand is 4."""
    model = pyo.ConcreteModel()
    model.x, model.y = pyo.Var(initialize=1), pyo.Var(initialize=1)
    model.f = pyo.Objective(expr=model.x**2 + model.y**2)
    model.demand = pyo.Constraint(expr=model.x + model.y >= 4)
    return model


@declare_custom_block(name="Unit", new_ctype=True)
class UnitData(BlockData):
    pass


class Rule(ActiveComponent):
    def __init__(self):
        super().__init__(ctype=Rule)

    def is_constructed(self):
        return True


@pytest.mark.parametrize(
    "make",
    [
        lambda: Unit(),  # noqa: F821 - the decorator declares it
        Rule,
    ],
)
def test_an_unknown_component_is_refused_until_it_is_deactivated(m, make):
    m.part = pyo.Block()
    m.part.strange = make()
    with pytest.raises(ValueError, match=r"part.strange is an active"):
        solve(m)
    assert m.x() == 1
    m.part.strange.deactivate()
    pyo.assert_optimal_termination(solve(m))


def test_components_that_state_nothing_are_accepted(m):
    m.flag, m.port = pyo.BooleanVar(), Port(initialize={"x": m.x})
    m.action, m.check = pyo.BuildAction(rule=lambda m: None), pyo.BuildCheck(rule=lambda m: True)
    m.members, m.call = pyo.SetOf([1]), pyo.ExternalFunction(abs)
    pyo.assert_optimal_termination(solve(m))


def test_an_sos_suffix_and_foreign_arithmetic_are_refused(m):
    class Difference(ProductExpression):
        def _apply_operation(self, result):
            return result[0] - result[1]

    m.sosno = pyo.Suffix(direction=pyo.Suffix.EXPORT)
    m.sosno[m.x] = 1
    with pytest.raises(ValueError, match="sosno declares an SOS"):
        solve(m)
    m.sosno.clear()
    m.f.expr += Difference((m.x, m.y))
    with pytest.raises(ValueError, match=r"f contains .*Difference"):
        solve(m)


def test_a_deactivated_model_is_refused(m):
    kernel = pmo.block()
    for model in (m, kernel):
        model.deactivate()
        with pytest.raises(ValueError, match="deactivated"):
            solve(model)


@pytest.mark.parametrize(
    "limit", [lambda x: x.setub(1), lambda x: setattr(x, "domain", pyo.Binary)]
)
def test_a_variable_fixed_outside_its_bounds_is_refused(m, limit):
    solver = pyo.SolverFactory("adaptive_tr")
    limit(m.x)
    m.x.fix(1 + 1e-9, skip_validation=True)
    pyo.assert_optimal_termination(solver.solve(m))
    m.x.fix(5, skip_validation=True)
    for kind in (ValueError, InfeasibleConstraintException):
        with pytest.raises(kind, match="x is fixed at 5, outside"):
            solver.solve(m)


def test_a_freed_variable_cannot_stay_a_bound(m):
    m.low, solver = pyo.Var(initialize=3), pyo.SolverFactory("adaptive_tr")
    m.low.fix()
    m.band = pyo.Constraint(expr=(m.low, m.x, 9))
    solver.solve(m)
    assert m.x() == pytest.approx(3)
    m.low.unfix()
    with pytest.raises(ValueError, match="band"):
        solver.solve(m)


@pytest.mark.parametrize("has_rc", [False, True])
def test_a_stored_solution_can_be_selected_again(m, has_rc):
    m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    if has_rc:
        m.rc = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    solve(m)
    m.x, m.dual[m.demand] = 9, 0
    m.solutions.select(0)
    assert (m.x(), m.dual[m.demand]) == pytest.approx((2, 4)) and not m.x.stale


@pytest.mark.parametrize("pattern", [".*", "dual|ipopt_z"])
def test_suffixes_are_patterns(m, pattern):
    m.x.setlb(3)
    results = solve(m, suffixes=[pattern])
    m.solutions.store_to(results)
    assert results.solution(0).constraint["demand"]["Dual"] == pytest.approx(2)
    assert results.solution(0).variable["x"]["ipopt_zL_out"] == pytest.approx(4)


PLACES = {
    "side": lambda m: m.c.add(m.x >= m.p),
    "computed side": lambda m: m.c.add(m.x >= 2 * m.p - 4),
    "coefficient": lambda m: m.c.add(m.p * m.x >= 16),
    "bound": lambda m: m.x.setlb(m.p),
    "fixed value": lambda m: m.x.fix(m.p.value, skip_validation=True),
}


@pytest.mark.parametrize(
    "datum", [np.array([[4.0], [5.0]])[0], np.float32(4), np.int8(4)], ids=repr
)
@pytest.mark.parametrize("place", PLACES)
def test_numpy_data(m, place, datum):
    m.p, m.c = pyo.Param(mutable=True, within=pyo.Any), pyo.ConstraintList()
    m.p.value = datum
    PLACES[place](m)
    pyo.assert_optimal_termination(solve(m))
    assert (np.ravel(m.x())[0], m.y()) == pytest.approx((4, 0), abs=1e-7)


@pytest.mark.parametrize("datum", [np.ones(2), "four", 4j])
@pytest.mark.parametrize(("place", "name"), [("side", r"c\[1\]"), ("coefficient", "parameter p")])
def test_data_that_is_no_number_is_named(m, place, name, datum):
    m.p, m.c = pyo.Param(initialize=1, mutable=True, within=pyo.Any), pyo.ConstraintList()
    PLACES[place](m)
    m.p.value = datum
    with pytest.raises(ValueError, match=f"{name}.*one real number"):
        solve(m)


KERNEL_ROWS = {
    "plain": lambda m: pmo.constraint(m.x + m.y <= m.p[0]),
    "linear": lambda m: pmo.linear_constraint([m.x, m.y], [1, 1], ub=m.p[0]),
}


@pytest.mark.parametrize("row", KERNEL_ROWS)
def test_kernel_sensitivities_and_edits(row):
    m, solver = pmo.block(), pyo.SolverFactory("adaptive_tr")
    m.x, m.y, m.p = pmo.variable(), pmo.variable(), pmo.parameter_list([pmo.parameter(2)])
    m.f, m.c = pmo.objective((m.x - 2) ** 2 + (m.y - 2) ** 2), KERNEL_ROWS[row](m)
    solver.solve(m)
    assert solver.sensitivity([m.p])[m.p[0]][m.x] == pytest.approx(0.5)
    m.c.ub = 3
    with pytest.raises(ValueError, match="has changed"):
        solver.sensitivity([m.p])
    solver.solve(m)
    assert m.x.value == pytest.approx(1.5)


def test_kernel_in_the_newer_interface():
    m = pmo.block()
    m.x, m.dual = pmo.variable(), pmo.suffix(direction=pmo.suffix.IMPORT)
    m.f, m.c = pmo.objective(m.x**2), pmo.constraint(m.x >= 3)
    ContribFactory("adaptive_tr").solve(m)
    assert (m.x.value, m.dual[m.c]) == pytest.approx((3, 6))


def test_the_v2_wrapper_gives_duals_at_a_limit_and_timings(m, capsys):
    m.dual, m.x = pyo.Suffix(direction=pyo.Suffix.IMPORT), 5
    results = pyo.SolverFactory("adaptive_tr_v2").solve(
        m, load_solutions=False, options={"max_iter": 0}, report_timing=True
    )
    assert results.solver.termination_condition == pyo.TerminationCondition.maxIterations
    assert len(results.solution(0).constraint) == 1 and "solve" in capsys.readouterr().out


def test_a_constraint_under_two_names_counts_once():
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(), pyo.Var()
    m.f = pyo.Objective(expr=m.x**2 + m.y**2)
    m.b = pyo.Block()
    m.b.c = pyo.Constraint(expr=m.x + m.y == 4)
    m.again = pyo.Reference(m.b.c)
    m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    pyo.SolverFactory("adaptive_tr").solve(m)
    assert m.dual[m.b.c] == pytest.approx(4)  # the optimum is b²/2


def test_the_outermost_suffix_is_read_last():
    m = pyo.ConcreteModel()
    m.x = pyo.Var(initialize=1)
    m.f = pyo.Objective(expr=m.x**2)
    m.b = pyo.Block()
    m.b.c = pyo.Constraint(expr=m.x**3 == 1)
    for block, value in ((m, 2 / 3), (m.b, 50)):
        block.dual = pyo.Suffix(direction=pyo.Suffix.EXPORT)
        block.dual[m.b.c] = value
    given = [suffix[m.b.c] for suffix in components.exported_suffixes(m)]
    assert given == [50, 2 / 3]


@pytest.mark.parametrize("is_mutable", [False, True])
def test_a_power_law_is_fitted_through_a_sample_at_zero(is_mutable):
    m = pyo.ConcreteModel()
    m.t = pyo.Param(range(4), initialize=dict(enumerate([0.0, 1, 2, 3])), mutable=is_mutable)
    m.a, m.b = pyo.Var(initialize=1), pyo.Var(initialize=1, bounds=(0.1, 5))
    m.f = pyo.Objective(expr=sum((m.a * m.t[k] ** m.b - 2 * k**1.5) ** 2 for k in range(4)))
    pyo.assert_optimal_termination(solve(m))
    assert (m.a(), m.b()) == pytest.approx((2, 1.5))


def test_a_zero_removes_its_term_through_named_expressions():
    m = pyo.ConcreteModel()
    m.x, m.zero = pyo.Var(initialize=-1), pyo.Expression(expr=0)
    m.weight = pyo.Expression(expr=m.zero)
    m.f = pyo.Objective(expr=(m.x + 2) ** 2 + m.weight * pyo.sqrt(m.x))
    pyo.assert_optimal_termination(solve(m))
    assert m.x() == pytest.approx(-2)


def test_a_kernel_row_without_bounds_constrains_nothing():
    m = pmo.block()
    m.x = pmo.variable()
    m.f, m.c = pmo.objective((m.x - 2) ** 2), pmo.constraint(body=m.x)
    solver = pyo.SolverFactory("adaptive_tr")
    solver.solve(m)
    assert m.x.value == pytest.approx(2)
    m.c.ub = 1
    solver.solve(m)
    assert m.x.value == pytest.approx(1)


def test_a_bound_that_is_dropped_for_its_size_is_no_edit():
    m = pyo.ConcreteModel()
    m.p, m.x = pyo.Param(initialize=1, mutable=True), pyo.Var(bounds=(-1e20, 1e20))
    m.f = pyo.Objective(expr=(m.x - 3 * m.p) ** 2)
    solver = pyo.SolverFactory("adaptive_tr")
    solver.solve(m)
    assert solver.sensitivity([m.p])[m.p][m.x] == pytest.approx(3)

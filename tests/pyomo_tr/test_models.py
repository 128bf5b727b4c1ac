"""Models as Pyomo's users write them, and the conventions that they expect."""

import pickle
import subprocess
import sys

import numpy as np
import pyomo.environ as pyo
import pyomo.kernel as pmo
import pytest
from pyomo import dae, gdp, mpec

from adaptive_tr import METHODS
from adaptive_tr.derivatives import from_tape
from pyomo_tr.reading.identity import Met
from pyomo_tr.reading.original import PyomoOriginal
from pyomo_tr.reading.reader import read
from tests.helpers import HS71, HS71_SOLUTION, build_pyomo, ipopt_objective


def solve(model, **keywords):
    return pyo.SolverFactory("adaptive_tr").solve(model, **keywords)


@pytest.fixture
def m():
    model = pyo.ConcreteModel()
    model.x, model.y = pyo.Var(initialize=1), pyo.Var()
    model.f = pyo.Objective(expr=(model.x - 2) ** 2 + (model.y - 3) ** 2)
    return model


def test_it_is_found_without_an_import_and_loads_nothing_heavy():
    script = f"""
import sys
heavy = ("pyomo", "casadi", "adaptive_tr", "numpy")
assert not [name for name in sys.modules if name.startswith(heavy)]
import pyomo.environ as pyo
assert all("adaptive_tr." + name in pyo.SolverFactory for name in {list(METHODS)})
assert "casadi" not in sys.modules
m = pyo.ConcreteModel(); m.x = pyo.Var(); m.f = pyo.Objective(expr=(m.x - 2) ** 2)
solver = pyo.SolverFactory("adaptive_tr"); solver.solve(m)
assert abs(m.x() - 2) < 1e-12 and solver.stats()["success"]
"""
    done = subprocess.run(
        [sys.executable, "-c", script], capture_output=True, text=True, check=False
    )
    assert (done.returncode, done.stdout, done.stderr) == (0, "", "")


def test_fixed_unused_and_outside_variables(m):
    m.unused, m.count = pyo.Var(initialize=7), pyo.Var(domain=pyo.Integers)
    m.count.fix(4)
    m.part, m.off = pyo.Block(), pyo.Block()
    m.part.f = pyo.Objective(expr=-((m.x - m.count) ** 2), sense=pyo.maximize)
    m.off.c = pyo.Constraint(expr=m.x >= 100)
    m.off.deactivate()
    pyo.assert_optimal_termination(solve(m.part))
    assert (
        (m.x(), m.y(), m.unused()) == (pytest.approx(4), None, 7)
        and m.unused.stale
        and not m.x.stale
    )
    m.part.deactivate()
    solve(m)
    assert (m.x(), m.y()) == pytest.approx((2, 3))


def test_shared_and_deep_expressions(m):
    m.e = pyo.Expression(range(60))
    m.e[0] = m.x
    for k in range(1, 60):
        m.e[k] = (m.e[k - 1] + m.e[k - 1]) / 2
    deep = m.y
    for _ in range(5000):
        deep = pyo.sqrt(deep**2 + 0.001)
    m.y = 1
    m.f.expr = (m.e[59] - 2) ** 2 + (deep - 3) ** 2
    solve(m)
    assert (m.x(), abs(m.y())) == pytest.approx((2, 2))


def test_branches_units_numpy_and_domains(m):
    m.length = pyo.Var(units=pyo.units.m, domain=pyo.NonNegativeReals)
    branch = pyo.Expr_if(pyo.inequality(0, m.x, 9, strict=True), m.x * pyo.log(m.x), m.x**2 - m.x)
    m.x = -2
    m.f.expr = (
        branch
        + np.float64(2) * (abs(m.y + 9) - np.int64(3)) ** 2
        + (m.length + 2 * pyo.units.m) ** 2
    )
    pyo.assert_optimal_termination(solve(m))
    assert (m.x(), abs(m.y() + 9), m.length()) == pytest.approx((np.exp(-1), 3, 0))


def test_a_square_system_and_constant_constraints(m):
    m.f.deactivate()
    m.p = pyo.Param(initialize=1, mutable=True)
    m.c = pyo.ConstraintList()
    for relation in (m.x**2 == 4, m.x * m.y == 6, m.p <= 2):
        m.c.add(relation)
    pyo.assert_optimal_termination(solve(m))
    assert (m.x(), m.y()) == pytest.approx((2, 3))
    m.p = 3
    results = solve(m)
    assert results.solver.termination_condition == pyo.TerminationCondition.infeasible
    assert "c[3] by 1" in results.solver.message


def test_a_model_without_free_variables(m):
    m.x.fix(0)
    m.y.fix(0)
    pyo.assert_optimal_termination(solve(m))
    m.c = pyo.Constraint(expr=m.x * m.y >= 1)
    assert solve(m).solver.termination_condition == pyo.TerminationCondition.infeasible


def test_kernel():
    m = pmo.block()
    m.x, m.y, m.p = pmo.variable(ub=1), pmo.variable(), pmo.parameter(3)
    m.f, m.c = pmo.objective((m.x - 2) ** 2 + m.y**2), pmo.constraint(m.x + m.y >= m.p)
    m.dual = pmo.suffix(direction=pmo.suffix.IMPORT)
    solve(m)
    assert (m.x.value, m.y.value, m.dual[m.c]) == pytest.approx((1, 2, 4))


@pytest.mark.parametrize("sense", [pyo.minimize, pyo.maximize])
def test_suffixes_are_derivatives_of_the_optimum(m, sense):
    m.z = pyo.Var(bounds=(1, None))
    m.x.setub(1)
    m.c = pyo.Constraint(expr=m.x + m.y <= 3)
    m.f.sense, m.f.expr = sense, int(sense) * (m.f.expr + m.z**2 - 3 * m.x)
    for name in ("dual", "rc", "ipopt_zL_out", "ipopt_zU_out"):
        m.add_component(name, pyo.Suffix(direction=pyo.Suffix.IMPORT))
    solve(m)
    found = [
        m.dual[m.c],
        m.ipopt_zU_out[m.x],
        m.rc[m.x],
        m.ipopt_zL_out[m.z],
        m.ipopt_zU_out[m.z],
        m.rc[m.y],
    ]
    assert found == pytest.approx(int(sense) * np.array([-2, -3, -3, 2, 0, 0]))


def test_suffixes_warm_start():
    m, solver = build_pyomo(*HS71), pyo.SolverFactory("adaptive_tr")
    for name in ("dual", "ipopt_zL_out", "ipopt_zL_in"):
        m.add_component(name, pyo.Suffix(direction=pyo.Suffix.IMPORT_EXPORT))
    solve(m)
    m.ipopt_zL_in.update(m.ipopt_zL_out)
    m.g[0].set_value(m.g[0].body >= 27)
    solver.solve(m.clone(), options={"warm_start_init_point": "no"})
    cold = solver.stats()["iter_count"]
    solver.solve(m, options={"warm_start_init_point": "yes"})
    assert solver.stats()["iter_count"] <= 4 < cold


def test_scaling_factors_change_the_steps_but_not_the_answer():
    m, plain, solver = build_pyomo(*HS71), build_pyomo(*HS71), pyo.SolverFactory("adaptive_tr")
    m.scaling_factor = pyo.Suffix(direction=pyo.Suffix.EXPORT)
    m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    m.scaling_factor.update([(m.f, 0.01), (m.g[1], 30), (m.x[2], 0.1)])
    solver.solve(plain)
    steps = solver.stats()["iterations"]["obj"]
    solver.solve(m)
    assert solver.stats()["iterations"]["obj"] != steps
    assert [v() for v in m.x.values()] == pytest.approx(HS71_SOLUTION)
    assert m.dual[m.g[0]] == pytest.approx(0.5522937)


def test_results_can_be_loaded_later(m):
    results = solve(m, load_solutions=False)
    assert (m.x(), m.y()) == (1, None) and isinstance(results.solver.message, str)
    m.solutions.load_from(results)
    assert (m.x(), m.y()) == pytest.approx((2, 3))


def test_the_log(m, capsys, tmp_path):
    solve(m.clone(), logfile=tmp_path / "log")
    assert not capsys.readouterr().out
    solve(m, tee=True)
    for text in (capsys.readouterr().out, (tmp_path / "log").read_text()):
        assert "radius" in text and "Optimal solution found" in text


def test_limits(m):
    assert (
        solve(m, timelimit=0).solver.termination_condition == pyo.TerminationCondition.maxTimeLimit
    )
    assert (
        solve(m, options_string="max_iter=0").solver.termination_condition
        == pyo.TerminationCondition.maxIterations
    )


def test_an_exception_in_the_callback_reaches_the_user(m):
    solver = pyo.SolverFactory("adaptive_tr")
    with pytest.raises(ZeroDivisionError):
        solver.solve(m, options={"callback": lambda iterate: 1 / 0})
    assert m.y() is None
    pyo.assert_optimal_termination(solver.solve(m))
    pyo.assert_optimal_termination(pickle.loads(pickle.dumps(solver)).solve(m))


def _with(m, name, component, **more):
    m.add_component(name, component)
    for other, part in more.items():
        m.add_component(other, part(m))


def _uses(name):
    return lambda m: pyo.Constraint(expr=m.x * m.component(name) <= m.y)


REFUSED = {
    "bad.*relax_integers": lambda m: _with(m, "bad", pyo.Var(domain=pyo.Binary), c=_uses("bad")),
    "f, bad": lambda m: _with(m, "bad", pyo.Objective(expr=m.x)),
    "bad.*SOS": lambda m: _with(
        m, "s", pyo.Var([1, 2]), bad=lambda m: pyo.SOSConstraint(var=m.s, sos=1)
    ),
    "bad.*gdp.bigm": lambda m: _with(m, "bad", gdp.Disjunction(expr=[[m.x <= 0], [m.x >= 1]])),
    "bad.*logical_to_linear": lambda m: _with(
        m, "b", pyo.BooleanVar(), bad=lambda m: pyo.LogicalConstraint(expr=m.b)
    ),
    "bad.*mpec": lambda m: _with(
        m, "bad", mpec.Complementarity(expr=mpec.complements(m.x >= 0, m.y >= 0))
    ),
    "bad.*dae.collocation": lambda m: _with(
        m,
        "t",
        dae.ContinuousSet(bounds=(0, 1)),
        v=lambda m: pyo.Var(m.t),
        bad=lambda m: dae.DerivativeVar(m.v),
    ),
    "bad has no value": lambda m: _with(m, "bad", pyo.Param(mutable=True), c=_uses("bad")),
    "bad is NaN": lambda m: _with(
        m, "bad", pyo.Param(initialize=np.nan, mutable=True), c=_uses("bad")
    ),
    "bad contains NaN": lambda m: _with(m, "bad", pyo.Constraint(expr=np.nan * m.x <= m.y)),
    "fixed variable y has no value": lambda m: m.y.fix(),
    "Crossed bounds.*bad": lambda m: _with(m, "bad", pyo.Var(bounds=(2, 1)), c=_uses("bad")),
    r"bad\[7\]: log\(-2.44\) at x = 1": lambda m: _with(
        m, "bad", pyo.Constraint([7], rule=lambda m, i: pyo.log(m.x - 3.44) <= m.y)
    ),
}


@pytest.mark.parametrize("message", REFUSED)
def test_a_bad_model_is_refused_by_name_and_left_alone(m, message):
    def snapshot():
        return [
            (v.name, v.value, v.stale, v.fixed) for v in m.component_data_objects(pyo.Var)
        ], list(m.component_map())

    REFUSED[message](m)
    before = snapshot()
    with pytest.raises(ValueError, match=message):
        solve(m)
    assert snapshot() == before


def test_an_abstract_model_is_refused():
    with pytest.raises(ValueError, match="create_instance"):
        solve(pyo.AbstractModel())


def test_transformed_complementarity_agrees_with_ipopt(m, tmp_path):
    m.c = mpec.Complementarity(expr=mpec.complements(m.x >= 0, m.y >= 0))
    m.x, m.y = 0, 2
    pyo.TransformationFactory("mpec.simple_nonlinear").apply_to(m, mpec_bound=1e-3)
    expected = ipopt_objective(m, tmp_path)
    pyo.assert_optimal_termination(solve(m))
    assert m.f() == pytest.approx(expected)


def test_objects_are_new_once_however_many_come_at_a_time():
    rng, pool = np.random.default_rng(0), [object() for _ in range(20_000)]
    met, seen = Met(), set()
    for size in (5, 3000, 40, 0, 2500, 2500, 7, 900, 9000, 1):
        drawn = rng.choice(len(pool), size, replace=bool(size % 3)).tolist()
        expected = [k for k in dict.fromkeys(drawn) if k not in seen]
        assert met.new([pool[k] for k in drawn]) == [pool[k] for k in expected]
        seen.update(drawn)


@pytest.mark.parametrize("is_fitted", [False, True], ids=["one list", "a list for each step"])
def test_a_running_sum_is_read_in_proportion_to_its_length(is_fitted):
    m, steps = pyo.ConcreteModel(), 400
    m.rate = pyo.Var(initialize=1)
    state, truth, misfit = 1.0, 1.0, 0
    for _ in range(steps):
        state = state + m.rate * pyo.sin(state) / steps
        truth += 0.7 * np.sin(truth) / steps
        if is_fitted:
            misfit += (state - truth) ** 2
    m.f = pyo.Objective(expr=misfit + (state - truth) ** 2)
    assert read([m.f], str).tape.arguments.size < 30 * steps  # flat, it would be steps² / 2
    pyo.assert_optimal_termination(pyo.SolverFactory("adaptive_tr").solve(m))
    assert m.rate() == pytest.approx(0.7)


@pytest.mark.parametrize("seed", range(5))
def test_sums_that_branch_off_each_other_keep_their_terms(seed):
    random, m = np.random.default_rng(seed), pyo.ConcreteModel()
    m.x = pyo.Var(range(5), initialize=lambda m, k: k + 0.5)
    sums = [sum(pyo.sin(k * m.x[k % 5]) for k in range(30))]
    for k in range(200):
        sums.append(sums[max(0, k - random.geometric(0.6) + 1)] + pyo.cos(k * m.x[k % 5]))
    outputs = [sums[k] for k in random.permutation(len(sums))]
    reading = read(outputs, str)
    x = np.array([variable.value for variable in reading.variables])
    objective, rows = from_tape(reading.tape).values(x)
    expected = list(map(pyo.value, outputs))
    assert [objective, *rows] == pytest.approx(expected)
    assert PyomoOriginal(outputs, reading.variables, 0).values(x) == pytest.approx(expected)

"""External functions, against the same models written out as algebra."""

import math
import random
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pyomo.environ as pyo
import pytest

import pyomo_tr
from pyomo_tr.reading.translation import translate
from tests.helpers import solved


def value(a, b):
    return math.exp(a) * b * b


def gradient(at, fixed):
    a, b = at
    return [value(a, b), 2 * math.exp(a) * b]


def hessian(at, fixed):
    a, b = at
    return [value(a, b), 2 * math.exp(a) * b, 2 * math.exp(a)]


KINDS = {
    "all derivatives": lambda: pyo.ExternalFunction(value, gradient, hessian),
    "a gradient": lambda: pyo.ExternalFunction(value, gradient),
    "values alone": lambda: pyo.ExternalFunction(value),
    "one callback": lambda: pyo.ExternalFunction(
        fgh=lambda at, order, fixed: (value(*at), gradient(at, fixed), hessian(at, fixed))
    ),
    "one callback without a Hessian": lambda: pyo.ExternalFunction(
        fgh=lambda at, order, fixed: (value(*at), gradient(at, fixed), None)
    ),
}


def written(a, b):
    return pyo.exp(a) * b * b


def rows(make, size=6):
    m = pyo.ConcreteModel()
    m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    m.x, m.p = pyo.Var(range(size + 1), initialize=0.6, bounds=(0.1, 3)), pyo.Var()
    m.p.fix(0.9)
    if make:
        m.F = make()
    call = m.F if make else written
    m.c = pyo.Constraint(range(size), rule=lambda m, k: call(m.x[k] / 2, m.x[k + 1]) >= 1 + k % 3)
    m.f = pyo.Objective(expr=sum(x**2 for x in m.x.values()) + call(-call(m.x[0], m.p), m.x[1]))
    return m


def assert_same_answer(m, peer):
    assert [x() for x in m.x.values()] == pytest.approx([x() for x in peer.x.values()], abs=1e-6)
    duals = [[each.dual[c] for c in each.c.values()] for each in (m, peer)]
    assert duals[0] == pytest.approx(duals[1], abs=1e-5)


@pytest.mark.parametrize("kind", KINDS)
def test_answers_and_duals_are_those_of_the_algebra(kind):
    size = 400 if kind == "a gradient" else 6
    m, peer = rows(KINDS[kind], size), rows(None, size)
    stats, expected = solved(m), solved(peer)
    assert_same_answer(m, peer)
    assert stats["iter_count"] <= expected["iter_count"] + 2
    lacks_hessian = kind in ("a gradient", "one callback without a Hessian")
    assert ("second derivatives of F come from" in stats["message"]) == lacks_hessian
    assert ("first derivatives" in stats["message"]) == (kind == "values alone")


def nested(call, m, seed):
    rng, pool = random.Random(seed), [*m.x.values(), m.p]
    for _ in range(9):
        a, b = rng.choice(pool), rng.choice(pool)
        ways = [lambda: call(-(a**2), b), lambda: call(-(a**2), 0.7), lambda: pyo.sin(a * b)]  # noqa: B023
        pool.append(rng.choice(ways)())
    m.f = pyo.Objective(expr=pool[-1] + sum(x**2 for x in m.x.values()))
    m.c = pyo.Constraint(range(4), rule=lambda m, k: pool[-2 - k] * m.x[k % 3] <= 1)


@pytest.mark.parametrize("seed", range(12))
def test_derivatives_of_nested_calls(seed):
    found = []
    for is_external in (True, False):
        m = pyo.ConcreteModel()
        m.x, m.p = pyo.Var(range(3), initialize=lambda m, k: 0.4 + k / 5), pyo.Var(initialize=0.8)
        m.p.fix()
        m.F = KINDS["all derivatives"]()
        nested(m.F if is_external else written, m, seed)
        read = translate(m)
        problem, order = read.problem(), np.argsort([x.index() for x in read.variables])
        functions, x = problem.functions, problem.start
        values, (slopes, entries) = np.hstack(functions.values(x)), functions.derivatives(x)
        jacobian = functions.jacobian_pattern.to_scipy(entries).toarray()[:, order]
        bends = functions.hessian(x, 0.7, np.array([1, -2, 0, 3.0])).dense()[order][:, order]
        found.append(np.hstack([values, slopes[order], *jacobian, *bends]))
        assert problem.original.values(x) == pytest.approx(values)
    assert found[0] == pytest.approx(found[1], abs=1e-12)


def test_solving_again_sensitivities_and_sweeps():
    m, peer = rows(KINDS["all derivatives"]), rows(None)
    found = []
    for model in (m, peer):
        solver = pyo.SolverFactory("adaptive_tr")
        solver.solve(model)
        model.p.fix(1.1)
        model.c[2].deactivate()
        solver.solve(model)
        model.c[2].activate()
        solver.solve(model)
        slopes = solver.sensitivity([model.p])[model.p]
        run = pyomo_tr.sweep(model, [{"p": 0.5}], progress=False)[0]
        found.append([run.objective, *(slopes[x] for x in model.x.values())])
    assert_same_answer(m, peer)
    assert found[0] == pytest.approx(found[1], abs=1e-6)


def root(start, lower=None):
    m = pyo.ConcreteModel()
    m.x, m.root = pyo.Var(initialize=start, bounds=(lower, None)), pyo.ExternalFunction(math.sqrt)
    m.f = pyo.Objective(expr=m.x - 0.2 * m.root(m.x))
    return m


def test_a_trial_point_outside_the_domain_is_only_a_rejected_step():
    solved(m := root(4))
    assert m.x() == pytest.approx(0.01, rel=1e-5)


def test_a_start_outside_the_domain_is_named():
    with pytest.raises(ValueError, match=r"root\(-4\).*ValueError"):
        solved(root(-4))


def test_differences_stay_within_the_bounds():
    m, seen = pyo.ConcreteModel(), []
    m.x = pyo.Var(initialize=1.5, bounds=(1, 2))
    m.F = pyo.ExternalFunction(lambda x: seen.append(x) or x**3)
    m.f = pyo.Objective(expr=m.F(m.x))
    solved(m)
    assert m.x() == min(seen) == 1


def test_a_fault_in_the_users_function_reaches_the_user():
    m = root(4)
    m.bad = pyo.ExternalFunction(lambda x: {}["key"])
    m.c = pyo.Constraint(expr=m.bad(m.x) == 1)
    with pytest.raises(KeyError):
        solved(m)
    assert m.x() == 4


def test_a_wrong_function_in_a_branch_not_taken_does_no_harm():
    m = root(4)
    m.f.expr = (m.x - 3) ** 2 + pyo.Expr_if(m.x >= 9, m.root(m.x - 9), 0)
    solved(m)
    assert m.x() == pytest.approx(3)


@pytest.mark.skipif(not shutil.which("gcc"), reason="no C compiler")
def test_a_compiled_library_with_a_string_argument(tmp_path):
    library, source = tmp_path / "grown.so", Path(__file__).with_name("grown.c")
    subprocess.run(["gcc", "-shared", "-fPIC", "-o", library, source, "-lm"], check=True)
    m, peer = rows(None), rows(None)
    m.F = pyo.ExternalFunction(library=str(library), function="grown")
    for k in m.c:
        m.c[k].set_value(m.F(m.x[k] / 2, "doubled", m.x[k + 1]) / 2 >= 1 + k % 3)
    assert "differences" not in solved(m)["message"]
    solved(peer)
    assert_same_answer(m, peer)

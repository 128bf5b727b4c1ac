"""Integer variables are relaxed on request, and the refusal's recipe works as it stands."""

import re
import subprocess
import sys

import casadi as ca
import pyomo.environ as pyo
import pytest
from pyomo.gdp import Disjunction

import casadi_tr
from pyomo_tr.solvers.base import command_path
from tests.helpers import flat, nlpsol

MODEL = """
from pyomo.environ import *
model = ConcreteModel()
model.x, model.on = Var(bounds=(0, 4), initialize=1), Var(domain=Binary)
model.link = Constraint(expr=model.x**2 <= 4 * model.on)
model.cost = Objective(expr=(model.x - 3) ** 2 + 6 * model.on)
"""


def switched_plant():
    exec(MODEL, names := {})
    return names["model"]


@pytest.mark.parametrize("name", ["adaptive_tr", "command"])
def test_the_relaxation(name):
    m = switched_plant()
    is_command = name == "command"
    solver = (
        pyo.SolverFactory("ipopt", executable=command_path())
        if is_command
        else pyo.SolverFactory(name)
    )
    results = solver.solve(m, options={"relax_integers": "yes"})
    assert (m.x(), m.on()) == pytest.approx((1.2, 0.36), abs=1e-6) and m.on.is_binary()
    assert "relaxed" in str(results.solver.message)


def test_the_relaxation_in_casadi():
    x = ca.SX.sym("x", 2)
    nlp, whole = {"x": x, "f": ca.sumsqr(x - 0.4)}, {"discrete": [False, True]}
    with pytest.raises(ValueError, match=r"x\[1\] must be integer.*relax_integers.*bonmin"):
        nlpsol(nlp, outer=whole)
    solver = nlpsol(nlp, outer=whole, relax_integers=True)
    assert flat(solver()["x"]) == pytest.approx(0.4) and "relaxed" in solver.stats()["message"]

    casadi_tr.install()
    opti = ca.Opti()
    opti.minimize(ca.sumsqr((n := opti.variable()) - 0.4))
    opti.set_domain(n, "integer")
    opti.solver("adaptive_tr", {}, {"print_level": 0, "relax_integers": True})
    assert opti.solve().value(n) == pytest.approx(0.4) and "relaxed" in opti.stats()["message"]


def test_the_recipe_for_mindtpy():
    with pytest.raises(ValueError, match="relax_integers") as refusal:
        pyo.SolverFactory("adaptive_tr").solve(switched_plant())
    program = (
        f"{MODEL}\n{re.findall('`(.*?)`', str(refusal.value))[-1]}\nprint(model.x(), model.on())"
    )
    printed = subprocess.check_output([sys.executable, "-c", program], text=True)
    assert list(map(float, printed.split()[-2:])) == pytest.approx([2, 1], abs=1e-5)


def test_the_recipe_for_gdpopt():
    m = pyo.ConcreteModel()
    m.x = pyo.Var(bounds=(0, 4), initialize=1)
    m.either = Disjunction(expr=[[m.x**2 <= 1], [m.x >= 3]])
    m.cost = pyo.Objective(expr=(m.x - 2.2) ** 2)
    with pytest.raises(ValueError, match="gdpopt") as refusal:
        pyo.SolverFactory("adaptive_tr").solve(m)
    exec(re.findall("`(.*?)`", str(refusal.value))[-1], {"model": m, **vars(pyo)})
    assert m.x() == pytest.approx(3, abs=1e-5)

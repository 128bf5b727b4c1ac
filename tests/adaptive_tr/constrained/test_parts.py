"""The constrained method's parts, chosen by name or written by the user."""

import pickle

import numpy as np
import pyomo.environ as pyo
import pytest
import scipy.linalg

from adaptive_tr.barrier import BarrierRule
from adaptive_tr.globalization import Globalization, TrialStep
from adaptive_tr.kkt_solver import KktSolver
from adaptive_tr.settings import parts
from casadi_tr import problems
from examples.own_barrier_rule import Loqo
from tests.helpers import HS71, HS71_SOLUTION, INF, build_pyomo, nlpsol


class Dense(KktSolver):
    """Its copies share the list of sizes."""

    def __init__(self):
        self.sizes = []

    def factor(self, matrix):
        self.sizes.append(matrix.shape[0])
        self.values, self.vectors = scipy.linalg.eigh(matrix.toarray())
        return np.count_nonzero(self.values < 0) if self.values.all() else None

    def solve(self, right_side):
        return self.vectors @ (right_side @ self.vectors / self.values)


class Halving(BarrierRule):
    """Whatever the iterate."""

    def next_mu(self, iterate, system):
        return system.mu / 2


class Trusting(Globalization):
    """Newton's step, without a filter."""

    def search(self, system, directions, mu, model):
        return TrialStep(system, system.direction(mu, mu), mu, None).accepted(123.0)

    def update(self, trial, model):
        self.radius = trial.radius


@pytest.mark.parametrize("barrier", parts.NAMED["barrier"])
@pytest.mark.parametrize("globalization", parts.NAMED["globalization"])
@pytest.mark.parametrize("kkt_solver", parts.NAMED["kkt_solver"])
def test_every_choice_solves_hock_and_schittkowskis_problems(barrier, globalization, kkt_solver):
    for name in list(problems.OPTIMA)[::4]:
        nlp, arguments = problems.problem(name)
        solver = nlpsol(nlp, barrier=barrier, globalization=globalization, kkt_solver=kkt_solver)
        found = float(solver(**arguments)["f"])
        assert solver.stats()["success"], name
        assert found == pytest.approx(problems.OPTIMA[name], abs=1e-5, rel=1e-5), name


def test_parts_of_ones_own_take_effect_on_a_solver_that_was_used_before():
    solver, m = pyo.SolverFactory("adaptive_tr"), build_pyomo(*HS71)

    def iterations(**options):
        for variable, start in zip(m.x.values(), HS71[1], strict=True):
            variable.value = start
        pyo.assert_optimal_termination(solver.solve(m, options=options))
        assert [v.value for v in m.x.values()] == pytest.approx(HS71_SOLUTION, abs=1e-5)
        return solver.stats()["iterations"]

    usual, dense = iterations(), Dense()
    assert iterations(barrier=Halving())["mu"][:4] == pytest.approx([0.1, 0.05, 0.025, 0.0125])
    assert iterations(barrier=Loqo())["mu"][1:4] != usual["mu"][1:4]
    assert iterations(globalization=Trusting())["radius"][1] == 123
    assert iterations(kkt_solver=dense)["obj"] == pytest.approx(usual["obj"])
    assert set(dense.sizes) == {6}
    count = len(dense.sizes)
    assert iterations() == usual and len(dense.sizes) == count


def test_ones_own_rule_is_not_replaced_on_a_convex_quadratic_program(solve):
    def define(x, math):
        return x[0] ** 2 + 2 * x[1] ** 2, [(3, x[0] + x[1], INF)]

    found = solve(define, [0, 0], 0, barrier=Halving())
    assert found.x == pytest.approx([2, 1]) and found.iterations["mu"][2:4] == [0.05, 0.025]


def test_a_parameter_is_set_by_its_option(solve):
    assert solve(*HS71, **{"parameters.first_mu": 3}).iterations["mu"][0] == 3


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"barrier": "monotonic"}, "monotone"),
        ({"kkt_solver": Halving()}, "adaptive_tr.kkt_solver.KktSolver"),
        ({"parameters.first_nu": 1}, "parameters.first_mu"),
    ],
)
def test_a_bad_part_is_named(solve, options, message):
    with pytest.raises(ValueError, match=message):
        solve(*HS71, **options)


def test_a_solver_with_chosen_parts_can_be_pickled():
    nlp, arguments = problems.problem("hs71")
    solver = pickle.loads(pickle.dumps(nlpsol(nlp, barrier=Halving(), kkt_solver="qdldl")))
    solver(**arguments)
    assert solver.stats()["iterations"]["mu"][1] == 0.05

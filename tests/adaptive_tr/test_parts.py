"""Seeded properties of the subproblem solvers and updates, and how parts combine."""

import itertools

import casadi as ca
import numpy as np
import pytest
import scipy.sparse

from adaptive_tr import METHODS, Model, hessian, radius, subproblem
from adaptive_tr.linalg.factorization import SymmetricPattern
from adaptive_tr.linalg.matrices import DenseMatrix, LowRankMatrix, Matrix, SparseMatrix
from adaptive_tr.model import ConicModel, most_decrease
from adaptive_tr.problem.box import Box
from adaptive_tr.settings import parts
from tests.adaptive_tr.test_formulas import point, trial
from tests.helpers import HS71, HS71_SOLUTION, nlpsol, rosenbrock, solve_casadi


def banded(rng, size, shift):
    upper = scipy.sparse.diags(
        [rng.normal(shift, 1, size), rng.normal(0, 0.3, size - 1)], [0, 1]
    ).tocoo()
    pattern = SymmetricPattern(size, upper.row, upper.col)
    return SparseMatrix(pattern, pattern.assemble(upper.data))


@pytest.mark.parametrize("shift", [-1.0, 0.0, 5.0])
def test_no_step_gains_more_than_the_dual_bound(shift):
    rng = np.random.default_rng(0)
    model = Model(rng.standard_normal(130), banded(rng, 130, shift))
    values, vectors = np.linalg.eigh(model.matrix.dense())
    for excess in np.logspace(-3, 3, 13):
        # The global minimiser in the region of its own length (Moré and Sorensen 1983).
        step = -vectors @ (model.gradient @ vectors / (values + max(0, -values[0]) + excess))
        assert model.decrease(step) <= most_decrease(model, np.linalg.norm(step)) < np.inf


def matrices(rng, form):
    root = rng.standard_normal((6, 6))
    yield LowRankMatrix(np.full(6, rng.uniform(0.1, 5)))
    if form != "scalar":
        yield DenseMatrix(root @ root.T + 0.01 * np.eye(6))
        yield LowRankMatrix(np.ones(200), rng.standard_normal((3, 200)), np.ones(3))
    if form == "general":
        yield DenseMatrix(root + root.T)
        yield Matrix(6, (root + root.T).__matmul__)
        yield from (banded(rng, size, shift) for size in (150, 1200) for shift in (0, 6))


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize("name", parts.NAMED["subproblem"])
def test_steps_stay_inside_and_gain_the_cauchy_decrease(name, seed):
    rng, solver = np.random.default_rng(seed), parts.NAMED["subproblem"][name]
    form = next(form for form in ("general", "definite", "scalar") if form in solver.forms)
    for matrix in matrices(rng, form):
        model = Model(rng.standard_normal(matrix.size), matrix)
        solve, slope = solver.prepare(model), np.linalg.norm(model.gradient)
        bend = model.gradient @ matrix.dot(model.gradient) / slope**2
        for size in 10 ** rng.uniform(-3, 3, 4):
            step, length = solve(size), min(size, slope / bend) if bend > 0 else size
            assert np.linalg.norm(step) <= size * (1 + 1e-9)
            assert model.decrease(step) >= (1 - 1e-9) * (slope * length - bend * length**2 / 2)


@pytest.mark.parametrize("seed", range(10))
def test_the_conic_dogleg_beats_its_own_cauchy_point(seed):
    rng = np.random.default_rng(seed)
    root, size = rng.standard_normal((4, 4)), 10 ** rng.uniform(-2, 2)
    model = ConicModel(
        rng.standard_normal(4), DenseMatrix(root @ root.T), rng.standard_normal(4), 0.9
    )
    step, used = subproblem.ConicDogleg().prepare(model)(size), model.within(size)
    descent = -size * model.gradient / model.gradient_norm
    assert np.linalg.norm(step) <= size * (1 + 1e-9)
    assert used.decrease(step) >= (1 - 1e-9) * max(
        used.decrease(t * descent) for t in np.linspace(0, 1, 200)
    )


@pytest.mark.parametrize("is_hard_case", [False, True])
@pytest.mark.parametrize("size", [8, 200])
def test_the_exact_step_meets_more_and_sorensens_conditions(size, is_hard_case):
    rng = np.random.default_rng(size)
    matrix, gradient = banded(rng, size, 0), rng.standard_normal(size)
    values, vectors = np.linalg.eigh(matrix.dense())
    gradient -= is_hard_case * (gradient @ vectors[:, 0]) * vectors[:, 0]
    solve = subproblem.NearlyExact(subspace_size=100).prepare(Model(gradient, matrix))
    for length in (0.1, 3, 300):
        step = solve(length)
        multiplier = -(gradient + matrix.dot(step)) @ step / length**2
        assert np.linalg.norm(step) == pytest.approx(length)
        assert multiplier >= -values[0] - 1e-6
        assert np.linalg.norm(gradient + matrix.dot(step) + multiplier * step) < 1e-4 * max(
            1, length
        )


@pytest.mark.parametrize(
    "name", ["bfgs", "lbfgs", "mbfgs", "lmbfgs", "conic", "lconic", "biglari", "wei"]
)
def test_updates_keep_the_secant_equation_and_definiteness(name):
    rng = np.random.default_rng(0)
    part = type(parts.NAMED["hessian"][name])(**vars(parts.NAMED["hessian"][name]))
    root = rng.standard_normal((5, 5))
    truth = root @ root.T + np.eye(5)

    def at(x):
        return point(x, x @ truth @ x / 2, truth @ x)

    here = at(rng.standard_normal(5))
    part.start(here, Box(np.full(5, -np.inf), np.full(5, np.inf)))
    for _ in range(15):
        step = -0.05 * here.gradient * rng.uniform(0.2, 1, 5)
        part.update(trial(origin=here, end=(here := at(here.x + step))))
        matrix = part.model(here).matrix.dense()
        assert np.linalg.eigvalsh(matrix)[0] > 0
        if part.form == "scalar":  # on a quadratic, these conditions are all the same
            assert step @ matrix @ step == pytest.approx(step @ truth @ step)
        else:
            assert matrix @ step == pytest.approx(truth @ step, rel=1e-3, abs=1e-5)


def bowl(x, math):
    return math.exp(x[0]) - x[0] + (x[1] - x[0] - 1) ** 2


def test_every_hessian_works_with_every_subproblem_or_is_refused():
    def squares(x, math):
        return (math.exp(x[0]) - x[1]) ** 2 + (x[1] - 1) ** 2

    for kind, solver in itertools.product(parts.NAMED["hessian"], parts.NAMED["subproblem"]):
        is_refused = {
            "closed_form": kind not in ("biglari", "wei", "identity"),
            "dogleg": kind in "switching exact gauss_newton shifted finite_differences".split(),
        }.get(solver, "conic" in kind)
        if is_refused:
            with pytest.raises(ValueError, match=r"does not go with.*Set subproblem"):
                solve_casadi(bowl, [1, 1], hessian=kind, subproblem=solver)
        else:
            define = squares if kind == "gauss_newton" else bowl
            found = solve_casadi(define, [1, 1], hessian=kind, subproblem=solver)
            assert found.success and found.x == pytest.approx([0, 1], abs=1e-6), (kind, solver)


@pytest.mark.parametrize("rule", parts.NAMED["radius"])
def test_every_radius_rule_works_with_every_acceptance_test(rule):
    for test in parts.NAMED["acceptance"]:
        found = solve_casadi(bowl, [1, 1], radius=rule, acceptance=test)
        assert found.success and found.x == pytest.approx([0, 1], abs=1e-6), test
    assert solve_casadi(*HS71, radius=rule).x == pytest.approx(HS71_SOLUTION)


def test_a_users_own_rule_decides_the_radius(solve):
    class Constant(radius.RadiusRule):
        initial = 0.125

        def update(self, trial, model):
            return self.initial if trial.accepted else trial.radius / 2

    found = solve(lambda x, math: rosenbrock(*x), [-1.2, 1], radius=Constant(), hessian="exact")
    assert found.success and set(found.iterations["radius"]) == {0.125}
    with pytest.raises(ValueError, match="radius rule returned nan"):
        solve(bowl, [1, 1], radius=lambda trial, model: np.nan)


def test_a_users_own_hessian_may_be_an_array():
    class Known(hessian.Hessian):
        def matrix(self, point):
            return [[2, 0], [0, 20]]

    found = solve_casadi(lambda x, m: x[0] ** 2 + 10 * x[1] ** 2, [1, 1], hessian=Known())
    assert found.success and found.iter_count <= 2 and found.n_call_nlp_hess_l == 0


def test_constants_can_be_changed_without_touching_the_method():
    found = solve_casadi(bowl, [1, 1], method="latr", **{"radius.initial": "0.25"})
    assert found.iterations["radius"][0] == 0.25 and METHODS["latr"].radius.initial == 1


def test_a_dense_hessian_that_would_not_fit():
    x = ca.MX.sym("x", 200_000)
    nlp = {"x": x, "f": ca.sum1(ca.exp(x) - 2 * x)}
    solver = nlpsol(nlp, "adaptive_tr.iatr")
    assert float(solver()["x"][7]) == pytest.approx(np.log(2))
    assert "limited-memory" in solver.stats()["message"]
    with pytest.raises(ValueError, match=r'320.0 GB.*hessian="lmbfgs"'):
        nlpsol(nlp, hessian=hessian.ModifiedBFGS())()

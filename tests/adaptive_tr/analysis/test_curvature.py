"""Covariances against SciPy's and NIST's, and reduced Hessians against formulas."""

import casadi as ca
import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo import dae
from scipy.optimize import curve_fit

import casadi_tr
from tests.helpers import nlpsol

# NIST's BoxBOD (Box, Hunter and Hunter 1978), with its certified standard deviations.
T, Y = np.array([1.0, 2, 3, 5, 7, 10]), np.array([109.0, 149, 149, 191, 213, 224])
CERTIFIED = [1.2354515176e01, 1.0455993237e-01]
SIGMA = np.array([1.0, 2, 1, 3, 2, 4])


def saturation(t, a, b, exp=np.exp):
    return a * (1 - exp(-b * t))


def expected(t=T, y=Y, sigma=None):
    return pytest.approx(
        curve_fit(saturation, t, y, [200, 0.5], sigma, xtol=1e-14, ftol=1e-14)[1], rel=1e-4
    )


def fit(objective=lambda r: sum(each**2 for each in r), t=T, y=Y, exp=pyo.exp, **keywords):
    m = pyo.ConcreteModel()
    m.a, m.b = pyo.Var(initialize=200), pyo.Var(initialize=0.5)
    residuals = [
        saturation(*pair[:1], m.a, m.b, exp) - pair[1]
        for pair in zip(t.tolist(), y.tolist(), strict=True)
    ]
    m.f = pyo.Objective(expr=objective(residuals), **keywords)
    return m


def solver_of(m, **options):
    (solver := pyo.SolverFactory("adaptive_tr")).solve(m, options=options)
    return solver


@pytest.mark.parametrize(
    "objective",
    [
        lambda r: sum(each**2 for each in r),
        lambda r: 0.5 * sum(each * each for each in r) + 7,
        lambda r: sum(3 * each * each for each in r) / 6,
        lambda r: pyo.sqrt(sum(each**2 for each in r)) ** 2,
        lambda r: sum((each / 2) ** 2.0 for each in r) + 0 * (r[0] + 5) ** 2,
    ],
)
def test_nists_deviations_however_the_sum_is_written(objective):
    m = fit(objective)
    assert np.sqrt(solver_of(m).covariance([m.a, m.b]).diagonal()) == pytest.approx(CERTIFIED)


def test_weights_a_maximum_and_any_order_or_part_of_the_parameters():
    m = fit(
        lambda r: -sum(each**2 / s**2 for each, s in zip(r, SIGMA, strict=True)), sense=pyo.maximize
    )
    solver = solver_of(m)
    whole = solver.covariance([m.a, m.b])
    assert whole == expected(sigma=SIGMA)
    assert solver.covariance([m.b, m.a]) == pytest.approx(whole[::-1, ::-1])
    assert solver.covariance(m.b) == pytest.approx(whole[1:, 1:])


def test_through_an_external_function():
    holder = pyo.ConcreteModel()
    holder.exp = pyo.ExternalFunction(np.exp, lambda at, fixed: [np.exp(at[0])])
    m = fit(exp=holder.exp)
    assert solver_of(m).covariance([m.a, m.b]) == expected()


def test_a_differential_equation_with_an_observation_of_its_fixed_start():
    t, y = np.r_[0, T], np.r_[9, Y]
    m = pyo.ConcreteModel()
    m.t = dae.ContinuousSet(initialize=t)
    m.a, m.b, m.y = (
        pyo.Var(initialize=200),
        pyo.Var(initialize=0.5),
        pyo.Var(m.t, bounds=(0, None), initialize=150),
    )
    m.rate = dae.DerivativeVar(m.y)
    m.law = pyo.Constraint(m.t, rule=lambda m, k: m.rate[k] == m.b * (m.a - m.y[k]))
    m.y[0].fix(0)
    m.f = pyo.Objective(expr=sum(0.5 * (m.y[k] - each) ** 2 for k, each in zip(t, y, strict=True)))
    pyo.TransformationFactory("dae.collocation").apply_to(m, nfe=20, ncp=4)
    assert solver_of(m).covariance([m.a, m.b]) == expected(t, y)


def integrated(x):
    y, p = ca.SX.sym("y"), ca.SX.sym("p", 2)
    ode = {"x": y, "p": p, "ode": p[1] * (p[0] - y)}
    integrator = ca.integrator("y", "cvodes", ode, 0, T, {"abstol": 1e-12, "reltol": 1e-12})
    return integrator(x0=0, p=x)["xf"].T


@pytest.mark.parametrize(
    ("kind", "objective"),
    [
        (ca.SX, lambda x: ca.sumsqr(saturation(ca.DM(T), x[0], x[1], ca.exp) - Y)),
        (ca.MX, lambda x: ca.norm_2(saturation(ca.DM(T), x[0], x[1], ca.exp) - Y) ** 2),
        (ca.MX, lambda x: (r := saturation(ca.DM(T), x[0], x[1], ca.exp) - Y).T @ ca.DM.eye(6) @ r),
        (ca.MX, lambda x: ca.sumsqr(integrated(x) - Y)),
    ],
)
def test_in_casadi(kind, objective):
    x = kind.sym("x", 2)
    (solver := nlpsol({"x": x, "f": objective(x)}, tol=1e-6))(x0=[200, 0.5])
    assert np.sqrt(solver.covariance([0, 1]).diagonal()) == pytest.approx(CERTIFIED, rel=1e-5)


def test_an_opti_is_asked_in_its_own_variables():
    casadi_tr.install()
    opti, t, y = ca.Opti(), np.r_[0, T], np.r_[9, Y]
    fitted, p, data = opti.variable(7), opti.variable(2), opti.parameter(7)
    opti.subject_to(fitted == saturation(ca.DM(t), p[0], p[1], ca.exp))
    opti.minimize(ca.sumsqr(fitted - data))
    opti.set_initial(p, [200, 0.5])
    opti.set_value(data, y)
    opti.solver("adaptive_tr", {}, {"print_level": 0})
    solution = opti.solve()
    assert casadi_tr.covariance(opti, p) == expected(t, y)
    assert casadi_tr.covariance(solution, [p[0], p[1]]) == expected(t, y)
    assert casadi_tr.covariance(opti, 2 * p) / 4 == expected(t, y)
    with pytest.raises(ValueError, match="not made of the symbols"):
        casadi_tr.covariance(opti, ca.MX.sym("foreign"))


@pytest.mark.parametrize("seed", range(8))
def test_linear_fits_along_linear_constraints(seed):
    """With a basis Z of the directions that the constraints allow, it is s²·Z·(ZᵀJᵀJZ)⁻¹·Zᵀ."""
    rng = np.random.default_rng(seed)
    n, rows, count = 6, seed % 4, 15
    design, data, matrix = (
        rng.normal(size=(count, n)),
        rng.normal(size=count),
        rng.normal(size=(rows, n)),
    )
    units, x = 10 ** rng.uniform(-3, 3, n), ca.SX.sym("x", n)
    g = ca.DM(np.r_[matrix, 2 * matrix[:1]]) @ (x / units)  # with a redundant row
    (solver := nlpsol({"x": x, "f": ca.sumsqr(ca.DM(design) @ (x / units) - data), "g": g}))(
        lbg=0, ubg=0
    )
    basis = np.linalg.svd(np.r_[matrix, np.zeros((1, n))])[2][rows:].T
    variance = np.linalg.lstsq(design @ basis, data, rcond=None)[1][0] / (count - n + rows)
    inverse = basis @ np.linalg.inv(basis.T @ design.T @ design @ basis) @ basis.T
    assert solver.covariance(range(n)) / np.outer(units, units) == pytest.approx(variance * inverse)
    free = n - rows
    reduced = solver.reduced_hessian(range(free)) * np.outer(units[:free], units[:free])
    assert reduced == pytest.approx(2 * np.linalg.inv(inverse[:free, :free]), rel=1e-5)


def confounded():
    m = pyo.ConcreteModel()
    m.a, m.c, m.b = pyo.Var(initialize=20), pyo.Var(initialize=10), pyo.Var(initialize=0.5)
    pairs = zip(T.tolist(), Y.tolist(), strict=True)
    m.f = pyo.Objective(
        expr=sum((saturation(t, m.a * m.c, m.b, pyo.exp) - y) ** 2 for t, y in pairs)
    )
    return m


def test_a_product_of_parameters_is_named_and_the_others_keep_their_variance():
    solver = solver_of(m := confounded())
    with pytest.raises(ValueError, match="cannot identify a, c: they can change together"):
        solver.covariance([m.a, m.b])
    assert solver.covariance([m.b]) == pytest.approx(CERTIFIED[1] ** 2)


@pytest.mark.parametrize("as_row", [False, True])
@pytest.mark.parametrize("method", ["covariance", "reduced_hessian"])
def test_a_parameter_on_its_bound(method, as_row):
    m = fit()
    if as_row:
        m.limit = pyo.Constraint(expr=2 * m.b <= 0.8)
    else:
        m.b.setub(0.4)
    with pytest.raises(ValueError, match="b is on its bound 0.4" + r" \(by limit\)" * as_row):
        getattr(solver_of(m), method)([m.a, m.b])


@pytest.mark.parametrize(
    "objective",
    [
        lambda r: sum(each**4 for each in r),
        lambda r: sum(each**2 for each in r) + r[0],
        lambda r: sum(each**2 for each in r) + r[0] * r[1],
        lambda r: sum(each**2 for each in r) - 0.1 * r[2] ** 2,
        lambda r: sum(each**2 / (1e4 + r[0]) for each in r),
        lambda r: pyo.log(sum(each**2 for each in r)),
    ],
)
def test_an_objective_that_is_no_sum_of_squares(objective):
    solver = solver_of(m := fit(objective))
    with pytest.raises(ValueError, match="no sum of squares"):
        solver.covariance([m.a, m.b])
    assert np.linalg.eigvalsh(solver.reduced_hessian([m.a, m.b])).min() > 0


def test_other_refusals_name_their_cause():
    m = fit(t=T[:2], y=Y[:2])
    m.spare, m.fixed, m.block = pyo.Var(), pyo.Var(), pyo.Block()
    m.fixed.fix(1)
    solver = solver_of(m)
    for variables, cause in (
        ([m.a], "2 residuals cannot estimate"),
        ([m.spare], "cannot identify spare"),
        ([m.fixed], "fixed is fixed"),
        ([m.a, m.a], "a is repeated"),
        ([m.block], "block is no variable"),
    ):
        with pytest.raises(ValueError, match=cause):
            solver.covariance(variables)
    with pytest.raises(ValueError, match=r"Only a solution has a covariance\. Out of steps"):
        solver_of(m := fit(), max_iter=1).covariance([m.a])
    x = ca.SX.sym("x", 2)
    (solver := nlpsol({"x": x, "f": ca.sumsqr(x)}))()
    for indices, cause in (
        ([2], "outside x"),
        ([x[0]], "indices into x"),
        ([0.5], "indices into x"),
    ):
        with pytest.raises(ValueError, match=cause):
            solver.reduced_hessian(indices)


@pytest.mark.parametrize("sense", [pyo.minimize, pyo.maximize])
def test_the_reduced_hessian_has_the_curvature_of_the_constraints(sense):
    """On the unit circle, −y = −√(1 − x²) has the second derivative 1 at x = 0."""
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(initialize=0.3), pyo.Var(initialize=0.8)
    m.circle = pyo.Constraint(expr=m.x**2 + m.y**2 <= 1)
    m.f = pyo.Objective(expr=-int(sense) * m.y, sense=sense)
    solver = solver_of(m, hessian="bfgs")
    assert solver.reduced_hessian([m.x]) == pytest.approx(int(sense))
    with pytest.raises(ValueError, match=r"cannot move freely because of circle|on its bound"):
        solver.reduced_hessian([m.x, m.y])


def test_the_reduced_hessian_where_the_other_variables_are_not_unique():
    x = ca.SX.sym("x", 3)
    (solver := nlpsol({"x": x, "f": 3 * (x[0] - 1) ** 2 + (x[0] + x[1] + x[2]) ** 2}))()
    assert solver.reduced_hessian([0]) == pytest.approx(6)


def test_the_reduced_hessian_of_a_wide_sum():
    """Its Hessian 2·(I + 11ᵀ) is held as a sparse matrix with a border."""
    n, x = 3000, ca.SX.sym("x", 3000)
    (solver := nlpsol({"x": x, "f": ca.sumsqr(x - 1) + ca.sum1(x) ** 2}))()
    inverse = (np.eye(2) - 1 / (n + 1)) / 2
    assert solver.reduced_hessian([0, 7]) == pytest.approx(np.linalg.inv(inverse))


@pytest.mark.parametrize("seed", range(4))
def test_a_blank_counts_as_a_residual_or_is_named(seed):
    t, y = np.r_[0.0, T], np.r_[np.random.default_rng(seed).uniform(1, 40), Y]
    m = fit(t=t, y=y)
    assert solver_of(m).covariance([m.a, m.b]) == expected(t, y)

    x, data = ca.SX.sym("x", 2), ca.SX.sym("data", y.size)
    model = saturation(ca.DM(t), x[0], x[1], ca.exp)
    solver = nlpsol({"x": x, "p": data, "f": ca.sumsqr(model - data)})
    solver(x0=[200, 0.5], p=y)
    assert solver.covariance([0, 1]) == expected(t, y)
    folded = nlpsol({"x": x, "f": ca.sumsqr(x[0] * t / (x[1] + t) - y)})
    folded(x0=[200, 0.5])
    with pytest.raises(ValueError, match=f"constant term {y[0] ** 2:.6g}"):
        folded.covariance([0, 1])

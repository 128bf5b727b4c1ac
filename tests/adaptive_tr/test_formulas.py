"""Each part against values worked out from its paper's formula."""

import math
from types import SimpleNamespace

import numpy as np
import pytest

from adaptive_tr import METHODS, Model, Trial, acceptance, hessian, radius, subproblem
from adaptive_tr.linalg.matrices import DenseMatrix, LowRankMatrix
from adaptive_tr.model import ConicModel
from adaptive_tr.problem.box import Box
from tests.helpers import rosenbrock, solve_casadi

FREE = Box(np.full(2, -np.inf), np.full(2, np.inf))
MODEL = Model(np.array([3.0, 4.0]), DenseMatrix(np.diag([1.0, 4.0])))  # gᵀBg = 73


def point(x=(0, 0), objective=0.0, gradient=(0, 0)):
    return SimpleNamespace(
        x=np.array(x, float),
        objective=objective,
        gradient=np.array(gradient, float),
        has_values=True,
    )


def trial(ratio=0.5, accepted=True, size=2.0, length=1.0, origin=None, end=None):
    origin, end = origin or point(), end or point((0, -1))
    return Trial(origin, end, size, length, 1.0, origin.objective - end.objective, ratio, accepted)


@pytest.mark.parametrize(
    ("rule", "factors"),
    [
        (
            radius.LFunction(),
            {-math.inf: 0.12, -1: 0.1273576, 0.5: 0.7903855, 1: 2, 1.25: 2, 2.5: 1.1782433},
        ),
        (radius.RFunction(), {-math.inf: 0.1, -0.75: 0.4274127, 0.25: 1.01, 1.25: 3.005}),
        (radius.LambdaFunction(), {-3: 0.5, 0.475: 0.625, 1: 2, 1.05: 1.3742006, 9: 1.01}),
        (radius.StepFunction(), {0.24: 0.5, 0.25: 1, 0.75: 2}),
    ],
)
def test_factor_rules(rule, factors):
    for ratio, factor in factors.items():
        assert rule.update(trial(ratio), MODEL) == pytest.approx(2 * factor, rel=1e-6)


def test_classic_rules():
    classic, doubling = radius.ClassicRadius(), radius.DoublingRadius()
    assert [classic.update(trial(r, r > 0), MODEL) for r in (-1, 0.5, 0.9)] == [0.25, 2, 2.5]
    assert [
        doubling.update(trial(r, length=d), MODEL) for r, d in ((0.2, 1), (0.8, 1), (0.8, 2))
    ] == [0.25, 2, 4]
    assert doubling.update(trial(0.8, size=80, length=80), MODEL) == 100


def test_zhao_compounds_its_rejections():
    rule = radius.ZhaoRadius()
    assert rule.start(MODEL) == 1.5
    outcomes = [trial(-1, False), trial(-1, False), trial(1.25), trial(-1, False)]
    assert [rule.update(outcome, MODEL) for outcome in outcomes] == pytest.approx(
        [0.5, 0.125, 6.01, 0.5]
    )


def test_saeidian():
    rule, model = radius.SaeidianRadius(), Model(MODEL.gradient, LowRankMatrix(np.full(2, 2.0)))
    assert rule.start(model) == pytest.approx(0.625)
    outcomes = [
        trial(0.8),
        trial(0.5),
        trial(0.2),
        trial(0, False),
        trial(0.8),
        trial(0.8),
        trial(0.8),
    ]
    assert [rule.update(outcome, model) for outcome in outcomes] == pytest.approx(
        [10, 10, 5, 1, 20, 80, 100]
    )


def test_shi_guo_and_zhang():
    assert radius.ShiGuoRadius().start(MODEL) == pytest.approx(125 / 73)
    assert radius.ShiGuoRadius(radius.newton_direction).start(MODEL) == pytest.approx(math.sqrt(10))
    assert radius.ShiGuoRadius(lambda model: [-1, 0]).start(MODEL) == pytest.approx(3)
    assert radius.ShiGuoRadius().update(trial(0, False), MODEL) == 1.5
    assert radius.ZhangRadius().start(MODEL) == pytest.approx(5)
    concave = Model(MODEL.gradient, DenseMatrix(-2.5 * np.eye(2)))  # the shift is 3
    for rule in (
        radius.ShiGuoRadius(),
        radius.ShiGuoRadius(radius.newton_direction),
        radius.ZhangRadius(),
    ):
        assert rule.start(concave) == pytest.approx(10)


def test_kamandi():
    rule = radius.KamandiRadius()
    assert rule.update(trial(size=0.1), MODEL) == pytest.approx(1)  # along the last step
    assert rule.update(trial(size=0.1, end=point((0, 1))), MODEL) == pytest.approx(
        125 / 73
    )  # that is uphill
    assert [
        rule.update(outcome, MODEL) for outcome in (trial(), trial(size=90), trial(0, False))
    ] == [3.4, 100, 0.7]


def references(test, values):
    test.start(point(objective=values[0]), FREE)
    found = [test.reference(values[0])]
    for value in values[1:]:
        test.update(trial(end=point(objective=value)))
        found.append(test.reference(value))
    return found


def test_references():
    assert references(acceptance.Monotone(), [10, 4]) == [10, 4]
    assert references(acceptance.WindowedMaximum(memory=2), [10, 4, 6, 1, 0, 0]) == [
        10,
        10,
        10,
        6,
        6,
        1,
    ]
    assert references(acceptance.Blend(), [10, 4, 2]) == pytest.approx(
        [10, 4 + 0.425 * 6, 2 + 0.6375 * 8]
    )
    assert references(acceptance.WeightedAverage(), [10, 4, 2]) == pytest.approx(
        [10, 12.5 / 1.85, 12.625 / 2.5725]
    )


def test_gradient_filter():
    test = acceptance.GradientFilter()
    test.start(point(objective=1), FREE)

    def accepts(gradient, objective=2):
        return test.accepts(trial(-1, end=point(objective=objective, gradient=gradient)))

    assert not accepts((1, 1), objective=1002)
    assert [accepts(g) for g in ((3, 4), (2.996, 9), (2.99, 9), (1, -1))] == [
        True,
        False,
        True,
        True,
    ]
    assert test.entries.tolist() == [[1, 1]]


def after_a_step(part, end):
    origin = point((0, 0), 5, (-4, 1))
    part.start(origin, FREE)
    part.update(trial(origin=origin, end=end))
    return part.model(end)


def test_hessian_updates():
    end = point((1, 0), 2, (-2, 2))  # s = (1, 0), y = (2, 1), and f falls by 3
    assert after_a_step(hessian.BFGS(), end).matrix.dense() == pytest.approx(
        np.array([[2, 1], [1, 1.5]])
    )
    shifted = 2 + 0.5 * math.sqrt(17)
    expected = np.array([[shifted, 1], [1, 1 + 1 / shifted]])
    assert after_a_step(hessian.ModifiedBFGS(constant=0.5), end).matrix.dense() == pytest.approx(
        expected
    )
    lower = point((1, 0), 1.5, (-2, 2))
    assert after_a_step(hessian.BiglariScalar(), lower).matrix.diagonal()[0] == 4 * 3.5 - 6 - 4
    assert after_a_step(hessian.WeiScalar(), lower).matrix.diagonal()[0] == 2 * (3.5 - 2)
    assert (
        after_a_step(hessian.BiglariScalar(), point((0.5, 0), 4.9, (-9, 0))).matrix.diagonal()[0]
        == 4e-6
    )
    assert after_a_step(hessian.BFGS(), point((1, 0), 2, (-5, 0))).matrix.dense() == pytest.approx(
        np.eye(2)
    )


def test_conic_update():
    # ρ = 4.5² − 8 = 3.5², so β = 2, h = g / −4 and y = 2·g_new − 8·g_old = (28, −4).
    model = after_a_step(hessian.ConicBFGS(), point((1, 0), 0.5, (-2, 2)))
    assert model.horizon == pytest.approx([1, -0.25])
    assert model.matrix.dense() == pytest.approx(np.array([[28, -4], [-4, 5 + 16 / 28]]))
    assert np.linalg.norm(model.within(3).horizon) == pytest.approx(0.3)


def test_shifted_hessian():
    for gradient, shift in (((0.6, 0.8), 0.5), ((3, 4), 1)):
        part, at = hessian.ShiftedHessian(), point(gradient=gradient)
        at.hessian = MODEL.matrix
        part.start(at, FREE)
        assert part.matrix(at).diagonal() == pytest.approx([1 + shift, 4 + shift])


def test_steps():
    assert subproblem.SteihaugCG(1e-9).prepare(MODEL)(10) == pytest.approx([-3, -1])
    assert subproblem.SteihaugCG(0.9).prepare(MODEL)(10) == pytest.approx(-25 / 73 * MODEL.gradient)
    assert subproblem.NearlyExact().prepare(MODEL)(math.hypot(1.5, 0.8)) == pytest.approx(
        [-1.5, -0.8]
    )
    closed = subproblem.ClosedForm().prepare(Model(MODEL.gradient, LowRankMatrix(np.full(2, 2.0))))
    assert [*closed(9), *closed(1)] == pytest.approx([-1.5, -2, -0.6, -0.8])
    conic = ConicModel(MODEL.gradient, MODEL.matrix, np.array([-0.1, 0.0]), 0.9)
    assert subproblem.ConicDogleg().prepare(conic)(5) == pytest.approx(np.array([-3, -1]) / 1.3)
    assert conic.decrease(np.array([-3, -1]) / 1.3) == pytest.approx(6.5)


@pytest.mark.parametrize(
    ("method", "steps"), [("fatrm", 7), ("fatra", 7), ("natrm", 8), ("natra", 8)]
)
def test_saeidians_printed_counts(method, steps):
    def diagonal4(x, math):
        return sum(0.5 * (a**2 + 100 * b**2) for a, b in zip(x[::2], x[1::2], strict=True))

    assert solve_casadi(diagonal4, [1] * 1000, method=method, stopping="paper").iter_count == steps


def test_a_papers_own_test_is_the_one_applied():
    found = solve_casadi(
        lambda x, math: rosenbrock(*x), [-1.2, 1], method="nafctr", stopping="paper"
    )
    assert (
        found.iterations["inf_du"][-1] <= 1e-4 < math.sqrt(2) * min(found.iterations["inf_du"][:-1])
    )
    assert len(METHODS) == 20

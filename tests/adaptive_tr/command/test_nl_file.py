"""The reader against Pyomo's writer, and on files that are cut or corrupted."""

import math
import random
import tracemalloc

import casadi as ca
import numpy as np
import pyomo.environ as pyo
import pytest

from adaptive_tr.command.nl_file import read_nl
from adaptive_tr.command.records import BadFile
from adaptive_tr.command.statement import problem_of
from adaptive_tr.problem.statement import Names
from tests.adaptive_tr.command.files import as_binary, by_hand, written

FORMS = {"text": bytes, "binary": as_binary, "big-endian": lambda text: as_binary(text, ">")}
SMOOTH = [pyo.sin, pyo.cos, pyo.atan, pyo.tanh, pyo.asinh, lambda e: -e]
SMALL = [pyo.exp, pyo.tan, pyo.sinh, pyo.cosh, pyo.asin, pyo.acos, pyo.atanh]
LARGE = [pyo.log, pyo.log10, pyo.sqrt, pyo.acosh, abs, lambda e: e**-1.5, lambda e: 0.5**e]


def random_model(seed):
    """With defined variables, every kind of bound, and suffixes. It is defined everywhere."""
    rng, m = random.Random(seed), pyo.ConcreteModel()

    def limits():
        low, high = sorted(rng.uniform(-3, 3) for _ in range(2))
        return rng.choice([(low, high), (low, None), (None, high), (low, low)])

    def expression(depth):
        if not depth:
            return rng.choice([*m.x.values(), *m.named.values()]) * rng.choice([1, rng.gauss(0, 2)])
        a, b = expression(depth - 1), expression(rng.randrange(depth))
        return rng.choice(
            [
                lambda: a + b + expression(0) - rng.random(),
                lambda: a * b,
                lambda: a / (2 + b**2),
                lambda: (2 + a**2) ** pyo.sin(b),
                lambda: rng.choice(SMOOTH)(a),
                lambda: rng.choice(SMALL)(pyo.sin(a) / 2),
                lambda: rng.choice(LARGE)(2 + a**2),
            ]
        )()

    m.x, m.named = pyo.Var(range(rng.randint(1, 6))), pyo.Expression(pyo.Any)
    for variable in m.x.values():
        variable.set_value(rng.gauss(0, 1))
        variable.bounds = rng.choice([limits(), (None, None)])
    for k in range(rng.randrange(4)):
        m.named[k] = expression(rng.randrange(3))
    m.c = pyo.ConstraintList()
    for _ in range(rng.randrange(5)):
        low, high = limits()
        m.c.add((low, expression(rng.randrange(4)) + 0.01 * m.x[0], high))
    m.f = pyo.Objective(
        expr=expression(3) + m.x[0] ** 3, sense=rng.choice([pyo.minimize, pyo.maximize])
    )
    m.scaling_factor, m.dual = (pyo.Suffix(direction=pyo.Suffix.EXPORT) for _ in range(2))
    m.priority = pyo.Suffix(direction=pyo.Suffix.EXPORT, datatype=pyo.Suffix.INT)
    m.priority[m.x[0]], m.scaling_factor[m.x[0]], m.scaling_factor[m.f] = 3, 0.25, 8
    m.dual.update((row, rng.gauss(0, 1)) for row in m.c.values())
    return m


def ranges(components):
    pairs = [(each.lb, each.ub) for each in components]
    low, high = np.array(pairs, float).reshape(-1, 2).T
    return np.nan_to_num(low, nan=-math.inf), np.nan_to_num(high, nan=math.inf)


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("seed", range(25))
def test_it_is_the_model_that_pyomo_wrote(seed, form):
    m = random_model(seed)
    text, info = written(m, symbolic_solver_labels=seed % 2 == 0)
    problem = problem_of(read_nl(FORMS[form](text)), Names())
    sense, x = int(m.f.sense), np.array([each.value for each in info.variables])
    assert problem.sense == sense and list(problem.start) == list(x)
    assert np.array_equal([problem.lower, problem.upper], ranges(info.variables))
    assert problem.objective_scale == 8 and np.nansum(problem.variable_scales) == 0.25
    if info.constraints:
        assert list(-sense * problem.multipliers) == [m.dual[row] for row in info.constraints]

    # The writer moves a row's constant into its bounds.
    objective, rows = problem.functions.values(x)
    bodies = np.array([pyo.value(row.body) for row in info.constraints])
    assert objective == pytest.approx(sense * pyo.value(m.f))
    for ours, theirs in zip(
        (problem.constraint_lower, problem.constraint_upper), ranges(info.constraints), strict=True
    ):
        assert rows - ours == pytest.approx(bodies - theirs)
    assert problem.original.values(x) == pytest.approx([objective, *rows])
    gradient, entries = problem.functions.derivatives(x)
    jacobian = problem.functions.jacobian_pattern.to_scipy(entries).toarray()
    expressions = [sense * m.f.expr, *(row.body for row in info.constraints)]
    for ours, expression in zip([gradient, *jacobian], expressions, strict=True):
        assert ours == pytest.approx(slopes(expression, info.variables), rel=1e-5, abs=1e-6)


def slopes(expression, variables, h=1e-6):
    def value(variable, step):
        here = variable.value
        variable.set_value(here + step, skip_validation=True)
        found = pyo.value(expression)
        variable.set_value(here, skip_validation=True)
        return found

    return [(value(each, h) - value(each, -h)) / (2 * h) for each in variables]


@pytest.mark.parametrize("order", "<>")
def test_casadis_importer_reads_our_binary_files_alike(order, tmp_path):
    """That checks the tests' own writer of them."""
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(3), initialize=2, bounds=(1, 5))
    m.c = pyo.Constraint(expr=(1, m.x[0] * m.x[1] + 3 * m.x[2], 7))
    m.f = pyo.Objective(expr=sum(pyo.exp(each) for each in m.x.values()))
    (path := tmp_path / "m.nl").write_bytes(as_binary(written(m)[0]))
    (peer := ca.NlpBuilder()).import_nl(str(path))
    values = ca.Function("values", [ca.vcat(peer.x)], [ca.vcat([peer.f, *peer.g])])(peer.x_init)
    ours = problem_of(read_nl(as_binary(written(m)[0], order)), Names()).original.values(
        np.full(3, 2.0)
    )
    assert ours == pytest.approx(values.nonzeros()) == [3 * math.exp(2), 10]


@pytest.mark.parametrize(
    ("expression", "expected"),
    [
        ("o1 v0 v1", 10),
        ("o4 v0 n2", 1.5),
        ("o6 v0 v1", 10),
        ("o6 v1 v0", 0),
        ("o11 3 v0 v1 n0", -2.5),
        ("o12 2 v0 v1", 7.5),
        ("o54 1 v0", 7.5),
        ("o13 v1", -3),
        ("o14 v1", -2),
        ("o48 v0 v1", math.atan2(7.5, -2.5)),
        ("o55 v0 n-2", -3),
        ("o79 v0", 1 / (1 + math.exp(-7.5))),
        ("o79 v1", 1 / (1 + math.exp(2.5))),
        ("o35 o29 v0 v1 s1 l2", 1),
        ("o35 o28 v1 v0 n1 n2", 2),
        ("o35 o21 o22 v1 v0 o23 v0 v0 n1 n2", 1),
        ("o35 o20 o24 v0 v1 o34 o30 v0 v1 n1 n2", 2),
        ("o35 o70 2 o22 v1 v0 o22 v0 v1 n1 n2", 2),
        ("o35 o71 2 o22 v1 v0 o22 v0 v1 n1 n2", 1),
        ("o59 3 o22 v1 v0 o22 v0 v1 o23 v1 v1", 2),
        ("o64 3 n-1 n-2 n3 n5 n10 v0", 3 * 5 + 10 * 2.5),
        ("o64 3 n-1 n-2 n3 n5 n10 v1", 3 * -2 + 0.5),
    ],
)
def test_operators_that_pyomo_seldom_writes(expression, expected):
    problem, x = problem_of(read_nl(by_hand(expression)), Names()), np.array([7.5, -2.5])
    found = problem.functions.values(x)[0], problem.original.values(x)[0]
    assert found == pytest.approx((expected, expected))


@pytest.mark.parametrize(("x", "slope"), [(0, 0.25), (-2000, 0), (2000, 0), (math.log(4), 0.16)])
def test_the_logistic_function_has_its_derivative_everywhere(x, slope):
    functions = problem_of(read_nl(by_hand("o79 v0", n=1)), Names()).functions
    assert functions.derivatives(np.array([x], float))[0] == pytest.approx([slope])


def test_a_deep_expression_needs_no_recursion():
    problem = problem_of(read_nl(by_hand("o0 n1 " * 5000 + "v0")), Names())
    assert problem.functions.values(np.ones(2))[0] == problem.original.values(np.ones(2))[0] == 5001


def test_windows_line_ends_and_a_last_empty_line():
    text = written(random_model(1), symbolic_solver_labels=True)[0]
    assert read_nl(text.replace(b"\n", b"\r\n") + b"\r\n").tape.equals(read_nl(text).tape)


@pytest.mark.parametrize("form", ["text", "binary"])
@pytest.mark.parametrize("seed", range(3))
def test_a_file_that_is_cut_anywhere_is_refused(seed, form):
    data = FORMS[form](written(random_model(seed))[0])
    for size in range(len(data)):
        with pytest.raises(BadFile):
            read_nl(data[:size])


@pytest.mark.parametrize("form", ["text", "binary"])
@pytest.mark.parametrize("seed", range(6))
def test_a_corrupted_file_is_refused_or_is_some_model(seed, form):
    rng, whole, refused = random.Random(seed), FORMS[form](written(random_model(seed))[0]), 0
    for _ in range(150):
        data, place = bytearray(whole), rng.randrange(len(whole))
        noise = rng.choice(
            [b"", b"-", b"9" * 25, b"\n", b"nan", b"h", rng.randbytes(rng.randint(1, 4))]
        )
        data[place : place + rng.choice([0, 1, len(noise), 12])] = noise
        try:
            model = read_nl(bytes(data))
        except BadFile:
            refused += 1
            continue
        x, _, f, g = model.tape.to_sx()
        assert ca.Function("all", [x], [f, g]).nnz_out() == 1 + model.header.constraints
    assert refused > 30


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        (b"", "no .nl file"),
        (b"\x1f\x8b\x08", "compressed"),
        (by_hand("o99 v0"), "o99 at line 12 is unknown"),
        (by_hand("o57 v0 n1"), r"o57 \(round\)"),
        (by_hand("v2"), "line 12: there is no variable 2"),
        (by_hand("v-1"), "there is no variable -1"),
        (by_hand("nnan"), "line 12"),
        (by_hand("h1:a"), "a string is used as a number"),
        (by_hand("o54 1000000000 v0"), "announces 1000000000 entries"),
        (by_hand("v0", extra="b 3 3"), "has come before"),
        (by_hand("v0", extra="C0 n0"), "no place for a segment C0"),
        (by_hand("v0", sizes="0 1 0 0 1"), "logical constraints"),
        (by_hand("v0").replace(b"\n0 1\n", b"\n0 1 1 0\n"), "complementarity"),
        (by_hand("v0").replace(b"\n0 1\n", b"\n0 1 0 1\n"), "complementarity"),
        (by_hand("v0") + b"S0 1 sosno\n0 1\n", "special ordered sets"),
        (by_hand("v0", discrete="5 0 0 0 0"), "do not add up"),
    ],
)
def test_a_refusal_names_its_cause(data, cause):
    with pytest.raises(BadFile, match=cause):
        read_nl(data)


@pytest.mark.parametrize("line", [b"\n2 0 1 0 0\n", b"\n0 0 0 0 0\nO"])
def test_a_header_that_claims_too_much_is_refused_before_it_costs_memory(line):
    data = by_hand("v0").replace(line, line.replace(b" 0 ", b" 2000000000 ", 1))
    tracemalloc.start()
    with pytest.raises(BadFile, match="claims more than the file holds"):
        read_nl(data)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 1e6

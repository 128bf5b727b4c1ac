"""Checks every evaluator on a random model, against plain CasADi and Pyomo's own evaluation.

A long campaign: python -m tests.agreement FIRST_SEED END_SEED
"""

import argparse
import random
from collections import Counter
from contextlib import ExitStack, contextmanager
from unittest.mock import patch

import casadi as ca
import numpy as np
import pyomo.environ as pyo

from adaptive_tr import derivatives
from adaptive_tr.derivatives.chain_rule import intermediates
from adaptive_tr.derivatives.evaluators import kernel, whole
from adaptive_tr.derivatives.evaluators.separable import SeparableFunctions
from adaptive_tr.derivatives.tape import terms
from pyomo_tr.reading import original
from pyomo_tr.reading.translation import translate
from tests.helpers import flat, nlpsol
from tests.random_models import Model

# Each size at which the code changes path, with values that small models fall on both sides of.
THRESHOLDS = {
    (terms, "_WIDE_SUM"): (2, 3),
    (terms, "_LARGE_TREE"): (3, 6, 15),
    (terms, "_LARGE_SHARED_TREE"): (1, 4),
    (terms, "_MOST_LEVELS"): (12,),
    (terms, "_MOST_STAGES"): (5,),
    (terms, "_MOST_SHAPES"): (25,),
    (kernel, "_ARRAYS_FROM"): (1, 2, 3),
    (kernel, "_CHUNK"): (1, 2),
    (derivatives, "_SMALL_GRAPH"): (0, 30),
    (derivatives, "_WHOLE_EDGE"): (300,),
    (whole, "_ALWAYS_FITS"): (0, 3),
    (whole, "_WIDE_COLUMN"): (0, 1),
    (intermediates, "_MOST_GROWTH"): (0, 1),
    (intermediates, "_FEW"): (0, 20),
    (kernel, "_LONG_PROGRAM"): (0, 8),
    (kernel, "_TO_START"): (1,),
    (kernel, "_TO_BUILD"): (0,),
    (intermediates, "SMALL"): (0, 3),
    (intermediates, "DENSE_LIMIT"): (0, 12),
    (intermediates, "_DENSE_FILL"): (0.5, 1),
    (original, "_ARRAYS_FROM"): (0,),
    (original, "_NODES_PER_LEVEL"): (0, 1),
    (original, "_MOST_REPEATS"): (1,),
}


@contextmanager
def lowered_thresholds(seed):
    rng = random.Random(-seed)
    with ExitStack() as stack:
        for (module, name), values in THRESHOLDS.items():
            if rng.random() < 0.65:
                stack.enter_context(patch.object(module, name, rng.choice(values)))
        yield


class Reference:
    """CasADi's own derivatives, of the model without its dead branches."""

    def __init__(self, model):
        nlp, rng = model.in_casadi(is_live=True), np.random.default_rng(0)
        x, p, outputs = nlp["x"], nlp["p"], ca.vertcat(nlp["f"], nlp["g"])
        self.weights = np.r_[1.0, rng.standard_normal(outputs.numel() - 1)]
        self.weight, self.probes = 0.7, rng.standard_normal((x.numel(), 3))
        lagrangian = ca.dot(self.weights, outputs)
        slopes = ca.gradient(lagrangian + (self.weight - 1) * nlp["f"], x)
        parts = [outputs, ca.jacobian(outputs, x), ca.jtimes(slopes, x, ca.DM(self.probes))]
        found = ca.Function("all", [x, p], [*parts, ca.gradient(lagrangian, p)])(
            model.point, model.parameters
        )
        self.values, self.jacobian = flat(found[0]), found[1].sparse()
        self.products, self.parameter_gradient = found[2].full(), flat(found[3])


def assert_close(found, expected, what):
    """Where the reference is undefined, as in the slope of (−2)**p, it says nothing."""
    is_known = np.isfinite(expected)
    error = np.abs(np.asarray(found) - expected)[is_known]
    assert (error <= 1e-8 * np.abs(expected[is_known]).max(initial=1.0)).all(), what


def check_functions(functions, model, reference, order=None, what=""):
    """`order` is the model's index of each of the evaluator's variables."""
    order = np.arange(len(model.x)) if order is None else order
    x, multipliers, probes = model.point[order], reference.weights[1:], reference.probes
    functions.values(x + 0.1)  # nothing may be left over from another point
    assert_close(np.hstack(functions.values(x)), reference.values, f"{what} values")
    gradient, entries = functions.derivatives(x)
    jacobian = functions.jacobian_pattern.to_scipy(entries)
    found = np.vstack([gradient @ probes[order], jacobian @ probes[order]])
    assert_close(found, reference.jacobian @ probes, f"{what} Jacobian")
    hessian = functions.hessian(x, reference.weight, multipliers)
    found = np.transpose([hessian.dot(probe[order]) for probe in probes.T])
    if np.isfinite(reference.products).all():
        assert_close(found, reference.products[order], f"{what} Hessian")
    if hessian.can_factor and x.size:  # what is factored must be what is multiplied
        shift = 1 + 2 * np.abs(hessian.dense()).sum(axis=1).max()
        solved = hessian.inverse(shift)(probes[order, 0])
        error = np.abs(hessian.dot(solved) + shift * solved - probes[order, 0]).max()
        assert error < 1e-6, f"{what} factors"
    linear = functions.linear_rows()
    for point in (x, 1 - 7.3 * x, 55.5 + x) if linear.rows.size else ():
        expected = functions.values(point)[1][linear.rows]
        assert_close(linear.matrix.dot(point) + linear.offsets, expected, f"{what} linear rows")


def by_shape(tape):
    found = tape and terms.find_terms(tape)
    return SeparableFunctions(tape, found) if found else None


def check_casadi(model, reference, kind, seen):
    nlp, x, values = model.in_casadi(kind), model.point, reference.values
    plain = whole.WholeFunctions(*nlp.values())
    for name, functions in (("whole", plain), ("shapes", by_shape(plain.tape))):
        if functions:
            what = f"{kind.__name__} {name}"
            functions.parameters, seen[what] = model.parameters, seen[what] + 1
            check_functions(functions, model, reference, what=what)
            found = functions.parameter_gradient(x, reference.weights[1:])
            if np.isfinite(reference.parameter_gradient).all():
                assert_close(found, reference.parameter_gradient, f"{what} parameters")
    solver = nlpsol(nlp)
    found = solver(p=model.parameters, lbx=x, ubx=x, lbg=values[1:] - 1, ubg=values[1:] + 1)
    assert_solved(solver.stats())
    assert_close(np.r_[flat(found["f"]), flat(found["g"])], values, "nlpsol")


def check_pyomo(model, reference, seen):
    values = reference.values
    live, outputs = model.in_pyomo(is_live=True)
    assert_close([pyo.value(output) for output in outputs], values, f"Pyomo's own, on {live.name}")
    m, outputs = model.in_pyomo()
    m.f, m.rows = pyo.Objective(expr=outputs[0]), pyo.ConstraintList()
    for output, value in zip(outputs[1:], values[1:].tolist(), strict=True):
        m.rows.add((value - 1, m.named.add(len(m.named), output), value + 1))
    translation = translate(m)
    problem = translation.problem()
    order = np.array([variable.index() for variable in translation.variables], int)
    chosen, tape = problem.functions, problem.functions.tape
    evaluators = {"whole": whole.WholeFunctions(*tape.to_sx()), "shapes": by_shape(tape)}
    for name, functions in (evaluators | {"plain": chosen.plain()}).items():
        if functions:
            what = f"Pyomo {name}"
            functions.parameters, seen[what] = chosen.parameters, seen[what] + 1
            check_functions(functions, model, reference, order, what)
    found, is_quick = problem.original.values(problem.start), problem.original._levels is not None
    seen["second opinion by levels"] += is_quick
    # The quick route leaves a dropped term to the closer look.
    assert_close(np.where(np.isnan(found) & is_quick, values, found), values, "second opinion")
    found, rounding = problem.original.closer_look(problem.start, np.arange(values.size))
    assert_close(found, values, "closer look")
    assert rounding.max() < 1e-7 * np.abs(values).max(initial=1.0)
    for variable in m.x.values():
        variable.bounds = variable.value, variable.value
    solver = pyo.SolverFactory("adaptive_tr")
    solver.solve(m)
    assert_solved(solver.stats())
    assert_close([solver.stats()["iterations"]["obj"][-1]], values[:1], "SolverFactory")


def assert_solved(stats):
    assert stats["success"] and "again" not in stats["message"], stats["message"]


def check_model(model, seen):
    with np.errstate(all="ignore"):
        reference = Reference(model)
        assert np.isfinite(reference.values).all()
        seen["with a Hessian"] += bool(np.isfinite(reference.products).all())
        for kind in (ca.SX, ca.MX):
            check_casadi(model, reference, kind, seen)
        if not model.is_casadi_only:
            check_pyomo(model, reference, seen)


def check_seed(seed, seen):
    """One model in 101 is large, and meets the thresholds as they are."""
    if seed % 101 == 100:
        check_model(Model(seed, 600, random.Random(seed).choice((199, 200, 600))), seen)
    else:
        with lowered_thresholds(seed):
            check_model(Model(seed), seen)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("seeds", type=int, nargs=2)
    seen = Counter()
    for seed in range(*parser.parse_args().seeds):
        seen["models"] += 1
        try:
            check_seed(seed, seen)
        except Exception as error:
            seen["disagreements"] += 1
            print(f"seed {seed}: {error!r:.300}", flush=True)
    print(dict(seen))
    raise SystemExit(bool(seen["disagreements"]))


if __name__ == "__main__":
    main()

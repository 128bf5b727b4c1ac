"""The constrained method's safeguards, and how to switch each one off.

    python -m tests.safeguards SEEDS [NAME ...]

looks among the first SEEDS of each family of hard models for one that needs it. The models of
test_safeguards.py are found in this way, after each change of the method.
"""

import functools
import math
import sys
import zlib
from contextlib import ExitStack, contextmanager
from math import inf
from unittest import mock

import numpy as np

from adaptive_tr.constrained.interior_point import loop
from adaptive_tr.constrained.interior_point.progress import Trouble
from adaptive_tr.kkt.system import KktSystem
from benchmarks.summary import SOLVED
from benchmarks.verdict import residuals, verdict
from tests.hard_models import FAMILIES, hard_model
from tests.helpers import flat, nlpsol

MOST_STEPS = 400
_METHOD = "constrained.interior_point."


def nothing(*arguments):
    return None


def zero(*arguments):
    return 0.0


def without_recovery(trouble):
    return loop.RECOVERIES | {trouble: (loop.BarrierMethod.failure, "giving up")}


# What to replace in `adaptive_tr`, and by what.
SWITCHES = {
    "relaxed inequalities": (_METHOD + "loop._RELAXATION", 0.0),
    "damping of one-sided bounds": (_METHOD + "barrier._KAPPA_D", 0.0),
    "small z on distant bounds": (_METHOD + "initial_point._MOST_COMPLEMENTARITY", inf),
    "limit on first multipliers": (_METHOD + "initial_point._MOST_MULTIPLIER", inf),
    "Mehrotra's start": (_METHOD + "initial_point.mehrotras_start", nothing),
    "monotone mode": (_METHOD + "barrier_update._PROGRESS", inf),
    "limit on mu": (_METHOD + "barrier_update._MOST_GROWTH", inf),
    "mu above the gap": (_METHOD + "barrier_update.BarrierUpdate._least_adaptive_mu", zero),
    "raising mu after blocked steps": (_METHOD + "barrier_update._RAISES", 0),
    "lowering mu after settled steps": (_METHOD + "barrier_update._FULL", inf),
    "slower mu after a slow problem": (_METHOD + "barrier_update._FEW_STEPS", inf),
    "Gondzio's corrector": (_METHOD + "correctors._WORTHWHILE", inf),
    "relaxed complementarity": (_METHOD + "complementarity._EQUAL", 0.0),
    "margin after a short step": (_METHOD + "directions._SHORT", 0.0),
    "the filter's memory": (_METHOD + "filter.Filter.update", nothing),
    "limit on the violation's growth": (_METHOD + "filter._MOST_GROWTH", inf),
    "correction before the first trial": (_METHOD + "trial_step._LONG", inf),
    "correction after a rejection": (_METHOD + "trial_step._MOST_CORRECTIONS", 0),
    "Deuflhard's test": (_METHOD + "trial_step._LEAST_GAIN", inf),
    "the Lagrangian as judge": (_METHOD + "trial_step._NOISY_VIOLATION", -1.0),
    "least gain of a step": (_METHOD + "trust_region._LEAST_GAIN", -inf),
    "delta_w from the radius": (_METHOD + "composite_step._BEYOND", inf),
    "Newton's direction near bounds": (_METHOD + "composite_step._BLOCKED", 0.0),
    "lower limit on z": (_METHOD + "step._KAPPA_SIGMA", inf),
    "delta_c for a blocked step": (_METHOD + "step._BLOCKED", 0.0),
    "accuracy in the rows": (_METHOD + "step._ROW_ACCURACY", inf),
    "no huge step without gain": (_METHOD + "step._HUGE", inf),
    "limit on short steps": (_METHOD + "progress._SHORT_STEPS", inf),
    "limit on conflicting steps": (_METHOD + "progress._CONFLICTING_STEPS", inf),
    "limit on idle steps": (_METHOD + "progress._IDLE_STEPS", inf),
    "negative curvature in the hard case": (_METHOD + "progress._HARD_CASE_STEPS", inf),
    "restoration": (_METHOD + "loop.RECOVERIES", without_recovery(Trouble.INFEASIBLE)),
    "recentring": (_METHOD + "loop.RECOVERIES", without_recovery(Trouble.STALLED)),
    "return from divergence": (_METHOD + "loop.RECOVERIES", without_recovery(Trouble.DIVERGED)),
    "limit on setbacks": (_METHOD + "progress._MOST_SETBACKS", inf),
    "restoration's patience": (_METHOD + "restoration._PROGRESS", inf),
    "restoration's limit on short steps": (_METHOD + "restoration._MOST_SHORT_STEPS", inf),
    "polishing": (_METHOD + "termination.Termination._polished", nothing),
    "smallest multipliers": (_METHOD + "termination._LARGE_MULTIPLIERS", inf),
    "end on a plateau": (_METHOD + "termination.Termination._on_plateau", nothing),
    "allowance for rounding": (_METHOD + "termination._ROUNDING_ALLOWANCE", 1e-9),
    "delta_c for rows that conflict": ("kkt.inertia_correction._CONFLICT_MULTIPLIER", inf),
    "faster decay of delta_w": ("kkt.inertia_correction._MOST_DECAY", 3.0),
    "less regularization of the rows": ("kkt.inertia_correction._LEAST_DUAL", inf),
    "return of the static regularization": ("kkt.inertia_correction._EASING", 1.0),
    "less static regularization": ("kkt.inertia_correction._lower_primal_static", nothing),
    "more static regularization": ("kkt.inertia_correction._MOST_STATIC", 0.0),
    "pivoting": ("kkt.system.KktSystem.may_pivot", False),
    "iterative refinement": ("kkt.system._REFINEMENTS", 0),
    "further attempts": ("constrained.driver._Phases.further_attempt", nothing),
    "reduction": ("presolve.reduction.Reduction.thorough", nothing),
    "scaling of variables": ("nlp.scaling._UNIT_BAND", 1e100),
    "natural scales": ("nlp.preparation.natural_scales", nothing),
    "objective against the barrier": ("nlp.scaling._FAR_MORE", inf),
    "square systems by blocks": ("constrained.square.blocks._by_blocks", nothing),
    "Levenberg and Marquardt's steps": ("constrained.square.least_squares._MOST_STEPS", 0),
}


@contextmanager
def switched_off(name):
    target, replacement = SWITCHES[name]
    with mock.patch(f"adaptive_tr.{target}", replacement):
        yield


@contextmanager
def other_rounding(seed):
    """Moves the last digits of each Newton system, as another processor's BLAS does."""
    solve = KktSystem.solve

    def noisy(system, *sides):
        random = np.random.default_rng([seed, zlib.crc32(sides[0].tobytes())])  # so solves repeat
        return solve(system, *(b * (1 + 1e-15 * random.standard_normal(b.size)) for b in sides))

    with mock.patch.object(KktSystem, "solve", noisy):
        yield


@functools.cache
def _built(family, seed):
    nlp, arguments = hard_model(family, seed)
    return nlp, arguments, nlpsol(nlp, max_iter=MOST_STEPS)


def steps(family, seed, without=None, noise=0):
    """Infinite unless the answer meets the KKT conditions by the benchmarks' own test.

    A `noise` is the seed for moving the start and the steps at the level of rounding.
    """
    nlp, arguments, solver = _built(family, seed)
    start = arguments["x0"]
    if noise:
        moves = np.random.default_rng(noise).standard_normal(start.size)
        start = start + 1e-12 * moves * np.where(start == 0, 1e-3, start)
    with ExitStack() as stack:
        if without:
            stack.enter_context(switched_off(without))
        if noise:
            stack.enter_context(other_rounding(noise))
        found = solver(**arguments | {"x0": start})
    stats = solver.stats()
    judged = residuals(nlp, arguments, flat(found["x"]), flat(found["lam_g"]))
    return stats["iter_count"] if verdict(stats["success"], judged, -inf) in SOLVED else inf


def is_clearly_worse(steps_without, steps_with):
    return math.isfinite(steps_with) and steps_without >= 1.5 * steps_with + 5


def search(names, seeds):
    """Prints, for each safeguard, the first model that needs it whatever the rounding."""
    names = list(names)
    for seed in range(seeds):
        for family in FAMILIES:
            usual = steps(family, seed)
            if usual > MOST_STEPS / 2:
                continue
            for name in list(names):
                other = steps(family, seed, name)
                if is_clearly_worse(other, 1.2 * usual) and all(
                    is_clearly_worse(steps(family, seed, name, k), steps(family, seed, None, k))
                    for k in range(1, 41)
                ):
                    print(f'"{name}": ("{family}", {seed}),  # {usual}, {other}', flush=True)
                    names.remove(name)
    print("No model needs:", ", ".join(names))


if __name__ == "__main__":
    search(sys.argv[2:] or SWITCHES, int(sys.argv[1]))

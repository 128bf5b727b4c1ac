"""The constrained method's safeguards, and how to switch each one off."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager
from math import inf
from typing import Any
from unittest import mock

from adaptive_tr.settings.options import Options


def _nothing(*arguments: Any, **keywords: Any) -> None:
    return None


def _without_margin(relative_step: Any, tau: float, parameters: Any) -> float:
    return float(tau / max(tau, -relative_step.min(initial=0.0)))


def _as_it_is(loop: Any, iterate: Any, pattern: Any) -> Any:
    return iterate


def _zeros(point: Any, *arguments: Any) -> Any:
    return 0.0 * point.constraints


def _giving_up(attempt: Any) -> Any:
    return attempt._failure()


_METHOD = "constrained.interior_point."

# A field of `Parameters`, or else what to replace in `adaptive_tr`; and its new value.
SWITCHES: dict[str, tuple[str, Any]] = {
    "reduction": ("presolve.reduction.Reduction.thorough", _nothing),
    "scaling of variables": ("nlp.scaling._UNIT_BAND", 1e100),
    "natural scales": ("preparation.natural_scales", _nothing),
    "new scales at the answer": ("out_of_scale", inf),
    "square systems by blocks": ("constrained.square.blocks._by_blocks", _nothing),
    "relaxed inequalities": ("relaxation", 0.0),
    "relaxed complementarity": (_METHOD + "complementarity._EQUAL", 0.0),
    "damping of one-sided bounds": ("kappa_d", 0.0),
    "small z on distant bounds": ("most_complementarity", inf),
    "first y by least squares": (_METHOD + "initial_point.least_squares_multipliers", _zeros),
    "deeper push from a crude start": ("most_push", 0.01),
    "Mehrotra's start": (_METHOD + "initial_point.mehrotras_start", _nothing),
    "monotone mode": ("memory", 10**6),
    "mu above the gap": ("mu_per_gap", 0.0),
    "raising mu after blocked steps": ("raises", 0),
    "lowering mu after settled steps": ("settled", 0.0),
    "Gondzio's corrector": ("worthwhile", inf),
    "margin after a short step": ("primal_dual.directions.fraction_to_boundary", _without_margin),
    "lower limit on z": ("kappa_sigma", inf),
    "delta_c for a blocked step": ("primal_dual.directions.NewtonSystem._unblock", _nothing),
    "no huge step without gain": ("huge_step", inf),
    "no trust in a leap": ("globalization.trust_region._is_leap", _nothing),
    "the filter's memory": ("globalization.filter.Filter.update", _nothing),
    "limit on the violation's growth": ("most_growth", inf),
    "correction before the first trial": ("curved", inf),
    "correction after a rejection": ("corrections", 0),
    "Newton's direction near bounds": ("halved_step", 0.0),
    "negative curvature in the hard case": (_METHOD + "progress._INDEFINITE", inf),
    "limit on short steps": ("short_steps", 10**6),
    "limit on idle steps": ("idle_steps", inf),
    "restoration": (_METHOD + "attempt.Attempt._restore", _giving_up),
    "recentring": (_METHOD + "attempt.Attempt._recentre", _giving_up),
    "narrowing": (_METHOD + "attempt.Attempt._narrow", _nothing),
    "limit on setbacks": ("setbacks", 100),
    "restoration's patience": ("restoration_steps", 10**5),
    "further attempts": ("attempts", 0),
    "polishing": (_METHOD + "termination.Termination._polished", _nothing),
    "smallest multipliers": ("large_y", inf),
    "allowance for rounding": ("certificate.conditions._WHEN_STUCK", 1.0),
    "reset of cancelling y": (
        _METHOD + "loop.BarrierLoop._without_cancelling",
        _as_it_is,
    ),
    "faster decay of delta_w": ("most_decay", 3.0),
    "accuracy in the constraints": ("primal_dual.directions._ACCURATE_IN_CONSTRAINTS", inf),
    "less static regularization": ("kkt.inertia_correction._LEAST_DUAL", inf),
    "more static regularization": ("kkt.inertia_correction._MOST_STATIC", 0.0),
    "pivoting": ("kkt.system.KktSystem.may_pivot", False),
    "iterative refinement": ("kkt.system._REFINEMENTS", 0),
}


@contextmanager
def switched_off(names: Iterable[str]) -> Iterator[None]:
    """In every solver that has the default parameters, so that none need be built again."""
    with ExitStack() as stack:
        for target, value in map(SWITCHES.__getitem__, names):
            if "." in target:
                stack.enter_context(mock.patch(f"adaptive_tr.{target}", value))
            else:
                stack.enter_context(mock.patch.dict(vars(Options().parameters), {target: value}))
        yield

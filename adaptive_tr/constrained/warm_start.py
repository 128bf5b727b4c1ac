"""From a start near a solution, Newton's method on the active set may be the whole solve."""

from __future__ import annotations

import math

import numpy as np

from adaptive_tr.certificate.conditions import Certificate
from adaptive_tr.constrained.active_set import ActiveSetIterate, ActiveSetNewton
from adaptive_tr.kkt.multipliers import stationary_multipliers
from adaptive_tr.linalg.arrays import are_equal, inf_norm, norm
from adaptive_tr.nlp.lagrangian_hessian import LagrangianHessian
from adaptive_tr.nlp.scaled import ScaledPoint
from adaptive_tr.problem.candidate import Ending
from adaptive_tr.reporting.monitor import Monitor

# Changes of the active set within a step; each costs a factorization. Our own.
_CHANGES_WITH_MULTIPLIERS = 30
_CHANGES_WITHOUT = 10


def solve_from_warm_start(
    start: ScaledPoint, hessian: LagrangianHessian, certificate: Certificate, monitor: Monitor
) -> Ending | None:
    """The active set is that of the user's multipliers, or else the bounds that the start is on."""
    nlp, w = start.nlp, start.w
    given = nlp.presolve.warm_multipliers()
    if given:
        y = nlp.scaled_multipliers(given[0])
        pulls = np.concatenate([given[1], y])
        # An interior-point method leaves μ / distance on each bound that is not active.
        distances = np.where(pulls > 0, nlp.box.upper - w, w - nlp.box.lower)
        signs = np.sign(pulls) * (abs(pulls) > math.sqrt(certificate.tol) * distances)
        reach, changes = math.inf, _CHANGES_WITH_MULTIPLIERS
    else:
        y = np.zeros(nlp.m)
        signs = (w >= nlp.box.upper) * 1.0 - (w <= nlp.box.lower)
        reach = max(1.0, inf_norm(w[: nlp.n])) / 2
        changes = _CHANGES_WITHOUT
    signs[nlp.is_fixed | np.isinf(np.where(signs < 0.0, nlp.box.lower, nlp.box.upper))] = 0.0
    first = ActiveSetIterate(w, start, y, signs)
    is_warm = bool(given) or nlp.presolve.problem.is_one_of_many
    newton = ActiveSetNewton(hessian, certificate, is_warm)
    path = newton.converge(first, reach, changes)
    # At a flat point, Newton's method sees no reason to move; the barrier method checks more.
    if not path or (newton.was_regularized and not given):
        return None
    radius = norm((path[0].w - w)[: nlp.n]) or 1.0
    monitor.record(first.candidate, first.dual_error / nlp.objective_weight, radius)
    return newton.finish(path, monitor, radius)


def as_it_stands(
    start: ScaledPoint, hessian: LagrangianHessian, certificate: Certificate, is_stuck: bool
) -> Ending | None:
    """The verdict on a feasible start, with the multipliers that least squares gives it."""
    nlp, w, digits = start.nlp, start.w, math.sqrt(certificate.tol)
    pattern = hessian.matrix(start, np.zeros(nlp.m))
    enough = digits * max(1.0, inf_norm(start.gradient))
    last_signs = None
    for near in (digits, certificate.tol):
        reach = near * np.maximum(1.0, abs(w))
        signs = (nlp.box.upper - w <= reach) * 1.0 - (w - nlp.box.lower <= reach)
        if last_signs is not None and are_equal(signs, last_signs):
            break
        last_signs = signs
        if (y := stationary_multipliers(start, pattern, signs, enough)) is None:
            break
        answer = ActiveSetIterate(w, start, y, signs)
        candidate = answer.candidate
        if outcome := certificate.grant(candidate.point, candidate.multipliers, is_stuck):
            newton = ActiveSetNewton(hessian, certificate)
            is_saddle = not is_stuck and newton.is_saddle(answer, hessian.matrix(start, y))
            return None if is_saddle else (outcome, candidate)
    return None

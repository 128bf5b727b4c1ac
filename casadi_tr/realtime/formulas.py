"""The default method's scalar formulas and radius rules, as CasADi Functions."""

from __future__ import annotations

import copy
from functools import lru_cache
from types import SimpleNamespace
from typing import Any

from adaptive_tr.barrier.rules import lowered
from adaptive_tr.globalization.filter import Entry, Filter
from adaptive_tr.kkt.inertia_correction import larger_delta_w
from adaptive_tr.model import Trial
from adaptive_tr.parameters import Parameters
from adaptive_tr.primal_dual.directions import step_length, tau_for
from adaptive_tr.radius import RadiusRule
from casadi_tr.realtime.branches import traced


class Formulas:
    """For one choice of the parameters."""

    def __init__(self, parameters: Parameters) -> None:
        def next_mu(mu: float, least_mu: float) -> float:
            return lowered(mu, least_mu, parameters)

        def next_delta_w(delta_w: float, last: float) -> float:
            return larger_delta_w(delta_w, last, parameters.decay, parameters)

        def alpha(steepest_fall: float, mu: float) -> float:
            return step_length(steepest_fall, tau_for(mu, parameters), parameters)

        def accepts(first_theta: float, slope: float, *ends: float) -> tuple[bool, int]:
            """An empty filter's verdict, and whether the old point then becomes an entry."""
            empty, step = Filter(first_theta, parameters), (Entry(*ends[:2]), Entry(*ends[2:4]))
            if not empty.accepts(*step, slope, ends[4]):
                return False, 0
            empty.update(*step, slope, ends[4])
            return True, len(empty.entries)

        def improves(*pairs: float) -> bool:
            new, entry = Entry(*pairs[:2]), Entry(*pairs[2:])
            return Filter(1.0, parameters).improves(new, entry, new.rounding)

        self.next_mu, self.next_delta_w = traced(next_mu, 2), traced(next_delta_w, 2)
        self.alpha, self.accepts = traced(alpha, 2), traced(accepts, 7)
        self.improves = traced(improves, 4)


formulas_for = lru_cache(maxsize=4)(Formulas)

# As under constraints in the default method, there is no inverse. Nor is there anything else.
_MODEL: Any = SimpleNamespace(inverse=None, shifted_inverse=None)
_NO_POINT: Any = None


class TracedRadius:
    """`update` maps a trial's numbers and the rule's memory to the next radius and memory."""

    def __init__(self, rule: RadiusRule) -> None:
        """A rule that needs more than those numbers raises a TypeError or an AttributeError."""
        started = copy.copy(rule)
        self.trusts_newton = rule.trusts_newton
        self.first = float(rule.initial if rule.trusts_newton else started.start(_MODEL))
        names: dict[str, None] = {}  # of what `update` changes

        def updated(*numbers: Any) -> tuple[float, RadiusRule]:
            own, trial = copy.copy(started), Trial(_NO_POINT, _NO_POINT, *numbers[:6])
            vars(own).update(zip(names, numbers[6:], strict=False))
            return own.update(trial, _MODEL), own

        def explore(*numbers: Any) -> float:
            radius, own = updated(*numbers)
            before = vars(started)
            names.update({k: None for k, value in vars(own).items() if value is not before.get(k)})
            return radius

        def update(*numbers: Any) -> tuple[float, ...]:
            radius, own = updated(*numbers)
            return radius, *(getattr(own, name) for name in names)

        traced(explore, 6)
        self.memory = tuple(float(getattr(started, name, 0.0)) for name in names)
        self.update = traced(update, 6 + len(names))

"""The parts by name, the user's own parts, and which parts go together."""

from __future__ import annotations

import copy
import dataclasses
from collections.abc import Callable, Mapping
from typing import Any

from adaptive_tr import acceptance, barrier, globalization, hessian, kkt_solver, radius, subproblem
from adaptive_tr.hessian.quasi_newton import DEFAULT_MEMORY, DampedBFGS
from adaptive_tr.linalg.matrices import DENSE_LIMIT, SMALL
from adaptive_tr.methods import METHODS, Method
from adaptive_tr.model import Model, Trial
from adaptive_tr.parameters import Parameters

NAMED: Mapping[str, Mapping[str, Any]] = {
    "hessian": {
        "switching": hessian.SwitchingHessian(),
        "exact": hessian.ExactHessian(),
        "gauss_newton": hessian.GaussNewton(),
        "shifted": hessian.ShiftedHessian(),
        "finite_differences": hessian.FiniteDifferences(),
        "bfgs": hessian.BFGS(),
        "lbfgs": hessian.BFGS(memory=DEFAULT_MEMORY),
        "mbfgs": hessian.ModifiedBFGS(),
        "lmbfgs": hessian.ModifiedBFGS(memory=DEFAULT_MEMORY),
        "conic": hessian.ConicBFGS(),
        "lconic": hessian.ConicBFGS(memory=DEFAULT_MEMORY),
        "biglari": hessian.BiglariScalar(),
        "wei": hessian.WeiScalar(),
        "identity": hessian.Identity(),
    },
    "subproblem": {
        "exact": subproblem.NearlyExact(),
        "steihaug": subproblem.SteihaugCG(),
        "closed_form": subproblem.ClosedForm(),
        "dogleg": subproblem.ConicDogleg(),
    },
    "acceptance": {
        "monotone": acceptance.Monotone(),
        "maximum": acceptance.WindowedMaximum(),
        "blend": acceptance.Blend(),
        "average": acceptance.WeightedAverage(),
        "filter": acceptance.GradientFilter(),
    },
    "radius": {
        "adaptive": radius.AdaptiveRadius(),
        "l_function": radius.LFunction(),
        "r_function": radius.RFunction(),
        "lambda_function": radius.LambdaFunction(),
        "step_function": radius.StepFunction(),
        "zhao": radius.ZhaoRadius(),
        "classic": radius.ClassicRadius(),
        "doubling": radius.DoublingRadius(),
        "saeidian": radius.SaeidianRadius(),
        "kamandi": radius.KamandiRadius(),
        "shi_guo": radius.ShiGuoRadius(),
        "zhang": radius.ZhangRadius(),
    },
    "barrier": {"adaptive": barrier.Adaptive(), "monotone": barrier.Monotone()},
    "globalization": {
        "trust_region": globalization.TrustRegion(),
        "line_search": globalization.LineSearch(),
    },
    "kkt_solver": {
        "auto": kkt_solver.AUTOMATIC,
        "lapack": kkt_solver.Lapack(),
        "qdldl": kkt_solver.Qdldl(),
        "feral": kkt_solver.Feral(),
    },
    "parameters": {"default": Parameters()},
}

BASES: Mapping[str, type] = {
    "hessian": hessian.Hessian,
    "subproblem": subproblem.Subproblem,
    "acceptance": acceptance.Acceptance,
    "radius": radius.RadiusRule,
    "barrier": barrier.BarrierRule,
    "globalization": globalization.Globalization,
    "kkt_solver": kkt_solver.KktSolver,
    "parameters": Parameters,
}
NOT_OF_BARRIER = ("subproblem", "acceptance")
OF_METHOD = ("hessian", "subproblem", "acceptance", "radius")  # the others are the barrier method's


class _RadiusFunction(radius.RadiusRule):
    """A radius rule that the user gives as a function."""

    def __init__(self, function: Callable[[Trial, Model], float]) -> None:
        self.function = function

    def update(self, trial: Trial, model: Model) -> float:
        return self.function(trial, model)


def own_part(kind: str, part: Any) -> Any:
    """The user's object as a part of this kind."""
    base = BASES[kind]
    if isinstance(part, type) and issubclass(part, base):
        part = part()
    if isinstance(part, base):
        return part
    if kind == "radius" and callable(part) and not isinstance(part, type):
        return _RadiusFunction(part)
    raise ValueError(f"expected a name or an instance of adaptive_tr.{kind}.{base.__name__}")


def parameters(part: Any) -> list[str]:
    return (
        [field.name for field in dataclasses.fields(part)] if dataclasses.is_dataclass(part) else []
    )


def check_pairing(method: Method) -> None:
    form, solver = method.hessian.form, method.subproblem
    if form not in solver.forms:
        fitting = [name for name, other in NAMED["subproblem"].items() if form in other.forms]
        raise ValueError(
            f"The subproblem solver {type(solver).__name__} does not go with the Hessian "
            f"{type(method.hessian).__name__}: it {solver.limitation}. "
            f"Set subproblem to one of {', '.join(fitting)}."
        )


def without_second_derivatives(method: Method, size: int, note: Callable[[str], None]) -> Method:
    if isinstance(method.hessian, hessian.ShiftedHessian):
        note("The model has no second derivatives, so finite differences are used.")
        shifted = dataclasses.replace(method.hessian, base=hessian.FiniteDifferences())
        return dataclasses.replace(method, hessian=shifted)
    note("The model has no second derivatives, so a quasi-Newton Hessian (BFGS) is used.")
    memory = None if size <= SMALL else DEFAULT_MEMORY
    return dataclasses.replace(method, hessian=hessian.BFGS(memory))


def with_damping(method: Method) -> Method:
    """The papers' methods keep their own updates."""
    plain = method.hessian
    if method.is_plain or type(plain) is not hessian.BFGS:
        return method
    return dataclasses.replace(method, hessian=DampedBFGS(plain.memory, plain.initial))


def check_for_barrier(method: Method, options: Any) -> None:
    """`auto` from the pickle of an earlier release has the same parts, with other constants."""
    for kind in NOT_OF_BARRIER:
        part, usual = getattr(method, kind), getattr(METHODS["auto"], kind)
        if type(part) is not type(usual) or (getattr(options, kind) and part != usual):
            raise ValueError(
                f"Option {kind} cannot be replaced on a model with general constraints, whose "
                "steps come from the KKT system and are judged by a filter. Leave it out, or "
                "choose a paper's method."
            )


def fit_to_memory(
    method: Method, size: int, is_explicit: bool, note: Callable[[str], None]
) -> Method:
    """A dense Hessian that would not fit becomes limited-memory, unless the user asked for it."""
    dense = method.hessian
    if not isinstance(dense, hessian.BFGS) or dense.memory or size <= DENSE_LIMIT:
        return method
    limited = copy.copy(dense)
    limited.memory = DEFAULT_MEMORY
    cost = f"A dense Hessian of {size:,} variables needs {8e-9 * size * size:.1f} GB"
    if is_explicit:
        name = next((name for name, part in NAMED["hessian"].items() if part == limited), "lbfgs")
        raise ValueError(
            f"{cost}, and the limit is {DENSE_LIMIT:,} variables. "
            f'Use the limited-memory form, hessian="{name}".'
        )
    note(f"{cost}, so its limited-memory form ({DEFAULT_MEMORY} steps) is used.")
    return dataclasses.replace(method, hessian=limited)

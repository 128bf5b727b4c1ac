"""The methods, each a row of four parts. docs/methods.md gives their formulas."""

from __future__ import annotations

import math
from dataclasses import dataclass
from types import MappingProxyType

from adaptive_tr.acceptance import (
    Acceptance,
    Blend,
    GradientFilter,
    Monotone,
    WindowedMaximum,
)
from adaptive_tr.hessian import (
    BFGS,
    BiglariScalar,
    ConicBFGS,
    Hessian,
    Identity,
    ModifiedBFGS,
    ShiftedHessian,
    SwitchingHessian,
    WeiScalar,
)
from adaptive_tr.radius import (
    AdaptiveRadius,
    ClassicRadius,
    DoublingRadius,
    KamandiRadius,
    LambdaFunction,
    LFunction,
    RadiusRule,
    RFunction,
    SaeidianRadius,
    ShiGuoRadius,
    StepFunction,
    ZhangRadius,
    ZhaoRadius,
    newton_direction,
)
from adaptive_tr.subproblem import ClosedForm, ConicDogleg, NearlyExact, SteihaugCG, Subproblem


@dataclass(frozen=True)
class PaperTest:
    """A paper's own test: ‖g‖ ≤ tolerance in the norm `order`, times ‖g₀‖ if `relative`."""

    tolerance: float
    order: float = 2
    relative: bool = False
    max_iter: int | None = None


@dataclass(frozen=True)
class Paper:
    """A method's source, and the stopping test that it states."""

    citation: str
    test: PaperTest


@dataclass(frozen=True)
class Method:
    """One that `is_plain` is its four parts and no more, as a paper's method is by default.

    It claims only a stationary point, and takes general constraints by an augmented Lagrangian.
    Any other tests curvature, and takes them by the barrier method.
    """

    name: str
    source: Paper | None
    hessian: Hessian
    subproblem: Subproblem
    acceptance: Acceptance
    radius: RadiusRule
    is_plain: bool | None = None

    def __post_init__(self) -> None:
        if self.is_plain is None:
            vars(self)["is_plain"] = self.source is not None

    def __setstate__(self, state: dict[str, object]) -> None:
        vars(self).update(state)
        self.__post_init__()  # pickles up to version 3 have no `is_plain`


LU = Paper("Lu, Li, Cao and Yang 2014", PaperTest(1e-5, order=math.inf, max_iter=500))
SAEIDIAN = Paper("Saeidian and Peyghami 2015", PaperTest(1e-6))
KAMANDI = Paper("Kamandi, Amini and Ahookhosh 2016", PaperTest(1e-6, relative=True, max_iter=4000))
SHI = Paper("Shi, Zhang and Shen", PaperTest(1e-8))
ZHAO = Paper("Zhao 2012", PaperTest(1e-4))

_ANY_GAIN = Monotone(threshold=0.01)
_GOOD_ENOUGH = NearlyExact(accuracy=0.1, subspace_size=16, enough_by_gradients=0.1)
_UNCAPPED = SaeidianRadius(cap=math.inf)
_KEEP_OR_DOUBLE = ZhaoRadius(accepted=StepFunction(shrink=1.0).factor)

# fmt: off
METHODS = MappingProxyType({method.name: method for method in [
    Method("auto",       None,     SwitchingHessian(), _GOOD_ENOUGH,    _ANY_GAIN,         AdaptiveRadius()),
    Method("latr",       LU,       ShiftedHessian(),   SteihaugCG(0.5), _ANY_GAIN,         LFunction()),
    Method("ratr",       LU,       ShiftedHessian(),   SteihaugCG(0.5), _ANY_GAIN,         RFunction()),
    Method("lambda_atr", LU,       ShiftedHessian(),   SteihaugCG(0.5), _ANY_GAIN,         LambdaFunction()),
    Method("btr",        LU,       ShiftedHessian(),   SteihaugCG(0.5), _ANY_GAIN,         StepFunction()),
    Method("fatra",      SAEIDIAN, BiglariScalar(),    ClosedForm(),    Blend(),           SaeidianRadius()),
    Method("fatrm",      SAEIDIAN, BiglariScalar(),    ClosedForm(),    WindowedMaximum(), SaeidianRadius()),
    Method("natra",      SAEIDIAN, WeiScalar(),        ClosedForm(),    Blend(),           _UNCAPPED),
    Method("natrm",      SAEIDIAN, WeiScalar(),        ClosedForm(),    WindowedMaximum(), _UNCAPPED),
    Method("iatr",       KAMANDI,  ModifiedBFGS(),     SteihaugCG(0.1), _ANY_GAIN,         KamandiRadius()),
    Method("atrs1",      KAMANDI,  BFGS(),             SteihaugCG(0.1), _ANY_GAIN,         ShiGuoRadius()),
    Method("atrs2",      KAMANDI,  ModifiedBFGS(),     SteihaugCG(0.1), _ANY_GAIN,         ShiGuoRadius()),
    Method("ttr",        KAMANDI,  BFGS(),             SteihaugCG(0.1), _ANY_GAIN,         ClassicRadius()),
    Method("trs",        SHI,      BFGS(),             NearlyExact(),   _ANY_GAIN,         ShiGuoRadius()),
    Method("trn",        SHI,      BFGS(),             NearlyExact(),   _ANY_GAIN,         ShiGuoRadius(newton_direction)),
    Method("tri",        SHI,      Identity(),         NearlyExact(),   _ANY_GAIN,         ShiGuoRadius()),
    Method("trz",        SHI,      BFGS(),             NearlyExact(),   _ANY_GAIN,         ZhangRadius()),
    Method("tro",        SHI,      BFGS(),             NearlyExact(),   _ANY_GAIN,         DoublingRadius()),
    Method("nafctr",     ZHAO,     ConicBFGS(),        ConicDogleg(),   GradientFilter(),  ZhaoRadius()),
    Method("ctr",        ZHAO,     ConicBFGS(),        ConicDogleg(),   Monotone(0.25),    _KEEP_OR_DOUBLE),
]})
# fmt: on

# The solver names that the front ends register, with the method that each stands for.
SOLVER_NAMES = MappingProxyType(
    {"adaptive_tr": "auto"} | {f"adaptive_tr.{name}": name for name in METHODS}
)

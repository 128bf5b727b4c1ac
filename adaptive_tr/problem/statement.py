"""What a front end hands to the solver."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from operator import getitem
from typing import Any, NamedTuple

import numpy as np

from adaptive_tr.linalg.arrays import Index, Mask, Vector, all_of, any_of, indices, is_finite
from adaptive_tr.linalg.matrices import Matrix
from adaptive_tr.linalg.sparse import Pattern, Sparse

_NAMES_SHOWN = 5
_CROSSED = 1e-14


@dataclass(frozen=True)
class Names:
    """What the user calls things. Only messages ask, so names are made on demand."""

    variable: Callable[[int], str] = "x[{}]".format
    constraint: Callable[[int], str] = "g[{}]".format
    parameter: Callable[[int], str] = "p[{}]".format
    objective: str = "the objective f"

    def output(self, index: int) -> str:
        """Output 0 is the objective, and the constraints follow."""
        return self.constraint(index - 1) if index else self.objective


def listing(index: Index, describe: Callable[[int], str]) -> str:
    """The first few of `index`, described."""
    more = f" and {len(index) - _NAMES_SHOWN} more" if len(index) > _NAMES_SHOWN else ""
    return ", ".join(describe(int(k)) for k in index[:_NAMES_SHOWN]) + more


@dataclass(frozen=True)
class LinearRows:
    """The constraints `rows`, in ascending order, are matrix·x + offsets."""

    rows: Index
    matrix: Sparse
    offsets: Vector

    def without(self, rows: Index) -> LinearRows:
        pattern, is_kept = self.matrix.pattern, ~np.isin(self.rows, rows)
        entries, shape = is_kept[pattern.rows], (int(is_kept.sum()), pattern.shape[1])
        places = np.cumsum(is_kept)[pattern.rows[entries]] - 1, pattern.cols[entries]
        matrix = Sparse(Pattern(shape, *places), self.matrix.values[entries])
        return LinearRows(self.rows[is_kept], matrix, self.offsets[is_kept])


class Kink(NamedTuple):
    """A nonsmooth operation in the objective, which is output 0, or in a constraint."""

    distance: float  # of its arguments from the kink, relative to their terms or to 1
    output: int
    operation: str


class Functions(ABC):
    """An objective f and constraints c with their derivatives. Serves one solve at a time.

    An undefined value is NaN or infinite, never an exception.
    """

    def __init__(self) -> None:
        self.workspace: dict[str, Any] = {}  # analyses that the next solve can reuse
        self.setup_seconds = 0.0  # spent on building derivatives, which happens on first use

    @property
    @abstractmethod
    def jacobian_pattern(self) -> Pattern: ...

    @abstractmethod
    def linear_rows(self) -> LinearRows:
        """The constraints whose operations show them to be linear in x."""

    @abstractmethod
    def values(self, x: Vector) -> tuple[float, Vector]: ...

    @abstractmethod
    def derivatives(self, x: Vector) -> tuple[Vector, Vector]:
        """The gradient of f, and the values of c's Jacobian on its pattern."""

    @abstractmethod
    def hessian(self, x: Vector, weight: float, multipliers: Vector) -> Matrix:
        """The Hessian of weight·f + multipliersᵀc.

        Curvature that is infinite, as that of x**1.5 at 0, is 0: it is left to the trust region.
        """

    @abstractmethod
    def objective_variables(self) -> Mask:
        """Those on which f's gradient can be nonzero."""

    def has_constant_hessian(self) -> bool:
        return False

    def has_hessian(self) -> bool:
        return True

    def gauss_newton(self, x: Vector) -> Matrix | None:
        """The Hessian of f without the curvature of its residuals, if f is plainly a sum of
        squares, and that matrix is cheap and another one."""
        return None

    def least_squares_matrix(self, x: Vector) -> Matrix | None:
        """The same matrix at any cost. None if the objective is no expression."""
        return None

    def plain(self) -> Functions:
        """The same model on the evaluator that rearranges least; these, if there is no other."""
        return self

    def explain_undefined(self, x: Vector, output: int, names: Names) -> str:
        """The operation that has no value or derivative, as in `log(-2.44) at x = -1.2`."""
        return ""

    def kinks(self, x: Vector) -> list[Kink]:
        """One for each kind of nonsmooth operation in each output, the nearest first."""
        return []

    def notes(self) -> list[str]:
        """What the user should know of how the model has been evaluated."""
        return []


class Original(ABC):
    """The model as the user wrote it, evaluated by a route that shares nothing with `Functions`."""

    @abstractmethod
    def values(self, x: Vector) -> Vector:
        """The objective, then the constraints."""

    def closer_look(self, x: Vector, outputs: Index) -> tuple[Vector, Vector]:
        """The last word on some of `values`, and how far rounding may have moved each."""
        return self.values(x)[outputs], np.zeros(outputs.size)


@dataclass
class Problem:
    """Minimise f(x) subject to lower ≤ x ≤ upper and constraint_lower ≤ c(x) ≤ constraint_upper.

    Multipliers have the sign of ∇f + Jᵀ·multipliers + bound_multipliers = 0.
    """

    functions: Functions
    start: Vector
    lower: Vector
    upper: Vector
    constraint_lower: Vector = field(default_factory=lambda: np.zeros(0))
    constraint_upper: Vector = field(default_factory=lambda: np.zeros(0))
    names: Names = field(default_factory=Names)
    sense: float = 1.0  # −1 if the user maximises −f; only what is shown depends on it
    multipliers: Vector | None = None  # a warm start
    bound_multipliers: Vector | None = None
    is_one_of_many: bool = False  # as a controller's solves are, even without multipliers
    # The user's scaling factors; NaN where there is none.
    objective_scale: float = np.nan
    variable_scales: Vector | None = None
    constraint_scales: Vector | None = None
    with_spare_scales: Problem | None = None  # has factors that are only for the first attempt
    original: Original | None = None  # gives the second opinion on a solution
    look_up: Callable[[Vector, Any], Any] = getitem  # a variable in x, as the user refers to it
    integers: Sequence[int] = ()  # the variables that the model wants whole
    mixed_integer_advice: str = ""  # how this front end's users can solve it as it is

    def validate(self) -> None:
        self.lower, self.upper = _checked(self.lower, self.upper, self.names.variable)
        self.constraint_lower, self.constraint_upper = _checked(
            self.constraint_lower, self.constraint_upper, self.names.constraint
        )
        if not is_finite(self.start):
            bad = indices(~np.isfinite(self.start))
            which = listing(bad, lambda k: f"{self.names.variable(k)} = {self.start[k]}")
            raise ValueError(f"The initial value is not finite: {which}. Give a finite one.")


def uncrossed(lower: Vector, upper: Vector) -> tuple[Vector, Vector]:
    """Bounds that only rounding has crossed, such as 0.1 + 0.2 and 0.3, become equal."""
    if not any_of(is_crossed := lower > upper):
        return lower, upper
    is_crossed &= np.isfinite(upper) & (
        lower <= upper + _CROSSED * np.abs(np.nan_to_num(upper, neginf=0.0))
    )
    return np.where(is_crossed, upper, lower), upper


def _checked(lower: Vector, upper: Vector, name: Callable[[int], str]) -> tuple[Vector, Vector]:
    if all_of(upper - lower >= 0.0):  # two equal infinities give NaN
        return lower, upper
    lower, upper = uncrossed(lower, upper)
    if all_of(valid := upper - lower >= 0.0):
        return lower, upper
    bad = indices(~valid)
    which = listing(bad, lambda k: f"{name(k)} in [{lower[k]:.15g}, {upper[k]:.15g}]")
    if np.isnan(lower[bad[0]]) or np.isnan(upper[bad[0]]):
        raise ValueError(f"A bound is NaN: {which}. Check the data; use infinity for no bound.")
    raise ValueError(f"Crossed bounds admit no value: {which}. Make the lower at most the upper.")

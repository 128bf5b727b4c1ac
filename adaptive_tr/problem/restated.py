"""Changes that options make to a problem."""

from __future__ import annotations

import math

import numpy as np

from adaptive_tr.linalg.arrays import Index, Mask, Vector, any_of, indices
from adaptive_tr.linalg.matrices import Matrix
from adaptive_tr.linalg.sparse import Pattern
from adaptive_tr.problem.statement import (
    Functions,
    Kink,
    LinearRows,
    Names,
    Original,
    Problem,
    listing,
)


def forget_scales(problem: Problem) -> None:
    problem.objective_scale, problem.variable_scales, problem.constraint_scales = (
        math.nan,
        None,
        None,
    )


def unusable_scale(problem: Problem) -> str:
    """What is wrong with the first scaling factor that is not positive and finite, if any."""
    names = problem.names
    for factors, name in (
        (np.array([problem.objective_scale]), names.output),
        (problem.variable_scales, names.variable),
        (problem.constraint_scales, names.constraint),
    ):
        if factors is not None and any_of(is_bad := (factors <= 0) | np.isinf(factors)):
            k = int(is_bad.argmax())
            return f"The scaling_factor of {name(k)} is {factors[k]}; it must be positive."
    return ""


def scale_objective(problem: Problem, factor: float) -> None:
    """A negative factor reverses the sense."""
    if abs(factor) != 1:
        given = problem.objective_scale
        problem.objective_scale = abs(factor) * (1.0 if math.isnan(given) else given)
    if factor > 0:
        return
    problem.sense, problem.functions = -problem.sense, Negated(problem.functions)
    problem.original = problem.original and _NegatedOriginal(problem.original)
    if problem.multipliers is not None and problem.bound_multipliers is not None:
        problem.multipliers, problem.bound_multipliers = (
            -problem.multipliers,
            -problem.bound_multipliers,
        )


def drop_bounds(problem: Problem, lowest: float, highest: float) -> str:
    """Drop the bounds at or beyond these two, and say which. An equation keeps its right side."""
    lower = np.concatenate([problem.lower, problem.constraint_lower])
    upper = np.concatenate([problem.upper, problem.constraint_upper])
    drops_lower = (lower <= lowest) & (lower > -math.inf)
    drops_upper = (upper >= highest) & (upper < math.inf)
    if not (any_of(drops_lower) or any_of(drops_upper)):
        return ""
    drops_lower &= lower < upper
    drops_upper &= lower < upper
    n, names = problem.lower.size, problem.names
    problem.lower, problem.constraint_lower = np.split(np.where(drops_lower, -math.inf, lower), [n])
    problem.upper, problem.constraint_upper = np.split(np.where(drops_upper, math.inf, upper), [n])

    def describe(k: int) -> str:
        name = names.variable(k) if k < n else names.constraint(k - n)
        return f"{name} <= {upper[k]:g}" if drops_upper[k] else f"{name} >= {lower[k]:g}"

    if not (which := listing(indices(drops_lower | drops_upper), describe)):
        return ""
    return (
        f"Bounds this large count as none: {which}. To keep them, move nlp_lower_bound_inf and "
        "nlp_upper_bound_inf beyond them."
    )


class Restated(Functions):
    """The constraints of `inner`, with an objective that a subclass makes of its functions."""

    def __init__(self, inner: Functions) -> None:
        super().__init__()
        self.inner, self.workspace = inner, inner.workspace

    @property
    def jacobian_pattern(self) -> Pattern:
        return self.inner.jacobian_pattern

    def linear_rows(self) -> LinearRows:
        return self.inner.linear_rows()

    def objective_variables(self) -> Mask:
        return self.inner.objective_variables()

    def has_constant_hessian(self) -> bool:
        return self.inner.has_constant_hessian()

    def has_hessian(self) -> bool:
        return self.inner.has_hessian()

    def explain_undefined(self, x: Vector, output: int, names: Names) -> str:
        return self.inner.explain_undefined(x, output, names)

    def kinks(self, x: Vector) -> list[Kink]:
        return self.inner.kinks(x)

    def notes(self) -> list[str]:
        return self.inner.notes()


class Negated(Restated):
    """With −f for f."""

    def values(self, x: Vector) -> tuple[float, Vector]:
        objective, constraints = self.inner.values(x)
        return -objective, constraints

    def derivatives(self, x: Vector) -> tuple[Vector, Vector]:
        gradient, jacobian = self.inner.derivatives(x)
        return -gradient, jacobian

    def hessian(self, x: Vector, weight: float, multipliers: Vector) -> Matrix:
        return self.inner.hessian(x, -weight, multipliers)

    def plain(self) -> Functions:
        return self if (plain := self.inner.plain()) is self.inner else Negated(plain)


class _NegatedOriginal(Original):
    """The model as written, with the other sign of its objective."""

    def __init__(self, inner: Original) -> None:
        self.inner = inner

    def values(self, x: Vector) -> Vector:
        values = self.inner.values(x)
        return np.concatenate([-values[:1], values[1:]])

    def closer_look(self, x: Vector, outputs: Index) -> tuple[Vector, Vector]:
        values, rounding = self.inner.closer_look(x, outputs)
        return np.where(outputs == 0, -values, values), rounding

"""Evidence about linear rows that holds in any units: a Farkas certificate, and an unbounded ray.

Each is a vector v whose products Mᵀv must have certain signs. A method finds v only roughly, so it
is polished until every wrong product cancels to 10⁻¹² of its own terms. The evidence is then exact
for a matrix that differs from M by no more than that, entry by entry.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from adaptive_tr.linalg.arrays import Mask, Vector, any_of, filled, finite, indices
from adaptive_tr.linalg.least_squares import LeastSquares
from adaptive_tr.linalg.sparse import Pattern, Sparse
from adaptive_tr.presolve.bounds import Presolve
from adaptive_tr.problem.box import Box

# All our own. Looser ones prove more contradictions, but of a matrix further from the user's.
_CANCELLED = 1e-12
_MARGIN = 1e-10  # by which a contradiction must exceed zero, relative to its terms
_MOST_PROJECTIONS = 12
_REFINEMENTS = 4
_VANISHED = 1e-5  # the part of an entry that a projection leaves, below which it was only noise


def proves_infeasibility(presolve: Presolve, y: Vector, zero: float = 0.0) -> bool:
    """Whether the linear rows and the bounds admit no point, by Farkas's lemma.

    `y` has a weight for each of the model's rows: positive on its upper bound. A bound of up to
    `zero` in size may be a zero that rounding has left, so the proof must hold for 0 too.
    """
    linear = presolve.linear
    rows = _widened_to_zero(linear_row_bounds(presolve), zero)
    box = _widened_to_zero(presolve.box, zero)
    return is_contradiction(linear.matrix, y[linear.rows], rows, box)


def linear_row_bounds(presolve: Presolve) -> Box:
    """The bounds on A·x, for the linear rows A·x + b."""
    problem, linear = presolve.problem, presolve.linear
    return Box(
        problem.constraint_lower[linear.rows] - linear.offsets,
        problem.constraint_upper[linear.rows] - linear.offsets,
    )


def _widened_to_zero(box: Box, zero: float) -> Box:
    lower = np.where((box.lower > 0) & (box.lower <= zero), 0.0, box.lower)
    upper = np.where((box.upper < 0) & (box.upper >= -zero), 0.0, box.upper)
    return Box(lower, upper)


def is_contradiction(matrix: Sparse, y: Vector, rows: Box, box: Box) -> bool:
    """Whether, for weights near y, every x in `box` has yᵀ·matrix·x > yᵀs for every s in `rows`."""
    bounds = np.where(y > 0, rows.upper, rows.lower)
    y = np.where(np.isfinite(bounds), finite(y), 0.0)
    bounds = finite(bounds)

    def least_terms(products: Vector) -> Vector:
        return np.where(products == 0, 0.0, products * np.where(products > 0, box.lower, box.upper))

    def is_wrong(y: Vector, products: Vector, terms: Vector) -> Mask:
        least = least_terms(products)
        is_endless = np.isinf(least)
        if any_of(is_endless) or least.sum() > y.dot(bounds):
            return is_endless
        # A distant bound spoils the sum if a product that should cancel does so only roughly.
        return (products != 0) & (abs(products) < 0.01 * terms)

    found = _polished(matrix, y, is_wrong)
    if found is None:
        return False
    y, products = found
    terms = np.concatenate([least_terms(products), -y * bounds])
    return bool(terms.sum() > _MARGIN * abs(terms).sum())


def nearest_ray(presolve: Presolve, direction: Vector) -> Vector | None:
    """A direction near this one, along which no bound or linear row ever stands in the way."""
    problem, linear, box = presolve.problem, presolve.linear, presolve.box
    lower = problem.constraint_lower[linear.rows]
    upper = problem.constraint_upper[linear.rows]
    direction = np.where(np.isinf(np.where(direction > 0, box.upper, box.lower)), direction, 0.0)

    def is_wrong(direction: Vector, products: Vector, terms: Vector) -> Mask:
        return (products != 0) & np.isfinite(np.where(products > 0, upper, lower))

    found = _polished(linear.matrix.transposed(), finite(direction), is_wrong)
    return None if found is None else found[0]


def _polished(
    matrix: Sparse, v: Vector, is_wrong: Callable[[Vector, Vector, Vector], Mask]
) -> tuple[Vector, Vector] | None:
    """v and Mᵀv, once no product is wrong; None if nothing is left of v. No entry changes sign."""
    pattern = matrix.pattern
    must_cancel, was_wrong = np.zeros((2, pattern.shape[1]), bool)
    for _ in range(_MOST_PROJECTIONS):
        if not any_of(v):
            return None
        products = matrix.transposed_dot(v)
        terms = abs(matrix).transposed_dot(abs(v))
        products[abs(products) <= _CANCELLED * terms] = 0.0
        wrong = is_wrong(v, products, terms)
        if not any_of(wrong):
            return v, products
        must_cancel |= wrong | (products == 0)
        weights = np.where(must_cancel & (terms > 0), 1 / terms, 0.0)
        if any_of(wrong & was_wrong):
            # An entry that is negligible wherever it must cancel is noise that no projection sees.
            parts = abs(matrix.values * v[pattern.rows]) * weights[pattern.cols]
            largest_part = Sparse(pattern, parts).row_sizes()
            v = np.where((largest_part > 0) & (largest_part < _VANISHED), 0.0, v)
        factors = _projected_factors(matrix, v, weights)
        was_wrong = wrong
        v = np.where(factors > _VANISHED, factors * v, 0.0)
    return None


def _projected_factors(matrix: Sparse, v: Vector, weights: Vector) -> Vector:
    """The w nearest to all ones with B·w = 0, for B = diag(weights)·Mᵀ·diag(v)."""
    pattern = matrix.pattern
    entries = matrix.values * v[pattern.rows] * weights[pattern.cols]
    used = indices(entries)
    scaled = Sparse(Pattern(pattern.shape, pattern.rows[used], pattern.cols[used]), entries[used])
    inverse = LeastSquares(scaled.pattern).inverse(scaled.values)
    factors = filled(v.size, 1.0)
    for _ in range(_REFINEMENTS):  # w is the residual of Bᵀ·d = 1
        sides = np.append(scaled.transposed_dot(factors), np.zeros(v.size))
        factors = factors - scaled.dot(inverse(sides))
    return factors

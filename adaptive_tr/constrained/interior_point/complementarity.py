"""Complementarity that is written as products: a ≥ 0, b ≥ 0 and a·b ≤ 0, or a·b = 0.

Such rows leave no interior, so their multipliers grow without bound along the barrier's path. They
are relaxed to a·b ≤ μ or |a·b| ≤ μ, which is Scholtes's relaxation. That is valid for any row, so
nothing rests on whether one that looks like such a product is one, or on its factors' signs.
"""

from __future__ import annotations

import copy

import numpy as np

from adaptive_tr.certificate.residuals import UNDERFLOW
from adaptive_tr.linalg.arrays import Mask, Vector, any_of, generic_vector, sum_by
from adaptive_tr.nlp.scaled import ScaledNlp, ScaledPoint, Scales
from adaptive_tr.parameters import Parameters
from adaptive_tr.primal_dual.problem import Barrier, BarrierProblem
from adaptive_tr.problem.box import Box

_EQUAL = 1e-9  # the relative difference up to which two sides of an identity agree
_PROBE = 0.1  # of the distance to the nearest bound, for a second point


class RelaxedProblem(BarrierProblem):
    """The barrier problem with each product's bound moved outwards by `t`."""

    def __init__(
        self,
        nlp: ScaledNlp,
        relaxation: Vector,
        signs: Vector,
        parameters: Parameters,
        t: float = 1,
    ) -> None:
        """`relaxation` is that of the other inequalities, and `signs` come from `product_signs`."""
        super().__init__(nlp, Barrier(nlp, np.where(signs != 0, t, relaxation), parameters))
        self.relaxation, self.signs, self.t = relaxation, signs, t

    def for_mu(self, mu: float, is_last: bool = False) -> BarrierProblem:
        if mu == self.t:
            return self
        return RelaxedProblem(self.nlp, self.relaxation, self.signs, self.barrier.parameters, mu)

    def carried_over(self, w: Vector, point: ScaledPoint, old: BarrierProblem) -> Vector:
        """A product's slack moves to its row's value, or else nears its bound as t falls."""
        assert isinstance(old, RelaxedProblem)
        n, signs = self.nlp.n, self.signs
        old_distances = signs * (old._bounds() - w[n:])
        shrunk = old_distances * self.t / old.t
        distances = np.maximum(signs * (self._bounds() - point.constraints), shrunk)
        slacks = np.where(signs != 0, self._bounds() - signs * distances, w[n:])
        # That of an equation keeps its place between the two bounds.
        box = self.nlp.box
        middles = box.upper[n:]
        offsets, values = (w[n:] - middles) * self.t / old.t, point.constraints - middles
        offsets = np.where(abs(values) < abs(offsets), values, offsets)
        is_equation = (signs != 0) & (box.lower[n:] == _just_below(middles))
        slacks = np.where(is_equation, middles + offsets, slacks)
        return np.concatenate([w[:n], slacks])

    def _bounds(self) -> Vector:
        box, n = self.barrier.box, self.nlp.n
        return np.where(self.signs > 0, box.upper[n:], box.lower[n:])


def product_signs(point: ScaledPoint) -> Vector:
    """For each row: +1 for a product under an upper bound, −1 for minus one over a lower, else 0.

    `point` lies inside its bounds. A second one rules out coincidences.
    """
    nlp, w = point.nlp, point.w
    box = nlp.box
    has_upper = np.isfinite(box.upper[nlp.n :])
    signs = np.where(has_upper & (point.violations >= 0), 1.0, -1.0)
    is_product = _is_product(point, signs)
    if any_of(is_product):
        room = np.minimum(np.minimum(w - box.lower, box.upper - w), 1.0)
        other = nlp.at(w + _PROBE * room * np.tanh(generic_vector(w.size)))
        is_product &= other.is_defined and _is_product(other, signs)
    return signs * is_product


def as_ranges(point: ScaledPoint, signs: Vector) -> ScaledPoint:
    """The same point, with the narrowest range in place of each a·b = 0, so that it can widen."""
    nlp = point.nlp
    if not any_of(nlp.is_fixed[nlp.n :] & (signs != 0)):
        return point
    reduction = copy.copy(nlp.reduction)
    rows = reduction.row_box
    below = _just_below(rows.upper * nlp.row_weights) / nlp.row_weights
    reduction.row_box = Box(np.where(~rows.is_free & (signs != 0), below, rows.lower), rows.upper)
    scales = Scales(nlp.units, nlp.row_weights, nlp.objective_weight)
    return ScaledPoint(ScaledNlp(reduction, scales), point.unscaled)


def _just_below(values: Vector) -> Vector:
    return np.asarray(values - np.maximum(np.spacing(abs(values)), UNDERFLOW))


def _is_product(point: ScaledPoint, signs: Vector) -> Mask:
    """By Euler's identity: p = a·b has p = a·∂p/∂a, and a sum of products has 2p = Σ a·∂p/∂a.

    Here p is the row's excess over its bound, and each a is a variable's distance from the bound
    towards which p falls. In a single product, the other factor may be an inequality's distance.
    """
    nlp, w = point.nlp, point.w
    n, box, pattern = nlp.n, nlp.box, nlp.pattern
    excess = signs * (point.constraints - np.where(signs > 0, box.upper[n:], box.lower[n:]))
    slopes = signs[pattern.rows] * point.jacobian.values
    distances = np.where(slopes > 0, (w - box.lower)[pattern.cols], (box.upper - w)[pattern.cols])
    terms = np.where(slopes != 0, abs(slopes) * distances, 0.0)
    is_product = _agree(sum_by(pattern.rows, terms, nlp.m), 2 * excess)

    is_factor = _agree(terms, excess[pattern.rows])
    if any_of(is_factor):
        rows, cols = pattern.rows[is_factor], pattern.cols[is_factor]
        other_factors = abs(slopes[is_factor]) / (nlp.row_weights[rows] * nlp.units[cols])
        is_product[rows[_is_distance_of_a_row(point, other_factors)]] = True
    return is_product


def _is_distance_of_a_row(point: ScaledPoint, values: Vector) -> Mask:
    """Whether each is, in the user's units, some inequality's distance from its bound."""
    nlp = point.nlp
    box, rows = nlp.reduction.row_box, point.constraints / nlp.row_weights
    distances = np.minimum(abs(rows - box.lower), abs(rows - box.upper))[box.is_free]
    distances = np.append(np.sort(distances), np.inf)
    return _agree(distances[distances.searchsorted(values * (1 - _EQUAL))], values)


def _agree(values: Vector, positive: Vector) -> Mask:
    return np.asarray(abs(values - positive) < _EQUAL * positive)

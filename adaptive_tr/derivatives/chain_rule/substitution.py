"""The chain rule through intermediates t = φ(x, t), each of which depends only on earlier ones.

With φ's Jacobian [B, L], in which L is strictly lower triangular, T = dt/dx = (I − L)⁻¹·B. A
Jacobian J in (x, t) becomes J·Z, and a Hessian H becomes Zᵀ·H·Z, where Z = [I; T].
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from itertools import pairwise

import numpy as np

from adaptive_tr.derivatives.chain_rule.intermediates import HessianInX, JacobianInX, pull_back
from adaptive_tr.derivatives.tape.graph import reached
from adaptive_tr.linalg.arrays import Index, Mask, Vector, finite
from adaptive_tr.linalg.factorization import SymmetricPattern
from adaptive_tr.linalg.matrices import Matrix
from adaptive_tr.linalg.products import Product, multiplications
from adaptive_tr.linalg.sparse import Pattern, Sparse
from adaptive_tr.problem.limits import check_set_up

_MOST_PLANNED = 20_000_000  # multiplications


class Substitution(ABC):
    """It numbers x and then t anew, as `place` says, but takes φ's entries as they were given.

    Each kind holds T in its own way, as the array `total`.
    """

    pattern: Pattern  # of T

    def __init__(self, size: int, rows: Index, cols: Index, order: Index) -> None:
        self.size, self.place = size, np.arange(size + order.size)
        self.place[size + order] = np.arange(size, self.place.size)
        shape = order.size, self.place.size
        self.partials = Pattern(shape, self.place[rows] - size, self.place[cols])

    @abstractmethod
    def total(self, entries: Vector) -> Vector: ...

    @abstractmethod
    def weights(self, entries: Vector, gradient: Vector) -> Vector:
        """A function's total derivative by each of t, from its partial ones by x and t."""

    def reaches(self, is_used: Mask) -> Mask:
        """The used ones of (x, t), and all that they depend on."""
        starts = np.concatenate([np.zeros(self.size, np.int64), self.partials.starts])
        return reached(starts, self.partials.cols, is_used)

    def gradient(self, partial: Vector, total: Vector) -> Vector:
        through = Sparse(self.pattern, total).transposed_dot(partial[self.size :])
        return np.asarray(partial[: self.size] + through)

    def for_jacobian(self, extended: Pattern) -> tuple[Pattern, Callable[[Vector, Vector], Vector]]:
        """The pattern of J·Z, and its values from J's and `total`."""
        in_x, pattern = JacobianInX(extended, [self.pattern], self.size), self.pattern
        return in_x.pattern, lambda values, total: in_x(
            Sparse(extended, values), [Sparse(pattern, total)]
        )

    def for_hessian(self, extended: SymmetricPattern) -> Callable[[Vector, Vector], Matrix]:
        """Zᵀ·H·Z, from H's values and `total`."""
        in_x, pattern = HessianInX(extended, [self.pattern], self.size), self.pattern
        return lambda values, total: in_x(values, [Sparse(pattern, finite(total))])


class ByLevel(Substitution):
    """For short chains, as in multiple shooting and collocation: one sparse product a level."""

    def __init__(self, size: int, rows: Index, cols: Index, level: Index) -> None:
        super().__init__(size, rows, cols, level.argsort(kind="stable"))
        self.levels: list[tuple[Pattern, slice]] = []
        self.products: list[Product] = []
        partials = self.partials
        for first, end in pairwise([0, *np.bincount(level).cumsum().tolist()]):
            part = slice(partials.starts[first], partials.starts[end])
            places = partials.rows[part] - first, partials.cols[part]
            self.levels.append((Pattern((end - first, size + first), *places), part))

    def plan(self) -> bool:
        """Whether it fits."""
        size, budget = self.size, _MOST_PLANNED
        known = Pattern((size, size), np.arange(size), np.arange(size))  # Z's rows so far
        for pattern, _ in self.levels:
            check_set_up()
            if (budget := budget - multiplications(pattern, known)) < 0:
                return False
            self.products.append(product := Product(pattern, known))
            new, height = product.pattern, known.shape[0]
            places = np.r_[known.rows, height + new.rows], np.r_[known.cols, new.cols]
            known = Pattern((height + new.shape[0], size), *places)
        shape = known.shape[0] - size, size
        self.pattern = Pattern(shape, known.rows[size:] - size, known.cols[size:])
        return True

    def total(self, entries: Vector) -> Vector:
        partials, end = self.partials.assemble(entries), self.size
        known = np.ones(end + self.pattern.rows.size)
        for (_, part), product in zip(self.levels, self.products, strict=True):
            first, end = end, end + product.pattern.rows.size
            known[first:end] = product(partials[part], known)
        return known[self.size :]

    def weights(self, entries: Vector, gradient: Vector) -> Vector:
        partials = self.partials.assemble(entries)
        return pull_back(gradient, [Sparse(each, partials[part]) for each, part in self.levels[1:]])

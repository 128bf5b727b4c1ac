"""Small subspaces that stand in for a large matrix."""

from __future__ import annotations

import numpy as np

from adaptive_tr.linalg.arrays import Vector, generic_vector, norm
from adaptive_tr.linalg.matrices import SMALL, LinearMap, Matrix
from adaptive_tr.linalg.threads import threads_for

_DEPENDENT = 1e-10  # a vector adds nothing if only this share of it is new


class Subspace:
    """An orthonormal basis, with a matrix's products with it and projection onto it."""

    def __init__(self, product: LinearMap, size: int, capacity: int) -> None:
        self.product, self.count = product, 0
        self.capacity = capacity = min(capacity, size)
        # Pages of these are touched, and so allocated, only as the basis grows.
        self._basis, self._images = np.empty((capacity, size)), np.empty((capacity, size))
        self._projection = np.empty((capacity, capacity))

    @property
    def basis(self) -> Vector:
        return self._basis[: self.count]

    @property
    def images(self) -> Vector:
        return self._images[: self.count]

    @property
    def projection(self) -> Vector:
        return self._projection[: self.count, : self.count]

    def add(self, vector: Vector) -> bool:
        """Extend the basis. False if it is full or already spans `vector`."""
        length = norm(vector)
        if self.count == self.capacity or not 0 < length < np.inf:
            return False
        vector = vector / length
        for _ in range(2):  # Gram-Schmidt twice is enough
            vector -= (self.basis @ vector) @ self.basis
        if (length := norm(vector)) < _DEPENDENT:
            return False
        last = self.count
        self._basis[last] = vector = vector / length
        self._images[last] = image = self.product(vector)
        if not np.isfinite(image).all():
            return False
        self.count += 1
        self._projection[last, : last + 1] = self._projection[: last + 1, last] = self.basis @ image
        return True

    def lowest(self) -> tuple[float, Vector]:
        """The least curvature in the subspace, and its unit direction."""
        if not self.count:
            return 0.0, np.zeros(self._basis.shape[1])
        values, vectors = eigenpairs(self.projection)
        return float(values[0]), vectors[:, 0] @ self.basis


def eigenpairs(array: Vector) -> tuple[Vector, Vector]:
    """All of a dense symmetric matrix, in ascending order."""
    with threads_for(len(array), 25):
        return np.linalg.eigh(array)


def lowest_eigenpair(
    matrix: Matrix, steps: int = 30, inverse: LinearMap | None = None
) -> tuple[float, Vector]:
    """The least eigenvalue and its vector: exact for a small matrix, else by Lanczos's method.

    `inverse`, of the matrix shifted to be definite, makes that converge in far fewer steps.
    """
    if 0 < matrix.size <= (SMALL if matrix.can_factor else steps):
        array = np.nan_to_num(matrix.dense(), nan=0.0, posinf=0.0, neginf=0.0)
        values, vectors = eigenpairs((array + array.T) / 2)
        return float(values[0]), vectors[:, 0]
    space = Subspace(matrix.dot, matrix.size, steps)
    vector = generic_vector(matrix.size)
    while space.add(vector):
        vector = inverse(space.basis[-1]) if inverse else space.images[-1]
    return space.lowest()

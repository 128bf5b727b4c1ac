"""The evaluator for MX graphs that call a Function at every stage.

The outer model has the calls' results y as further variables, and their arguments u as further
rows. Both are intermediates, which the chain rule eliminates. Until a `Substitution` orders them,
they are numbered after x: first y, then u.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from adaptive_tr.derivatives.chain_rule.chains import substitution
from adaptive_tr.derivatives.compiled import Buffered
from adaptive_tr.derivatives.evaluators.base import GRAPH_LOCK, ModelFunctions, built_on_demand
from adaptive_tr.derivatives.evaluators.callee import Callee
from adaptive_tr.derivatives.mx.lifting import Lifting
from adaptive_tr.derivatives.tape.graph import Tape, reached
from adaptive_tr.linalg.arrays import (
    Index,
    Mask,
    Vector,
    any_of,
    are_equal,
    finite,
    indices,
    is_finite,
)
from adaptive_tr.linalg.caching import cached_property
from adaptive_tr.linalg.factorization import SymmetricPattern
from adaptive_tr.linalg.matrices import BorderedMatrix, Matrix, SparseMatrix
from adaptive_tr.linalg.sparse import Pattern, Sparse
from adaptive_tr.problem.statement import LinearRows, Names

_HessianPlan = tuple[Index, SymmetricPattern, Callable[[Vector, Vector], Matrix]]


class TooLarge(Exception):
    """The derivatives of the intermediates would not fit in memory."""


@dataclass
class _Point:
    """The model's values at one x, and its slopes once they are known."""

    parameters: Vector  # each solve has an array of its own, and a callback may change between two
    objective: float
    constraints: Vector
    z: Vector  # x and y
    u: Vector
    outer: tuple[Vector, Sparse] | None = None  # the outer gradient and Jacobian
    partials: Vector | None = None  # of u and y
    total: Vector | None = None  # of u and y, in x


class LiftedFunctions(ModelFunctions):
    """Each called Function is differentiated once, and evaluated for all its calls together."""

    def __init__(
        self,
        lifting: Lifting,
        outer: ModelFunctions,
        whole: ModelFunctions,
        build_unlifted: Callable[[], ModelFunctions],
    ) -> None:
        """`whole` answers the rare questions, and `build_unlifted` gives dense Hessians."""
        super().__init__()
        self.outer, self.build_plain, self._build_unlifted = outer, lambda: whole, build_unlifted
        self._values, self.parameters = Buffered(lifting.values), whole.parameters
        self.size, self.rows = lifting.values.nnz_in(0), lifting.values.nnz_out(1)
        self._last: _Point | None = None
        self._linearised: _Point | None = None
        self._plan: _HessianPlan | None = None

        pattern = outer.jacobian_pattern
        self.first_u, self.own_entries = pattern.shape[1], pattern.starts[self.rows]
        is_varying = np.diff(pattern.starts[self.rows :]) > 0
        self.callees = [Callee(group, is_varying) for group in lifting.groups]
        self.rows_of_t = _joined(
            self.first_u + pattern.rows[self.own_entries :] - self.rows,
            *(self.size + callee.jacobian_places[0] for callee in self.callees),
        )
        self.cols_of_t = _joined(
            pattern.cols[self.own_entries :],
            *(self.first_u + callee.jacobian_places[1] for callee in self.callees),
        )
        rank = np.zeros(self.first_u + is_varying.size, np.int64)
        for group in lifting.groups:
            rank[self.first_u + group.arguments] = 2 * group.order
            rank[self.size + group.results] = 2 * group.order + 1
        own = slice(self.own_entries)
        chained = np.unique(pattern.rows[own][pattern.cols[own] >= self.size]).size
        chain = substitution(self.size, self.rows_of_t, self.cols_of_t, rank[self.size :], chained)
        if not chain:
            raise TooLarge
        self.chain, self.z_places = chain, chain.place[: self.first_u]
        places = pattern.rows[own], chain.place[pattern.cols[own]]
        self._extended = Pattern((self.rows, chain.place.size), *places)
        self._pattern, self._jacobian_in_x = chain.for_jacobian(self._extended)

    @property
    def tape(self) -> Tape | None:
        return self.plain().tape

    @property
    def jacobian_pattern(self) -> Pattern:
        return self._pattern

    def values(self, x: Vector) -> tuple[float, Vector]:
        point = self._at(x)
        return point.objective, point.constraints.copy()

    def derivatives(self, x: Vector) -> tuple[Vector, Vector]:
        point = self._with_slopes(x)
        gradient, jacobian = self._gradient(point), self._jacobian(point)
        if is_finite(gradient) and is_finite(jacobian):
            return gradient, jacobian
        # A call without a slope may lie in a branch that is not taken, which only CasADi sees.
        gradient, entries = self.plain().derivatives(x)
        matrix = self.plain().jacobian_pattern.to_scipy(entries)
        rows, cols = self.jacobian_pattern.rows, self.jacobian_pattern.cols
        return gradient, np.asarray(matrix[rows, cols]).ravel() if rows.size else jacobian

    def hessian(self, x: Vector, weight: float, multipliers: Vector) -> Matrix:
        point, place = self._with_slopes(x), self.chain.place
        assert point.outer and point.partials is not None and point.total is not None
        gradient, jacobian = point.outer
        on_rows = np.concatenate([multipliers, np.zeros(point.u.size)])
        pulls = weight * finite(gradient) + _finite(jacobian).transposed_dot(on_rows)
        weights = self.chain.weights(finite(point.partials), self._spread(pulls))[place]
        on_rows[self.rows :] = weights[self.first_u :]
        outer = self.outer.hessian(point.z, weight, on_rows)
        if type(outer) is not SparseMatrix:
            self._unlifted.parameters = self.parameters
            return self._unlifted.hessian(x, weight, multipliers)
        used, extended, in_x = self._plan = self._plan or self._planned(outer.pattern)
        arguments = np.concatenate([point.u, weights[self.size : self.first_u]])
        entries = [outer.values[used], *(callee.hessian(arguments) for callee in self.callees)]
        hessian = in_x(extended.assemble(finite(np.concatenate(entries))), point.total)
        if isinstance(hessian, BorderedMatrix):  # the border's unknowns begin with y and u
            hessian.jacobian = _finite(self._own_rows(point))
        return hessian

    def prepare(self, with_hessian: bool) -> None:
        self.outer.prepare(with_hessian and self.has_hessian())

    def has_hessian(self) -> bool:
        return self._has_hessian

    def has_constant_hessian(self) -> bool:
        return self._has_constant_hessian

    def objective_variables(self) -> Mask:
        return self.chain.reaches(self._spread(self.outer.objective_variables()) > 0)[: self.size]

    def gauss_newton(self, x: Vector) -> Matrix | None:
        return self.plain().gauss_newton(x)

    def parameter_gradient(self, x: Vector, multipliers: Vector) -> Vector:
        return self.plain().parameter_gradient(x, multipliers)

    def explain_undefined(self, x: Vector, output: int, names: Names) -> str:
        return self.plain().explain_undefined(x, output, names)

    def linear_rows(self) -> LinearRows:
        self.outer.parameters = self.parameters
        outer = self.outer.linear_rows()
        pattern, rows = outer.matrix.pattern, outer.rows
        others = np.append(
            rows[pattern.rows[self._is_curved[pattern.cols]]], rows[rows >= self.rows]
        )
        linear = outer.without(others)
        pattern, rows = linear.matrix.pattern, linear.rows
        if pattern.cols.max(initial=0) < self.size:
            own = Pattern((rows.size, self.size), pattern.rows, pattern.cols)
            return LinearRows(rows, Sparse(own, linear.matrix.values), linear.offsets)
        # At 0 the values of these rows are their offsets, whatever becomes of the others there.
        origin, whole = self._with_slopes(np.zeros(self.size)), self.jacobian_pattern
        entries = indices(np.isin(whole.rows, rows))
        own = Pattern(
            (rows.size, self.size), rows.searchsorted(whole.rows[entries]), whole.cols[entries]
        )
        matrix, offsets = Sparse(own, self._jacobian(origin)[entries]), origin.constraints[rows]
        is_undefined = ~np.isfinite(offsets + matrix.dot(np.zeros(self.size)))
        return LinearRows(rows, matrix, offsets).without(rows[is_undefined])

    def _at(self, x: Vector) -> _Point:
        parameters = self.parameters
        for point in (self._last, self._linearised):
            if point and point.parameters is parameters and are_equal(point.z[: self.size], x):
                return point
        objective, constraints, y, u = self._values(x, parameters)
        self._last = _Point(parameters, float(objective[0]), constraints, np.concatenate([x, y]), u)
        return self._last

    def _with_slopes(self, x: Vector) -> _Point:
        point, self.outer.parameters = self._at(x), self.parameters
        if point.total is None:
            gradient, entries = self.outer.derivatives(point.z)
            point.outer = gradient, Sparse(self.outer.jacobian_pattern, entries)
            blocks = (callee.jacobian(point.u) for callee in self.callees)
            point.partials = np.concatenate([entries[self.own_entries :], *blocks])
            point.total = self.chain.total(point.partials)
        self._linearised = point
        return point

    def _gradient(self, point: _Point) -> Vector:
        assert point.outer and point.total is not None
        return self.chain.gradient(self._spread(point.outer[0]), point.total)

    def _jacobian(self, point: _Point) -> Vector:
        assert point.total is not None
        return self._jacobian_in_x(self._own_rows(point).values, point.total)

    def _own_rows(self, point: _Point) -> Sparse:
        """The constraints' Jacobian in x and all intermediates."""
        assert point.outer
        pattern = self._extended
        return Sparse(pattern, pattern.assemble(point.outer[1].values[: self.own_entries]))

    def _spread(self, on_z: Vector) -> Vector:
        """Over x and all intermediates, in the chain's order."""
        every = np.zeros(self.chain.place.size)
        every[self.z_places] = on_z
        return every

    def _planned(self, outer: SymmetricPattern) -> _HessianPlan:
        """The outer Hessian's entries that can be nonzero, and the plan for the chain rule."""
        used = outer.given_slots
        blocks = [places for callee in self.callees if (places := callee.hessian_places)]
        rows, cols = (
            self.chain.place[_joined(own[used], *(self.first_u + each[k] for each in blocks))]
            for k, own in enumerate((outer.rows, outer.cols))
        )
        extended = SymmetricPattern(self.chain.place.size, rows, cols)
        return used, extended, self.chain.for_hessian(extended)

    @built_on_demand
    def _has_constant_hessian(self) -> bool:
        """If quadratic calls have affine arguments, and the outer model only adds them up."""
        is_curved, outer = self._is_curved, self.outer
        if any_of(is_curved[self.first_u :]) or not outer.has_constant_hessian():
            return False
        if not all(callee.is_quadratic for callee in self.callees):
            return False
        hessian = outer.hessian(
            np.zeros(self.first_u), 1.0, np.zeros(outer.jacobian_pattern.shape[0])
        )
        if type(hessian) is not SparseMatrix:
            return False
        pattern = hessian.pattern
        return not any_of((is_curved[pattern.rows] | is_curved[pattern.cols])[pattern.given_slots])

    @built_on_demand
    def _has_hessian(self) -> bool:
        return all(callee.hessian_places for callee in self.callees) and self.outer.has_hessian()

    @built_on_demand
    def _is_curved(self) -> Mask:
        """Which of x, y and u may not be affine in x."""
        is_curved = np.arange(self.chain.place.size) >= self.size
        linear = self.outer.linear_rows().rows
        is_curved[self.first_u + linear[linear >= self.rows] - self.rows] = False
        if not any(callee.is_opaque for callee in self.callees):  # else 0 may be out of bounds
            for callee in self.callees:
                is_curved[self.size + callee.affine_results] = False
        readers = Pattern((is_curved.size,) * 2, self.cols_of_t, self.rows_of_t)
        return reached(readers.starts, readers.cols, is_curved)

    @cached_property
    def _unlifted(self) -> ModelFunctions:
        with GRAPH_LOCK:
            return self._build_unlifted()


def _joined(*arrays: Index) -> Index:
    return np.concatenate(arrays, axis=None)


def _finite(matrix: Sparse) -> Sparse:
    return matrix if is_finite(matrix.values) else Sparse(matrix.pattern, finite(matrix.values))

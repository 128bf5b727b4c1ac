"""The chain rule through calls.

The inner functions take the calls' results as further variables, and give the calls' arguments as
further rows. Here the results are eliminated, so that the method sees the model as it was written.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse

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
from adaptive_tr.linalg.matrices import Matrix, SparseMatrix
from adaptive_tr.linalg.sparse import Pattern, Sparse
from adaptive_tr.problem.calls import Call
from adaptive_tr.problem.statement import Functions, Kink, LinearRows, Names, listing


@dataclass
class Link:
    """`slots` are inner variables. `outputs` count the inner objective as 0, and then the rows."""

    call: Call
    slots: Index
    outputs: Index


@dataclass
class Wiring:
    """How the calls join the inner model."""

    links: Sequence[Link]
    rows: int  # the first so many inner rows are the model's
    summands: Index  # outputs that are added to the objective


@dataclass
class _Slopes:
    """The Jacobians that the chain rule multiplies, at one point."""

    inner: Any  # of the inner outputs, in the inner variables
    calls: Any  # of the results, in the inner outputs
    variables: Any  # of the inner variables, in x
    outputs: Any  # of the inner outputs, in x


class Chained(Functions):
    """The model in x alone: the inner model, with the calls' results put in."""

    def __init__(self, inner: Functions, wiring: Wiring) -> None:
        super().__init__()
        self.inner, self.wiring, self.links = inner, wiring, wiring.links
        count, size = inner.jacobian_pattern.shape
        self.shape, self.is_own = (1 + count, size), np.ones(size, bool)
        self.is_own[np.concatenate([link.slots for link in self.links])] = False
        self.own, self.z = indices(self.is_own), np.zeros(size)
        self.arguments = np.concatenate([link.outputs for link in self.links])
        self.callers = np.repeat(
            np.arange(len(self.links)), [link.outputs.size for link in self.links]
        )
        self.embedding = _matrix(1.0, self.own, np.arange(self.own.size), (size, self.own.size))
        shown, summands = np.arange(1 + wiring.rows), wiring.summands
        places = np.concatenate([shown, 0 * summands]), np.concatenate([shown, summands])
        self.selection = _matrix(1.0, *places, (shown.size, 1 + count))
        self.outputs: Vector | None = None
        self._slopes: _Slopes | None = None
        self._hessian_pattern: SymmetricPattern | None = None

    def forget(self) -> None:
        """Before each solve, since the parameters and the called code may have changed."""
        self.outputs = None
        for link in self.links:
            link.call.forget()

    @property
    def runs(self) -> int:
        """Of the simulators, in this solve."""
        calls = (link.call for link in self.links if link.call.is_simulator)
        return sum({id(call.runs): len(call.runs) for call in calls}.values())

    def simulators(self, x: Vector) -> dict[int, tuple[Call, Vector, Mask]]:
        """By their place among the links: each call that lacks derivatives, with its arguments
        and which of them can change. None at all if one of them is undefined here."""
        found = {}
        for k, (link, at) in enumerate(zip(self.links, self.arguments_at(x), strict=True)):
            if not is_finite(self.z[link.slots]):
                return {}
            if any_of(is_live := self._is_live[k]):
                link.call.is_simulator = link.call.own_jacobian(at, is_live) is None
                if link.call.is_simulator:
                    found[k] = link.call, at, is_live
        return found

    def arguments_at(self, x: Vector) -> list[Vector]:
        outputs = self._load(x)
        return [outputs[link.outputs] for link in self.links]

    def with_calls(self, calls: Mapping[int, Call]) -> Chained:
        """In the place of those of these links."""
        links = [
            dataclasses.replace(each, call=calls.get(k, each.call))
            for k, each in enumerate(self.links)
        ]
        return Chained(self.inner, dataclasses.replace(self.wiring, links=links))

    def read_by(self, links: Iterable[int]) -> Mask:
        """The variables on which the arguments of these links depend."""
        outputs = np.concatenate([self.links[k].outputs for k in links])
        return np.asarray(self._structure.outputs[outputs].getnnz(0) > 0)

    def effect(self, x: Vector, errors: Mapping[int, Vector]) -> Vector:
        """On f and each constraint, at most, of errors in the results of these links."""
        slopes, in_results = self._linearised(x), np.zeros(self.z.size)
        for k, error in errors.items():
            in_results[self.links[k].slots] = error
        total = in_results
        for _ in range(self._depth):
            total = in_results + finite(abs(slopes.calls) @ finite(abs(slopes.inner) @ total))
        return np.asarray(self.selection @ finite(abs(slopes.inner) @ total))

    @property
    def jacobian_pattern(self) -> Pattern:
        return self._patterns[1]

    def values(self, x: Vector) -> tuple[float, Vector]:
        outputs = self._load(x)
        return float(outputs[0] + outputs[self.wiring.summands].sum()), outputs[
            1 : 1 + self.wiring.rows
        ].copy()

    def derivatives(self, x: Vector) -> tuple[Vector, Vector]:
        slopes = self.selection @ self._linearised(x).outputs
        return slopes[0].toarray().ravel(), self.jacobian_pattern.values_of(slopes[1:])

    def hessian(self, x: Vector, weight: float, multipliers: Vector) -> Matrix:
        slopes, outputs = self._linearised(x), self._load(x)
        weights = direct = self.selection.T @ np.concatenate([[weight], multipliers])
        for _ in range(self._depth):
            weights = direct + finite(slopes.calls.T @ finite(slopes.inner.T @ weights))
        on_results = finite(slopes.inner.T @ weights)
        entries = [
            link.call.hessian(outputs[link.outputs], is_live, on_results[link.slots])
            if any_of(is_live) and any_of(on_results[link.slots]) and is_finite(self.z[link.slots])
            else np.zeros(size)
            for link, is_live, size in zip(
                self.links, self._is_live, self._bend_places[2], strict=True
            )
        ]
        bends = self._through_calls(finite(np.concatenate(entries)), slopes.outputs)
        inner, moves = self.inner.hessian(self.z, float(weights[0]), weights[1:]), slopes.variables
        if type(inner) is not SparseMatrix:
            return Matrix(
                self.own.size, lambda v: finite(moves.T @ inner.dot(moves @ v) + bends @ v)
            )
        pattern = self._hessian_pattern = self._hessian_pattern or self._analysed(inner.pattern)
        whole = moves.T @ _symmetric(inner.pattern.to_scipy(inner.values)) @ moves + bends
        return SparseMatrix(
            pattern, finite(pattern.values_of(scipy.sparse.triu(whole, format="csr")))
        )

    def linear_rows(self) -> LinearRows:
        linear = self.inner.linear_rows()
        pattern = linear.matrix.pattern
        called = linear.rows[pattern.rows[~self.is_own[pattern.cols]]]
        linear = linear.without(np.append(called, linear.rows[linear.rows >= self.wiring.rows]))
        pattern, places = linear.matrix.pattern, self.is_own.cumsum() - 1
        own = Pattern((linear.rows.size, self.own.size), pattern.rows, places[pattern.cols])
        return LinearRows(linear.rows, Sparse(own, linear.matrix.values), linear.offsets)

    def objective_variables(self) -> Mask:
        return self._patterns[0]

    def has_hessian(self) -> bool:
        return all(link.call.has_affordable_hessian() for link in self.links)

    def plain(self) -> Functions:
        return self if (plain := self.inner.plain()) is self.inner else Chained(plain, self.wiring)

    def explain_undefined(self, x: Vector, output: int, names: Names) -> str:
        outputs = self._load(x)
        for link in self.links:
            at = outputs[link.outputs]
            if is_finite(at) and not is_finite(self.z[link.slots]):
                numbers = listing(np.arange(at.size), lambda k, at=at: f"{at[k]:.6g}")  # type: ignore[misc]
                return f"{link.call.name}({numbers})" + f" [{link.call.failure}]" * bool(
                    link.call.failure
                )
        inner = dataclasses.replace(names, variable=lambda k: self._name(k, names))
        broken = [output, *self.arguments[~np.isfinite(outputs[self.arguments])].tolist()]
        return self.inner.explain_undefined(self.z, broken[min(1, len(broken) - 1)], inner)

    def kinks(self, x: Vector) -> list[Kink]:
        self._load(x)
        return [kink for kink in self.inner.kinks(self.z) if kink.output <= self.wiring.rows]

    def notes(self) -> list[str]:
        notes = []
        for order in ("first", "second"):
            calls = (link.call for link in self.links)
            if found := list(dict.fromkeys(call.name for call in calls if order in call.lacks)):
                which = listing(np.arange(len(found)), found.__getitem__)
                notes.append(f"The {order} derivatives of {which} come from finite differences.")
        return notes

    def inner_point(self, x: Vector) -> tuple[Vector, Any]:
        """The inner variables, and their Jacobian in x."""
        slopes = self._linearised(x)
        return self.z.copy(), slopes.variables

    def _name(self, variable: int, names: Names) -> str:
        if self.is_own[variable]:
            return names.variable(int(self.own.searchsorted(variable)))
        return next(f"{link.call.name}(...)" for link in self.links if variable in link.slots)

    def _load(self, x: Vector) -> Vector:
        """The inner outputs. Each pass makes the calls whose arguments have just become known."""
        z = self.z
        if self.outputs is not None and are_equal(z[self.own], x):
            return self.outputs
        self.outputs = self._slopes = None
        z[:], z[self.own], used = np.nan, x, np.full(self.arguments.size, np.nan)
        while True:
            objective, rows = self.inner.values(z)
            outputs = np.concatenate([[objective], rows])
            known = outputs[self.arguments]
            is_new = (known != used) & ~(np.isnan(known) & np.isnan(used))
            if not any_of(is_new):
                self.outputs = outputs
                return outputs
            for link in map(self.links.__getitem__, np.unique(self.callers[is_new])):
                at = outputs[link.outputs]
                z[link.slots] = link.call.run(at) if is_finite(at) else np.nan
            used = known

    def _linearised(self, x: Vector) -> _Slopes:
        outputs = self._load(x)
        if self._slopes is None:
            # A result that is NaN while the model is defined lies in a branch that is not taken.
            entries = [
                np.where(is_live[cols], link.call.jacobian(outputs[link.outputs], is_live), 0.0)
                if any_of(is_live) and is_finite(self.z[link.slots])
                else np.zeros(cols.size)
                for link, is_live, cols in zip(
                    self.links, self._is_live, self._slope_places[2], strict=True
                )
            ]
            self._slopes = self._chain(
                *self.inner.derivatives(self.z), np.concatenate(entries), self._depth
            )
        return self._slopes

    def _chain(
        self, gradient: Vector, jacobian: Vector, entries: Vector | float, depth: int
    ) -> _Slopes:
        first = scipy.sparse.csr_matrix(gradient[None])
        inner = scipy.sparse.vstack([first, self.inner.jacobian_pattern.to_scipy(jacobian)], "csr")
        calls, variables = (
            _matrix(entries, *self._slope_places[:2], self.shape[::-1]),
            self.embedding,
        )
        calls.eliminate_zeros()
        for _ in range(depth):
            variables = self.embedding + calls @ (inner @ variables)
        return _Slopes(inner, calls, variables, inner @ variables)

    def _through_calls(self, entries: Vector | float, outputs: Any) -> Any:
        return (
            outputs.T
            @ _symmetric(_matrix(entries, *self._bend_places[:2], (self.shape[0],) * 2))
            @ outputs
        )

    def _analysed(self, inner: SymmetricPattern) -> SymmetricPattern:
        used, structure = np.zeros(inner.rows.size), self._structure
        used[inner.given_slots] = 1.0
        whole = structure.variables.T @ _symmetric(inner.to_scipy(used)) @ structure.variables
        upper = scipy.sparse.triu(whole + self._through_calls(1.0, structure.outputs)).tocoo()
        return SymmetricPattern(self.own.size, upper.row, upper.col)

    def _ones(self, depth: int) -> _Slopes:
        pattern = self.inner.jacobian_pattern
        entries = np.ones(pattern.rows.size)
        return self._chain(self.inner.objective_variables() * 1.0, entries, 1.0, depth)

    @cached_property
    def _depth(self) -> int:
        """How deeply the calls are nested."""
        ones, depth, reached = self._ones(0), 0, 1.0 * ~self.is_own
        while any_of(reached):
            depth, reached = depth + 1, np.sign(ones.calls @ (ones.inner @ reached))
        return depth

    @cached_property
    def _structure(self) -> _Slopes:
        return self._ones(self._depth)

    @cached_property
    def _patterns(self) -> tuple[Mask, Pattern]:
        slopes = self.selection @ self._structure.outputs
        rows = slopes[1:].tocoo()
        return slopes[0].toarray().ravel() != 0, Pattern(rows.shape, rows.row, rows.col)

    @cached_property
    def _is_live(self) -> list[Mask]:
        is_live = np.diff(self._structure.outputs.indptr) > 0
        return [is_live[link.outputs] for link in self.links]

    @cached_property
    def _slope_places(self) -> tuple[Index, Index, list[Index]]:
        """Among all results and outputs; and for each call, its own columns."""
        own = [link.call.jacobian_places(self._arguments(link)) for link in self.links]
        pairs = list(zip(self.links, own, strict=True))
        rows = np.concatenate([link.slots[places[0]] for link, places in pairs])
        cols = np.concatenate([link.outputs[places[1]] for link, places in pairs])
        return rows, cols, [places[1] for places in own]

    @cached_property
    def _bend_places(self) -> tuple[Index, Index, list[int]]:
        own = [
            link.outputs[np.array(link.call.hessian_places(self._arguments(link)))]
            for link in self.links
        ]
        rows, cols = np.concatenate(own, axis=1)
        return rows, cols, [places.shape[1] for places in own]

    def _arguments(self, link: Link) -> Vector:
        assert self.outputs is not None, "a solve starts with the values"
        return self.outputs[link.outputs]


def _matrix(entries: Vector | float, rows: Index, cols: Index, shape: tuple[int, int]) -> Any:
    return scipy.sparse.csr_matrix((entries + np.zeros(rows.size), (rows, cols)), shape)


def _symmetric(triangle: Any) -> Any:
    return triangle + triangle.T - scipy.sparse.diags(triangle.diagonal())

"""The model and its derivatives, assembled from those of its elements."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import casadi as ca
import numpy as np
import scipy.sparse

from adaptive_tr.derivatives.tape.elements import Elements, Group, find_elements
from adaptive_tr.derivatives.tape.graph import expanded
from adaptive_tr.derivatives.tape.instructions import READABLE, is_readable, read_sx
from adaptive_tr.linalg.arrays import indices, ragged
from casadi_tr.realtime.control_flow import Subroutine
from casadi_tr.realtime.kernels import Kernels
from casadi_tr.realtime.sparse import Assembly, sums, triplet

_NONE = np.zeros(0, int)


@dataclass(frozen=True)
class Derivatives:
    """At one point. The matrices are columns of their nonzeros."""

    f: Any
    g: Any
    gradient: Any
    jacobian: Any
    hessian: Any  # of the Lagrangian: its lower triangle


def _elements(graph: Any) -> Elements:
    """A model that has no scalar form is a single element."""
    scalar = graph if is_readable(graph) else expanded(graph, READABLE)
    if scalar is not None and (tape := read_sx(scalar)):
        return find_elements(tape)
    x, p = (ca.MX.sym(name, graph.nnz_in(k)) for k, name in enumerate("xp"))
    outputs = ca.vcat(graph.call([x, p], graph.is_a("MXFunction")))
    group = Group(x, p, outputs, np.arange(x.numel())[None], np.arange(p.numel())[None])
    given = x.numel() + p.numel()
    weights = scipy.sparse.eye(outputs.numel(), given + outputs.numel(), given, format="csc")
    return Elements(p, p, [group], weights)


class Model:
    """Functions of x and of `data(p)`. The Lagrangian is σ·f + yᵀg."""

    def __init__(self, graph: Any) -> None:
        """`graph` maps the dense columns x and p to f and g."""
        self.n, self.m = graph.nnz_in(0), graph.nnz_out(1)
        elements = _elements(graph)
        self.data = ca.Function("data", [elements.p], [elements.data], {"never_inline": True})
        self._weights, self._kernels = elements.weights, list(map(Kernels, elements.groups))
        sizes = [kernels.count * kernels.outputs.numel() for kernels in self._kernels]
        self._starts = np.cumsum([self.n + elements.data.numel(), *sizes])
        self._of_objective, self.jacobian = self._assemble_jacobian()
        self.hessian = self._assemble_hessian()
        is_diagonal, places = self.hessian.rows == self.hessian.columns, np.zeros(self.n, int)
        places[self.hessian.rows[is_diagonal]] = 1 + indices(is_diagonal)
        self._diagonal = places.tolist()
        self.values, self.exact = Subroutine(self._values), Subroutine(self._derivatives)

    @property
    def bound_rows(self) -> Any:
        """1/a at (j, i), for each constraint g_i = a·x_j + data."""
        weights = scipy.sparse.csr_matrix(self._weights)[1:]
        linear, nonlinear = weights[:, : self.n], weights[:, self._starts[0] :]
        is_bound = (linear.getnnz(1) == 1) & (nonlinear.getnnz(1) == 0)
        rows = scipy.sparse.csr_matrix(linear.multiply(is_bound[:, None]).T)
        rows.eliminate_zeros()
        rows.data = 1 / rows.data
        return rows

    def derivatives(self, x: Any, data: Any, y: Any) -> Derivatives:
        """For the first phase, in which a subclass may approximate the Hessian."""
        return self.exact(x, data, 1, y)

    def with_exact_hessian(self, found: Derivatives, x: Any, data: Any, y: Any) -> Derivatives:
        return found

    def first_order(self, x: Any, data: Any) -> Derivatives:
        """With zeros for the Hessian."""
        f, g, first = self._call(1, x, data, ca.MX.zeros(1 + self.m))
        return self._assembled(f, g, first, ca.MX.zeros(self.hessian.rows.size))

    def parameter_gradient(self, x: Any, p: Any, y: Any) -> Any:
        """The Lagrangian's. Without the subroutine, only the elements that read p take part."""
        symbol = ca.MX.sym("p", p.numel())
        inputs = [ca.MX.sym("x", self.n), symbol, ca.MX.sym("y", self.m)]
        f, g = self._values(inputs[0], self.data(symbol))
        gradient = ca.densify(ca.gradient(f + ca.dot(inputs[2], g), symbol))
        return ca.Function("parameter_gradient", inputs, [gradient])(x, p, y)

    def diagonal(self, hessian: Any) -> Any:
        return ca.vertcat(0, hessian)[self._diagonal, 0]

    def hessian_times(self, hessian: Any, dx: Any) -> Any:
        both = self.hessian.times(hessian, dx) + self.hessian.transposed_times(hessian, dx)
        return both - self.diagonal(hessian) * dx

    def _values(self, x: Any, data: Any) -> tuple[Any, ...]:
        return self._call(0, x, data, ca.MX.zeros(1 + self.m))

    def _derivatives(self, x: Any, data: Any, sigma: Any, y: Any) -> Derivatives:
        f, g, first, second = self._call(2, x, data, ca.vertcat(sigma, y))
        return self._assembled(f, g, first, sums(self.hessian.sums, second))

    def _assembled(self, f: Any, g: Any, first: Any, hessian: Any) -> Derivatives:
        both = scipy.sparse.vstack([self._of_objective, self.jacobian.sums])
        gradient, jacobian = ca.vertsplit(
            sums(both, ca.vertcat(1, first)), [0, self.n, both.shape[0]]
        )
        return Derivatives(f, g, gradient, jacobian, hessian)

    def _call(self, order: int, x: Any, data: Any, multipliers: Any) -> tuple[Any, ...]:
        """f and g, and all the elements' derivatives of each order."""
        first = self._starts[0]
        data = data[: first - self.n, 0]  # a subclass may have more
        weights = ca.MX.zeros(int(self._starts[-1] - first))
        if order == 2:
            weights = sums(self._weights[:, first:].T, multipliers)
        parts = ca.vertsplit(weights, (self._starts - first).tolist()) if self._kernels else []
        found = [
            each.call(order, x, data, own) for each, own in zip(self._kernels, parts, strict=True)
        ]
        outputs, *rest = (
            ca.vertcat(ca.MX(0, 1), *(each[k] for each in found)) for k in range(order + 1)
        )
        values = sums(self._weights, ca.vertcat(x, data, outputs))
        return *ca.vertsplit(values, [0, 1, 1 + self.m]), *rest

    def _assemble_jacobian(self) -> tuple[Any, Assembly]:
        """Of f and of g. The source is 1, for the linear terms, and then the elements'."""
        terms, variables = [np.arange(self.n)], [np.arange(self.n)]
        for kernels, start in zip(self._kernels, self._starts, strict=False):
            rows, columns = triplet(kernels.jacobian)
            terms.append((start + rows[:, None] * kernels.count + np.arange(kernels.count)).ravel())
            variables.append(kernels.group.variables.T[columns].ravel())
        entries, owners = ragged(self._weights.indptr, np.concatenate(terms))
        rows, columns = self._weights.indices[entries], np.concatenate(variables)[owners]
        places, weights = np.maximum(0, owners - self.n + 1), self._weights.data[entries]
        sources, is_f = sum(map(len, terms)) - self.n + 1, rows == 0
        of_f = weights[is_f], (columns[is_f], places[is_f])
        part = tuple(each[~is_f] for each in (rows - 1, columns, places, weights))
        jacobian = Assembly((self.m, self.n), [part], sources)
        return scipy.sparse.csr_matrix(of_f, (self.n, sources)), jacobian

    def _assemble_hessian(self) -> Assembly:
        parts, sources = [(_NONE, _NONE, _NONE, np.zeros(0))], 0
        for kernels in self._kernels:
            (rows, columns), table = triplet(kernels.hessian), kernels.group.variables.T
            first, second = table[rows], table[columns]
            # Where two of an element's inputs are one variable, both triangles meet in it.
            weights = 1.0 + ((first == second) & (rows != columns)[:, None])
            ends = np.maximum(first, second).ravel(), np.minimum(first, second).ravel()
            parts.append((*ends, sources + np.arange(first.size), weights.ravel()))
            sources += first.size
        return Assembly((self.n, self.n), parts, sources)

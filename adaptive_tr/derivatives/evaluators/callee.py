"""The derivatives of one called Function, built once and evaluated for all its calls together."""

from __future__ import annotations

import os
from typing import Any

import casadi as ca
import numpy as np

from adaptive_tr.derivatives.evaluators.kernel import Kernel
from adaptive_tr.derivatives.mx.lifting import Repeated
from adaptive_tr.derivatives.mx.outline import classes_within
from adaptive_tr.derivatives.mx.scalar_form import scalar_form
from adaptive_tr.derivatives.tape.affine import affine_rows
from adaptive_tr.linalg.arrays import Index, Mask, Vector, any_of, indices
from adaptive_tr.linalg.caching import cached_property

# CasADi's iterative solvers. Each keeps its state in a memory object, one for each thread.
# KINSOL is not among them: its calls share the memory of one linear solver.
_SOLVERS = {"CvodesInterface", "IdasInterface", "Collocation", "Newton", "FastNewton"}
# A callback, compiled code or an FMU may have state of its own.
_WITHOUT_STATE = {"SXFunction", "MXFunction", "Map", "MapSum", "Switch"}
_WITHOUT_STATE |= {"RungeKutta", "BSplineInterpolant", "LinearInterpolant"}


class Callee:
    """Places are those in the arguments u and the results y, one column for each call."""

    def __init__(self, group: Repeated, is_varying: Mask) -> None:
        """`is_varying` tells which entries of u depend on x. Only those are differentiated by."""
        scalars = scalar_form(group.callee, group.order.size)
        function = scalars or group.callee.function
        is_scalar = function.is_a("SXFunction") and not group.callee.has_own_derivatives
        self.kind: Any = ca.SX if is_scalar else ca.MX
        self.is_opaque, self.length = group.callee.is_opaque, is_varying.size
        self.threads = _threads(function) if self.is_opaque else 1
        varies = is_varying[group.arguments].sum(axis=1) > 0
        self.varying = self.kind.sym("u", int(varies.sum()))
        self.constant = self.kind.sym("c", int((~varies).sum()))
        order = np.concatenate([indices(varies), indices(~varies)])
        self.arguments, self.results = group.arguments[order], group.results
        self.inputs = ca.vertcat(self.varying, self.constant)
        arguments = _shaped(self.inputs, order.argsort(), function)
        outputs = function.call(arguments) if self.is_opaque else _inlined_call(function, arguments)
        self.outputs = ca.vcat([self.kind(0, 1), *(_nonzeros(outputs[k]) for k in group.outputs)])

        # In reverse mode, the NaN of a branch that is not taken can spread.
        modes = {"allow_reverse": scalars is None}
        jacobian = ca.jacobian(self.outputs, self.varying, modes)
        self._jacobian = self._kernel(self.inputs, jacobian, self.arguments)
        rows, cols = jacobian.sparsity().get_triplet()
        self.jacobian_places = self.results[rows], self.arguments[cols]

    def jacobian(self, u: Vector) -> Vector:
        return self._jacobian(u).ravel()

    def hessian(self, u_and_weights: Vector) -> Vector:
        """One triangle for each call, of the results' sum with these weights."""
        assert self._hessian
        kernel, (rows, _) = self._hessian
        weights = u_and_weights[self.length + self.results.ravel()]
        if not any_of(weights):  # as in the Hessian of the objective alone
            return np.zeros(rows.size)
        return kernel(u_and_weights).ravel()

    @property
    def hessian_places(self) -> tuple[Index, Index] | None:
        """None if there are no second derivatives."""
        return self._hessian and self._hessian[1]

    @property
    def is_quadratic(self) -> bool:
        return (
            bool(self._hessian)
            and not self.is_opaque
            and not ca.depends_on(self._triangle, self.varying)
        )

    @cached_property
    def affine_results(self) -> Index:
        if self.is_opaque:
            return self.results[:0]
        return self.results[affine_rows(self.varying, self.constant, self.outputs)[0]]

    @cached_property
    def _hessian(self) -> tuple[Kernel, tuple[Index, Index]] | None:
        weights = self.kind.sym("w", self.outputs.numel())
        try:
            gradient = ca.gradient(ca.dot(weights, self.outputs), self.varying)
            triangle = ca.triu(ca.jacobian(gradient, self.varying, {"symmetric": True}))
        except RuntimeError:
            return None
        self._triangle = triangle
        columns = np.vstack([self.arguments, self.length + self.results])
        kernel = self._kernel(ca.vertcat(self.inputs, weights), triangle, columns)
        rows, cols = triangle.sparsity().get_triplet()
        return kernel, (self.arguments[rows], self.arguments[cols])

    def _kernel(self, inputs: Any, outputs: Any, columns: Index) -> Kernel:
        # Looking for common subexpressions takes longer than all else, and finds few.
        return Kernel(inputs, outputs, columns, merges=False, threads=self.threads)


def _shaped(column: Any, order: Index, function: Any) -> list[Any]:
    """The Function's arguments, whose nonzeros are `column[order]`."""
    kind, first, arguments = type(column), 0, []
    for shape in map(function.sparsity_in, range(function.n_in())):
        entries, first = order[first : first + shape.nnz()].tolist(), first + shape.nnz()
        arguments.append(ca.sparsity_cast(column[entries], shape) if entries else kind(shape))
    return arguments


def _inlined_call(function: Any, arguments: list[Any]) -> Any:
    """The derivatives of a call node would compute its values again in each sweep."""
    try:
        return function.call(arguments, True)
    except RuntimeError:  # it has the option never_inline
        return function.call(arguments)


def _nonzeros(matrix: Any) -> Any:
    return ca.sparsity_cast(matrix, ca.Sparsity.dense(matrix.nnz()))


def _threads(function: Any) -> int:
    """Only an iterative solver's calls last long enough to gain from threads."""
    classes = classes_within(function)
    if not (classes & _SOLVERS and classes <= _SOLVERS | _WITHOUT_STATE):
        return 1
    if "-DCASADI_WITH_THREAD" not in ca.CasadiMeta.compiler_flags().split():
        return 1
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    asked = os.environ.get("OMP_NUM_THREADS", "")
    return min(cores or 1, int(asked) or 1) if asked.isdigit() else cores or 1

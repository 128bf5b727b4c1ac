"""The evaluator for small, deep or MX models: CasADi differentiates the whole graph."""

from __future__ import annotations

from typing import Any

import casadi as ca
import numpy as np

from adaptive_tr.derivatives.compiled import Buffered
from adaptive_tr.derivatives.evaluators.base import ModelFunctions, built_on_demand
from adaptive_tr.derivatives.evaluators.gauss_newton import GaussNewtonMatrix
from adaptive_tr.derivatives.evaluators.given import Given, called
from adaptive_tr.derivatives.evaluators.jacobian import jacobian
from adaptive_tr.derivatives.evaluators.jit import Builder
from adaptive_tr.derivatives.evaluators.squares import split_squares
from adaptive_tr.derivatives.tape.affine import affine_rows
from adaptive_tr.derivatives.tape.graph import Tape, expanded
from adaptive_tr.derivatives.tape.instructions import READABLE, is_readable, read_sx
from adaptive_tr.linalg.arrays import (
    Index,
    Mask,
    Vector,
    any_of,
    filled,
    finite,
    indices,
    is_finite,
)
from adaptive_tr.linalg.caching import cached_property
from adaptive_tr.linalg.factorization import SymmetricPattern
from adaptive_tr.linalg.matrices import SMALL, DenseMatrix, Matrix, SparseMatrix
from adaptive_tr.linalg.sparse import Pattern, Sparse
from adaptive_tr.linalg.threads import threads_for
from adaptive_tr.problem.limits import check_set_up
from adaptive_tr.problem.statement import LinearRows, Names

_ALWAYS_FITS = 500  # variables; beyond this, a dense Hessian costs too many sweeps to form
_ALWAYS_COLOURED = 32  # variables, for which colouring by symmetry is quick even if all are coupled
_NARROW_COLUMN = 8  # entries, on average, for which it is quick at any size
_ONE_SWEEP = 64  # variables, whose dependences CasADi follows all at once
_WIDE_COLUMN = 200
_SAMPLED_COLUMNS = 32
_SMALL_OBJECTIVE = 0.25  # its share of a graph's operations
_SMALL_WORKSPACE = 10_000  # of an MX graph that is expanded just to look for squares


def _positions(sparsity: Any) -> tuple[Index, Index]:
    """The rows and columns of the nonzeros."""
    return np.array(sparsity.row(), np.int64), np.array(sparsity.get_col(), np.int64)


class WholeFunctions(ModelFunctions):
    """A model's values and derivatives, each from one `casadi.Function`."""

    def __init__(
        self,
        x: Any,
        p: Any,
        f: Any,
        g: Any,
        tape: Tape | None = None,
        given: Given | None = None,
        graph: Any = None,
        build: Builder | None = None,
    ) -> None:
        """`graph` maps x and p to f and g, if the caller has built that already."""
        super().__init__()
        self.x, self.p, self.f, self.g, self.kind = x, p, f, g, type(x)
        self.size, self.rows, self.parameters = x.numel(), g.numel(), np.zeros(p.numel())
        self.build = build or Builder()
        self._given_tape, self.given = tape, given or Given()
        self.graph = ca.Function("values", [x, p], [f, g]) if graph is None else graph
        # A graph that calls no other function has every derivative.
        self.is_closed = self.kind is ca.SX and not self.graph.find_functions()
        self._is_small = self.is_closed and self.size <= _ONE_SWEEP and self.given.is_empty
        self._expects_many_solves = False

    @property
    def tape(self) -> Tape | None:
        return self._given_tape or self._tape

    @property
    def jacobian_pattern(self) -> Pattern:
        return self._derivatives[1]

    def values(self, x: Vector) -> tuple[float, Vector]:
        objective, constraints = self._values(x, self.parameters)
        return float(objective[0]), constraints

    def derivatives(self, x: Vector) -> tuple[Vector, Vector]:
        slopes, jacobian = self._derivatives[0](x, self.parameters)
        if slopes.size == self.size:
            return slopes, jacobian
        gradient = np.zeros(self.size)
        gradient[self._derivatives[2]] = slopes
        return gradient, jacobian

    def prepare(self, with_hessian: bool) -> None:
        _ = self._values, self._derivatives, self._linear_rows, with_hessian and self._hessian
        _ = self.parameters.size and self._parameter_gradient, self._objective_variables
        self._expects_many_solves = self.parameters.size > 0
        _ = with_hessian and self._expects_many_solves and self._objective_hessian

    def objective_variables(self) -> Mask:
        return self._objective_variables

    def has_constant_hessian(self) -> bool:
        return self._has_constant_hessian

    def has_hessian(self) -> bool:
        return self.is_closed or self._hessian is not None

    def hessian(self, x: Vector, weight: float, multipliers: Vector) -> Matrix:
        assert self._hessian
        function, pattern = self._hessian
        arguments = (x, self.parameters, weight, multipliers)
        if pattern is None:

            def product(vector: Vector) -> Vector:
                check_set_up()  # forming the matrix takes a product for each variable
                return finite(function(*arguments, vector)[0])

            return Matrix(self.size, product)
        if self._expects_many_solves and not any_of(multipliers):
            function = self._objective_hessian or function
        return SparseMatrix(pattern, pattern.assemble(finite(function(*arguments)[0])))

    def least_squares_matrix(self, x: Vector) -> Matrix:
        return self._least_squares_matrix(x, self.parameters)

    @built_on_demand
    def _least_squares_matrix(self) -> GaussNewtonMatrix:
        return GaussNewtonMatrix(self.graph)

    def gauss_newton(self, x: Vector) -> Matrix | None:
        if not self._residuals:
            return None
        weights, jacobian = map(finite, self._residuals(x, self.parameters))
        transposed = jacobian.reshape(self.size, -1)
        with threads_for(self.size, 25):
            return DenseMatrix(2 * (transposed * weights) @ transposed.T)

    def parameter_gradient(self, x: Vector, multipliers: Vector) -> Vector:
        if not self._parameter_gradient:
            return np.full(self.parameters.size, np.nan)
        return self._parameter_gradient(x, self.parameters, 1.0, multipliers)[0]

    def linear_rows(self) -> LinearRows:
        rows, pattern, function = self._linear_rows
        offsets, entries = function(0.0, self.parameters) if function else (np.zeros(0),) * 2
        linear = LinearRows(rows, Sparse(pattern, entries), offsets)
        # x/x has a constant slope too.
        return linear if is_finite(offsets) else linear.without(rows[~np.isfinite(offsets)])

    def explain_undefined(self, x: Vector, output: int, names: Names) -> str:
        self.values(x)
        if failure := self._values.failure:
            return f"a function that it calls ({failure})"
        return super().explain_undefined(x, output, names)

    @cached_property
    def has_dense_hessian(self) -> bool:
        """Judged by a sample of columns, since the whole pattern may not fit in memory."""
        if self.size <= _ALWAYS_FITS:
            return False
        columns = np.unique(np.random.default_rng(0).integers(self.size, size=_SAMPLED_COLUMNS))
        chosen = ca.DM(
            ca.Sparsity.triplet(self.size, columns.size, columns.tolist(), range(columns.size)), 1
        )
        try:
            gradient = ca.Function("gradient", self._lagrangian_inputs, [self._lagrangian_gradient])
            _, *others = inputs = gradient.mx_in()
            shift = ca.MX.sym("shift", columns.size)
            sample = gradient(inputs[0] + ca.mtimes(chosen, shift), *others)
            counts = np.diff(
                ca.Function("sample", [shift, *inputs], [sample]).jac_sparsity(0, 0).colind()
            )
        except RuntimeError:  # no derivatives at all; reported where they are first needed
            return False
        return bool(np.quantile(counts, 0.9) > _WIDE_COLUMN)

    @cached_property
    def _lagrangian_inputs(self) -> list[Any]:
        return [self.x, self.p, self.kind.sym("weight"), self.kind.sym("lam", self.rows)]

    @cached_property
    def _lagrangian(self) -> Any:
        # Each of CasADi's overloaded operators costs ten times as much as `binary`.
        binary, (weight, multipliers) = self.kind.binary, self._lagrangian_inputs[2:]
        weighted = binary(ca.OP_MUL, weight, self.f)
        return binary(ca.OP_ADD, weighted, ca.dot(multipliers, self.g)) if self.rows else weighted

    @cached_property
    def _lagrangian_gradient(self) -> Any:
        return ca.gradient(self._lagrangian, self.x)

    @cached_property
    def _sx(self) -> tuple[Any, Any, Any, Any] | None:
        if self.kind is ca.SX:
            return self.x, self.p, self.f, self.g
        if (function := expanded(self.graph)) is None:
            return None
        x, p = function.sx_in()
        return (x, p, *function(x, p))

    @cached_property
    def _tape(self) -> Tape | None:
        check_set_up()
        if is_readable(self.graph) and self.f.is_dense() and self.g.is_dense():
            return read_sx(self.graph)
        if not self._sx:
            return None
        x, p, f, g = self._sx
        return read_sx(ca.Function("tape", [x, p], [ca.densify(f), ca.densify(g)], READABLE))

    @cached_property
    def _values(self) -> Buffered:
        if self.build.compiles:
            return self.build("values", [self.x, self.p], [self.f, self.g])
        return Buffered(self.graph)

    @cached_property
    def _gradient(self) -> Any:
        """On a small graph it is sparse, which tells for free what the objective depends on."""
        if self.f.is_constant():
            return self.kind(self.size, 1)
        return (ca.jacobian if self._is_small else ca.gradient)(self.f, self.x)

    @cached_property
    def _transposed_jacobian(self) -> Any:
        """CasADi stores by column, so the transpose's nonzeros are in our order."""
        return jacobian(self.g, self.x, self.p).T if self.rows else self.kind(self.size, 0)

    @built_on_demand
    def _derivatives(self) -> tuple[Buffered, Pattern, Index]:
        """With the Jacobian's pattern, and the places of the gradient's entries."""
        inputs = [self.x, self.p]
        try:
            if self.given.grad_f is None and self.given.jac_g is None:
                gradient, transposed = self._gradient, self._transposed_jacobian
            else:
                gradient, transposed = self._given_derivatives(inputs := self.graph.mx_in())
        except RuntimeError as error:
            raise ValueError(
                "The model calls a function that has no derivatives; give a Callback the option "
                f"enable_fd. CasADi says: {str(error).strip().splitlines()[-1]}"
            ) from error
        function = self.build("derivatives", inputs, [gradient, transposed])
        cols, rows = _positions(transposed.sparsity())
        places = np.array(gradient.sparsity().find(), np.int64)
        return function, Pattern((self.rows, self.size), rows, cols), places

    def _given_derivatives(self, inputs: list[Any]) -> tuple[Any, Any]:
        grad_f, jac_g, _ = self.given
        if grad_f is None:
            grad_f = ca.Function("grad_f", [self.x, self.p], [self.f, self._gradient])
        if jac_g is None:
            jac_g = ca.Function("jac_g", [self.x, self.p], [self.g, self._transposed_jacobian.T])
        return ca.vec(called(grad_f, inputs)[1]), called(jac_g, inputs)[1].T

    @built_on_demand
    def _hessian(self) -> tuple[Buffered, SymmetricPattern | None] | None:
        """The matrix with its pattern; products alone if it is dense and large; None if neither."""
        inputs = self._lagrangian_inputs
        if self.given.hess_lag is not None:
            inputs = self.graph.mx_in() + [ca.MX.sym("w", part.numel()) for part in inputs[2:]]
            triangle = called(self.given.hess_lag, inputs)[0]
            triangle = triangle if triangle.sparsity().is_tril() else ca.triu(triangle)
        else:
            try:
                if self.has_dense_hessian:
                    vector = self.kind.sym("vector", self.size)
                    product = ca.densify(ca.jtimes(self._lagrangian_gradient, self.x, vector))
                    return self.build("product", [*inputs, vector], [product]), None
                triangle = ca.triu(self._symbolic_hessian())
            except RuntimeError:
                return None
        self._triangle = triangle
        pattern = SymmetricPattern(self.size, *_positions(triangle.sparsity()))
        return self.build("hessian", inputs, [triangle]), pattern

    @built_on_demand
    def _objective_hessian(self) -> Buffered | None:
        """On the Lagrangian's pattern. None unless it is far cheaper than the whole Hessian."""
        if not (self.is_closed and self.given.is_empty) or self.build.compiles:
            return None
        if not (self._hessian and self._hessian[1]):
            return None
        if ca.n_nodes(self.f) > _SMALL_OBJECTIVE * self.graph.n_instructions():
            return None
        x, _, weight, _ = inputs = self._lagrangian_inputs
        hessian = weight * ca.jacobian(ca.vec(self._gradient), x)
        return self.build("objective", inputs, [ca.project(hessian, self._triangle.sparsity())])

    def _symbolic_hessian(self) -> Any:
        gradient = self._lagrangian_gradient
        # Colouring for symmetry makes a sparse Hessian quicker to build, but slower to evaluate,
        # which matters more where parameters promise many solves. On a dense one it takes time
        # near n⁴. It always pays if a few columns are far fuller than the rest.
        is_once = not self.parameters.size
        if not (is_coloured := is_once and self.size <= _ALWAYS_COLOURED):
            counts = np.diff(ca.jacobian_sparsity(gradient, self.x).colind())
            narrow = max(_NARROW_COLUMN * is_once, counts.max(initial=0) / 4)
            is_coloured = counts.sum() < narrow * self.size
        options = {"symmetric": True} if is_coloured else {"allow_reverse": False}
        return ca.jacobian(gradient, self.x, options)

    @built_on_demand
    def _objective_variables(self) -> Mask:
        if not (self._is_small or self.f.is_constant()):
            return np.array(ca.which_depends(self.f, self.x, 1, False), bool)
        is_used = np.zeros(self.size, bool)
        if self._is_small:
            is_used[self._derivatives[2]] = True
        return is_used

    @built_on_demand
    def _has_constant_hessian(self) -> bool:
        if self.given.hess_lag is not None or not self._hessian or not self._hessian[1]:
            return False
        return not ca.depends_on(self._triangle, self.x)

    @built_on_demand
    def _residuals(self) -> Buffered | None:
        if self.size > SMALL or self.given.hess_lag is not None:
            return None
        x, p, f = self.x, self.p, self.f
        if self.kind is ca.SX:
            squares = split_squares(f, x)
        elif f.is_op(ca.OP_DOT) and ca.is_equal(f.dep(0), f.dep(1)):  # `sumsqr`
            squares = ca.MX.ones(f.dep(0).numel()), ca.vec(f.dep(0))
        elif self.graph.sz_w() <= _SMALL_WORKSPACE and self._sx:
            x, p, f, _ = self._sx
            squares = split_squares(f, x)
        else:
            return None
        if not squares:
            return None
        jacobian = ca.jacobian(squares[1], x)
        if not ca.depends_on(jacobian, x):
            return None  # a linear fit's Hessian is already the Gauss-Newton matrix
        return self.build("residuals", [x, p], [ca.densify(squares[0]), ca.densify(jacobian)])

    @built_on_demand
    def _parameter_gradient(self) -> Buffered | None:
        try:
            gradient = ca.densify(ca.gradient(self._lagrangian, self.p))
        except RuntimeError:
            return None
        return self.build("parameter_gradient", self._lagrangian_inputs, [gradient])

    @built_on_demand
    def _linear_rows(self) -> tuple[Index, Pattern, Buffered | None]:
        is_own = self.is_closed and self.given.jac_g is None
        if not (found := is_own and self._rows_with_constant_slopes()):
            rows, body = affine_rows(self.x, self.p, self.g)
            transposed = jacobian(body, self.x, self.p).T if rows.size else self.kind(self.size, 0)
            found = rows, body, transposed, _positions(transposed.sparsity())[::-1]
        rows, body, slopes, places = found
        pattern = Pattern((rows.size, self.size), *places)
        if not rows.size:
            return rows, pattern, None
        return rows, pattern, Buffered(ca.Function("linear", [self.x, self.p], [body, slopes]))

    def _rows_with_constant_slopes(self) -> tuple[Index, Any, Any, tuple[Index, Index]] | None:
        """The affine rows, read off the Jacobian that is built anyway; None if one may jump."""
        whole, is_linear = self.jacobian_pattern, filled(self.rows, True)
        slopes = self._transposed_jacobian
        if whole.rows.size and self._is_small:
            varying = self._derivatives[0].function.jac_sparsity(1, 0, True).row()
            is_linear[whole.rows[varying]] = False
        elif whole.rows.size:
            varies = ca.which_depends(slopes.nz[:], self.x, 1, True)
            is_linear[whole.rows[np.array(varies, bool)]] = False
        rows, entries, body = indices(is_linear), indices(is_linear[whole.rows]), self.g
        if 0 < rows.size < is_linear.size:
            body, slopes = self.g.nz[rows.tolist()], slopes.nz[entries.tolist()]
        if rows.size and not body.is_smooth():
            return None
        return rows, body, slopes, (rows.searchsorted(whole.rows[entries]), whole.cols[entries])

"""The derivatives of nlpsol's outputs, by the implicit function theorem on the active set.

With w = (x, lam_g), the solution satisfies F(w, θ) = 0 for the inputs θ = (p, lbx, ubx, lbg, ubg):

    x − its bound    where x is active,    else ∇ₓL
    g − its bound    where g is active,    else lam_g

So K·dw = −∂F/∂θ·dθ, with K = ∂F/∂w. All of this is an MX graph, which CasADi can
differentiate again and generate code for.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any

import casadi as ca

from casadi_tr.arguments import DEFAULTS
from casadi_tr.nlp import Nlp, nonzeros, shaped

_DATA = ("p", "lbx", "ubx", "lbg", "ubg")
_RUIZ_PASSES = 8  # each halves the orders of magnitude between the rows' sizes
_REGULARIZATION = 1e-12  # of the equilibrated K; refinement takes it out again
_REFINEMENTS = 2
_CONSISTENT = 1e-5  # the largest relative residual of a system that has a solution
_NO_DERIVATIVE = (
    "The solution has no derivative here: it is not unique, or its active constraints are "
    "dependent and would conflict."
)


def with_active_set(nlp: Nlp) -> dict[str, Any]:
    """The shapes of nlpsol's outputs, and of the signs that say which bounds of x and g hold."""
    return nlp.output_shapes | {"active": ca.Sparsity.dense(nlp.x_shape.nnz() + nlp.g_shape.nnz())}


class ImplicitDerivatives:
    """Builds the forward and reverse derivatives of one solver."""

    def __init__(
        self,
        nlp: Nlp,
        outputs: Mapping[str, Any],
        oracle: Any,
        matrices: Callable[[Any, Any, Any], tuple[Any, Any]] | None = None,
    ) -> None:
        """`outputs` are the shapes `with_active_set`, and of any more that have no derivative.

        `matrices` maps x, p and lam_g to ∇²ₓL and ∂g/∂x, if the solver has them already.
        """
        self.inputs = {name: ca.MX.sym(name, nlp.input_shapes[name]) for name in DEFAULTS}
        self.outputs = {name: ca.MX.sym(f"out_{name}", shape) for name, shape in outputs.items()}
        self.conditions = _conditions(nlp, oracle, sum(each.nnz() for each in outputs.values()))
        found = {name: nonzeros(self.outputs[name]) for name in ("x", "lam_g")}
        self.w = ca.vertcat(found["x"], found["lam_g"])
        self.theta = ca.vcat([nonzeros(self.inputs[name]) for name in _DATA])
        self.arguments = [self.w, self.theta, self.outputs["active"]]
        self.size = found["x"].numel()
        if matrices:
            hessian, jacobian = matrices(found["x"], nonzeros(self.inputs["p"]), found["lam_g"])
            self.matrix = _on_active_set(hessian, jacobian, self.outputs["active"] != 0)
        else:
            linearised = self.conditions.factory("K", ["w", "theta", "signs"], ["jac:F:w"])
            self.matrix = linearised(*self.arguments)

    def forward(self, directions: int, name: str, *names_and_options: Any) -> Any:
        """As `Function.forward`: the nominal inputs and outputs, and then the seeds."""
        seeds = _seeds(self.inputs, directions)
        d_theta = ca.vcat([_columns(seeds[key], directions) for key in _DATA])
        slopes = self._slopes(self.conditions.forward(directions))
        no_signs = ca.MX(self.w.numel(), directions)
        d_residual, _ = slopes(ca.MX(self.w.numel(), directions), d_theta, no_signs)
        d_w = _solve(self.matrix, -d_residual, self.size)
        _, d_outputs = slopes(d_w, d_theta, no_signs)
        return self._function(name, seeds, _split(d_outputs, self.outputs), *names_and_options)

    def reverse(self, directions: int, name: str, *names_and_options: Any) -> Any:
        """As `Function.reverse`."""
        seeds = _seeds(self.outputs, directions)
        bar_outputs = ca.vcat([_columns(seeds[key], directions) for key in seeds])
        adjoints = self._slopes(self.conditions.reverse(directions))
        bar_w, direct, _ = adjoints(ca.MX(self.w.numel(), directions), bar_outputs)
        bar_residual = _solve(self.matrix.T, -bar_w, self.size)
        _, through_w, _ = adjoints(bar_residual, ca.MX(*bar_outputs.shape))
        data = {key: self.inputs[key] for key in _DATA}
        found = dict(zip(_DATA, _split(direct + through_w, data), strict=True))
        results = [
            found.get(key, ca.MX(symbol.size1(), symbol.size2() * directions))
            for key, symbol in self.inputs.items()
        ]
        return self._function(name, seeds, results, *names_and_options)

    def _slopes(self, derivative: Any) -> Any:
        """A derivative of the conditions at the solution, as a function of its seeds alone."""
        nominal = [*self.arguments, *self.conditions.call(self.arguments)]
        return lambda *seeds: derivative.call([*nominal, *seeds])

    def _function(self, name: str, seeds: Mapping[str, Any], results: Any, *rest: Any) -> Any:
        symbols = [*self.inputs.values(), *self.outputs.values(), *seeds.values()]
        return ca.Function(name, symbols, results, *rest)


def _on_active_set(hessian: Any, jacobian: Any, is_active: Any) -> Any:
    """K."""
    m, n = jacobian.shape
    held = ca.blockcat(ca.MX.eye(n), ca.MX(n, m), jacobian, ca.MX(m, m))
    free = ca.blockcat(hessian, jacobian.T, ca.MX(m, n), ca.MX.eye(m))
    return ca.diag(is_active) @ held + ca.diag(1 - is_active) @ free


def _conditions(nlp: Nlp, oracle: Any, size: int) -> Any:
    """From w, θ and the active set to F, and to all the outputs in one column of this size."""
    kind = ca.SX if oracle.is_a("SXFunction") else ca.MX
    x, lam_g = kind.sym("x", nlp.x_shape.nnz()), kind.sym("lam_g", nlp.g_shape.nnz())
    data = {name: kind.sym(name, nlp.input_shapes[name].nnz()) for name in _DATA}
    signs = kind.sym("signs", x.numel() + lam_g.numel())
    f, g = oracle(shaped(x, nlp.x_shape), shaped(data["p"], nlp.p_shape))
    g = nonzeros(g)
    lagrangian = f + ca.dot(lam_g, g)
    gradient = ca.gradient(lagrangian, x)
    lower, upper = ca.vertcat(data["lbx"], data["lbg"]), ca.vertcat(data["ubx"], data["ubg"])
    bound = ca.if_else(signs > 0, upper, 0) + ca.if_else(signs < 0, lower, 0)
    is_active = signs != 0
    residual = ca.if_else(is_active, ca.vertcat(x, g) - bound, ca.vertcat(gradient, lam_g))
    lam_x = ca.if_else(is_active[: x.numel()], -gradient, 0)
    outputs = ca.vertcat(x, f, g, lam_x, lam_g, -ca.gradient(lagrangian, data["p"]))
    outputs = ca.vertcat(outputs, kind(size - outputs.numel(), 1))
    symbols = [ca.vertcat(x, lam_g), ca.vcat(list(data.values())), signs]
    results = [ca.densify(residual), ca.densify(outputs)]
    return ca.Function("conditions", symbols, results, ["w", "theta", "signs"], ["F", "outputs"])


def _solve(matrix: Any, rhs: Any, variables: int) -> Any:
    """In any units; and with one of the solutions if the matrix is singular but the system is
    consistent, as with a repeated constraint or a ring of minimisers."""
    size = matrix.size1()
    row_scales, column_scales = ca.MX.ones(size), ca.MX.ones(size)
    for _ in range(_RUIZ_PASSES):
        sizes = ca.fabs(matrix)
        rows, columns = (_inverse_root(each) for each in (ca.sum2(sizes), ca.sum1(sizes).T))
        matrix = ca.diag(rows) @ matrix @ ca.diag(columns)
        row_scales, column_scales = row_scales * rows, column_scales * columns
    rhs = ca.densify(ca.diag(row_scales) @ rhs)
    signs = ca.vertcat(ca.DM.ones(variables), -ca.DM.ones(size - variables))
    regular = matrix + ca.diag(_REGULARIZATION * signs)
    factors = ca.Linsol("kkt", "qr", regular.sparsity(), {"eps": 0.0, "cache": 1})
    solution = factors.solve(regular, rhs)
    for _ in range(_REFINEMENTS):
        solution += factors.solve(regular, rhs - matrix @ solution)
    errors = ca.sum1(ca.fabs(rhs - matrix @ solution))
    is_consistent = ca.mmin(errors <= _CONSISTENT * ca.sum1(ca.fabs(rhs)))
    return ca.diag(column_scales) @ solution.attachAssert(is_consistent, _NO_DERIVATIVE)


def _inverse_root(sizes: Any) -> Any:
    """A power of two, so that it rounds nothing and has no derivative."""
    sizes = ca.densify(sizes)
    return 2.0 ** ca.floor(0.5 - ca.log(sizes + (sizes == 0)) / ca.log(4.0))


def _seeds(symbols: Mapping[str, Any], directions: int) -> dict[str, Any]:
    return {
        name: ca.MX.sym(f"seed_{name}", ca.repmat(symbol.sparsity(), 1, directions))
        for name, symbol in symbols.items()
    }


def _columns(seed: Any, directions: int) -> Any:
    """Seeds that stand side by side, with each direction's nonzeros as one column."""
    return ca.reshape(nonzeros(seed), seed.nnz() // directions, directions)


def _split(columns: Any, like: Mapping[str, Any]) -> list[Any]:
    """The inverse of `_columns`, for several matrices at once."""
    parts, first = [], 0
    for symbol in like.values():
        rows = columns[first : first + symbol.nnz(), :]
        parts.append(shaped(ca.vec(rows), ca.repmat(symbol.sparsity(), 1, columns.size2())))
        first += symbol.nnz()
    return parts

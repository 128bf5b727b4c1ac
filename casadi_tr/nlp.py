"""An `nlp` as CasADi users state it, checked and turned into problems."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import casadi as ca
import numpy as np

from adaptive_tr.derivatives import GRAPH_LOCK, ModelFunctions
from adaptive_tr.derivatives.choice import from_expressions
from adaptive_tr.derivatives.compiled import Buffered
from adaptive_tr.derivatives.evaluators.given import Given
from adaptive_tr.derivatives.evaluators.whole import WholeFunctions
from adaptive_tr.derivatives.tape.instructions import READABLE
from adaptive_tr.linalg.arrays import Vector, any_of, indices, is_finite
from adaptive_tr.problem.limits import Limits
from adaptive_tr.problem.result import Stop
from adaptive_tr.problem.statement import Names, Original, Problem, listing
from casadi_tr.arguments import DEFAULTS, Arguments

OUTPUTS = ("x", "f", "g", "lam_x", "lam_g", "lam_p")
_SCALAR = ca.Sparsity.scalar()


class Nlp:
    """The expressions as dense columns, and the shapes in which the user passes values."""

    def __init__(
        self,
        nlp: Any,
        expand: bool = False,
        given: Given | None = None,
        jit: Mapping[str, Any] | None = None,
    ) -> None:
        x, p, f, g = _expressions(nlp)
        self.symbols, self.parameter_symbols, self.oracle = x, p, _oracle(x, p, f, g)
        if expand and self.oracle.is_a("MXFunction"):
            self.oracle = self.oracle.expand()
            x, p = self.oracle.sx_in()
            f, g = self.oracle(x, p)
        self.x_shape, self.p_shape, self.g_shape = x.sparsity(), p.sparsity(), g.sparsity()
        shapes = {"x": self.x_shape, "p": self.p_shape, "g": self.g_shape, "f": _SCALAR}
        self.input_shapes = dict(zip(DEFAULTS, map(shapes.__getitem__, "xpxxggxg"), strict=True))
        self.output_shapes = dict(zip(OUTPUTS, map(shapes.__getitem__, "xfgxgp"), strict=True))
        sizes = {key: shapes[key].nnz() for key in "xpg"}
        self.arguments = Arguments(self.input_shapes, map(sizes.__getitem__, "xpxxggxg"))
        is_flat = all(shapes[key].shape == (size, 1) for key, size in sizes.items())
        flat = (x, p, f, g) if is_flat else _symbol_columns(self.oracle, x, p, f, g)
        self.columns = (*flat, given, self.oracle if is_flat else None, jit)
        self._is_flat = is_flat
        if given and not given.is_empty:
            given.check(*sizes.values())
        self.scales: tuple[float, Vector | None, Vector | None] = np.nan, None, None
        self.names, self.integers = Names(), list[int]()
        self._idle: list[ModelFunctions] = []

    @property
    def is_control_like(self) -> bool:
        """Whether it minimises for given parameters, so that even its first solve may be urgent.

        Other models may need no second derivatives, or have none, and so wait for their solve.
        """
        _, p, f, *_ = self.columns
        is_scalar = isinstance(p, ca.SX) and p.numel() > 0
        return is_scalar and not (f.is_constant() or self.oracle.find_functions())

    def matrices(self, outputs: Mapping[str, Vector]) -> dict[str, Any]:
        columns = {name: _column(outputs[name]) for name in OUTPUTS}
        if self._is_flat:
            return columns
        return {name: ca.DM(self.output_shapes[name], part) for name, part in columns.items()}

    @contextmanager
    def functions(self, limits: Limits) -> Iterator[ModelFunctions]:
        """An evaluator that no other solve is using; threads get one each."""
        is_kept = True
        try:
            functions = self._idle.pop()
        except IndexError:
            with GRAPH_LOCK:
                try:
                    functions = from_expressions(*self.columns)
                except Stop:  # out of time; the solve will only evaluate its start
                    functions, is_kept = WholeFunctions(*self.columns[:4]), False
        try:
            yield functions
        finally:
            # CasADi may have reported Ctrl-C as the lack of a derivative, which would be cached.
            if is_kept and not limits.was_interrupted:
                self._idle.append(functions)

    def problem(self, functions: ModelFunctions, inputs: Mapping[str, Vector]) -> Problem:
        parameters = functions.parameters = inputs["p"]
        if not is_finite(parameters) and (bad := indices(np.isnan(parameters))).size:
            raise ValueError(
                f"A parameter is NaN: {listing(bad, self.names.parameter)}. Give it a value."
            )
        bounds = inputs["lbx"], inputs["ubx"], inputs["lbg"], inputs["ubg"]
        functions.keep_within(*bounds[:2])
        problem = Problem(functions, inputs["x0"], *bounds, self.names)
        problem.objective_scale, problem.variable_scales, problem.constraint_scales = self.scales
        problem.is_one_of_many = parameters.size > 0
        problem.original = _Oracle(self.oracle, functions.workspace, parameters)
        if any_of(inputs["lam_g0"]) or any_of(inputs["lam_x0"]):
            problem.multipliers, problem.bound_multipliers = inputs["lam_g0"], inputs["lam_x0"]
        return problem


class _Oracle(Original):
    """The user's graph, in CasADi's own machine."""

    def __init__(self, oracle: Any, workspace: dict[str, Any], parameters: Vector) -> None:
        if "oracle" not in workspace:
            workspace["oracle"] = Buffered(oracle)
        self.oracle, self.parameters = workspace["oracle"], parameters

    def values(self, x: Vector) -> Vector:
        return np.concatenate(self.oracle(x, self.parameters))


def _column(values: Vector) -> Any:
    """Three times as fast as `DM`, which first tries each of its other constructors."""
    if values.size == 1:
        return ca.DM(values.item())
    if any_of(values):
        return ca.DM.unary(ca.OP_ASSIGN, values.tolist())
    return ca.DM.zeros(values.size, 1)


def matrix(shape: Any, values: Vector) -> Any:
    return ca.DM(shape, values if values.size > 1 else values.sum())


def nonzeros(symbolic: Any) -> Any:
    """As a dense column."""
    return ca.sparsity_cast(symbolic, ca.Sparsity.dense(symbolic.nnz(), 1))


def shaped(column: Any, shape: Any) -> Any:
    """The inverse of `nonzeros`."""
    return ca.sparsity_cast(ca.densify(column), shape)


def _expressions(nlp: Any) -> tuple[Any, Any, Any, Any]:
    if isinstance(nlp, ca.NlpBuilder):
        nlp = {"x": ca.vcat(nlp.x), "f": nlp.f, "g": ca.vcat([ca.MX(0, 1), *nlp.g])}
    if isinstance(nlp, ca.Function):
        if (nlp.n_in(), nlp.n_out()) != (2, 2):
            raise ValueError(f"An nlp Function must map (x, p) to (f, g), but this is {nlp}.")
        symbols = nlp.sx_in() if nlp.is_a("SXFunction") else nlp.mx_in()
        # By name where it has these names, and else in this order.
        keys = [
            *(nlp.name_in() if set(nlp.name_in()) == set("xp") else "xp"),
            *(nlp.name_out() if set(nlp.name_out()) == set("fg") else "fg"),
        ]
        nlp = dict(zip(keys, (*symbols, *nlp.call(symbols, nlp.is_a("MXFunction"))), strict=True))
    if not isinstance(nlp, Mapping):
        raise ValueError(f"The nlp must be a dict with x, f, g and p, or a Function, not {nlp!r}.")
    for key in nlp.keys() - set("xpfg"):
        raise ValueError(f"The nlp has an unknown entry {key!r}; its entries are x, f, g and p.")
    parts = {
        key: getattr(part, "cat", part) for key, part in nlp.items()
    }  # casadi.tools' structures
    kind: Any = type(parts.get("x"))
    if kind not in (ca.SX, ca.MX):
        raise ValueError("The nlp needs an entry 'x' with the variables, as SX or MX symbols.")
    converted: dict[str, Any] = {}
    for key, part in parts.items():
        try:
            if type(part) is not kind:
                part = kind(ca.vcat(part) if isinstance(part, (list, tuple)) else part)
        except (NotImplementedError, RuntimeError):
            raise ValueError(f"The nlp's {key!r} must be {kind.__name__}, like its 'x'.") from None
        if key == "x" or part.numel():  # type: ignore[union-attr]
            converted[key] = part
    x, p, f, g = (
        converted[key] if key in converted else kind(int(key == "f"), 1) for key in "xpfg"
    )
    if not f.is_scalar():
        raise ValueError(f"The objective f must be a scalar, not {f.dim()}. Sum its terms.")
    for key, symbols in (("x", x), ("p", p)):
        if not symbols.is_valid_input():
            raise ValueError(
                f"The nlp's {key!r} must be made of symbols alone, not of expressions."
            )
    f, g = (part if part.is_dense() else ca.densify(part) for part in (f, g))
    return x, p, f, g


def _oracle(x: Any, p: Any, f: Any, g: Any) -> Any:
    options = {"allow_free": True} | (READABLE if isinstance(x, ca.SX) else {})
    try:
        oracle = ca.Function("nlp", [x, p], [f, g], ["x", "p"], ["f", "g"], options)
    except RuntimeError as error:
        reason = str(error).strip().splitlines()[-1]
        raise ValueError(f"Each symbol may appear only once in x and p: {reason}") from None
    if oracle.has_free():
        free = oracle.get_free()
        which = listing(np.arange(len(free)), free.__getitem__)
        raise ValueError(
            f"The nlp uses symbols that are in neither x nor p: {which}. Add them to one."
        )
    return oracle


def _symbol_columns(oracle: Any, x: Any, p: Any, f: Any, g: Any) -> tuple[Any, Any, Any, Any]:
    if not all(symbols.is_column() and symbols.is_dense() for symbols in (x, p)):
        kind, shapes = type(x), (x.sparsity(), p.sparsity())
        x, p = kind.sym("x", x.nnz()), kind.sym("p", p.nnz())
        f, g = oracle.call([kind(shapes[0], x), kind(shapes[1], p)], True)
    return x, p, f, ca.vec(g)

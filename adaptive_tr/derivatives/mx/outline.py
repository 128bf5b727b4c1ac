"""What a Function is made of, found without expanding it: its calls, and its size."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from adaptive_tr.derivatives.casadi_internals import declares_derivative, for_instructions
from adaptive_tr.derivatives.tape.operations import NUMERIC
from adaptive_tr.linalg.arrays import Index, indices
from adaptive_tr.problem.limits import check_set_up

_SAMPLE = 24  # nodes, from which the size of the others is estimated
_CALL = 10  # nodes, which cost as much as a call
_LOOKUP, _EACH_DIMENSION = 40, 3  # operations for a table of one variable; the factor for each more
_SMALL_PRODUCT = 50  # multiplications, up to which a matrix product is as fast in scalars


def _table(codes: Any) -> Any:
    table = np.zeros(256, bool)
    table[list(codes)] = True
    return table


def _named(names: str) -> Any:
    return _table(getattr(ca, f"OP_{name}", ca.OP_SOLVE) for name in names.split())


_IS_ELEMENTWISE = _table(NUMERIC)
_IS_PRODUCT = _named("MTIMES BILIN RANK1")
# SX lacks these, drops their effect, or computes them in another way.
_HAS_NO_SCALAR_FORM = _named(
    "SOLVE INVERSE DETERMINANT EINSTEIN BSPLINE CONVEXIFY FIND LOW ASSERTION MONITOR PRINTME DUMP "
    "GETNONZEROS_PARAM SETNONZEROS_PARAM ADDNONZEROS_PARAM"
)


class Call(NamedTuple):
    """One call node of an MX graph."""

    node: Any
    callee: Outline
    instruction: int


class Outline:
    """`operations` counts those on scalars, with all that is called; it is an estimate."""

    def __init__(self, function: Any, outlines: Outlines) -> None:
        check_set_up()
        self.function = function
        self.calls: list[Call] = []
        self.mapped: Outline | None = None  # the Function that a `map` repeats,
        self.repeats = 1  # and how often
        self.is_map = bool(function.is_a("Map"))  # one that also sums its outputs is not
        self.nodes, self.operations, self.products = 0, 0.0, 0.0
        self.all_nodes = 0  # of MX, with all that is called
        self.is_table = function.class_name() in ("BSplineInterpolant", "LinearInterpolant")
        self.without_scalar_form: list[int] = []  # instructions of an MX graph, other than calls
        self.is_opaque = False  # whether scalar operations cannot express it
        if function.is_a("MXFunction"):
            self._read_graph(outlines)
        elif function.is_a("SXFunction"):
            self.operations = function.n_instructions()
            self.is_opaque = bool(function.find_functions())
        elif self.is_map or function.class_name() == "MapSum":
            self._read_map(outlines)
        else:
            self.is_opaque = True
            if self.is_table:
                self.operations = _LOOKUP * _EACH_DIMENSION ** (function.size1_in(0) - 1)
        # Expanding would differentiate what `stop_diff` holds constant, or pass over a derivative
        # that the user has declared.
        self.has_own_derivatives = not all([*function.is_diff_in(), *function.is_diff_out()])
        self.has_own_derivatives |= declares_derivative(function)
        self.is_opaque |= self.has_own_derivatives

    @property
    def is_mostly_products(self) -> bool:
        """Matrix products are the faster as they are."""
        return self.products > self.operations / 2

    @property
    def share_of_calls(self) -> float:
        """The share of an MX graph's work that is in its calls; 1 if one has an unknown cost."""
        callees = [call.callee for call in self.calls]
        if any(each.is_opaque and not each.operations for each in callees):
            return 1.0
        inner = sum(_CALL + each.all_nodes + each.operations for each in callees)
        return inner / max(self.all_nodes + self.operations, 1)

    def _read_graph(self, outlines: Outlines) -> None:
        function = self.function
        self.nodes = self.all_nodes = size = function.n_instructions()
        op = np.fromiter(for_instructions(function, "id", range(size)), np.int64, size)
        self.without_scalar_form = indices(_HAS_NO_SCALAR_FORM[op]).tolist()
        self.is_opaque = bool(self.without_scalar_form)
        products = self._total(places := indices(_IS_PRODUCT[op]), _multiplications)
        self.products = products if products > _SMALL_PRODUCT * places.size else 0.0
        elementwise = self._total(indices(_IS_ELEMENTWISE[op]), ca.MX.nnz)
        self.operations = max(products + elementwise, function.sz_w())
        calls = indices(op == ca.OP_CALL).tolist()
        for k, node in zip(calls, for_instructions(function, "MX", calls), strict=True):
            self.calls.append(Call(node, callee := outlines.of(node.which_function()), k))
            self._add(callee, 1)

    def _read_map(self, outlines: Outlines) -> None:
        outer, inner = self.function, self.function.get_function("f")
        self.mapped = outlines.of(inner)
        widths = zip(_widths(outer), _widths(inner), strict=True)
        self.repeats = max((whole // part for whole, part in widths if part), default=1)
        self._add(self.mapped, self.repeats)

    def _add(self, callee: Outline, times: int) -> None:
        self.operations += times * callee.operations
        self.all_nodes += times * (_CALL + callee.all_nodes)
        self.products += times * callee.products
        self.is_opaque |= callee.is_opaque

    def _total(self, instructions: Index, size_of: Any) -> float:
        sample = instructions[:: 1 + instructions.size // _SAMPLE].tolist()
        sizes = list(map(size_of, for_instructions(self.function, "MX", sample)))
        return float(sum(sizes) * instructions.size / max(len(sizes), 1))


class Outlines(dict[int, Outline]):
    """One for each Function, however often and from wherever it is called."""

    def of(self, function: Any) -> Outline:
        if (key := hash(function)) not in self:
            self[key] = Outline(function, self)
        return self[key]


def _widths(function: Any) -> Iterator[int]:
    yield from map(function.size2_in, range(function.n_in()))
    yield from map(function.size2_out, range(function.n_out()))


def _multiplications(node: Any) -> float:
    if not node.is_op(ca.OP_MTIMES):
        return float(node.dep(0).nnz())
    left, right = node.dep(1), node.dep(2)
    return float(left.nnz() * right.nnz() / max(right.size1(), 1))


def classes_within(function: Any) -> set[str]:
    """CasADi's names for the kinds of this Function and of all that it calls."""
    found, pending = dict[int, Any](), [function]
    while pending:
        if hash(each := pending.pop()) not in found:
            found[hash(each)] = each
            pending += [*each.find_functions(), *map(each.get_function, each.get_function())]
    return {each.class_name() for each in found.values()}

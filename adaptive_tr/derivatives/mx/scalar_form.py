"""A stage as an SX Function, even if CasADi's `expand` would refuse it or leave it a call.

A small linear solve becomes a QR factorization in scalars, and a table stays a call among scalar
operations.
"""

from __future__ import annotations

from typing import Any

import casadi as ca
import numpy as np

from adaptive_tr.derivatives.compiled import Buffered
from adaptive_tr.derivatives.mx.graph_edits import Replacement, replaced
from adaptive_tr.derivatives.mx.outline import Outline, Outlines
from adaptive_tr.derivatives.tape.graph import expanded
from adaptive_tr.linalg.arrays import generic_vector, is_finite

MX_NODE = 30  # operations on scalars, which cost as much as one node of MX
# What a scalar operation costs beyond one within MX: in each call, and once to differentiate it.
_TO_EVALUATE, _TO_BUILD = 3, 100
_MOST_UNKNOWNS = 8  # of a linear solve
_MOST_WORK = 300_000  # a stage's operations, times its inputs
_MANY_SOLVES = 10
_SAME = 1e-9  # a relative difference


class _NoScalarForm(Exception):
    """Some part must stay as it is."""


def scalar_form(stage: Outline, calls: int) -> Any:
    """None if there is none, or if MX is the faster over so many calls."""
    if not stage.is_opaque:
        return None if stage.is_mostly_products else expanded(stage.function)
    if stage.is_table or not (outline := _Rewriter(allows_tables=True).outline(stage)):
        return None
    cost = outline.operations * (_TO_EVALUATE + _TO_BUILD / calls)
    is_too_large = outline.operations * stage.function.nnz_in() > _MOST_WORK
    if is_too_large or cost > MX_NODE * outline.all_nodes:
        return None
    return expanded(outline.function)


def without_solves(graph: Outline) -> Outline | None:
    """A graph that a loop has filled with small linear solves, as one that can be expanded."""
    if len(graph.without_scalar_form) < _MANY_SOLVES:
        return None
    return _Rewriter(allows_tables=False).outline(graph)


class _Rewriter:
    """Gives for each Function one that computes the same, and that CasADi can expand."""

    def __init__(self, allows_tables: bool) -> None:
        self.allows_tables = allows_tables
        self.outlines, self._done, self._solvers = Outlines(), dict[int, Any](), dict[Any, Any]()

    def outline(self, original: Outline) -> Outline | None:
        try:
            return self.outlines.of(self.of(original))
        except (_NoScalarForm, RuntimeError):
            return None

    def of(self, outline: Outline) -> Any:
        if (key := hash(outline.function)) not in self._done:
            self._done[key] = self._rewritten(outline) if outline.is_opaque else outline.function
        return self._done[key]

    def _rewritten(self, outline: Outline) -> Any:
        function = outline.function
        if outline.has_own_derivatives:
            raise _NoScalarForm
        if outline.is_table and function.n_in() == 1 and self.allows_tables:
            return function
        if outline.is_map and outline.mapped:
            return self.of(outline.mapped).map(outline.repeats)
        if function.is_a("MXFunction"):
            return self._rewritten_graph(function)
        if function.is_a("SXFunction") and not self._changes_any(function.find_functions(0)):
            return function
        raise _NoScalarForm

    def _changes_any(self, functions: list[Any]) -> bool:
        return any(hash(self.of(self.outlines.of(each))) != hash(each) for each in functions)

    def _rewritten_graph(self, function: Any) -> Any:
        inputs = [ca.MX.sym("u", function.sparsity_in(k)) for k in range(function.n_in())]
        outputs = function.call(inputs, True)
        outline = self.outlines.of(graph := ca.Function("stage", inputs, outputs))
        replacements = [
            Replacement.of_call(graph, call, new)
            for call in outline.calls
            if hash(new := self.of(call.callee)) != hash(call.callee.function)
        ]
        for k in outline.without_scalar_form:
            node = graph.instruction_MX(k)
            replacements.append(Replacement(k, node, {0: node}, self._solver(node)))
        if not replacements:
            return function
        return ca.Function("stage", inputs, replaced(outputs, replacements))

    def _solver(self, node: Any) -> Any:
        if not node.is_op(ca.OP_SOLVE):
            raise _NoScalarForm
        right, matrix = (node.dep(k).sparsity() for k in range(2))
        if not (matrix.is_square() and matrix.size1() <= _MOST_UNKNOWNS):
            raise _NoScalarForm
        symbols = [ca.MX.sym("b", right), ca.MX.sym("A", matrix)]
        [solution] = node.eval_mx(symbols)
        if (key := (str(solution), right.serialize(), matrix.serialize())) not in self._solvers:
            self._solvers[key] = _linear_solver(ca.Function("solve", symbols, [solution]), node)
        return self._solvers[key]


def _linear_solver(original: Any, node: Any) -> Any:
    """Like `original`, it maps the node's right side and matrix to its result."""
    right, matrix = (ca.SX.sym("a", node.dep(k).sparsity()) for k in range(2))
    solution = _solve_by_qr(matrix.T if node.info().get("tr") else matrix, right)
    solver = ca.Function("solve", [right, matrix], [ca.project(solution, node.sparsity())])
    # The node may also stand for a solve with I − A. The test matrix suits every plugin.
    entries = ca.DM(matrix.sparsity(), generic_vector(matrix.nnz()))
    symmetric = ca.project(entries + entries.T + 9 * ca.DM.eye(node.size1()), matrix.sparsity())
    if not _agree(original, solver, [generic_vector(right.nnz()), symmetric.nonzeros()]):
        raise _NoScalarForm
    return solver


def _solve_by_qr(matrix: Any, right: Any) -> Any:
    """Modified Gram-Schmidt on [A, B], which is backward stable and needs no branch.

    A's rows are equilibrated first. Q's columns are left unnormalised, so R has a unit diagonal.
    """
    scales = ca.diag(1 / ca.sqrt(ca.sum2(matrix**2)))
    rest, rows_of_r = ca.mtimes(scales, ca.horzcat(matrix, right)), []
    for _ in range(matrix.size2()):
        q, rest = rest[:, 0], rest[:, 1:]
        rows_of_r.append(row := ca.mtimes(q.T, rest) / ca.sumsqr(q))
        rest = rest - ca.mtimes(q, row)
    solution = ca.SX(0, right.size2())
    for row in reversed(rows_of_r):
        known = solution.size1()
        solution = ca.vertcat(row[:, known:] - ca.mtimes(row[:, :known], solution), solution)
    return solution


def _agree(original: Any, rewritten: Any, point: list[Any]) -> bool:
    """False where they are undefined. The original is not asked there, since it would warn."""
    if not is_finite(ours := np.concatenate(Buffered(rewritten)(*point))):
        return False
    theirs = np.concatenate(Buffered(original)(*point))
    return ours.shape == theirs.shape and bool(np.allclose(ours, theirs, _SAME, _SAME))

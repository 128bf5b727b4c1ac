"""Evaluates a few expressions for many instances, in the fastest of three ways."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import casadi as ca
import numpy as np

from adaptive_tr.derivatives.casadi_internals import for_instructions
from adaptive_tr.derivatives.compiled import Buffered
from adaptive_tr.derivatives.evaluators.base import GRAPH_LOCK
from adaptive_tr.derivatives.tape.operations import NUMERIC
from adaptive_tr.linalg.arrays import Index, Vector
from adaptive_tr.problem.limits import check_set_up

_ARRAYS_FROM = 200  # instances from which NumPy beats CasADi's loop
_CHUNK = 8192  # instances at a time, so that the temporaries stay in cache
# A long program costs least on CasADi's own vectors: NumPy takes ten times as long to start on one.
_LONG_PROGRAM, _VECTORS_UP_TO = 150, 2000  # instructions; instances
# What an instruction on vectors costs, over what it costs for one instance in the loop.
_TO_START, _TO_BUILD = 16, 900
_EXPECTED_CALLS = 12

_Way = Callable[[Vector], Vector]
_Program = list[tuple[int, int, Any]]  # operations, each with its target and operands, or number


class Kernel:
    """Instance k has the inputs z[columns[:, k]]."""

    def __init__(
        self, inputs: Any, outputs: Any, columns: Index, merges: bool = True, threads: int = 1
    ) -> None:
        """The expressions are the nonzeros of `outputs`. `merges` finds common subexpressions."""
        check_set_up()
        function = ca.Function("shape", [inputs], [outputs], {"cse": merges})
        self.function, self.columns, count = function, columns, columns.shape[1]
        self.calls_until_vectors = math.inf
        self.way: _Way | None = None
        if function.is_a("SXFunction") and not function.find_functions():
            if function.n_instructions() >= _LONG_PROGRAM and _TO_START < count <= _VECTORS_UP_TO:
                # By then the loop will have lost as much as it costs to build them.
                payback = math.ceil(_TO_BUILD / (count - _TO_START))
                self.calls_until_vectors = max(0, payback - _EXPECTED_CALLS)
            elif count >= _ARRAYS_FROM:
                self.way = _on_arrays(function, columns)
        if not self.calls_until_vectors:
            self.way, self.calls_until_vectors = _on_vectors(function, columns), math.inf
        self.way = self.way or _in_a_loop(function, columns, threads)

    def __call__(self, z: Vector) -> Vector:
        """One row for each expression, one column for each instance."""
        if not self.calls_until_vectors:
            with GRAPH_LOCK:
                self.way = _on_vectors(self.function, self.columns)
        self.calls_until_vectors -= 1
        assert self.way
        return self.way(z)


def _in_a_loop(function: Any, columns: Index, threads: int) -> _Way:
    shape, places = (columns.shape[1], function.nnz_out(0)), columns.T.ravel()
    mapped = Buffered(function.map(shape[0], *(("thread", threads) if threads > 1 else ())))
    return lambda z: mapped(z[places])[0].reshape(shape).T


def _on_vectors(function: Any, columns: Index) -> _Way:
    """The program as an MX Function, in which each value has an entry for each instance."""
    (size, count), places = (function.nnz_out(0), columns.shape[1]), columns.ravel()
    matrix, binary, unary = ca.MX.sym("z", count, columns.shape[0]), ca.MX.binary, ca.MX.unary
    inputs, outputs = ca.horzsplit(matrix), [ca.MX.zeros(count)] * size
    work: list[Any] = [None] * function.sz_w()
    for op, target, operands in _program(function):
        if op == ca.OP_INPUT:
            work[target] = inputs[operands[1]]
        elif op == ca.OP_OUTPUT:
            value = work[operands[0]]
            outputs[target] = ca.repmat(value, count, 1) if value.is_scalar() else value
        elif op == ca.OP_CONST:
            work[target] = ca.MX(operands)
        elif len(operands) == 2:
            work[target] = binary(op, work[operands[0]], work[operands[1]])
        else:
            work[target] = unary(op, work[operands[0]])
    whole = Buffered(ca.Function("on_vectors", [matrix], [ca.densify(ca.hcat(outputs))]))
    return lambda z: whole(z[places])[0].reshape(size, count)


def _on_arrays(function: Any, columns: Index) -> _Way | None:
    """None if NumPy lacks one of the operations."""
    program, registers = _program(function), function.sz_w()
    shape = function.nnz_out(0), columns.shape[1]
    if not {op for op, _, _ in program} <= {*NUMERIC, ca.OP_INPUT, ca.OP_OUTPUT, ca.OP_CONST}:
        return None

    def evaluate(z: Vector) -> Vector:
        results = np.empty(shape)
        work: list[Any] = [None] * registers
        for start in range(0, shape[1], _CHUNK):
            chunk = slice(start, start + _CHUNK)
            for op, target, operands in program:
                if op == ca.OP_INPUT:
                    work[target] = z.take(columns[operands[1], chunk])
                elif op == ca.OP_OUTPUT:
                    results[target, chunk] = work[operands[0]]
                elif op == ca.OP_CONST:
                    work[target] = operands
                else:
                    work[target] = NUMERIC[op](*[work[k] for k in operands])
        return results

    return evaluate


def _program(function: Any) -> _Program:
    every = range(function.n_instructions())
    ops, targets, operands = (
        for_instructions(function, question, every) for question in ("id", "output", "input")
    )
    return [
        (op, target[-1], function.instruction_constant(k) if op == ca.OP_CONST else given)
        for k, op, target, given in zip(every, ops, targets, operands, strict=True)
    ]

"""One group of elements and its derivatives, evaluated for all of them at once."""

from __future__ import annotations

from typing import Any

import casadi as ca

from adaptive_tr.derivatives.tape.elements import Group
from casadi_tr.nlp import nonzeros

# An operation on a vector costs CasADi's machine about as much as six on scalars.
_LEAST_ELEMENTS = 8
_MOST_LOOPS = 6000  # each such operation is a loop in C, and more take too long to compile


class Kernels:
    """In their arguments and results, the elements are the index that runs fastest."""

    def __init__(self, group: Group) -> None:
        self.group, self.count, kind = group, len(group.variables), type(group.x)
        self.outputs = ca.densify(group.outputs)
        self.weights = kind.sym("weights", self.outputs.numel())
        self.jacobian = ca.jacobian(self.outputs, group.x)
        self.hessian = ca.tril(ca.hessian(ca.dot(self.weights, self.outputs), group.x)[0])

    def call(self, order: int, x: Any, data: Any, weights: Any) -> list[Any]:
        """The outputs, and their derivatives up to this order."""
        group, count = self.group, self.count
        results = [self.outputs, nonzeros(self.jacobian), nonzeros(self.hessian)][: order + 1]
        is_scalar = isinstance(group.x, ca.SX)
        options = {"never_inline": True, "cse": is_scalar}
        kernel = ca.Function("element", [group.x, group.data, self.weights], results, options)
        tables = (x, group.variables), (data, group.data_entries)
        columns = [*(whole[table.T.ravel().tolist(), 0] for whole, table in tables), weights]
        if is_scalar and count >= _LEAST_ELEMENTS and kernel.n_instructions() <= _MOST_LOOPS:
            return list(_on_vectors(kernel, count).call(columns))
        inputs = [ca.reshape(each, count, each.numel() // count).T for each in columns]
        return [ca.vec(each.T) for each in kernel.map(count).call(inputs)]


def _on_vectors(kernel: Any, count: int) -> Any:
    """An SX function, with a vector of this length in place of each scalar."""
    symbols = [ca.MX.sym("v", count * kernel.nnz_in(k)) for k in range(kernel.n_in())]
    inputs = [ca.vertsplit(symbol, count) for symbol in symbols]
    outputs: list[list[Any]] = [[None] * kernel.nnz_out(k) for k in range(kernel.n_out())]
    registers: dict[int, Any] = {}
    for k in range(kernel.n_instructions()):
        op, read = kernel.instruction_id(k), kernel.instruction_input(k)
        written = kernel.instruction_output(k)
        if op == ca.OP_OUTPUT:
            value = registers[read[0]]
            outputs[written[0]][written[1]] = ca.densify(ca.repmat(value, count // value.numel()))
        elif op == ca.OP_INPUT:
            registers[written[0]] = inputs[read[0]][read[1]]
        elif op == ca.OP_CONST:
            registers[written[0]] = ca.MX(kernel.instruction_constant(k))
        else:
            operation = ca.MX.binary if len(read) == 2 else ca.MX.unary
            registers[written[0]] = operation(op, *map(registers.__getitem__, read))
    results = [ca.vertcat(ca.MX(0, 1), *each) for each in outputs]
    return ca.Function("elements", symbols, results, {"never_inline": True})

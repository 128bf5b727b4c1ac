"""Derivatives that the user supplies, as nlpsol's options grad_f, jac_g and hess_lag."""

from __future__ import annotations

from typing import Any, NamedTuple

import casadi as ca


class Given(NamedTuple):
    """The user's function for each derivative, or None."""

    grad_f: Any = None
    jac_g: Any = None
    hess_lag: Any = None

    @property
    def is_empty(self) -> bool:
        return all(function is None for function in self)

    def check(self, variables: int, parameters: int, rows: int) -> None:
        pair = variables, parameters
        _check("grad_f", self.grad_f, "x and p", pair, 1, [(variables, 1), (1, variables)])
        _check("jac_g", self.jac_g, "x and p", pair, 1, [(rows, variables)])
        inputs, shape = "x, p, lam_f and lam_g", (variables, variables)
        _check("hess_lag", self.hess_lag, inputs, (*pair, 1, rows), 0, [shape])


def _check(
    name: str,
    function: Any,
    inputs: str,
    counts: tuple[int, ...],
    output: int,
    shapes: list[tuple[int, int]],
) -> None:
    if function is None or (
        function.n_in() == len(counts)
        and function.n_out() > output
        and function.size_out(output) in shapes
        and all(
            function.nnz_in(k) in (0, count) or function.numel_in(k) == count
            for k, count in enumerate(counts)
        )
    ):
        return
    raise ValueError(
        f"Option {name!r} must map {inputs}, with {counts} entries or none, to "
        f"{'a value and ' * output}a {shapes[0][0]}-by-{shapes[0][1]} matrix, but it is {function}."
    )


def called(function: Any, columns: list[Any]) -> list[Any]:
    """On MX. The function may declare an input that it does not use as empty or sparse."""
    arguments = []
    for k, column in enumerate(columns):
        shape = function.sparsity_in(k)
        if shape.numel() == column.numel():
            column = column[shape.find()]
        arguments.append(ca.MX(shape, column) if shape.nnz() else ca.MX(shape))
    return list(function.call(arguments))

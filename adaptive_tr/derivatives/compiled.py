"""Calls CasADi functions on NumPy arrays without conversions."""

from __future__ import annotations

from typing import Any

import numpy as np

from adaptive_tr.linalg.arrays import Vector


class Buffered:
    """A function from and to the nonzeros of its arguments. If it fails, its results are NaN."""

    def __init__(self, function: Any) -> None:
        self.function, self.failure = function, ""
        self.may_fail = not function.is_a("SXFunction") or bool(function.find_functions())
        self.buffer, self.evaluate = function.buffer()
        self.inputs = [np.zeros(function.nnz_in(k)) for k in range(function.n_in())]
        self.outputs = [np.zeros(function.nnz_out(k)) for k in range(function.n_out())]
        for k, array in enumerate(self.inputs):
            self.buffer.set_arg(k, array.data)
        for k, array in enumerate(self.outputs):
            self.buffer.set_res(k, array.data)

    def __call__(self, *arguments: Vector | float) -> list[Vector]:
        for k, argument in enumerate(arguments):
            self.inputs[k][...] = argument
        try:
            self.evaluate()
            self.failure = "its evaluation failed" if self.may_fail and self.buffer.ret() else ""
        except RuntimeError as error:  # an integrator that gives up, say
            if "KeyboardInterrupt" in str(error):
                raise KeyboardInterrupt from None
            self.failure = str(error).strip().splitlines()[-1]
        if self.failure:
            return [np.full(array.size, np.nan) for array in self.outputs]
        return list(map(np.ndarray.copy, self.outputs))

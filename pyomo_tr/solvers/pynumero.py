"""Importing this lets PyNumero evaluate models where its compiled library is missing.

pip does not install that library, and WaterTAP's solver and IDAES's scaling and diagnostics need
it. The class keeps its identity, since others may have imported it already, and gets our methods.
"""

from __future__ import annotations

from pathlib import Path
from typing import Any

import numpy as np
from pyomo.contrib.pynumero.asl import AmplInterface
from pyomo.contrib.pynumero.exceptions import PyNumeroEvaluationError

from adaptive_tr.command import statement
from adaptive_tr.command.nl_file import read_nl
from adaptive_tr.command.sol_file import Solution, sol_text
from adaptive_tr.derivatives import GRAPH_LOCK, ModelFunctions, from_tape
from adaptive_tr.derivatives.evaluators.whole import WholeFunctions
from adaptive_tr.derivatives.tape.graph import Tape
from adaptive_tr.derivatives.tape.powers import with_powers_of_zero
from adaptive_tr.linalg.arrays import Index, Vector, is_finite
from adaptive_tr.linalg.matrices import Matrix, SparseMatrix


class _Interface:
    """The methods of `AmplInterface`. As there, indices count from 1, and a maximum is negated."""

    @classmethod
    def available(cls) -> bool:
        return True

    def __init__(self, filename: str) -> None:
        self.stub = str(filename).removesuffix(".nl")
        self.model = model = read_nl(Path(self.stub + ".nl").read_bytes())
        with GRAPH_LOCK:
            self.functions = functions = statement.evaluators(model, None, _differentiated)[0]
        with np.errstate(all="ignore"):
            functions.values(model.start)  # external functions learn their patterns from it
            hessian = functions.hessian(model.start, 1.0, np.ones(model.header.constraints))
        pattern = functions.jacobian_pattern
        self.by_column = np.lexsort((pattern.rows, pattern.cols))
        self.hessian_places = _upper_triangle(hessian)

    def __del__(self) -> None:
        """There is no memory of the library's to free."""

    def get_n_vars(self) -> int:
        return self.model.header.variables

    def get_n_constraints(self) -> int:
        return self.model.header.constraints

    def get_nnz_jac_g(self) -> int:
        return self.by_column.size

    def get_nnz_hessian_lag(self) -> int:
        return self.hessian_places[0].size

    def get_x_lower_bounds(self, invec: Vector) -> None:
        invec[:] = self.model.bounds[0]

    def get_x_upper_bounds(self, invec: Vector) -> None:
        invec[:] = self.model.bounds[1]

    def get_g_lower_bounds(self, invec: Vector) -> None:
        invec[:] = self.model.constraint_bounds[0]

    def get_g_upper_bounds(self, invec: Vector) -> None:
        invec[:] = self.model.constraint_bounds[1]

    def get_bounds_info(self, xl: Vector, xu: Vector, gl: Vector, gu: Vector) -> None:
        xl[:], xu[:] = self.model.bounds
        gl[:], gu[:] = self.model.constraint_bounds

    def get_init_x(self, invec: Vector) -> None:
        invec[:] = self.model.start

    def get_init_multipliers(self, invec: Vector) -> None:
        invec[:] = 0.0 if self.model.duals is None else self.model.duals

    def struct_jac_g(self, irow: Index, jcol: Index) -> None:
        pattern = self.functions.jacobian_pattern
        irow[:], jcol[:] = pattern.rows[self.by_column] + 1, pattern.cols[self.by_column] + 1

    def struct_hes_lag(self, irow: Index, jcol: Index) -> None:
        jcol[:], irow[:] = (each + 1 for each in self.hessian_places)

    def eval_f(self, x: Vector) -> float:
        return float(_defined(self.functions.values, x, 0))

    def eval_g(self, x: Vector, g: Vector) -> None:
        g[:] = _defined(self.functions.values, x, 1)

    def eval_deriv_f(self, x: Vector, df: Vector) -> None:
        self.eval_f(x)  # log(−1) has a slope, though no value
        df[:] = _defined(self.functions.derivatives, x, 0)

    def eval_jac_g(self, x: Vector, jac_g_values: Vector) -> None:
        _defined(self.functions.values, x, 1)
        jac_g_values[:] = _defined(self.functions.derivatives, x, 1)[self.by_column]

    def eval_hes_lag(
        self, x: Vector, lam: Vector, hes_lag: Vector, obj_factor: float = 1.0
    ) -> None:
        with np.errstate(all="ignore"):
            hessian = self.functions.hessian(x, float(obj_factor), lam)
            is_sparse = type(hessian) is SparseMatrix
            whole = hessian.pattern.to_scipy(hessian.values) if is_sparse else hessian.dense()  # type: ignore[attr-defined]
        if hes_lag.size:
            hes_lag[:] = np.ravel(whole[self.hessian_places])

    def finalize_solution(
        self, ampl_solve_status_num: int, msg: str, x: Vector, lam: Vector
    ) -> None:
        none = np.zeros(x.size)
        solution = Solution(msg, ampl_solve_status_num, x, lam, none, none > 0)
        Path(self.stub + ".sol").write_text(sol_text(self.model, solution), encoding="utf-8")


def _differentiated(tape: Tape) -> ModelFunctions:
    """PyNumero needs the Hessian's entries, which the evaluators for a solve may not form."""
    tape = with_powers_of_zero(tape)
    functions = from_tape(tape)
    with np.errstate(all="ignore"):
        hessian = functions.hessian(np.ones(tape.variables), 1.0, np.ones(tape.outputs.size - 1))
    if type(hessian) is SparseMatrix:
        return functions
    whole = WholeFunctions(*tape.to_sx(), tape=tape)
    whole.has_dense_hessian = False
    return whole


def _defined(evaluate: Any, x: Vector, part: int) -> Any:
    with np.errstate(all="ignore"):
        values = evaluate(x)[part]
    if not is_finite(np.atleast_1d(values)):
        raise PyNumeroEvaluationError("Error in AMPL evaluation")  # WaterTAP compares these words
    return values


def _upper_triangle(hessian: Matrix) -> tuple[Index, Index]:
    """Column by column."""
    if type(hessian) is not SparseMatrix:
        cols, rows = np.tril_indices(hessian.size)
        return rows, cols
    pattern = hessian.pattern
    used = pattern.given_slots
    used = used[np.lexsort((pattern.rows[used], pattern.cols[used]))]
    return pattern.rows[used], pattern.cols[used]


if not AmplInterface.available():
    for name, member in vars(_Interface).items():
        if isinstance(member, classmethod) or callable(member):
            setattr(AmplInterface, name, member)

"""One numeric solve, from nlpsol's inputs to its outputs."""

from __future__ import annotations

import dataclasses
import sys
import time
from collections.abc import Callable, Mapping
from typing import Any

import casadi as ca
import numpy as np

from adaptive_tr.arrays import Vector
from adaptive_tr.options import Options
from adaptive_tr.result import Iterate, Result
from adaptive_tr.solve import solve
from casadi_tr.nlp import OUTPUTS, Nlp
from casadi_tr.settings import Settings

Observer = Callable[[int, dict[str, Any]], Any]


class Runner:
    def __init__(self, name: str, nlp: Nlp, settings: Settings) -> None:
        self.name, self.nlp, self.settings = name, nlp, settings
        self.last: Result | None = None
        self.observer: Observer | None = self._notify if settings.iteration_callback else None

    def __call__(self, inputs: Mapping[str, Vector]) -> dict[str, Vector]:
        started, settings = time.perf_counter(), self.settings
        with self.nlp.functions() as functions:
            problem = self.nlp.problem(functions, inputs)
            self.last = result = solve(problem, self._options(), [sys.stdout], started)
            lam_p = np.zeros(inputs["p"].size)
            if lam_p.size and settings.calc_lam_p:
                with np.errstate(all="ignore"):
                    lam_p = -functions.parameter_gradient(result.x, result.multipliers)
        if settings.print_time:
            times = {
                key[7:]: value for key, value in result.stats().items() if key[:7] == "t_wall_"
            }
            print(
                f"{self.name}: " + ", ".join(f"{key} {1e3 * t:.2f} ms" for key, t in times.items())
            )
        if settings.error_on_fail and not result.success:
            raise RuntimeError(f"nlpsol process failed: {result.outcome.message}")
        return _outputs(result, result.objective, lam_p)

    def stats(self) -> dict[str, Any]:
        if self.last is None:
            raise RuntimeError("There are no stats yet: call the solver first.")
        stats = self.last.stats()
        limited = stats["return_status"].startswith("Maximum")
        unified = "SUCCESS" if self.last.success else "LIMITED" if limited else "UNKNOWN"
        return stats | {"unified_return_status": f"SOLVER_RET_{unified}"}

    def matrices(self, outputs: Mapping[str, Vector]) -> dict[str, Any]:
        return {
            name: _matrix(shape, outputs[name]) for name, shape in self.nlp.output_shapes.items()
        }

    def _options(self) -> Options:
        options, observer = self.settings.options, self.observer
        if observer is None:
            return options

        def callback(iterate: Iterate) -> bool:
            outputs = _outputs(iterate, iterate.objective, np.zeros(self.nlp.p_shape.nnz()))
            stop = observer(iterate.iteration, self.matrices(outputs))
            return bool(options.callback and options.callback(iterate)) or bool(stop)

        return dataclasses.replace(options, callback=callback)

    def _notify(self, iteration: int, outputs: dict[str, Any]) -> bool:
        if iteration % self.settings.iteration_callback_step:
            return False
        function = self.settings.iteration_callback
        arguments = [
            value if function.nnz_in(k) else ca.DM() for k, value in enumerate(outputs.values())
        ]
        # Calling a Python callback directly lets its exception reach the user as it is.
        is_python = isinstance(function, ca.Callback) and not function.has_eval_buffer()
        return float((function.eval if is_python else function.call)(arguments)[0]) != 0


def _outputs(point: Result | Iterate, objective: float, lam_p: Vector) -> dict[str, Vector]:
    values = (
        point.x,
        np.array([objective]),
        point.constraints,
        point.bound_multipliers,
        point.multipliers,
        lam_p,
    )
    return dict(zip(OUTPUTS, values, strict=True))


def _matrix(shape: Any, values: Vector) -> Any:
    if not values.any():
        return ca.DM(shape, 0.0)
    return ca.DM(shape, values.item() if values.size == 1 else values)

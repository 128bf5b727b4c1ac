"""One numeric solve, from nlpsol's inputs to its outputs."""

from __future__ import annotations

import dataclasses
import sys
import warnings
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, NamedTuple, cast

import casadi as ca
import numpy as np

from adaptive_tr.analysis.active_set import active_set
from adaptive_tr.derivatives import ModelFunctions
from adaptive_tr.linalg.arrays import Vector
from adaptive_tr.problem.limits import Limits
from adaptive_tr.problem.restated import Negated
from adaptive_tr.problem.result import Iterate, Result
from adaptive_tr.settings.options import Options
from adaptive_tr.settings.preparing import check_continuous
from adaptive_tr.studies.starts import solve_from_starts
from casadi_tr.case import CasadiCase
from casadi_tr.nlp import OUTPUTS, Nlp
from casadi_tr.settings import Settings

Observer = Callable[[int, dict[str, Any]], None]


MIXED_INTEGER = 'For a mixed-integer solve, use CasADi\'s solver "bonmin".'


def integers(nlp: Nlp, settings: Settings) -> list[int]:
    """Those of Opti's domains or of the option `discrete`, which must be relaxed."""
    found = sorted({*nlp.integers, *np.flatnonzero(settings.discrete).tolist()})
    check_continuous(found, nlp.names, settings.options, MIXED_INTEGER)
    return found


class Solved(NamedTuple):
    """A result, with all that it takes to state its problem again."""

    nlp: Nlp
    inputs: Mapping[str, Vector]
    options: Options
    result: Result


def finished(solved: Solved | None) -> Solved:
    if solved is None:
        raise RuntimeError(
            "There are no stats or report, since there is no finished solve: solve first."
        )
    return solved


class Runner:
    """Solves one problem for any numeric inputs, and keeps the latest result."""

    def __init__(self, name: str, nlp: Nlp, settings: Settings) -> None:
        self.name, self.nlp, self.settings = name, nlp, settings
        self.last: Solved | None = None
        self.integers = integers(nlp, settings)
        if settings.jit.get("jit"):  # as with Ipopt, the wait for the compiler is not the solve's
            self.prepare()

    @property
    def sense(self) -> float:
        options = self.settings.options
        return float(np.sign(options.ipopt.obj_scaling_factor))

    def prepare(self) -> None:
        """Build the derivatives ahead of the first solve."""
        method = self.settings.options.method
        with Limits() as limits, self.nlp.functions(limits) as functions:
            functions.prepare(method.hessian.needs_second_derivatives)

    def __call__(
        self,
        inputs: Mapping[str, Vector],
        observer: Observer | None = None,
        with_active_set: bool = False,
    ) -> tuple[dict[str, Vector], Solved]:
        """The active set is a further output, for the derivatives."""
        settings = self.settings
        self.last = None  # a solve that raises must not leave the stats of the one before
        limits = Limits(settings.options.time_limit)
        with limits, self.nlp.functions(limits) as functions:
            problem = self.nlp.problem(functions, inputs)
            problem.integers = self.integers

            def keep(result: Result) -> None:
                self.last = Solved(self.nlp, inputs, settings.options, result)

            options, case = self._options(observer), partial(CasadiCase, self.nlp, inputs)
            result = solve_from_starts(problem, options, [sys.stdout], limits, keep, case)
            self.last = solved = Solved(self.nlp, inputs, settings.options, result)
            outputs = self.outputs(solved)
            with np.errstate(all="ignore"):
                if inputs["p"].size and settings.calc_lam_p and result.history["obj"]:
                    used = problem.functions
                    used = cast(ModelFunctions, used.inner if isinstance(used, Negated) else used)
                    outputs["lam_p"] = -used.parameter_gradient(result.x, outputs["lam_g"])
                if with_active_set and result.history["obj"]:
                    outputs["active"] = active_set(problem, result)
        if settings.print_time:
            times = {
                key[7:]: value for key, value in result.stats().items() if key[:7] == "t_wall_"
            }
            print(
                f"{self.name}: " + ", ".join(f"{key} {1e3 * t:.2f} ms" for key, t in times.items())
            )
        if settings.error_on_fail and not result.success:
            raise RuntimeError(f"nlpsol process failed: {result.outcome.message}")
        return outputs, solved

    def outputs(self, solved: Solved) -> dict[str, Vector]:
        """With zeros for lam_p."""
        result, sense = solved.result, self.sense
        return _outputs(result, sense * result.objective, sense, solved.inputs["p"].size)

    def _options(self, observer: Observer | None) -> Options:
        options = self.settings.options
        if observer is None and self.settings.iteration_callback is None:
            return options

        def callback(iterate: Iterate) -> bool:
            count = self.nlp.p_shape.nnz()
            outputs = self.nlp.matrices(_outputs(iterate, iterate.objective, self.sense, count))
            if observer:
                observer(iterate.iteration, outputs)
            stop = self._notify(iterate.iteration, outputs)
            return bool(options.callback and options.callback(iterate)) or stop

        return dataclasses.replace(options, callback=callback)

    def _notify(self, iteration: int, outputs: dict[str, Any]) -> bool:
        function = self.settings.iteration_callback
        if function is None or iteration % self.settings.iteration_callback_step:
            return False
        arguments = [
            value if function.nnz_in(k) else ca.DM() for k, value in enumerate(outputs.values())
        ]
        # Calling a Python callback directly lets its exception reach the user as it is.
        is_python = isinstance(function, ca.Callback) and not function.has_eval_buffer()
        try:
            return float((function.eval if is_python else function.call)(arguments)[0]) != 0
        except Exception as error:
            if not self.settings.iteration_callback_ignore_errors:
                raise
            warnings.warn(f"The iteration_callback failed: {error!r}", stacklevel=1)
            return False


def _outputs(
    point: Result | Iterate, objective: float, sense: float, parameters: int
) -> dict[str, Vector]:
    pulls = point.bound_multipliers, point.multipliers
    lam_x, lam_g = pulls if sense > 0 else (0.0 - pulls[0], 0.0 - pulls[1])
    values = point.x, np.array([objective]), point.constraints, lam_x, lam_g, np.zeros(parameters)
    return dict(zip(OUTPUTS, values, strict=True))

"""`nlpsol`, and the `casadi.Function` that it returns."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Any, NoReturn

import casadi as ca
import numpy as np

from adaptive_tr.derivatives import GRAPH_LOCK
from adaptive_tr.linalg.arrays import Vector
from adaptive_tr.problem.limits import Limits
from casadi_tr import precompiled
from casadi_tr.arguments import DEFAULTS
from casadi_tr.casadi_internals import LazyFunction
from casadi_tr.nlp import OUTPUTS, Nlp
from casadi_tr.node import wrap
from casadi_tr.plugin import is_ours, is_realtime
from casadi_tr.runner import Runner, finished
from casadi_tr.settings import read_settings
from casadi_tr.stats import as_runtime_error, stats_of

if TYPE_CHECKING:
    from adaptive_tr.analysis.report import Report

_NUMERIC = {ca.DM, np.ndarray, float, int, list}

# The functions of CasADi's Ipopt interface: their inputs beside x and p, and their outputs.
_WEIGHTS = ["lam:f", "lam:g"]
_FUNCTIONS: dict[str, tuple[list[str], list[str]]] = {
    "nlp_f": ([], ["f"]),
    "nlp_g": ([], ["g"]),
    "nlp_grad": (_WEIGHTS, ["f", "g", "grad:gamma:x", "grad:gamma:p"]),
    "nlp_grad_f": ([], ["f", "grad:f:x"]),
    "nlp_hess_l": (_WEIGHTS, ["triu:hess:gamma:x:x"]),
    "nlp_jac_g": ([], ["g", "jac:g:x"]),
}


def nlpsol(name: str, solver: str, nlp: Any, opts: Mapping[str, Any] | None = None) -> Any:
    """Like `casadi.nlpsol`.

    Args:
        name: Of the function.
        solver: "adaptive_tr", "adaptive_tr.<method>" or "adaptive_tr.realtime". Other plugins go
            to CasADi.
        nlp: A dict of x and any of p, f and g; a Function from (x, p) to (f, g); or the path of
            a model that was generated and compiled for Ipopt.
        opts: nlpsol's options. The solver's own go under the key "adaptive_tr" or "ipopt".

    Returns:
        A `casadi.Function` with the inputs and outputs of any NLP solver.
    """
    if not is_ours(solver):
        return ca.nlpsol(name, solver, nlp, {} if opts is None else opts)
    with Limits(), as_runtime_error(solver), GRAPH_LOCK:
        if precompiled.is_precompiled(nlp):
            nlp, derivatives = precompiled.load(nlp)
            opts = {**derivatives, **(opts or {})}
        settings = read_settings(solver, opts or {})
        problem = Nlp(nlp, settings.expand, settings.given, settings.jit)
        if is_realtime(solver):
            from casadi_tr.realtime.solver import realtime_solver

            return realtime_solver(name, problem, settings)
        runner = Runner(name, problem, settings)
        if runner.nlp.is_control_like:
            runner.prepare()
        return Solver(runner, solver, dict(opts or {}))


def refuse_to_export(*arguments: Any, **keywords: Any) -> NoReturn:
    raise RuntimeError(
        "adaptive_tr is a Python solver, so CasADi can neither generate C code for it nor "
        'serialise it. Pickle it, or use the solver "adaptive_tr.realtime", which is a plain '
        "Function."
    )


class Solver(LazyFunction):
    """Most programs only call it with numbers, which needs no node for CasADi's graphs."""

    def __init__(self, runner: Runner, plugin: str, options: dict[str, Any]) -> None:
        self.runner, self._plugin, self._options = runner, plugin, options

    def build(self) -> Any:
        with GRAPH_LOCK:
            return wrap(self.runner)

    def __call__(self, *ordered: Any, **named: Any) -> Any:
        """Numeric calls skip CasADi, which would turn every exception into a RuntimeError."""
        arguments = dict(zip(DEFAULTS, ordered, strict=False)) | named if ordered else named
        is_symbolic = not _NUMERIC.issuperset(map(type, arguments.values())) and any(
            isinstance(getattr(value, "cat", value), (ca.MX, ca.SX)) for value in arguments.values()
        )
        if is_symbolic or (ordered and (named or len(ordered) != len(DEFAULTS))):
            return super().__call__(*ordered, **named)
        runner = self.runner
        runner.last = None  # even bad arguments must not leave the stats of an earlier solve
        with as_runtime_error(self._plugin):
            batch = runner.nlp.arguments.batch(arguments)
            outputs, *more = [runner.nlp.matrices(runner(inputs)[0]) for inputs in batch]
        if more:
            outputs = {key: ca.hcat([each[key] for each in (outputs, *more)]) for key in OUTPUTS}
        return tuple(outputs.values()) if ordered else outputs

    def stats(self, *memory: int) -> dict[str, Any]:
        """How the latest solve went."""
        return stats_of(self.runner.last)

    def last_iterate(self) -> dict[str, Any]:
        """The outputs of the latest solve, lam_p apart, even if an exception has ended it."""
        runner = self.runner
        return runner.nlp.matrices(runner.outputs(finished(runner.last)))

    def report(self) -> Report:
        """What is violated, binds, is dependent or is badly scaled after the latest solve."""
        from casadi_tr import analysis

        return analysis.report(finished(self.runner.last))

    def covariance(self, indices: Any, noise: float | None = None) -> Vector:
        """Of these entries of x, or expressions, at the latest solution of a least-squares fit.

        `noise` is the standard deviation of a weighted residual, if that is known.
        """
        from casadi_tr import analysis

        return analysis.covariance(finished(self.runner.last), indices, noise)

    def reduced_hessian(self, indices: Iterable[int]) -> Vector:
        """The objective's Hessian in these entries of x, as all others follow the optimum."""
        from casadi_tr import analysis

        return analysis.reduced_hessian(finished(self.runner.last), indices)

    def oracle(self) -> Any:
        return self.runner.nlp.oracle

    def has_function(self, name: str) -> bool:
        return name in _FUNCTIONS

    def get_function(self, name: str | None = None) -> Any:
        """One of the functions that Ipopt would be given, or all their names."""
        if name is None:
            return list(_FUNCTIONS)
        if name not in _FUNCTIONS:
            raise RuntimeError(f"No function {name!r}; there are {', '.join(_FUNCTIONS)}.")
        given = zip(
            ("nlp_grad_f", "nlp_jac_g", "nlp_hess_l"), self.runner.settings.given, strict=True
        )
        if (function := dict(given).get(name)) is not None:
            return function
        weights, outputs = _FUNCTIONS[name]
        with GRAPH_LOCK:
            return self.oracle().factory(name, ["x", "p", *weights], outputs, {"gamma": ["f", "g"]})

    generate = generate_dependencies = serialize = save = refuse_to_export

    def __reduce_ex__(self, protocol: Any) -> Any:
        """Through the public call, so that any later release can load it."""
        plugin = (
            "adaptive_tr" if self._plugin == "ipopt" else self._plugin
        )  # with or without the switch
        return nlpsol, (self.runner.name, plugin, self.oracle(), self._options)

    def __copy__(self) -> Solver:
        return Solver(self.runner, self._plugin, self._options)

    def __deepcopy__(self, memo: Any = None) -> Solver:
        return self.__copy__()

"""The methods of `casadi.Opti` that involve its solver, for when that is ours."""

from __future__ import annotations

from typing import Any

import casadi as ca
import numpy as np

from adaptive_tr.problem.limits import Limits
from casadi_tr import opti_problem
from casadi_tr.plugin import OptiState, is_realtime
from casadi_tr.runner import Runner
from casadi_tr.settings import read_settings
from casadi_tr.solver import Solver, refuse_to_export
from casadi_tr.stats import as_runtime_error, stats_of


class OptiSolution:
    """Stands in for `casadi.OptiSol`, which only C++ can make: a snapshot of a solved Opti."""

    def __init__(self, snapshot: Any) -> None:
        self.opti = snapshot
        self.value, self.stats = snapshot.value, snapshot.stats
        self.value_variables = snapshot.value_variables
        self.value_parameters = snapshot.value_parameters

    def __repr__(self) -> str:
        return repr(self.opti)


class SolvingFunction(ca.Function):
    """From `opti.to_function`. CasADi passes on the stats only of a solver of its own."""

    def __init__(self, surroundings: opti_problem.Surroundings, solver: Solver) -> None:
        super().__init__(surroundings.around(solver))
        self._surroundings, self._solver = surroundings, solver

    generate = serialize = save = refuse_to_export

    def __reduce_ex__(self, protocol: Any) -> Any:
        runner = self._solver.runner
        return _unpickled, (self._surroundings, self._solver, runner.nlp.scales)

    def stats(self, *memory: int) -> dict[str, Any]:
        """How the latest solve went."""
        return self._solver.stats()

    def __copy__(self) -> SolvingFunction:
        return SolvingFunction(self._surroundings, self._solver)

    def __deepcopy__(self, memo: Any = None) -> SolvingFunction:
        return self.__copy__()


def _unpickled(surroundings: opti_problem.Surroundings, solver: Solver, scales: Any) -> Any:
    nlp = solver.runner.nlp
    nlp.scales = scales
    return SolvingFunction(surroundings, solver)


def _runner(opti: Any, state: OptiState, name: str, earlier: Any = None) -> Any:
    """`earlier` is for the same problem, and its derivatives serve unless the options differ."""
    assert state.plugin
    settings = read_settings(state.plugin, state.options)
    is_alike = earlier and earlier.settings.builds_like(settings)
    nlp = earlier.nlp if is_alike else opti_problem.read(opti, settings)
    if is_realtime(state.plugin):
        from casadi_tr.realtime.opti import RealtimeRunner

        return RealtimeRunner(name, nlp, settings)
    return Runner(name, nlp, settings)


def solve(opti: Any, state: OptiState, accepts_limits: bool = False) -> OptiSolution:
    with Limits(), as_runtime_error(state.plugin):
        _solve(opti, state)
    found = stats_of(state.solved)
    is_limited = found["unified_return_status"] == "SOLVER_RET_LIMITED"
    if not (found["success"] or (accepts_limits and is_limited)):
        raise RuntimeError(
            f"Solver failed. {found['message']} You may use opti.debug.value to investigate the "
            f"latest values of variables. return_status is '{found['return_status']}'"
        )
    return OptiSolution(opti.copy())


def _solve(opti: Any, state: OptiState) -> None:
    state.solved = None
    inner = ca.OptiAdvanced(opti)  # shares the problem, where `opti.advanced` is a copy
    if inner.problem_dirty():
        state.runner = None
        inner.bake()
    inner.solve_prepare()
    # Baking an edited problem makes new expressions.
    expressions = [opti.x, opti.p, opti.f, opti.g]
    if list(map(hash, expressions)) != list(map(hash, state.built_for)):
        state.runner = None
    if not state.runner or state.has_new_options:
        state.runner = _runner(opti, state, "solver", state.runner)
        state.built_for, state.has_new_options = expressions, False
    runner, callback = state.runner, state.callback
    # Opti exchanges values in the units of `set_linear_scale`; we solve the problem as stated.
    x_scale = opti.x_linear_scale
    x_offset = opti.x_linear_scale_offset
    g_scale = opti.g_linear_scale
    dual_scale, scaled = opti.f_linear_scale / g_scale, inner.arg()
    arguments = {name: scaled[name] * g_scale for name in ("lbg", "ubg")}
    arguments |= {
        "x0": scaled["x0"] * x_scale + x_offset,
        "p": scaled["p"],
        "lam_g0": scaled["lam_g0"] * dual_scale,
    }

    def store(outputs: dict[str, Any]) -> None:
        inner.res(
            outputs
            | {"x": (outputs["x"] - x_offset) / x_scale, "lam_g": outputs["lam_g"] / dual_scale}
        )

    def observe(iteration: int, outputs: dict[str, Any]) -> None:
        store(outputs)
        callback(iteration)

    inputs = runner.nlp.arguments.single(arguments)
    try:
        outputs, state.solved = runner(inputs, observe if callback else None)
    except Exception:
        if runner.last:  # for `opti.debug`
            state.solved = runner.last
            store(runner.nlp.matrices(runner.outputs(runner.last)))
        raise
    store(runner.nlp.matrices(outputs))


def to_function(opti: Any, state: OptiState, name: str, *arguments: Any) -> Any:
    surroundings = opti_problem.surroundings(opti, name, *arguments)
    solver = _solver(_runner(opti, state, f"{name}_solver"), state)
    if isinstance(solver, Solver):
        return SolvingFunction(surroundings, solver)
    return surroundings.around(solver)


def _solver(runner: Any, state: OptiState) -> Any:
    assert state.plugin
    if isinstance(runner, Runner):
        return Solver(runner, state.plugin, state.options)
    return runner.function


def show_infeasibilities(opti: Any, state: OptiState, tol: float = 0, *options: Any) -> None:
    """CasADi's own asks its solver for stats first, and so fails with ours."""
    stats_of(state.solved)
    lower, values, upper = (np.ravel(opti.value(part)) for part in (opti.lbg, opti.g, opti.ubg))
    violations = np.maximum(lower - values, values - upper)
    print(f"Violated constraints (tol {tol:g}):")
    for k in np.flatnonzero(~(violations < tol)).tolist():
        print(f"g[{k}]: {lower[k]:g} <= {values[k]:g} <= {upper[k]:g} (viol {violations[k]:g})")
        print(opti.g_describe(k, *options))


def check_options(plugin: str, options: dict[str, Any]) -> None:
    with as_runtime_error(plugin):
        read_settings(plugin, options)


def solve_limited(opti: Any, state: OptiState) -> OptiSolution:
    return solve(opti, state, accepts_limits=True)


def stats(opti: Any, state: OptiState) -> dict[str, Any]:
    return stats_of(state.solved)


def return_status(opti: Any, state: OptiState) -> str:
    return str(stats_of(state.solved)["return_status"])


def casadi_solver(opti: Any, state: OptiState) -> Any:
    is_current = state.runner and not state.has_new_options
    return _solver(state.runner if is_current else _runner(opti, state, "solver"), state)

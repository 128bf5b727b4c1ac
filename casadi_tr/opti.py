"""`install`: makes `casadi.nlpsol` and `casadi.Opti` know adaptive_tr.

Opti calls nlpsol from C++, where a Python solver cannot be registered. So its Python methods are
wrapped; each one runs the original unless this Opti's solver is ours.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import casadi as ca
import numpy as np

from adaptive_tr.problem.result import Result
from casadi_tr import casadi_internals, opti_problem
from casadi_tr.arguments import read_one
from casadi_tr.runner import Runner, stats_of
from casadi_tr.settings import is_ours, read_settings
from casadi_tr.solver import Solver, nlpsol

_STATE = "adaptive_tr_state"


@dataclass
class _State:
    """Shared by all the Python objects that stand for one problem in C++."""

    plugin: str | None = None  # None unless the solver is ours
    options: dict[str, Any] = field(default_factory=dict)
    callback: Any = None
    runner: Runner | None = None
    built_for: Sequence[Any] = ()
    result: Result | None = None


def _state(opti: Any) -> _State:
    if _STATE not in opti.__dict__:
        opti.__dict__[_STATE] = _State(callback=casadi_internals.opti_callback(opti))
    return opti.__dict__[_STATE]


class OptiSolution:
    """Stands in for `casadi.OptiSol`, which only C++ can make: a snapshot of a solved Opti."""

    def __init__(self, snapshot: Any) -> None:
        self.opti = snapshot
        self.value, self.stats = snapshot.value, snapshot.stats
        self.value_variables = snapshot.value_variables
        self.value_parameters = snapshot.value_parameters

    def __repr__(self) -> str:
        return repr(self.opti)


def _runner(opti: Any, state: _State, name: str) -> Runner:
    assert state.plugin
    settings = read_settings(state.plugin, state.options)
    return Runner(name, opti_problem.read(opti, settings), settings)


def _solve(opti: Any, state: _State, accepts_limits: bool) -> OptiSolution:
    state.result = None
    inner = ca.OptiAdvanced(opti)  # shares the problem, where `opti.advanced` is a copy
    if inner.problem_dirty():
        state.runner = None
        inner.bake()
    inner.solve_prepare()
    # Baking an edited problem makes new expressions.
    expressions = [opti.x, opti.p, opti.f, opti.g]
    if not state.runner or list(map(hash, expressions)) != list(map(hash, state.built_for)):
        state.runner, state.built_for = _runner(opti, state, "solver"), expressions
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

    outputs, state.result = runner(
        read_one(arguments, runner.nlp.input_shapes), observe if callback else None
    )
    store(runner.matrices(outputs))
    stats = stats_of(state.result)
    if not stats["success"] and not (
        accepts_limits and stats["unified_return_status"] == "SOLVER_RET_LIMITED"
    ):
        raise RuntimeError(
            f"Solver failed. {stats['message']} You may use opti.debug.value to investigate the "
            f"latest values of variables. return_status is '{stats['return_status']}'"
        )
    return OptiSolution(opti.copy())


def _to_function(opti: Any, state: _State, name: str, *arguments: Any) -> Any:
    assert state.plugin
    solver = Solver(_runner(opti, state, f"{name}_solver"), state.plugin, state.options)
    return opti_problem.as_function(opti, solver, name, *arguments)


def _show_infeasibilities(opti: Any, state: _State, tol: float = 0, *options: Any) -> None:
    """CasADi's own asks its solver for stats first, and so fails with ours."""
    stats_of(state.result)
    lower, values, upper = (np.ravel(opti.value(part)) for part in (opti.lbg, opti.g, opti.ubg))
    violations = np.maximum(lower - values, values - upper)
    print(f"Violated constraints (tol {tol:g}):")
    for k in np.flatnonzero(~(violations < tol)).tolist():
        print(f"g[{k}]: {lower[k]:g} <= {values[k]:g} <= {upper[k]:g} (viol {violations[k]:g})")
        print(opti.g_describe(k, *options))


def _choose_solver(original: Callable[..., Any]) -> Callable[..., Any]:
    @functools.wraps(original)
    def solver(
        opti: Any,
        plugin: str,
        options: Mapping[str, Any] | None = None,
        own: Mapping[str, Any] | None = None,
    ) -> None:
        state, merged = _state(opti), dict(options or {})
        if is_ours(plugin):
            if own:
                merged[plugin] = {**merged.get(plugin, {}), **own}
            read_settings(plugin, merged)  # a bad option is reported where it is given
            original(opti, plugin)
        else:
            original(opti, plugin, merged, own or {})
        state.plugin, state.options = plugin if is_ours(plugin) else None, merged
        state.runner = state.result = None

    return solver


def _set_callback(original: Callable[..., Any]) -> Callable[..., Any]:
    @functools.wraps(original)
    def callback(opti: Any, fh: Any = None) -> None:
        original(opti, fh)
        _state(opti).callback = fh

    return callback


def _set_domain(original: Callable[..., Any]) -> Callable[..., Any]:
    @functools.wraps(original)
    def set_domain(opti: Any, *arguments: Any) -> None:
        original(opti, *arguments)
        _state(opti).runner = None  # it changes the problem, but none of its expressions

    return set_domain


def _instead(original: Callable[..., Any], ours: Callable[..., Any]) -> Callable[..., Any]:
    @functools.wraps(original)
    def method(opti: Any, *arguments: Any) -> Any:
        state = _state(opti)
        return ours(opti, state, *arguments) if state.plugin else original(opti, *arguments)

    return method


def _sharing_state(original: Callable[..., Any]) -> Callable[..., Any]:
    """`Opti(other)`, and so `copy.copy`, is a second handle on the other's problem."""

    @functools.wraps(original)
    def construct(opti: Any, *arguments: Any) -> None:
        original(opti, *arguments)
        if arguments and isinstance(arguments[0], ca.Opti):
            opti.__dict__[_STATE] = _state(arguments[0])

    return construct


def _copying_state(original: Callable[..., Any]) -> Callable[..., Any]:
    @functools.wraps(original)
    def copy(opti: Any, *arguments: Any) -> Any:
        duplicate = original(opti, *arguments)
        duplicate.__dict__[_STATE] = replace(_state(opti))
        return duplicate

    return copy


def install() -> None:
    """From now on `casadi.nlpsol` and `opti.solver` accept "adaptive_tr". Other plugins are
    unaffected.
    """
    if getattr(ca.nlpsol, "knows_adaptive_tr", False):
        return
    original, has_nlpsol = ca.nlpsol, ca.has_nlpsol

    @functools.wraps(original)
    def dispatch(*arguments: Any) -> Any:
        return (nlpsol if len(arguments) > 1 and is_ours(arguments[1]) else original)(*arguments)

    dispatch.knows_adaptive_tr = True  # type: ignore[attr-defined]
    ca.nlpsol, ca.has_nlpsol = dispatch, lambda name: is_ours(name) or has_nlpsol(name)
    opti, advanced = ca.Opti, ca.OptiAdvanced
    opti.solver = _choose_solver(opti.solver)
    opti.solve = _instead(opti.solve, functools.partial(_solve, accepts_limits=False))
    opti.solve_limited = _instead(
        opti.solve_limited, functools.partial(_solve, accepts_limits=True)
    )
    opti.stats = _instead(opti.stats, lambda opti, state: stats_of(state.result))
    opti.return_status = _instead(
        opti.return_status, lambda opti, state: stats_of(state.result)["return_status"]
    )
    opti.to_function = _instead(opti.to_function, _to_function)
    advanced.show_infeasibilities = _instead(advanced.show_infeasibilities, _show_infeasibilities)
    opti.callback = _set_callback(opti.callback)
    opti.set_domain = _set_domain(opti.set_domain)
    opti.__init__, advanced.__init__ = map(_sharing_state, (opti.__init__, advanced.__init__))
    opti.copy, advanced.baked_copy = map(_copying_state, (opti.copy, advanced.baked_copy))
    opti.debug = property(_copying_state(opti.debug.fget))
    opti.advanced = property(_copying_state(opti.advanced.fget))

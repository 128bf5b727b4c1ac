"""`install`: makes `casadi.nlpsol` and `casadi.Opti` know adaptive_tr.

Opti calls nlpsol from C++, where a Python solver cannot be registered. So its Python methods are
wrapped; each one runs the original unless this Opti's solver is ours.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import casadi as ca

from adaptive_tr.problem import Names
from casadi_tr import casadi_internals
from casadi_tr.nlp import Nlp
from casadi_tr.runner import Runner
from casadi_tr.settings import is_ours, read_settings
from casadi_tr.solver import Solver, nlpsol

_STATE = "adaptive_tr_state"


@dataclass
class _State:
    plugin: str
    options: dict[str, Any]
    solver: Solver | None = None
    built_for: Sequence[Any] = ()
    stats: dict[str, Any] | None = None


def _state(opti: Any) -> _State | None:
    return opti.__dict__.get(_STATE)


class OptiSolution:
    """Stands in for `casadi.OptiSol`, which only C++ can make: a snapshot of a solved Opti."""

    def __init__(self, snapshot: Any) -> None:
        self.opti = snapshot
        self.value, self.stats = snapshot.value, snapshot.stats
        self.value_variables = snapshot.value_variables
        self.value_parameters = snapshot.value_parameters

    def __repr__(self) -> str:
        return repr(self.opti)


def _build(opti: Any, state: _State, name: str = "solver") -> Solver:
    baked, settings = ca.OptiAdvanced(opti).baked_copy(), read_settings(state.plugin, state.options)
    for symbol in baked.active_symvar(ca.OPTI_VAR):
        if baked.get_meta(symbol).domain != ca.OPTI_DOMAIN_REAL:
            raise ValueError(
                "adaptive_tr solves continuous problems, but this is integer: "
                f"{baked.describe(symbol)}"
            )
    nlp = Nlp(
        {"x": opti.x, "p": opti.p, "f": opti.f, "g": opti.g}, settings.expand, settings.hess_lag
    )
    nlp.names = Names(
        lambda k: f"x[{k}] ({_origin(baked.x_describe(k))})",
        lambda k: f"g[{k}] ({_origin(baked.g_describe(k))})",
    )
    return Solver(Runner(name, nlp, settings))


def _origin(description: str) -> str:
    """The line of the user's program, from Opti's description of a variable or constraint."""
    lines = description.splitlines()
    return lines[min(1, len(lines) - 1)].strip()


def _current_solver(opti: Any, state: _State) -> Solver:
    # Baking an edited problem makes new expressions.
    expressions = [opti.x, opti.p, opti.f, opti.g]
    if not state.solver or list(map(hash, expressions)) != list(map(hash, state.built_for)):
        state.solver, state.built_for = _build(opti, state), expressions
    return state.solver


def _solve(opti: Any, state: _State, accepts_limits: bool) -> OptiSolution:
    inner = ca.OptiAdvanced(opti)  # shares the problem, where `opti.advanced` is a copy
    if inner.problem_dirty():
        inner.bake()
    solver, callback = _current_solver(opti, state), casadi_internals.opti_callback(opti)
    runner, own_observer = solver.runner, solver.runner.observer
    inner.solve_prepare()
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

    def observe(iteration: int, outputs: dict[str, Any]) -> Any:
        store(outputs)
        callback(iteration)
        return own_observer and own_observer(iteration, outputs)

    runner.observer = observe if callback else own_observer
    try:
        store(solver(**arguments))
    finally:
        runner.observer = own_observer
    state.stats = stats = solver.stats()
    if not stats["success"] and not (
        accepts_limits and stats["unified_return_status"] == "SOLVER_RET_LIMITED"
    ):
        raise RuntimeError(
            f"Solver failed. {stats['message']} You may use opti.debug.value to investigate the "
            f"latest values of variables. return_status is '{stats['return_status']}'"
        )
    return OptiSolution(opti.copy())


def _stats(opti: Any, state: _State) -> dict[str, Any]:
    if state.stats is None:
        raise RuntimeError("There are no stats yet: call solve() first.")
    return state.stats


def _to_function(opti: Any, state: _State, name: str, inputs: Any, outputs: Any, *rest: Any) -> Any:
    """A function from parameters and initial guesses to expressions of the solution."""
    baked = ca.OptiAdvanced(opti).baked_copy()
    inputs, outputs = [ca.MX(part) for part in inputs], [ca.MX(part) for part in outputs]
    for index, given in enumerate(inputs):
        if not given.is_valid_input():
            raise ValueError(
                f"Argument {index} of to_function must be made of Opti's symbols alone."
            )
    given = {hash(symbol) for part in inputs for symbol in part.primitives()}
    arguments = {}
    for key, kind in (("x0", ca.OPTI_VAR), ("p", ca.OPTI_PAR), ("lam_g0", ca.OPTI_DUAL_G)):
        pairs = zip(baked.active_symvar(kind), baked.active_values(kind), strict=True)
        arguments[key] = ca.veccat(
            ca.MX(0, 1), *(symbol if hash(symbol) in given else value for symbol, value in pairs)
        )
    bounds = ca.Function("bounds", [baked.p], [baked.lbg, baked.ubg]).call([arguments["p"]])
    solution = _build(opti, state, f"{name}_solver")(**arguments, lbg=bounds[0], ubg=bounds[1])
    read = ca.Function("read", [baked.x, baked.p, baked.lam_g], outputs)
    return ca.Function(
        name, inputs, read.call([solution["x"], arguments["p"], solution["lam_g"]]), *rest
    )


def _set_callback(original: Callable[..., Any]) -> Callable[..., Any]:
    @functools.wraps(original)
    def callback(opti: Any, fh: Any = None) -> None:
        original(opti, fh)
        if fh is None:
            casadi_internals.forget_opti_callback(opti)

    return callback


def _choose_solver(original: Callable[..., Any]) -> Callable[..., Any]:
    @functools.wraps(original)
    def solver(
        opti: Any,
        plugin: str,
        options: Mapping[str, Any] | None = None,
        own: Mapping[str, Any] | None = None,
    ) -> Any:
        if not is_ours(plugin):
            opti.__dict__.pop(_STATE, None)
            return original(opti, plugin, options or {}, own or {})
        merged = dict(options or {})
        if own:
            merged[plugin] = {**merged.get(plugin, {}), **own}
        read_settings(plugin, merged)  # a bad option is reported where it is given
        opti.__dict__[_STATE] = _State(plugin, merged)
        return original(opti, plugin)

    return solver


def _instead(original: Callable[..., Any], ours: Callable[..., Any]) -> Callable[..., Any]:
    @functools.wraps(original)
    def method(opti: Any, *arguments: Any) -> Any:
        state = _state(opti)
        return ours(opti, state, *arguments) if state else original(opti, *arguments)

    return method


def _carrying_state(original: Callable[..., Any]) -> Callable[..., Any]:
    def copy(opti: Any, *arguments: Any) -> Any:
        duplicate = original(opti, *arguments)
        if state := _state(opti):
            duplicate.__dict__[_STATE] = replace(state)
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
    opti = ca.Opti
    opti.solver = _choose_solver(opti.solver)
    opti.solve = _instead(opti.solve, functools.partial(_solve, accepts_limits=False))
    opti.solve_limited = _instead(
        opti.solve_limited, functools.partial(_solve, accepts_limits=True)
    )
    opti.stats = _instead(opti.stats, _stats)
    opti.return_status = _instead(
        opti.return_status, lambda opti, state: _stats(opti, state)["return_status"]
    )
    opti.to_function = _instead(opti.to_function, _to_function)
    opti.callback = _set_callback(opti.callback)
    opti.copy = _carrying_state(opti.copy)
    opti.debug = property(_carrying_state(opti.debug.fget))
    opti.advanced = property(_carrying_state(opti.advanced.fget))

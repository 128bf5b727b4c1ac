"""An Opti's problem as an `Nlp`, and as a function of its symbols."""

from __future__ import annotations

import os
import re
from collections.abc import Mapping
from typing import Any

import casadi as ca
import numpy as np

from adaptive_tr.derivatives import GRAPH_LOCK
from adaptive_tr.linalg.arrays import Vector, any_of
from adaptive_tr.problem.statement import Names
from casadi_tr.nlp import Nlp
from casadi_tr.settings import Settings

# The kinds of constraint that become rows of `opti.g`. Opti keeps all others out of it.
_ROWS = (
    ca.OPTI_EQUALITY,
    ca.OPTI_GENERIC_EQUALITY,
    ca.OPTI_INEQUALITY,
    ca.OPTI_GENERIC_INEQUALITY,
    ca.OPTI_DOUBLE_INEQUALITY,
)
_REMEDIES = {
    ca.OPTI_PSD: "It is a matrix inequality or a cone. To compare entry by entry, use vec() on "
    "both sides; state a cone with sumsqr.",
    ca.OPTI_UNKNOWN: "State it with ==, <= or >=.",
}


def read(opti: Any, settings: Settings) -> Nlp:
    with GRAPH_LOCK:
        baked = ca.OptiAdvanced(opti).baked_copy()
        _check_supported(baked)
        expressions = {"x": baked.x, "p": baked.p, "f": baked.f, "g": baked.g}
        nlp = Nlp(expressions, settings.expand, settings.given, settings.jit)
    objective = _factors(baked.f_linear_scale)
    nlp.scales = (
        np.nan if objective is None else objective[0],
        _factors(baked.x_linear_scale),
        _factors(baked.g_linear_scale),
    )
    nlp.names = Names(
        lambda k: f"x[{k}] ({_origin(baked.x_describe(k))})",
        lambda k: f"g[{k}] ({_origin(baked.g_describe(k))})",
    )
    return nlp


def _factors(units: Any) -> Vector | None:
    """Of `set_linear_scale`, and of the scales given to `minimize` and `subject_to`."""
    units = abs(np.array(units.nonzeros() if isinstance(units, ca.DM) else [units], float))
    return np.where(units == 1, np.nan, 1 / units) if any_of(units != 1) else None


def _check_supported(baked: Any) -> None:
    for symbol in baked.active_symvar(ca.OPTI_VAR):
        if baked.get_meta(symbol).domain != ca.OPTI_DOMAIN_REAL:
            raise ValueError(
                "adaptive_tr solves continuous problems, but this is integer: "
                f"{baked.describe(symbol)}"
            )
    for constraint in baked.constraints():
        if (kind := baked.get_meta_con(constraint).type) not in _ROWS:
            raise ValueError(
                f"adaptive_tr cannot solve with this constraint: {baked.describe(constraint)}\n"
                f"{_REMEDIES.get(kind, '')}"
            )


def _origin(description: str) -> str:
    """The place and the line of the user's program, from Opti's description."""
    first, *others = description.splitlines()
    source = others[0].strip() if others and others[0].startswith(" ") else ""
    if not (place := re.search(r"(?:called from|defined at) (.*?:\d+)", first)):
        return source or first
    return os.path.basename(place[1]) + f": {source}" * bool(source)


def as_function(opti: Any, solver: Any, name: str, inputs: Any, outputs: Any, *rest: Any) -> Any:
    """From parameters and initial guesses to expressions of the solution, as `opti.to_function`."""
    if isinstance(inputs, Mapping):
        named, rest = inputs, (outputs, *rest)
        for key in named.keys() ^ {*rest[0], *rest[1]}:
            raise ValueError(f"{key!r} must be both in to_function's dict and among its names.")
        inputs, outputs = ([named[key] for key in names] for names in rest[:2])
    baked = ca.OptiAdvanced(opti).baked_copy()
    inputs, outputs = [ca.MX(part) for part in inputs], [ca.MX(part) for part in outputs]
    own = set(map(hash, baked.symvar()))
    for index, given in enumerate(inputs):
        if not (given.is_valid_input() and own.issuperset(map(hash, ca.symvar(given)))):
            raise ValueError(
                f"Argument {index} of to_function must be made of this Opti's symbols alone, "
                f"but it is {given}."
            )
    given = {hash(symbol) for part in inputs for symbol in ca.symvar(part)}
    arguments = {}
    for key, kind in (("x0", ca.OPTI_VAR), ("p", ca.OPTI_PAR), ("lam_g0", ca.OPTI_DUAL_G)):
        pairs = zip(baked.active_symvar(kind), baked.active_values(kind), strict=True)
        arguments[key] = ca.veccat(
            ca.MX(0, 1), *(symbol if hash(symbol) in given else value for symbol, value in pairs)
        )
    bounds = ca.Function("bounds", [baked.p], [baked.lbg, baked.ubg]).call([arguments["p"]])
    solution = solver(**arguments, lbg=bounds[0], ubg=bounds[1])
    answer = ca.Function("answer", [baked.x, baked.p, baked.lam_g], outputs)
    return ca.Function(
        name, inputs, answer.call([solution["x"], arguments["p"], solution["lam_g"]]), *rest
    )

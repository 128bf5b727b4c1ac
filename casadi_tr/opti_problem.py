"""An Opti's problem as an `Nlp`, and as a function of its symbols."""

from __future__ import annotations

import os
import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import casadi as ca
import numpy as np

from adaptive_tr.derivatives import GRAPH_LOCK
from adaptive_tr.linalg.arrays import Vector, any_of
from adaptive_tr.problem.statement import Names
from casadi_tr.nlp import Nlp
from casadi_tr.plugin import OUTCOMES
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
    symbols = baked.active_symvar(ca.OPTI_VAR)
    is_whole = [baked.get_meta(each).domain != ca.OPTI_DOMAIN_REAL for each in symbols]
    nlp.integers = np.flatnonzero(np.repeat(is_whole, [each.nnz() for each in symbols])).tolist()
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


@dataclass(frozen=True)
class Surroundings:
    """What `opti.to_function` puts around a solver. Pickles hold it."""

    name: str
    before: Any  # from the function's inputs to the solver's
    after: Any  # from p and the solver's outputs, by their names, to the function's
    names_and_options: tuple[Any, ...]

    def around(self, solver: Any) -> Any:
        inputs = self.before.mx_in()
        arguments = dict(zip(self.before.name_out(), self.before.call(inputs, True), strict=True))
        known = solver(**arguments) | {"p": arguments["p"]}
        if missing := set(self.after.name_in()) - known.keys():
            raise ValueError(f'Only "adaptive_tr.realtime" has the outcome {min(missing)!r}.')
        outputs = self.after.call([known[name] for name in self.after.name_in()])
        return ca.Function(self.name, inputs, outputs, *self.names_and_options)


def surroundings(opti: Any, name: str, inputs: Any, outputs: Any, *rest: Any) -> Surroundings:
    """From parameters and initial guesses, and to expressions of the solution."""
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
    arguments |= dict(zip(("lbg", "ubg"), bounds, strict=True))
    names = [f"i{k}" for k in range(len(inputs))]
    before = ca.Function("arguments", inputs, list(arguments.values()), names, list(arguments))
    used = set(map(hash, ca.symvar(ca.vvcat(outputs))))
    known = {"x": baked.x, "p": baked.p, "lam_g": baked.lam_g}
    known |= {key: symbol for key, symbol in OUTCOMES.items() if hash(symbol) in used}
    names = [f"o{k}" for k in range(len(outputs))]
    after = ca.Function("answer", list(known.values()), outputs, list(known), names)
    return Surroundings(name, before, after, rest)


def outcome(name: str) -> Any:
    """Among the outputs of `opti.to_function`, it stands for an output of the real-time solver.

    Args:
        name: "success", "status" or "iter_count".
    """
    if name not in OUTCOMES:
        raise ValueError(f"There is no outcome {name!r}; there are {', '.join(OUTCOMES)}.")
    return OUTCOMES[name]

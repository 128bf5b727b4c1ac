"""A model from `generate_dependencies`, as a library or as its C."""

from __future__ import annotations

import os
from typing import Any

import casadi as ca

from casadi_tr.settings import GIVEN_NAMES


def is_precompiled(nlp: Any) -> bool:
    return isinstance(nlp, (str, os.PathLike, ca.Importer))


def load(nlp: Any) -> tuple[Any, dict[str, Any]]:
    """The Function from (x, p) to (f, g), and the options that give its derivatives."""
    try:
        if not isinstance(nlp, ca.Importer):
            path = os.fspath(nlp)
            if path.endswith(".casadi"):
                return ca.Function.load(path), {}
            nlp = ca.Importer(path, "shell" if path.endswith(".c") else "dll")
        oracle = ca.external("nlp", nlp)
    except RuntimeError as error:
        reason = str(error).strip().splitlines()[-1]
        raise ValueError(f"No function 'nlp' could be loaded from {nlp}: {reason}") from None
    found = filter(nlp.has_function, GIVEN_NAMES)
    if nlp.has_function("nlp_grad"):
        oracle = _with_reverse_mode(oracle, ca.external("nlp_grad", nlp))
    return oracle, {GIVEN_NAMES[name]: ca.external(name, nlp) for name in found}


def _with_reverse_mode(oracle: Any, gradients: Any) -> Any:
    """For lam_p. `gradients` maps x, p and the Lagrangian's weights to f, g and its gradients."""
    inputs, weights = oracle.mx_in(), gradients.mx_in()[2:]
    unused = [ca.MX.sym("out", oracle.sparsity_out(k)) for k in range(2)]
    reverse = ca.Function(
        "adj1_compiled", [*inputs, *unused, *weights], gradients(*inputs, *weights)[2:]
    )
    options = {"cache": {reverse.name(): reverse}, "max_num_dir": 1, "enable_forward": False}
    options |= {"enable_jacobian": False, "never_inline": True}
    inner = ca.Function("compiled", inputs, oracle.call(inputs), options)
    return ca.Function("nlp", inputs, inner.call(inputs))

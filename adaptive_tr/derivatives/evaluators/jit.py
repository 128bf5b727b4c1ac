"""Builds the functions that a solve evaluates, through a C compiler if the user asks for that."""

from __future__ import annotations

import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import casadi as ca

from adaptive_tr.derivatives.compiled import Buffered
from adaptive_tr.problem.limits import check_set_up

OPTIONS = """
    codegen_options compiler jit jit_cleanup jit_name jit_options jit_serialize jit_temp_suffix
""".split()


class Builder:
    """Makes each `casadi.Function` with the user's `jit` options."""

    def __init__(self, options: Mapping[str, Any] | None = None) -> None:
        self.options = dict(options) if options and options.get("jit") else {}

    @property
    def compiles(self) -> bool:
        return bool(self.options)

    def __call__(self, name: str, inputs: Sequence[Any], outputs: Sequence[Any]) -> Buffered:
        check_set_up()
        if self.compiles:
            # Libraries of one name would be taken for the same.
            own = {"jit_name": f"{self.options.get('jit_name', 'jit_tmp')}_{name}"}
            try:
                return Buffered(ca.Function(name, inputs, outputs, self.options | own))
            except RuntimeError as error:
                self.options, reason = {}, str(error).strip().splitlines()[-1]
                warnings.warn(
                    f"Option 'jit' failed, so the model runs uncompiled. CasADi says: {reason}",
                    stacklevel=1,
                )
        return Buffered(ca.Function(name, inputs, outputs))

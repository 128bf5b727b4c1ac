"""Which of CasADi's plugin names mean adaptive_tr, and which solver an Opti has."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import casadi as ca

aliases: set[str] = set()  # the names of other solvers that we stand in for
STATE = "adaptive_tr_state"  # the attribute of an Opti that holds its `OptiState`
REALTIME = "adaptive_tr.realtime"
# Its further outputs, and what stands for each in `opti.to_function`.
OUTCOMES = {name: ca.MX.sym(name) for name in ("success", "status", "iter_count")}


def is_realtime(plugin: str | None) -> bool:
    return plugin is not None and plugin.lower() == REALTIME


def is_ours(plugin: Any) -> bool:
    if not isinstance(plugin, str):
        return False
    return plugin in aliases or plugin.lower().partition(".")[0] == "adaptive_tr"


@dataclass
class OptiState:
    """Shared by all the Python objects that stand for one problem in C++."""

    plugin: str | None = None  # None unless the solver is ours
    options: dict[str, Any] = field(default_factory=dict)
    has_new_options: bool = False
    callback: Any = None
    runner: Any = None
    built_for: Sequence[Any] = ()
    solved: Any = None

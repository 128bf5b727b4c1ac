"""`opti.solve()` with the real-time solver, whose Function has no stats of its own."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from adaptive_tr.linalg.arrays import Vector
from adaptive_tr.problem import result
from casadi_tr.nlp import Nlp
from casadi_tr.realtime.options import refusal
from casadi_tr.realtime.problem import Status
from casadi_tr.realtime.solver import realtime_solver
from casadi_tr.settings import Settings

_ENDINGS = {
    Status.SOLVED: (result.Status.OPTIMAL, "Solved."),
    Status.LIMIT: (result.Status.ITERATION_LIMIT, "Out of steps: raise max_iter."),
    Status.STALLED: (result.Status.STALLED, "No progress is possible."),
    Status.INFEASIBLE: (result.Status.INFEASIBLE, "Locally infeasible."),
    Status.UNDEFINED: (result.Status.UNDEFINED, "An input, or the model there, is not a number."),
    Status.UNBOUNDED: (result.Status.UNBOUNDED, "Unbounded."),
}


class RealtimeRunner:
    """Stands where the default method has a `Runner`."""

    last = None

    def __init__(self, name: str, nlp: Nlp, settings: Settings) -> None:
        self.nlp, self.settings = nlp, settings
        self.function = realtime_solver(name, nlp, settings)

    def __call__(
        self, inputs: Mapping[str, Vector], observer: Any
    ) -> tuple[dict[str, Vector], dict[str, Any]]:
        """The outputs, and the stats."""
        if observer:
            raise refusal("A callback")
        outputs = self.function(**inputs)
        return {name: value.full().ravel() for name, value in outputs.items()}, _stats(outputs)


def _stats(outputs: Mapping[str, Any]) -> dict[str, Any]:
    status = int(outputs["status"])
    ending, message = _ENDINGS[status]
    unified = {Status.SOLVED: "SUCCESS", Status.LIMIT: "LIMITED"}.get(status, "UNKNOWN")
    advice = ' The default method, "adaptive_tr", tries harder and names the cause.'
    return {
        "success": status == Status.SOLVED,
        "status": status,
        "return_status": ending.value,
        "unified_return_status": f"SOLVER_RET_{unified}",
        "message": message + advice * (status > Status.LIMIT),
        "iter_count": int(outputs["iter_count"]),
    }

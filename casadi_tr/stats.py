"""What a CasADi program learns of a solve, in the terms that it knows from Ipopt."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from adaptive_tr.problem.result import Result
from casadi_tr.runner import Solved, finished

# Ipopt's functions. Ours give f with g, and the gradient with the Jacobian.
_EVALUATED_BY = {
    "nlp_f": "values",
    "nlp_g": "",
    "nlp_grad_f": "derivatives",
    "nlp_jac_g": "",
    "nlp_hess_l": "hessian",
    "nlp_grad": "",
    "callback_fun": "",
}


class Refusal(ValueError, RuntimeError):
    """A program that has asked for Ipopt catches CasADi's RuntimeError."""


@contextmanager
def as_runtime_error(plugin: str | None) -> Iterator[None]:
    try:
        yield
    except ValueError as error:
        if plugin != "ipopt" or isinstance(error, RuntimeError):
            raise
        raise Refusal(*error.args) from error


def stats_of(solved: Solved | dict[str, Any] | None) -> dict[str, Any]:
    if isinstance(solved, dict):  # the real-time solver's
        return dict(solved)
    result = finished(solved).result
    stats = result.stats()
    limited = stats["return_status"].startswith("Maximum")
    unified = "SUCCESS" if result.success else "LIMITED" if limited else "UNKNOWN"
    stats["unified_return_status"] = f"SOLVER_RET_{unified}"
    return _with_ipopts_keys(stats, result) if result.stands_in else stats


def _with_ipopts_keys(stats: dict[str, Any], result: Result) -> dict[str, Any]:
    counts = result.counts
    for name, ours in _EVALUATED_BY.items():
        stats[f"t_wall_{name}"] = stats[f"t_proc_{name}"] = counts.seconds_in.get(ours, 0.0)
    stats |= {"n_call_nlp_g": counts.objective, "n_call_nlp_jac_g": counts.gradient}
    stats |= {"n_call_nlp_grad": 0, "n_call_callback_fun": 0, "n_call_total": 1}
    stats["t_proc_total"] = result.processor_seconds
    return stats

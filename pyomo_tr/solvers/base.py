"""What the classic and the newer solver class share. Importing it loads no numerical library."""

from __future__ import annotations

import os
import shutil
import sysconfig
from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any

from pyomo_tr.pyomo_internals import without_scipy_stats

if TYPE_CHECKING:
    from pyomo.common.collections import ComponentMap

    from adaptive_tr.analysis.report import Report
    from adaptive_tr.linalg.arrays import Vector
    from pyomo_tr.analysis.sensitivity import Estimate
    from pyomo_tr.session import Session


def command_path() -> str | None:
    """Of `adaptive-tr`. That of this Python comes first, since it may not be on the PATH."""
    schemes = sysconfig.get_default_scheme(), sysconfig.get_preferred_scheme("user")
    folders = [sysconfig.get_path("scripts", scheme) for scheme in schemes]
    path = os.pathsep.join([*folders, os.environ.get("PATH", "")])
    return shutil.which("adaptive-tr", path=path)


def with_writer(
    layers: Sequence[Mapping[str, Any]], scales: bool | None, presolves: bool | None
) -> list[Mapping[str, Any]]:
    """The switches of Pyomo's writer as options; None if one is not given.

    The writer applies the scaling factors before Ipopt does its own scaling, whichever that is.
    """
    before = {"presolve": presolves, "scaling": "automatic" if scales is False else None}
    given = {key: value for layer in layers for key, value in layer.items()}
    if not scales or "scaling" in given:
        return [before, *layers]
    is_off = str(given.get("nlp_scaling_method", "")).lower() == "none"
    return [before, *layers, {"scaling": "user_only" if is_off else "user"}]


class AdaptiveTrBase:
    """The methods that a solver has in both interfaces."""

    method = "auto"
    stands_in = False  # for Ipopt

    @cached_property
    def _session(self) -> Session:
        with without_scipy_stats():
            from pyomo_tr.session import Session

        return Session()

    def version(self) -> tuple[int, ...]:
        from adaptive_tr import __version__

        return tuple(int(part) for part in __version__.split("."))

    def has_linear_solver(self, linear_solver: str) -> bool:
        """Option `linear_solver` is accepted, but none of Ipopt's is used."""
        return False

    def stats(self) -> dict[str, Any]:
        """How the latest solve went."""
        return self._session.latest().result.stats()

    def report(self) -> Report:
        """What is violated, binds, is dependent or is badly scaled after the latest solve."""
        from pyomo_tr.analysis import answers

        return answers.report(self._session.latest())

    def covariance(self, variables: Iterable[Any], noise: float | None = None) -> Vector:
        """Of these variables or expressions, at the latest solution of a least-squares fit.

        `noise` is the standard deviation of a weighted residual, if that is known.
        """
        from pyomo_tr.analysis import answers

        return answers.covariance(self._session.latest(), variables, noise)

    def reduced_hessian(self, variables: Iterable[Any]) -> Vector:
        """The objective's Hessian in these variables, as all others follow the optimum."""
        from pyomo_tr.analysis import answers

        return answers.reduced_hessian(self._session.latest(), variables)

    def sensitivity(self, parameters: Sequence[Any]) -> ComponentMap:
        """The latest solution's derivatives, as `derivatives[parameter][component]`."""
        from pyomo_tr.analysis.sensitivity import sensitivity

        return sensitivity(self._session.latest(), parameters)

    def estimate(self, values: Any) -> Estimate:
        """The solution at these values of parameters, to first order, as `estimate[component]`."""
        from pyomo_tr.analysis.sensitivity import estimate

        return estimate(self._session.latest(), values)

    def __getstate__(self) -> dict[str, Any]:
        """A copy translates afresh; CasADi's buffers cannot be copied."""
        return {name: value for name, value in self.__dict__.items() if name != "_session"}

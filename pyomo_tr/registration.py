"""Enters the solvers into both of Pyomo's factories."""

from __future__ import annotations

import pyomo.environ  # noqa: F401 - its plugins must not overwrite our names later
from pyomo.contrib.solver.common.factory import SolverFactory as ContribFactory
from pyomo.opt import SolverFactory

from pyomo_tr.classic import ClassicSolver
from pyomo_tr.contrib import ContribSolver

# Spelled out, since this runs in every Pyomo program and must not import the algorithms.
METHOD_NAMES = """
    auto latr ratr lambda_atr btr fatra fatrm natra natrm iatr atrs1 atrs2 ttr
    trs trn tri trz tro nafctr ctr
""".split()


def _register(name: str, method: str) -> None:
    doc = f"Adaptive trust-region NLP solver (method {method})"
    # The newer factory also enters a wrapper into the classic one; Pyomo names those *_v2.
    ContribFactory.register(name, f"{name}_v2", doc)(_variant(ContribSolver, name, method))
    SolverFactory.register(name, doc=doc)(_variant(ClassicSolver, name, method))


def _variant(base: type, name: str, method: str) -> type:
    """A subclass that pickle can find in this module."""
    title = f"{base.__name__}_{name.replace('.', '_')}"
    globals()[title] = variant = type(
        title, (base,), {"method": method, "solver_name": name, "__module__": __name__}
    )
    return variant


def register_solvers() -> None:
    _register("adaptive_tr", "auto")
    for method in METHOD_NAMES:
        _register(f"adaptive_tr.{method}", method)


def register_as_ipopt() -> None:
    """From now on `SolverFactory("ipopt")` is adaptive_tr, for extensions that ask for that
    name.
    """
    _register("ipopt", "auto")

"""Enters the solvers into both of Pyomo's factories."""

from __future__ import annotations

import sys
from importlib import import_module

import pyomo.environ  # noqa: F401 - its plugins must not overwrite our names later
from pyomo.common import Executable
from pyomo.contrib.solver.common.factory import SolverFactory as ContribFactory
from pyomo.opt import SolverFactory

import _atr_hook
from pyomo_tr.solvers.base import command_path
from pyomo_tr.solvers.classic import ClassicSolver
from pyomo_tr.solvers.contrib import ContribSolver
from pyomo_tr.solvers.sensitivity_programs import DotSens, IpoptSens, KAug

# Spelled out, since this runs in every Pyomo program and must not import the algorithms.
METHOD_NAMES = """
    auto latr ratr lambda_atr btr fatra fatrm natra natrm iatr atrs1 atrs2 ttr
    trs trn tri trz tro nafctr ctr
""".split()
# Pyomo's modules that need a compiled library, and ours that mends each once it is imported.
_FOLLOWERS = {
    "pyomo.contrib.interior_point.inverse_reduced_hessian": "pyomo_tr.solvers.reduced_hessian",
    "pyomo.contrib.pynumero.asl": "pyomo_tr.solvers.pynumero",
}


def _register(name: str, method: str) -> None:
    doc = f"Adaptive trust-region NLP solver (method {method})"
    # The newer factory also enters a wrapper into the classic one; Pyomo names those *_v2.
    ContribFactory.register(name, f"{name}_v2", doc)(_variant(ContribSolver, name, method))
    SolverFactory.register(name, doc=doc)(_variant(ClassicSolver, name, method))


def _variant(base: type, name: str, method: str) -> type:
    """A subclass that pickle can find in this module."""
    title = f"{base.__name__}_{name.replace('.', '_')}"
    globals()[title] = variant = type(
        title,
        (base,),
        {
            "method": method,
            "solver_name": name,
            "stands_in": name.startswith("ipopt"),
            "__module__": __name__,
        },
    )
    return variant


def register_solvers() -> None:
    _register("adaptive_tr", "auto")
    for method in METHOD_NAMES:
        _register(f"adaptive_tr.{method}", method)
    if _atr_hook.is_switched_on():
        register_as_ipopt()


def register_as_ipopt() -> None:
    """From now on "ipopt" and "ipopt_v2" are adaptive_tr, in both of Pyomo's factories.

    Whatever asks Pyomo for Ipopt's executable, as appsi does, gets the command `adaptive-tr`.
    """
    if command := command_path():
        Executable("ipopt").set_path(command)
    register = ContribFactory.register("ipopt_v2", "ipopt_v2", "adaptive_tr in place of Ipopt")
    register(_variant(ContribSolver, "ipopt_v2", "auto"))
    _register("ipopt", "auto")
    for program in (IpoptSens, KAug, DotSens):
        SolverFactory.register(
            program.solver_name, doc=f"adaptive_tr in place of {program.solver_name}"
        )(program)
    _atr_hook.followers.update(_FOLLOWERS)
    for theirs, ours in _FOLLOWERS.items():
        if theirs in sys.modules:
            import_module(ours)

"""Which components of a model take part in a solve, and which ones rule it out."""

from __future__ import annotations

from typing import Any

from pyomo.core import Constraint, Objective, Suffix
from pyomo.core.base.block import BlockData
from pyomo.core.kernel.block import IBlock

_GDP = "Apply a transformation such as gdp.bigm and fix the binaries, or use gdpopt."
_DAE = (
    "Discretise the model first, with the transformation dae.collocation or dae.finite_difference."
)
_SOS = "adaptive_tr solves continuous models; deactivate it, or use a mixed-integer solver."

# By the name of the component's type, so that no extension has to be imported.
_REFUSED = {
    "Disjunction": _GDP,
    "Disjunct": _GDP,
    "LogicalConstraint": "Apply the transformation core.logical_to_linear and fix the binaries.",
    "Complementarity": "Apply a transformation such as mpec.simple_nonlinear.",
    "DerivativeVar": _DAE,
    "Integral": _DAE,
    "Arc": "Apply the transformation network.expand_arcs.",
    "SOSConstraint": _SOS,
    "ISOS": _SOS,
}


def check_supported(model: Any) -> None:
    if not isinstance(model, (BlockData, IBlock)):
        raise ValueError(
            f"Expected a Pyomo model or block, not {type(model).__name__} {model!s:.80}."
        )
    if isinstance(model, BlockData) and not model.parent_component().is_constructed():
        raise ValueError(
            f"The model {model.name} is an AbstractModel without data. Solve "
            "model.create_instance(data)."
        )
    kinds = {kind.__name__: kind for kind in model.collect_ctypes(active=True)}
    for name, remedy in _REFUSED.items():
        for component in (
            model.component_data_objects(kinds[name], active=True) if name in kinds else ()
        ):
            raise ValueError(
                f"{component.name} is an untransformed {name.removeprefix('ISOS') or 'SOS'}. "
                f"{remedy}"
            )


def active_objective(model: Any) -> Any:
    objectives = list(model.component_data_objects(Objective, active=True))
    if len(objectives) > 1:
        names = ", ".join(objective.name for objective in objectives[:5])
        raise ValueError(f"Several objectives are active: {names}. Deactivate all but one.")
    return objectives[0] if objectives else None


def active_constraints(model: Any) -> list[Any]:
    constraints = list(model.component_data_objects(Constraint, active=True))
    return list(
        {id(constraint): constraint for constraint in constraints}.values()
    )  # a Reference repeats


def parameter_members(parameters: Any) -> list[Any]:
    """The scalars of one or more mutable parameters or fixed variables."""
    members = []
    for given in parameters if isinstance(parameters, (list, tuple)) else [parameters]:
        is_indexed = hasattr(given, "is_indexed") and given.is_indexed()
        for member in given.values() if is_indexed else [given]:
            is_leaf = hasattr(member, "is_variable_type") and not member.is_expression_type()
            if not is_leaf or member.is_constant() or not member.is_fixed():
                raise ValueError(
                    f"{getattr(given, 'name', given)} is neither a mutable Param nor a fixed Var."
                )
            members.append(member)
    return members


def suffixes(model: Any, name: str) -> list[Any]:
    """The active suffixes of this name that a solver may read, the outermost block's last."""
    found = [
        suffix
        for suffix in model.component_objects(Suffix, active=True)
        if suffix.local_name == name and _flag(suffix.export_enabled)
    ]
    return found[::-1]


def imported_suffixes(model: Any) -> set[str]:
    found = model.component_objects(Suffix, active=True, descend_into=False)
    return {suffix.local_name for suffix in found if _flag(suffix.import_enabled)}


def _flag(flag: Any) -> bool:
    """A method in `pyomo.environ`, a property in `pyomo.kernel`."""
    return bool(flag() if callable(flag) else flag)

"""Which components of a model take part in a solve, and which ones rule it out."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import filterfalse
from operator import is_
from typing import Any, NamedTuple, NoReturn

from pyomo.core import Block, Constraint, Objective, Suffix
from pyomo.core.base.block import BlockData
from pyomo.core.base.component import ActiveComponent
from pyomo.core.kernel.base import ICategorizedObject, ICategorizedObjectContainer
from pyomo.core.kernel.block import IBlock
from pyomo.core.kernel.constraint import IConstraint
from pyomo.core.kernel.expression import IExpression
from pyomo.core.kernel.objective import IObjective
from pyomo.core.kernel.parameter import IParameter
from pyomo.core.kernel.suffix import ISuffix
from pyomo.core.kernel.variable import IVariable

_GDP = (
    "Apply a transformation such as gdp.bigm and fix the binaries. Or run `pip install highspy`, "
    'and then `SolverFactory("gdpopt.enumerate").solve(model, mip_solver="highs", '
    'nlp_solver="adaptive_tr")`.'
)
_DAE = (
    "Discretise the model first, with the transformation dae.collocation or dae.finite_difference."
)
_SOS = "adaptive_tr solves continuous models; deactivate it, or use a mixed-integer solver."

# The kinds of active component that a solve understands, or that state nothing.
_ACCEPTED = (Block, Constraint, Objective, Suffix)
_ACCEPTED_IN_KERNEL = (IBlock, IConstraint, IExpression, IObjective, IParameter, ISuffix, IVariable)

# By the name of the component's type, so that no extension has to be imported.
_REMEDIES = {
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


class Parts(NamedTuple):
    """What is active in a model."""

    model: Any
    objective: Any
    constraints: list[Any]
    boxes: list[Any]


def active_parts(model: Any) -> Parts:
    _check_model(model)
    kinds, boxes = model.collect_ctypes(active=None), []  # asking for active ones is far slower
    inside: Any = True
    if _is_box(model.ctype) or any(map(_is_box, kinds)):
        # A grey box is no Block to Pyomo's walks, but may hold constraints too.
        box = next(filter(_is_box, (model.ctype, *kinds)))
        inside = (Block, box)
        kinds = model.collect_ctypes(active=None, descend_into=inside)
        boxes = [model] * _is_box(model.ctype) + _active(model, box, inside)
    _check_components(model, kinds, inside)
    objectives = _active(model, Objective, inside)
    if len(objectives) > 1:
        names = ", ".join(objective.name for objective in objectives[:5])
        raise ValueError(f"Several objectives are active: {names}. Deactivate all but one.")
    return Parts(model, next(iter(objectives), None), _active(model, Constraint, inside), boxes)


def _active(model: Any, kind: type, inside: Any) -> list[Any]:
    found = list(model.component_data_objects(kind, active=True, descend_into=inside))
    return list(dict(zip(map(id, found), found, strict=True)).values())  # a Reference repeats


def _is_box(kind: type) -> bool:
    return kind.__name__ == "ExternalGreyBoxBlock"


def _check_model(model: Any) -> None:
    if not isinstance(model, (BlockData, IBlock)):
        raise ValueError(
            f"Expected a Pyomo model or block, not {type(model).__name__} {model!s:.80}."
        )
    if isinstance(model, BlockData) and not model.parent_component().is_constructed():
        raise ValueError(
            f"The model {model.name} is an AbstractModel without data. Solve "
            "model.create_instance(data)."
        )
    if not model.active:
        raise ValueError(f"The model {model.name} is deactivated. Activate it first.")


def _check_components(model: Any, kinds: set[type], inside: Any) -> None:
    order = {name: place for place, name in enumerate(_REMEDIES)}
    for kind in sorted(
        filterfalse(_is_accepted, kinds),
        key=lambda kind: (order.get(kind.__name__, len(order)), kind.__name__),
    ):
        for component in _active(model, kind, inside):
            _refuse(component, kind)
    for suffix in (
        each for each in exported_suffixes(model) if each.local_name == "sosno" and len(each)
    ):
        raise ValueError(f"The suffix {suffix.name} declares an SOS. {_SOS}")


def _is_accepted(kind: type) -> bool:
    if kind.__name__ in _REMEDIES:
        return False
    if issubclass(kind, ICategorizedObject):
        return issubclass(kind, _ACCEPTED_IN_KERNEL)
    # As for Pyomo's writers, what cannot be deactivated is data, or counts only where it is used.
    return kind in _ACCEPTED or _is_box(kind) or not issubclass(kind, ActiveComponent)


def _refuse(component: Any, kind: type) -> NoReturn:
    remedy = _REMEDIES.get(kind.__name__, "Transform it into constraints, or deactivate it.")
    raise ValueError(
        f"{component.name} is an active {kind.__name__.replace('ISOS', 'SOS')}, which adaptive_tr "
        f"cannot solve. {remedy}"
    )


def root(component: Any) -> Any:
    """The outermost block around a component."""
    while (parent := _parent(component)) is not None:
        component = parent
    return component


def _parent(component: Any) -> Any:
    is_kernel = isinstance(component, ICategorizedObject)
    return component.parent if is_kernel else component.parent_block()


def parameter_members(parameters: Any, model: Any, used: Sequence[Any]) -> list[Any]:
    """The scalars of mutable parameters or fixed variables, which are the model's or `used`."""
    members = []
    for given in parameters if isinstance(parameters, (list, tuple)) else [parameters]:
        is_indexed = hasattr(given, "is_indexed") and given.is_indexed()
        is_container = isinstance(given, ICategorizedObjectContainer)
        for member in (
            given.values() if is_indexed else given.components() if is_container else [given]
        ):
            is_leaf = hasattr(member, "is_variable_type") and not member.is_expression_type()
            if not is_leaf or member.is_constant() or not member.is_fixed():
                raise ValueError(
                    f"{getattr(given, 'name', given)} is neither a mutable Param nor a fixed Var."
                )
            if root(member) is not root(model) and not any(member is leaf for leaf in used):
                raise ValueError(f"{member.name} belongs to another model, perhaps to a clone.")
            members.append(member)
    return members


def exported_suffixes(model: Any) -> list[Any]:
    """The active suffixes that a solver may read, the outermost block's last."""
    found = model.component_objects(Suffix, active=True)
    return [suffix for suffix in found if _flag(suffix.export_enabled)][::-1]


def imported_suffixes(model: Any, descend_into: bool) -> list[Any]:
    """The outermost first."""
    found = model.component_objects(Suffix, active=True, descend_into=descend_into)
    return [suffix for suffix in found if _flag(suffix.import_enabled)]


def _flag(flag: Any) -> bool:
    """A method in `pyomo.environ`, a property in `pyomo.kernel`."""
    return bool(flag() if callable(flag) else flag)


def are_same(these: Sequence[Any], those: Sequence[Any]) -> bool:
    """By identity, since `==` on Pyomo's components builds an expression."""
    return len(these) == len(those) and all(map(is_, these, those))

"""Lists the public names. `python -m tests.public_surface` adds new ones to released.txt."""

import ast
import inspect
from pathlib import Path
from types import ModuleType

import casadi as ca
import pyomo.environ as pyo
from pyomo.contrib.solver.common.factory import SolverFactory as ContribFactory

import adaptive_tr
import casadi_tr
import pyomo_tr
from adaptive_tr.analysis.report import BadScale, Entry, Report
from adaptive_tr.derivatives.evaluators import jit
from adaptive_tr.problem.result import Event, Status
from adaptive_tr.settings import parts
from adaptive_tr.settings.ipopt_options import EQUIVALENT, IpoptOptions
from adaptive_tr.settings.ipopt_tuning import TUNING
from adaptive_tr.settings.options import Options
from adaptive_tr.settings.values import parsers
from adaptive_tr.studies.comparison import Comparison, Row
from adaptive_tr.studies.many import Multistart, Run
from casadi_tr.settings import _OWN

RELEASED = Path(__file__).with_name("released.txt")
PACKAGES = ("adaptive_tr", "casadi_tr", "pyomo_tr")


def surface():
    """Lines such as `casadi_tr.problems.problem(name, n=...)` and `option tol`."""
    for package in (adaptive_tr, casadi_tr, pyomo_tr):
        yield from _module(package)
    for returned in (Comparison, Row, Multistart, Run, Report, Entry, BadScale, Event):
        yield from _members(f"returned {returned.__name__}", returned)
    for factory, label in ((pyo.SolverFactory, "solver"), (ContribFactory, "contrib solver")):
        yield from (f"{label} {name}" for name in factory if name.startswith("adaptive_tr"))
        for name in ("solve", "stats", "sensitivity", "report", "covariance", "reduced_hessian"):
            yield _line(f"{label}'s {name}", getattr(factory("adaptive_tr"), name))
    yield from (f"method {name}" for name in adaptive_tr.METHODS)
    yield from (f"option {name}" for name in parsers(Options))
    yield from (f"option {name}" for name in [*EQUIVALENT, *parsers(IpoptOptions), *TUNING])
    yield from (f"option {kind}={name}" for kind, named in parts.NAMED.items() for name in named)
    yield from (f"nlpsol option {name}" for name in [*_OWN, *jit.OPTIONS])
    yield from (f"status {status.value}" for status in Status)
    x = ca.SX.sym("x")
    solver = casadi_tr.nlpsol("s", "adaptive_tr", {"x": x, "f": x**2}, {"ipopt.print_level": 0})
    solver()
    for name in ("report", "covariance", "reduced_hessian"):
        yield _line(f"nlpsol's {name}", getattr(solver, name))
    yield from (f"stats {key}" for key in solver.stats())
    yield from (f"stats iterations {key}" for key in solver.stats()["iterations"])


def _module(module):
    own = (name for name, item in vars(module).items() if _home(item) == module.__name__)
    classes = [name for name in own if inspect.isclass(vars(module)[name]) and name[0] != "_"]
    for name in getattr(module, "__all__", classes):
        item, path = getattr(module, name), f"{module.__name__}.{name}"
        yield _line(path, item)
        if isinstance(item, ModuleType):
            yield from _module(item)
        elif inspect.isclass(item) and not any(_home(base) for base in item.__bases__):
            yield from _members(path, item)  # a subclass has its base's


def _home(item):
    home = str(getattr(item, "__module__", ""))
    return home if home.startswith(PACKAGES) else None


def _members(path, kind):
    for name in {*vars(kind), *getattr(kind, "__dataclass_fields__", ())}:
        if name[0] != "_":
            yield _line(f"{path}.{name}", getattr(kind, name, None))


def _line(path, item):
    if not callable(item):
        return path
    signature = inspect.signature(item)
    bare = [
        p.replace(annotation=p.empty, default=p.empty if p.default is p.empty else ...)
        for p in signature.parameters.values()
    ]
    return path + str(inspect.Signature(bare)).replace("Ellipsis", "...")


def name_of(line):
    return line.partition("(")[0]


def _arguments(line):
    """The positional arguments, all of them, and the required ones."""
    found = ast.parse(f"def f({line.partition('(')[2] or ')'}: pass").body[0].args
    positional = [argument.arg for argument in found.args]
    keywords = dict(zip((a.arg for a in found.kwonlyargs), found.kw_defaults, strict=True))
    required = positional[: len(positional) - len(found.defaults)]
    required += [name for name, default in keywords.items() if default is None]
    starred = {stars for stars, given in (("*", found.vararg), ("**", found.kwarg)) if given}
    return positional, {*positional, *keywords, *starred}, set(required)


def keeps(released, now):
    """Whether every call that `released` admitted is admitted `now`."""
    (order, names, required), (new_order, new_names, new_required) = map(
        _arguments, (released, now)
    )
    is_same_kind = ("(" in released) == ("(" in now)
    is_extended = new_order[: len(order)] == order and names <= new_names
    return is_same_kind and is_extended and new_required <= required


def released():
    return RELEASED.read_text(encoding="utf-8").splitlines()


if __name__ == "__main__":
    lines = {name_of(line): line for line in released()}
    lines |= {name_of(new): new for new in surface() if keeps(lines.get(name_of(new), new), new)}
    RELEASED.write_text("".join(f"{line}\n" for line in sorted(lines.values())), encoding="utf-8")

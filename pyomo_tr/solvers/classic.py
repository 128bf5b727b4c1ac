"""The solver behind `pyomo.environ.SolverFactory`."""

from __future__ import annotations

import math
import re
import sys
from collections.abc import Iterable, Mapping
from contextlib import ExitStack
from functools import partial
from itertools import compress
from typing import TYPE_CHECKING, Any, TextIO

from pyomo.core.base.PyomoModel import ModelSolutions
from pyomo.core.expr.symbol_map import SymbolMap
from pyomo.core.kernel.block import IBlock
from pyomo.opt import OptSolver, SolutionStatus, SolverResults, SolverStatus, TerminationCondition
from pyomo.opt.results import Solution as PyomoSolution

from pyomo_tr import pyomo_internals
from pyomo_tr.garbage_collection import without_collection
from pyomo_tr.model import components
from pyomo_tr.solvers.base import AdaptiveTrBase, command_path, with_writer

if TYPE_CHECKING:
    from pyomo_tr.session import Solution

_ENDINGS = {
    "OPTIMAL": (TerminationCondition.optimal, SolutionStatus.optimal),
    "INFEASIBLE": (TerminationCondition.infeasible, SolutionStatus.infeasible),
    "UNBOUNDED": (TerminationCondition.unbounded, SolutionStatus.unbounded),
    "ITERATION_LIMIT": (TerminationCondition.maxIterations, SolutionStatus.stoppedByLimit),
    "TIME_LIMIT": (TerminationCondition.maxTimeLimit, SolutionStatus.stoppedByLimit),
    "STALLED": (TerminationCondition.minStepLength, SolutionStatus.bestSoFar),
    "INTERRUPTED": (TerminationCondition.userInterrupt, SolutionStatus.bestSoFar),
}

_Columns = dict[str, list[float]]

_SUFFIXES = ("dual", "rc", "ipopt_zL_out", "ipopt_zU_out")

# Keywords about the files that an executable solver needs.
_WITHOUT_EFFECT = """
    available column_order export_defined_variables export_nonlinear_variables file_determinism
    include_all_variable_bounds keepfiles output_fixed_variable_bounds report_timing row_order
    select show_section_timing skip_trivial_constraints solnfile solver_io symbolic_solver_labels
    warmstart
""".split()


class ClassicSolver(AdaptiveTrBase, OptSolver):
    """What `pyomo.environ.SolverFactory("adaptive_tr")` returns."""

    solver_name = "adaptive_tr"

    def __init__(self, **keywords: Any) -> None:
        OptSolver.__init__(self, **{"type": self.solver_name} | keywords)

    def executable(self) -> str | None:
        """In Ipopt's place it is our command, though a solve runs in this process."""
        return command_path() if self.stands_in else None

    def set_executable(self, name: str | None = None, validate: bool = True) -> None:
        """None is needed."""

    def has_capability(self, cap: str) -> bool:
        return cap in ("linear", "quadratic_objective", "quadratic_constraint")

    def warm_start_capable(self) -> bool:
        return True

    def solve(
        self,
        model: Any,
        *,
        options: Mapping[str, Any] | None = None,
        options_string: str = "",
        tee: bool = False,
        logfile: str | None = None,
        timelimit: float | None = None,
        load_solutions: bool = True,
        suffixes: Iterable[str] | None = None,
        **unused: Any,
    ) -> SolverResults:
        writer = dict(unused.pop("io_options", None) or {})
        writer |= {
            key: unused.pop(key) for key in ("linear_presolve", "scale_model") if key in unused
        }
        for keyword in unused.keys() - set(_WITHOUT_EFFECT):
            raise ValueError(
                f"solve() has no keyword {keyword!r}. Solver options go into options={{...}}."
            )
        layers = [
            {"method": self.method},
            self.options,
            options or {},
            pyomo_internals.parse_options(options_string),
        ]
        layers = with_writer(layers, writer.get("scale_model"), writer.get("linear_presolve"))
        if timelimit is not None:
            layers.append({"time_limit": timelimit})
        with ExitStack() as files:
            streams: list[TextIO] = [sys.stdout] if tee else []
            if logfile:
                streams.append(files.enter_context(open(logfile, "w", encoding="utf-8")))
            solution = self._session.solve(model, layers, streams, self.stands_in, load_solutions)
        results = self._summary(solution)
        if not solution.has_point:
            return results
        wanted = {suffix.local_name for suffix in components.imported_suffixes(model, False)}
        # The keyword holds regular expressions.
        wanted |= {name for text in suffixes or () for name in _SUFFIXES if re.match(text, name)}
        with without_collection():
            _deliver(solution, results, wanted, load_solutions)
        return results

    def _summary(self, solution: Solution) -> SolverResults:
        results, result, translation = SolverResults(), solution.result, solution.translation
        solver, problem = results.solver, results.problem
        solver.name, solver.message = (
            "adaptive_tr" if self.stands_in else self.solver_name,
            result.outcome.message,
        )
        # `load_from` refuses the status `error`, and the best point must stay loadable.
        solver.status = SolverStatus.ok if result.success else SolverStatus.warning
        solver.termination_condition = _ENDINGS[result.status.name][0]
        solver.time = solver.wallclock_time = result.seconds
        solver.iterations, solver.error_rc = result.steps, 0
        problem.name = translation.model.name
        problem.number_of_variables = problem.number_of_continuous_variables = len(
            translation.variables
        )
        problem.number_of_constraints = len(translation.constraints)
        problem.number_of_objectives = int(translation.objective is not None)
        if translation.objective is not None:
            problem.sense = translation.objective.sense
            if result.success:
                setattr(
                    problem,
                    "upper_bound" if solution.problem.sense > 0 else "lower_bound",
                    solution.answer.objective,
                )
        return results


def _deliver(solution: Solution, results: SolverResults, wanted: set[str], load: bool) -> None:
    model, symbols, entry = solution.translation.model, SymbolMap(), PyomoSolution()
    entry.status = _ENDINGS[solution.result.status.name][1]
    entry.message = results.solver.message
    tables = _tables(solution, wanted if load else wanted | {"dual"})
    is_kernel = isinstance(model, IBlock)
    if is_kernel or not load:  # labels are slow, and only these need them
        for kind, (items, columns) in tables.items():
            labels = [f"{kind[0]}{k}" for k in range(len(items))]
            symbols.addSymbols(zip(items, labels, strict=True))
            getattr(entry, kind).update(zip(labels, _rows(columns), strict=True))
    results.solution.insert(entry)
    if is_kernel:
        entry.symbol_map = symbols
        if load:
            model.load_solution(entry)
        return
    if not hasattr(model, "solutions"):  # a block gets one, as it does from Ipopt
        model.solutions = ModelSolutions(model)
    pyomo_internals.attach_symbols(results, symbols)
    if not load:
        return
    model.solutions.load_from(results)  # this clears the suffixes, and warns of a failure
    results.solution.clear()
    solution.answer.load_values()
    suffixes = {each.local_name: each for each in components.imported_suffixes(model, False)}
    for kind, (items, columns) in tables.items():
        pyomo_internals.store_entries(model, kind, items, partial(_rows, columns))
        for name, column in columns.items():
            if name != "Value" and (suffix := suffixes.get(name[0].lower() + name[1:])) is not None:
                _enter(suffix, zip(items, column, strict=True))
    if "dual" in suffixes:
        _enter(suffixes["dual"], solution.answer.box_duals())


def _enter(suffix: Any, entries: Iterable[tuple[Any, Any]]) -> None:
    """A first `update` takes a millisecond, to ask each kind of `Mapping` about its argument."""
    for component, entry in entries:
        suffix[component] = entry


def _tables(solution: Solution, wanted: set[str]) -> dict[str, tuple[list[Any], _Columns]]:
    """For each kind of component, those in the solution with their numbers."""
    translation, problem, answer = solution.translation, solution.problem, solution.answer
    columns = {"Value": solution.result.x.tolist()}
    if wanted - {"dual"}:
        columns |= {key: each for key, each in answer.variable_suffixes().items() if key in wanted}
    tables = {"variable": (translation.variables, columns)}
    if "dual" in wanted:
        # As with Ipopt, a constraint without bounds is not part of the solution.
        is_real = (problem.constraint_lower > -math.inf) | (problem.constraint_upper < math.inf)
        rows, duals = (
            list(compress(each, is_real.tolist())) for each in (translation.stated, answer.duals())
        )
        tables["constraint"] = rows, {"Dual": duals}
    if translation.objective is not None:
        tables["objective"] = [translation.objective], {"Value": [answer.objective]}
    return tables


def _rows(columns: _Columns) -> list[dict[str, float]]:
    (name, first), *others = columns.items()
    rows = [{name: number} for number in first]
    for name, column in others:
        for row, number in zip(rows, column, strict=True):
            row[name] = number
    return rows

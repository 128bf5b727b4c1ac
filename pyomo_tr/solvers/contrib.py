"""The solver behind `pyomo.contrib.solver`'s factory."""

from __future__ import annotations

import datetime
import io
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

from pyomo.common.collections import ComponentMap
from pyomo.common.config import ADVANCED_OPTION, ConfigValue
from pyomo.common.timing import HierarchicalTimer
from pyomo.contrib.solver.common.base import Availability, SolverBase
from pyomo.contrib.solver.common.config import SolverConfig
from pyomo.contrib.solver.common.results import Results, SolutionStatus, TerminationCondition
from pyomo.contrib.solver.common.util import (
    NoDualsError,
    NoOptimalSolutionError,
    NoReducedCostsError,
    NoSolutionError,
)
from pyomo.core import polynomial_degree
from pyomo.core.staleflag import StaleFlagManager
from pyomo.repn.plugins.nl_writer import NLWriter

from pyomo_tr.model import components
from pyomo_tr.pyomo_internals import SolutionLoader
from pyomo_tr.solvers.base import AdaptiveTrBase, with_writer

if TYPE_CHECKING:
    from pyomo_tr.session import Answer, Solution

_ENDINGS = {
    "OPTIMAL": TerminationCondition.convergenceCriteriaSatisfied,
    "INFEASIBLE": TerminationCondition.locallyInfeasible,
    "UNBOUNDED": TerminationCondition.unbounded,
    "ITERATION_LIMIT": TerminationCondition.iterationLimit,
    "TIME_LIMIT": TerminationCondition.maxTimeLimit,
    "STALLED": TerminationCondition.minStepLength,
    "INTERRUPTED": TerminationCondition.interrupted,
}


class _Config(SolverConfig):
    """With the entries of Pyomo's Ipopt interface."""

    def __init__(self, *arguments: Any, **keywords: Any) -> None:
        super().__init__(*arguments, **keywords)
        self.declare("executable", ConfigValue(description="Without effect: there is none."))
        self.declare("writer_config", NLWriter.CONFIG())


class ContribSolver(AdaptiveTrBase, SolverBase):
    """What `pyomo.contrib.solver`'s factory returns for "adaptive_tr"."""

    CONFIG = _Config()

    def available(self) -> Availability:
        return Availability.FullLicense

    def solve(self, model: Any, **keywords: Any) -> Results:
        config = self.config(value=keywords, preserve_implicit=True)
        started, log = datetime.datetime.now(datetime.timezone.utc), io.StringIO()
        layers: list[Mapping[str, Any]] = [{"method": self.method}, config.solver_options.value()]
        if config.time_limit is not None:
            layers.append({"time_limit": config.time_limit})
        writer = config.writer_config
        layers = with_writer(layers, writer.scale_model, writer.linear_presolve)
        timer = config.timer or HierarchicalTimer()
        timer.start("solve")
        try:
            solution = self._session.solve(
                model, layers, [log, *config.tee], self.stands_in, config.load_solutions
            )
        finally:
            timer.stop("solve")
        result, results = solution.result, Results()
        StaleFlagManager.mark_all_as_stale()
        results.termination_condition = ending = _termination_condition(solution)
        results.solution_status = _solution_status(solution)
        if (
            solution.translation.objective is not None
            and results.solution_status != SolutionStatus.infeasible
        ):
            results.incumbent_objective = solution.answer.objective
        results.solver_name, results.solver_version = (
            "adaptive_tr" if self.stands_in else self.name,
            self.version(),
        )
        results.solver_config, results.solver_log = config, log.getvalue()
        results.timing_info.start_timestamp, results.timing_info.wall_time = started, result.seconds
        results.timing_info.timer = timer
        _add_extra_info(results, solution)
        results.solution_loader = _Loader(
            solution.answer, solution.has_point and ending != TerminationCondition.provenInfeasible
        )
        if config.raise_exception_on_nonoptimal_result and not result.success:
            error = NoOptimalSolutionError()
            error.args = (f"{result.outcome.message} {error}",)
            raise error
        if config.load_solutions and solution.has_point:
            results.solution_loader.load_solution()
        return results


def _add_extra_info(results: Results, solution: Solution) -> None:
    """All that Pyomo reads from Ipopt's log. There are no files, and there is no command line."""
    from adaptive_tr.reporting import ipopt_log

    result, sense, info = solution.result, solution.translation.sense, results.extra_info
    info.iteration_count, info.message = result.steps, result.outcome.message
    info.solver_message = ipopt_log.solver_message(result.outcome)
    info.return_code, info.base_file_name = 0, None
    for name, value in (("command_line", []), ("iteration_log", ipopt_log.table(result, sense))):
        info.add(name, ConfigValue(visibility=ADVANCED_OPTION)).set_value(value)
    if result.errors:
        figures = ipopt_log.final_figures(result, sense * solution.answer.objective)
        info.update(figures | {"final_scaled_results": figures})
    if result.stands_in:
        results.timing_info.update(ipopt_log.seconds(result))


def _termination_condition(solution: Solution) -> TerminationCondition:
    ending = _ENDINGS[solution.result.status.name]
    bodies = (side[1] for side in solution.translation.sides)
    # This interface has no point to load after `provenInfeasible`, and a nonlinear model keeps its.
    is_visible = not solution.translation.boxes
    if (
        solution.result.outcome.is_proven
        and is_visible
        and all(polynomial_degree(body) in (0, 1) for body in bodies)
    ):
        return TerminationCondition.provenInfeasible
    return ending


def _solution_status(solution: Solution) -> SolutionStatus:
    if solution.result.success:
        return SolutionStatus.optimal
    if not solution.has_point:
        return SolutionStatus.noSolution
    if solution.result.status.name == "INFEASIBLE":
        return SolutionStatus.infeasible
    values, problem = solution.result.constraints, solution.problem
    is_feasible = (
        (values >= problem.constraint_lower - 1e-6) & (values <= problem.constraint_upper + 1e-6)
    ).all()
    return SolutionStatus.feasible if is_feasible else SolutionStatus.infeasible


class _Loader(SolutionLoader):
    """Hands out one answer's values and multipliers, or loads them into the model."""

    def __init__(self, answer: Answer, has_solution: bool) -> None:
        self._answer, self._has_solution = answer, has_solution
        # At a limit they are estimates, as Ipopt's are; a search for feasibility leaves none.
        self._has_multipliers = answer.result.status.name != "INFEASIBLE"

    def get_number_of_solutions(self) -> int:
        return int(self._has_solution)

    def load_solution(self) -> None:
        self.load_vars()
        self.load_import_suffixes()

    def load_vars(self, vars_to_load: Sequence[Any] | None = None) -> None:
        if vars_to_load is None and self._has_solution:
            self._answer.load_values()
            return
        for variable, number in self.get_vars(vars_to_load).items():
            variable.set_value(number, skip_validation=True)
        StaleFlagManager.mark_all_as_stale(delayed=True)

    def get_vars(self, vars_to_load: Sequence[Any] | None = None) -> ComponentMap:
        if not self._has_solution:
            raise NoSolutionError()
        answer = self._answer
        found = ComponentMap(zip(answer.variables, answer.result.x.tolist(), strict=True))
        if vars_to_load is None:
            return found
        return ComponentMap(
            (variable, found.get(variable, variable.value)) for variable in vars_to_load
        )

    get_primals = get_vars  # its name before Pyomo 6.10.1

    def get_duals(self, cons_to_load: Sequence[Any] | None = None) -> dict[Any, float]:
        if not self._has_multipliers:
            raise NoDualsError()
        found = dict(zip(self._answer.constraints, self._answer.duals(), strict=True))
        return found if cons_to_load is None else {row: found[row] for row in cons_to_load}

    def get_reduced_costs(self, vars_to_load: Sequence[Any] | None = None) -> ComponentMap:
        if not self._has_multipliers:
            raise NoReducedCostsError()
        answer = self._answer
        found = ComponentMap(zip(answer.variables, answer.variable_suffixes()["rc"], strict=True))
        if vars_to_load is None:
            return found
        return ComponentMap((variable, found.get(variable, 0.0)) for variable in vars_to_load)

    def load_import_suffixes(self) -> None:
        answer = self._answer
        columns: dict[str, tuple[list[Any], list[Any]]] = {
            name: (answer.variables, column) for name, column in answer.variable_suffixes().items()
        }
        boxes = answer.box_duals()
        columns["dual"] = (
            answer.constraints + [box[0] for box in boxes],
            [*answer.duals(), *(box[1] for box in boxes)],
        )
        for suffix in components.imported_suffixes(answer.model, descend_into=True):
            suffix.clear()
            # The outermost suffix of a name comes first, and gets the values.
            suffix.update(zip(*columns.pop(suffix.local_name, ((), ())), strict=True))

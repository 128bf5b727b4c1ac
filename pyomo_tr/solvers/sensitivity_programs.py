"""Stand-ins for ipopt_sens, k_aug and dot_sens, as Pyomo's toolbox and IDAES call them.

Their callers make each parameter a variable, with an equation that pins it. So a change of the
parameter is a move of that equation.
"""

from __future__ import annotations

from collections.abc import Iterable
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import TYPE_CHECKING, Any

from pyomo.opt import SolverResults

from pyomo_tr.solvers.classic import ClassicSolver

if TYPE_CHECKING:
    from adaptive_tr.analysis.linearization import Response
    from pyomo_tr.session import Solution

_OWN_OPTIONS = "run_sens", "dsdp_mode", "print_kkt"


class _Program(ClassicSolver):
    """It solves the model first, which takes no step if that has been done."""

    stands_in = True

    def solve(self, model: Any, **keywords: Any) -> SolverResults:  # type: ignore[override]
        own = {name: self.options.pop(name) for name in _OWN_OPTIONS if name in self.options}
        try:
            results = super().solve(model, **keywords)
        finally:
            self.options.update(own)
        if not (solution := self._session.latest()).result.success:
            raise RuntimeError(f"Only a solution has sensitivities. {results.solver.message}")
        self.finish(model, solution)
        return results

    def finish(self, model: Any, solution: Solution) -> None:
        raise NotImplementedError


def _responses(solution: Solution, moves: Iterable[Iterable[tuple[Any, float]]]) -> list[Response]:
    """To each set of moves of equations. A pinned variable's own bounds move with it."""
    import numpy as np

    from adaptive_tr.analysis.active_set import active_set
    from adaptive_tr.analysis.linearization import Linearization
    from adaptive_tr.problem.evaluation import Evaluator

    problem, result, n = solution.problem, solution.result, solution.result.x.size
    rows = {id(row): k for k, row in enumerate(solution.translation.constraints)}
    with np.errstate(all="ignore"):
        is_held = active_set(problem, result) != 0
        pattern = Evaluator(problem.functions).at(result.x).jacobian.pattern
        is_pin = (np.bincount(pattern.rows, minlength=len(rows)) <= 2) & (
            problem.constraint_lower == problem.constraint_upper
        )
        is_pinned = np.isin(np.arange(n), pattern.cols[is_pin[pattern.rows]])
        is_held[:n] &= ~(is_pinned & (problem.lower == problem.upper))
        system, found = Linearization(problem, result, is_held), []
        for each in moves:
            vector = np.zeros(is_held.size)
            for row, amount in each:
                vector[n + rows[id(row)]] = amount
            found.append(system.derivative(np.zeros(n), vector))
    return found


class IpoptSens(_Program):
    """Fills the suffix `sens_sol_state_1` with the estimate of each variable and dual."""

    solver_name = "ipopt_sens"

    def finish(self, model: Any, solution: Solution) -> None:
        changes = {
            k: model.sens_state_value_1[each] - each.value for each, k in model.sens_state_1.items()
        }
        [response] = _responses(
            solution, [[(row, changes[k]) for row, k in model.sens_init_constr.items()]]
        )
        translation, result = solution.translation, solution.result
        duals = -solution.problem.sense * (result.multipliers + response.dy)
        model.sens_sol_state_1.update(
            zip(translation.variables, (result.x + response.dx).tolist(), strict=True)
        )
        model.sens_sol_state_1.update(zip(translation.stated, duals.tolist(), strict=False))


class DotSens(_Program):
    """Puts the estimate into the variables. `DeltaP` is the old parameter less the new."""

    solver_name = "dot_sens"

    def finish(self, model: Any, solution: Solution) -> None:
        [response] = _responses(
            solution, [[(row, -amount) for row, amount in model.DeltaP.items()]]
        )
        for variable, change in zip(
            solution.translation.variables, response.dx.tolist(), strict=True
        ):
            variable.set_value(variable.value + change, skip_validation=True)


class KAug(_Program):
    """Writes derivatives into the working directory, in the order of the model's .nl file."""

    solver_name = "k_aug"

    def finish(self, model: Any, solution: Solution) -> None:
        import numpy as np

        from adaptive_tr.problem.evaluation import Evaluator

        columns, rows = _as_written(model, solution)
        if "print_kkt" in self.options:
            point = Evaluator(solution.problem.functions).at(solution.result.x)
            jacobian = (
                point.jacobian.pattern.to_scipy(point.jacobian.values)
                .tocsr()[rows][:, columns]
                .tocoo()
            )
            Path("GJH").mkdir(exist_ok=True)
            np.savetxt("GJH/gradient_f_print.txt", solution.problem.sense * point.gradient[columns])
            np.savetxt("GJH/A_print.txt", np.c_[jacobian.col + 1, jacobian.row + 1, jacobian.data])
        else:
            pins = sorted(model.dcdp, key=model.dcdp.get)
            found = _responses(solution, ([(row, 1.0)] for row in pins))
            np.savetxt(
                "dsdp_in_.in", np.ravel([-np.r_[each.dx[columns], each.dy[rows]] for each in found])
            )


def _as_written(model: Any, solution: Solution) -> tuple[list[int], list[int]]:
    """Our places of the variables, and of the constraints, in the order of Pyomo's writer."""
    with TemporaryDirectory() as folder:
        _, key = model.write(str(Path(folder, "model.nl")))
    symbols, translation = model.solutions.symbol_map.pop(key).byObject, solution.translation

    def ordered(components: list[Any]) -> list[int]:
        written = [k for k, each in enumerate(components) if id(each) in symbols]
        return sorted(written, key=lambda k: int(symbols[id(components[k])][1:]))

    return ordered(translation.variables), ordered(translation.constraints)

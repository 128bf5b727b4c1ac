"""Importing this gives Pyomo a reduced Hessian that needs no Ipopt: `parmest`'s covariance uses it.

Pyomo's own also needs PyNumero's compiled library, which pip does not install.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from pyomo.contrib.interior_point import inverse_reduced_hessian
from pyomo.opt import check_optimal_termination

from adaptive_tr.analysis.active_set import active_set
from adaptive_tr.analysis.linearization import Linearization
from adaptive_tr.linalg.arrays import Vector
from pyomo_tr.session import Solution
from pyomo_tr.solvers.classic import ClassicSolver


class _Solver(ClassicSolver):
    """Stands in for Ipopt, and gives access to its whole solution."""

    stands_in = True

    def latest(self) -> Solution:
        return self._session.latest()


def inv_reduced_hessian_barrier(
    model: Any,
    independent_variables: Sequence[Any],
    bound_tolerance: float = 1e-6,
    solver_options: Mapping[str, Any] | None = None,
    tee: bool = False,
) -> tuple[Any, Vector | None]:
    """Solves the model. Column k is how these variables answer a unit force on the k-th."""
    solver = _Solver()
    results = solver.solve(model, options=solver_options, tee=tee)
    if not check_optimal_termination(results):
        return results, None
    solution = solver.latest()
    problem, x = solution.problem, solution.result.x
    known = {id(variable): k for k, variable in enumerate(solution.translation.variables)}
    places = []
    for given in independent_variables:
        for variable in given.values() if given.is_indexed() else [given]:
            if (k := known.get(id(variable))) is None:
                raise ValueError(f"The independent variable {variable.name} is fixed or unused.")
            if min(x[k] - problem.lower[k], problem.upper[k] - x[k]) <= bound_tolerance:
                raise ValueError(
                    f"The independent variable {variable.name} is at its bound, so it has no "
                    "reduced Hessian. Widen the bound, or fix the variable."
                )
            places.append(k)
    forces = np.zeros((len(places), x.size))
    forces[np.arange(len(places)), places] = -1.0
    with np.errstate(all="ignore"):
        signs = active_set(problem, solution.result)
        system = Linearization(problem, solution.result, signs != 0)
        columns = [system.derivative(force, 0 * signs).dx[places] for force in forces]
    return results, np.array(columns)


inverse_reduced_hessian.inv_reduced_hessian_barrier = inv_reduced_hessian_barrier

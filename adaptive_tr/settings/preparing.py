"""What the options do to a problem and its method, before the solve."""

from __future__ import annotations

import copy
from collections.abc import Callable, Sequence
from typing import TextIO

import numpy as np

from adaptive_tr.methods import Method
from adaptive_tr.presolve.bounds import Presolve
from adaptive_tr.problem import restated
from adaptive_tr.problem.statement import Names, Problem, listing
from adaptive_tr.settings import parts
from adaptive_tr.settings.options import Options


def check_continuous(integers: Sequence[int], names: Names, options: Options, advice: str) -> str:
    """What the user should know of the integer variables; an error unless they may be relaxed."""
    if not (which := listing(np.array(integers, int), names.variable)):
        return ""
    if not options.relax_integers:
        raise ValueError(
            f"adaptive_tr solves continuous models, but {which} must be integer or binary. Fix "
            f"them, or solve the relaxation with the option relax_integers. {advice}".strip()
        )
    return f"The integer variables were relaxed, so they may have fractions: {which}."


def restate(problem: Problem, options: Options) -> list[str]:
    """Apply the options that change the problem. Returns what the user should know of that."""
    given, advice = options.ipopt, problem.mixed_integer_advice
    relaxed = check_continuous(problem.integers, problem.names, options, advice)
    fault = restated.unusable_scale(problem)
    if fault and options.scaling in ("user", "user_only"):
        raise ValueError(fault)
    if options.scaling == "user_first" and not fault:
        problem.with_spare_scales = copy.copy(problem)
    if options.scaling in ("user_first", "automatic", "none"):
        restated.forget_scales(problem)
    restated.scale_objective(problem, given.obj_scaling_factor)
    limits = given.nlp_lower_bound_inf, given.nlp_upper_bound_inf
    notes = [relaxed, restated.drop_bounds(problem, *limits)]
    if given.mu_target > options.tol:
        notes.append(
            f"mu_target = {given.mu_target:g} has no effect: the model itself is solved, and not "
            "its barrier problem."
        )
    return list(filter(None, notes))


def open_output_file(options: Options) -> TextIO:
    path = options.ipopt.output_file
    try:
        return open(path, "a" if options.ipopt.file_append else "w", encoding="utf-8")
    except OSError as error:
        raise ValueError(f"The output_file {path} cannot be written: {error.strerror}.") from None


def fitted_method(presolve: Presolve, options: Options, note: Callable[[str], None]) -> Method:
    """The chosen method, with a Hessian that this problem allows; an error if it does not suit."""
    method, problem = options.method, presolve.problem
    if presolve.rows.size and options.stopping == "paper":
        which = listing(presolve.rows, problem.names.constraint)
        raise ValueError(
            'Option stopping="paper" does not go with general constraints, for which the '
            f"papers define no test; the model has {which}."
        )
    if presolve.rows.size and not method.is_plain:
        parts.check_for_barrier(method, options)
    needs_hessian, size = method.hessian.needs_second_derivatives, problem.start.size
    if needs_hessian and not presolve.evaluator.call(problem.functions.has_hessian):
        method = parts.without_second_derivatives(method, size, note)
    else:
        method = parts.fit_to_memory(method, size, options.hessian is not None, note)
    return parts.with_damping(method)

"""A trust-region method around the whole solver, in which surrogates stand in for the simulators.

Each step solves the model with the surrogates, within a box on the variables that the simulators
read. All else in the model stays exact. A merit function then judges the step on the real model.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from adaptive_tr.linalg.arrays import NOISE, Vector, any_of, clip, finite, inf_norm, is_finite, norm
from adaptive_tr.presolve.bounds import Presolve
from adaptive_tr.problem.candidate import Candidate, Ending
from adaptive_tr.problem.chained import Chained
from adaptive_tr.problem.evaluation import Evaluator, Point
from adaptive_tr.problem.result import Outcome, Result, Status
from adaptive_tr.problem.statement import Problem, listing
from adaptive_tr.reporting.monitor import Monitor
from adaptive_tr.settings.options import Options
from adaptive_tr.simulators.surrogate import Surrogate

_LARGEST = 20_000_000  # entries of all the surrogates' curvature
_FIRST_RADIUS, _LEAST_RADIUS = 1.0, 1e-9  # relative to each variable's size
_ACCEPTED, _POOR, _GOOD = 0.01, 0.25, 0.7  # ratios
_SIGMAS = 3.0  # standard deviations that count as noise
_INNER_STEPS = 200
_SHARES = 1.0, 0.3, 0.03, 0.001  # of the violation to remove, until the box allows that much
_CLEAR = 10.0  # times the noise: a gain that is worth a step
_PATIENCE = 30  # steps that promise less
_INFEASIBLE = Outcome(
    Status.INFEASIBLE, "Locally infeasible: no point near this one violates the constraints less."
)
_STALLED = Outcome(
    Status.STALLED,
    "No progress is possible: the simulator does not follow its own slopes, even over short steps.",
    guess="Check it for jumps and kinks, or give its derivatives.",
)


class _Step(NamedTuple):
    """To the solution of the model with the surrogates."""

    result: Result
    is_solution: bool  # else it only lowers the violation, if that
    length: float  # in the radius's norm
    is_tiny: bool  # within differences that have no noise to outweigh
    predicted: float  # fall of the merit function
    noise: float  # in that function
    uncertainty: float  # of the prediction


def solve_by_surrogates(
    presolve: Presolve, start: Point, monitor: Monitor, solve: Callable[[Problem, Options], Result]
) -> tuple[Ending, bool] | None:
    """The ending, and whether it is final. None if the model has no simulator to stand in for."""
    functions = presolve.problem.functions
    if not (isinstance(functions, Chained) and start.has_values):
        return None
    simulators = functions.simulators(start.x)
    if (
        not 0
        < sum(call.results * call.arguments**2 for call, _, _ in simulators.values())
        <= _LARGEST
    ):
        return None
    surrogates = {k: Surrogate(*each) for k, each in simulators.items()}
    loop = _Loop(presolve, functions, surrogates, start, monitor, solve)
    outcome = loop.run()
    # Differences of second order may do better, but not in noise.
    is_final = outcome.status is Status.OPTIMAL or loop.is_noisy
    if not is_final:
        for surrogate in surrogates.values():
            surrogate.call.surrogate = None
    return (outcome, loop.candidate()), is_final


class _Loop:
    """One solve."""

    def __init__(
        self,
        presolve: Presolve,
        functions: Chained,
        surrogates: dict[int, Surrogate],
        start: Point,
        monitor: Monitor,
        solve: Callable[[Problem, Options], Result],
    ) -> None:
        """The surrogates are by the place of their call among the links."""
        self.presolve, self.problem, self.functions = presolve, presolve.problem, functions
        self.surrogates, self.point, self.monitor, self.solve = surrogates, start, monitor, solve
        self.model, self.is_read = functions.with_calls(surrogates), functions.read_by(surrogates)
        self.evaluator = presolve.evaluator
        self.radius, self.is_noisy = _FIRST_RADIUS, False
        self.penalties = np.zeros(start.constraints.size)
        self.multipliers = np.zeros(start.constraints.size), np.zeros(start.x.size)
        given = monitor.options
        self.options = Options(
            tol=given.tol,
            constr_viol_tol=given.constr_viol_tol,
            max_iter=_INNER_STEPS,
            print_level=0,
            relax_integers=given.relax_integers,
            kkt_solver=given.kkt_solver,
            parameters=replace(given.parameters, attempts=0),
        )

    def candidate(self) -> Candidate:
        y = self.presolve.reduce(*self.multipliers)[0]
        return Candidate(self.point, inf_norm(self._violations(self.point.constraints)), lambda: y)

    def run(self) -> Outcome:
        self._measure()
        self.is_noisy = self._shows_noise
        self._record(0.0, np.nan)
        is_central, has_looked_again, idle = True, False, 0
        while self.radius > _LEAST_RADIUS and idle < _PATIENCE:
            if not all(is_finite(each.slopes.ravel()) for each in self.surrogates.values()):
                break
            step = self._step()
            has_converged = self._has_converged(step)
            is_cramped = step.length >= 0.99 * self.radius and self.radius < _FIRST_RADIUS
            if not has_converged and is_cramped and abs(step.predicted) <= _CLEAR * step.noise:
                self.radius, idle = 4 * self.radius, idle + 1  # so small a gain would tell nothing
            elif not has_converged:
                self.monitor.before_step()
                # Near the end, the differences that a verdict needs are taken at once.
                wants_central = self.is_noisy or step.length < 10 * self.options.tol**0.5
                if self._take(step, wants_central):
                    is_central = wants_central
                idle += step.predicted <= _CLEAR * step.noise
            elif is_central and has_looked_again:
                return self._verdict(step)
            else:
                self._measure(with_noise=not has_looked_again)
                is_central = has_looked_again = True
                if self._shows_noise and not self.is_noisy:  # more likely a kink, or a pole
                    break
        return _STALLED

    @property
    def _shows_noise(self) -> bool:
        return any(each.has_noise for each in self.surrogates.values())

    def _measure(self, with_noise: bool = True) -> None:
        """At the start and at the end, where the noise and the curvature may be quite others."""
        for surrogate in self.surrogates.values():
            if with_noise:
                if self.monitor.steps >= 0:
                    surrogate.measure()  # for the scale on which the function changes here
                surrogate.measure_noise()
            surrogate.measure()
            if with_noise:
                surrogate.learn_from_line()
            surrogate.call.surrogate = surrogate

    def _violations(self, constraints: Vector) -> Vector:
        problem = self.problem
        return abs(
            constraints - clip(constraints, problem.constraint_lower, problem.constraint_upper)
        )

    def _merit(self, objective: float, constraints: Vector) -> float:
        return float(objective + self.penalties @ self._violations(constraints))

    def _noise(self, of: Callable[[Surrogate], Vector]) -> Vector:
        """In the objective and each constraint."""
        amounts = {k: _SIGMAS * of(each) for k, each in self.surrogates.items()}
        return self.model.effect(self.point.x, amounts)

    def _step(self) -> _Step:
        problem, x = self.problem, self.point.x
        sizes = np.maximum(abs(x), np.minimum(1.0, problem.upper - problem.lower))
        reach = np.where(self.is_read, self.radius * sizes, np.inf)
        self.model.outputs = None
        self.evaluator.limits.check()
        y, z = self.multipliers if any(map(any_of, self.multipliers)) else (None, None)
        lower, upper = np.maximum(problem.lower, x - reach), np.minimum(problem.upper, x + reach)
        within = replace(problem, functions=self.model, start=x, lower=lower, upper=upper)
        within = replace(
            within, multipliers=y, bound_multipliers=z, original=None, with_spare_scales=None
        )
        here = Evaluator(self.model).at(x)
        for share in _SHARES:
            result = self.solve(self._relaxed(within, 1 - share), self.options)
            gain = self._raise_penalties(here, result)
            if result.success or gain > 0:
                break
        predicted = self._merit(here.objective, here.constraints)
        predicted -= self._merit(result.objective, result.constraints)
        there, weights = self.model.arguments_at(result.x), np.append(1.0, self.penalties)
        arguments = {id(each): there[k] for k, each in self.surrogates.items()}
        noise = self._noise(lambda each: each.noise)
        noise += NOISE * np.append(abs(here.objective), here.term_sizes)
        uncertainty = self._noise(lambda each: each.uncertainty(arguments[id(each)]))
        # A constraint that is far from binding adds nothing to the merit function's noise.
        weights[1:] *= (result.multipliers != 0) | (self._violations(here.constraints) > 0)
        length = inf_norm(finite((result.x - x) / sizes)[self.is_read])
        is_tiny = not any(
            each.has_noise or each.is_resolved(there[k] - each.centre)
            for k, each in self.surrogates.items()
        )
        is_solution, errors = (
            result.success and share == 1,
            (weights @ noise, weights @ uncertainty),
        )
        return _Step(result, is_solution, length, is_tiny, predicted, *errors)

    def _relaxed(self, problem: Problem, part: float) -> Problem:
        """Each constraint may keep this part of its violation."""
        lower, upper, values = (
            problem.constraint_lower,
            problem.constraint_upper,
            self.point.constraints,
        )
        excess = part * (values - clip(values, lower, upper))
        lower, upper = lower + np.minimum(excess, 0), upper + np.maximum(excess, 0)
        return replace(problem, constraint_lower=lower, constraint_upper=upper)

    def _raise_penalties(self, here: Point, result: Result) -> float:
        """Twice the multipliers, or enough for the gain in feasibility to be one in merit.

        Returns that gain.
        """
        least = finite((norm(here.gradient) or 1.0) / abs(here.jacobian).row_sizes()) / 100
        self.penalties = np.maximum(2 * abs(result.multipliers) * result.success, least)
        gain = self.penalties @ (
            self._violations(here.constraints) - self._violations(result.constraints)
        )
        if (rise := result.objective - here.objective) > 0 and gain > 0:
            self.penalties *= max(1.0, 2 * rise / gain)
        return float(gain)

    def _has_converged(self, step: _Step) -> bool:
        is_inside = step.length < 0.99 * self.radius
        is_short = step.is_tiny or step.predicted <= _CLEAR * step.noise
        is_flat = step.predicted <= step.uncertainty
        if not (is_flat or (is_inside and is_short)):
            return False
        if not step.is_solution:
            return step.result.status is Status.INFEASIBLE and not self._is_feasible(self.point)
        # The step moves what the simulators do not read, and takes out the last violation.
        return self._is_feasible(self.point) or self._is_feasible(self._trial(step))

    def _is_feasible(self, point: Point) -> bool:
        allowed = np.minimum(
            self.options.constr_viol_tol, self.options.tol * np.maximum(1.0, self._terms)
        )
        allowed = allowed + self._noise(lambda each: each.noise)[1:]
        return point.has_values and not any_of(self._violations(point.constraints) > allowed)

    @property
    def _terms(self) -> Vector:
        return Evaluator(self.model).at(self.point.x).term_sizes

    def _trial(self, step: _Step) -> Point:
        return self.evaluator.at(step.result.x)

    def _take(self, step: _Step, is_central: bool) -> bool:
        """If it is accepted. Noise counts on both sides of the ratio (Sun and Nocedal 2023)."""
        old, ratio = self.point, -np.inf
        if step.predicted > -step.noise and (new := self._trial(step)).has_values:
            fall = self._merit(old.objective, old.constraints) - self._merit(
                new.objective, new.constraints
            )
            ratio = (fall + step.noise) / (step.predicted + step.noise)
        arguments = self.functions.arguments_at(step.result.x) if ratio > -np.inf else None
        if ratio < _POOR:
            self.radius = min(step.length or np.inf, self.radius) * (0.5 if ratio > -1 else 0.25)
        elif ratio > _GOOD:
            self.radius = max(self.radius, 2 * step.length)
        if arguments is None:
            return False
        for k, surrogate in self.surrogates.items():
            if ratio > _ACCEPTED:
                surrogate.move(arguments[k], is_central)
            else:
                surrogate.learn_from_value(arguments[k])
        if ratio > _ACCEPTED:
            self._accept(step, new, ratio)
        return bool(ratio > _ACCEPTED)

    def _accept(self, step: _Step, point: Point, ratio: float) -> None:
        """The box's own multipliers are left out."""
        result, problem = step.result, self.problem
        is_real = (result.x <= problem.lower) | (result.x >= problem.upper)
        self.point = point
        self.multipliers = result.multipliers * result.success, result.bound_multipliers * is_real
        self._record(step.length, ratio)

    def _record(self, length: float, ratio: float) -> None:
        arguments = self.functions.arguments_at(self.point.x)
        for k, surrogate in self.surrogates.items():
            surrogate.answer = arguments[k]
        self.model.outputs = None
        here, (y, _) = self.point, self.multipliers
        gradient = here.gradient + here.jacobian.transposed_dot(y)
        slope = inf_norm(here.x - clip(here.x - gradient, self.problem.lower, self.problem.upper))
        self.monitor.record(self.candidate(), slope, self.radius, length, ratio, phase="surrogates")

    def _verdict(self, step: _Step) -> Outcome:
        if not step.is_solution:
            return _INFEASIBLE
        old, new = self.point, self._trial(step)
        rise = self._merit(new.objective, new.constraints) - self._merit(
            old.objective, old.constraints
        )
        if self._is_feasible(new) and (rise <= step.noise or not self._is_feasible(old)):
            self._accept(step, new, np.nan)
        else:
            self.multipliers = step.result.multipliers, self.multipliers[1]
        violation = f"the largest violation is {self.candidate().infeasibility:.1e}"
        if not (noisy := [each for each in self.surrogates.values() if each.has_noise]):
            return Outcome(Status.OPTIMAL, f"Optimal solution found: {violation}.")
        accuracy = step.noise + step.uncertainty + max(step.predicted, 0.0)
        which = listing(
            np.arange(len(noisy)), lambda k: f"{noisy[k].name} by {noisy[k].noise.max():.0e}"
        )
        return Outcome(
            Status.OPTIMAL,
            f"Optimal solution found, as nearly as noise allows: the objective is accurate to "
            f"about {accuracy:.0e}, and {violation}. The results scatter: {which}.",
        )

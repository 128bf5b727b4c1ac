"""The option `starts`: one solve that is the best of several."""

from __future__ import annotations

import copy
import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple, TextIO

import numpy as np

from adaptive_tr.constrained.attempts import Retry
from adaptive_tr.linalg.arrays import Vector, clip
from adaptive_tr.methods import METHODS
from adaptive_tr.problem.box import Box
from adaptive_tr.problem.limits import Limits
from adaptive_tr.problem.result import Result, Status, distinct_optima, is_lower
from adaptive_tr.problem.statement import Problem
from adaptive_tr.radius import ClassicRadius
from adaptive_tr.reporting.log import write_lines
from adaptive_tr.settings.ipopt_options import INFINITE_BOUND
from adaptive_tr.settings.options import Options
from adaptive_tr.solve import solve
from adaptive_tr.studies.case import Case

_PATIENCE = 3  # times the first solve's steps; a start that needs more is rarely the best


class _Variation(NamedTuple):
    """How a further start differs from the user's."""

    spread: float  # the part of the way to a random point
    depth: float = 0.0  # inside the bounds
    is_cautious: bool = False  # with a monotone μ
    has_classic_radius: bool = False  # which binds from the first step


# No one of these is better than the default, but each is good where others are not.
_VARIATIONS = (
    _Variation(0.002, depth=10.0),
    _Variation(1.0),
    _Variation(0.01, is_cautious=True, has_classic_radius=True),
    _Variation(0.2, depth=3.0, is_cautious=True),
    _Variation(0.02, depth=1e3),
    _Variation(1.0, is_cautious=True),
    _Variation(0.2, has_classic_radius=True),
)


def hypercube(problem: Problem, count: int, seed: int | list[int]) -> Vector:
    """A Latin hypercube within the bounds, or else around the start; a point in each row."""
    random, centre = np.random.default_rng(seed), clip(problem.start, problem.lower, problem.upper)
    reach = 5 * np.maximum(1.0, np.abs(centre))
    low = np.where(problem.lower > -INFINITE_BOUND, problem.lower, centre - reach)
    high = np.where(problem.upper < INFINITE_BOUND, problem.upper, centre + reach)
    strata = random.permuted(np.tile(np.arange(float(count))[:, None], centre.size), axis=0)
    shares = (strata + random.random(strata.shape)) / max(count, 1)
    return np.asarray(low + shares * (high - low))


def solve_from_starts(
    problem: Problem,
    options: Options,
    streams: Sequence[TextIO] = (),
    limits: Limits | None = None,
    keep: Callable[[Result], None] | None = None,
    case: Callable[[], Case] | None = None,
) -> Result:
    """As `solve`. With a `case` of the same problem, other processes may take some starts."""
    if options.starts == 1:
        return solve(problem, options, streams, limits, keep)
    limits, given = limits or Limits(options.time_limit), copy.copy(problem)
    deadline = limits.deadline
    results = [first := solve(problem, options, streams, limits, keep)]
    limits.deadline, streams = deadline, streams if options.print_level else ()
    if not (first.outcome.is_proven or first.status in (Status.UNBOUNDED, Status.INTERRUPTED)):
        with np.errstate(all="ignore"):
            tasks = list(_tasks(given, options, first.steps))
        try:
            for result in _results(given, tasks, options, limits, case):
                results.append(result)
                ending = f"{result.outcome.return_status}, {problem.sense * result.objective:.9g}"
                for stream in streams:
                    write_lines(stream, f"Start {len(results)}: {ending}")
        except KeyboardInterrupt:
            limits.is_interrupt_pending = False
        except Exception:
            if keep:
                keep(_best(results, problem.sense, options.tol))
            raise
    limits.lift()
    best = _best(results, problem.sense, options.tol)
    best.seconds = time.perf_counter() - limits.started
    for stream in streams:
        write_lines(stream, best.outcome.message)
    return best


def _tasks(problem: Problem, options: Options, steps: int) -> Iterator[tuple[Vector, Options]]:
    """Each further start gets a single attempt. A part that the user has chosen stays."""
    box, parameters = Box(problem.lower, problem.upper), replace(options.parameters, attempts=0)
    quiet = replace(
        options,
        starts=1,
        executor=None,
        parameters=parameters,
        max_iter=min(options.step_limit, max(_PATIENCE * steps, 2 * parameters.idle_steps)),
        ipopt=replace(options.ipopt, output_file=""),
    )
    classic = options.method
    if classic == METHODS["auto"] and not options.radius:
        classic = replace(classic, radius=ClassicRadius())
    # Each turn has its own random points, so that more starts only add to the first ones.
    for k in range(options.starts - 1):
        turn, place = divmod(k, len(_VARIATIONS))
        spread, depth, is_cautious, has_classic_radius = _VARIATIONS[place]
        pair = hypercube(problem, 2, [options.seed, turn])
        inside = Retry("", depth).start(box.project(problem.start), box)
        target = pair[int(is_cautious)]
        barrier = options.barrier.cautious() if is_cautious else options.barrier
        method = classic if has_classic_radius else options.method
        yield inside + spread * (target - inside), replace(quiet, barrier=barrier, method=method)


def _results(
    problem: Problem,
    tasks: list[tuple[Vector, Options]],
    options: Options,
    limits: Limits,
    case: Callable[[], Case] | None,
) -> Iterator[Result]:
    """In the tasks' order, until time is up or the callback stops one."""
    from adaptive_tr.studies import workers  # a single solve does without its imports

    deadline, done = limits.deadline, 0

    def run_here(task: tuple[Vector, Options]) -> Result:
        limits.deadline = deadline
        return _solved(copy.copy(problem), *task, limits)

    # Only this process has the user's callback and simulators as they are now.
    remote = case() if case and (options.executor or not options.callback) else None
    if not remote or (remote.calls_other_code and not options.executor):
        local: Iterator[Result] = map(run_here, tasks)
    else:
        local = iter(()) if options.executor else workers.while_it_pays(tasks, run_here)
    for done, result in enumerate(local, 1):  # noqa: B007
        yield result
        if result.status in (Status.INTERRUPTED, Status.TIME_LIMIT):
            return
    if remote:
        end = time.time() + deadline - time.perf_counter()
        rest = [(start, replace(each, callback=None), end) for start, each in tasks[done:]]
        for _, found in sorted(workers.elsewhere(remote, _job, rest, options.executor)):
            if isinstance(found, BaseException):
                raise RuntimeError(f"A further start has failed in its worker: {found}") from found
            yield found


def _job(case: Case, task: tuple[Vector, Options, float]) -> Result:
    start, options, end = task
    with case.problem() as problem, Limits(max(end - time.time(), 0.0)) as limits:
        return _solved(problem, start, options, limits)


def _solved(problem: Problem, start: Vector, options: Options, limits: Limits) -> Result:
    problem.start, problem.multipliers, problem.is_one_of_many = start, None, False
    return solve(problem, options, limits=limits)


def _best(results: list[Result], sense: float, tol: float) -> Result:
    """The first, unless a success is clearly better. It counts the evaluations of all."""
    best = first = results[0]
    successes = [result for result in results if result.success]
    for result in successes:
        if not best.success or is_lower(result.objective, best.objective, tol):
            best = result
    counts = copy.copy(best.counts)
    for name in ("objective", "gradient", "hessian"):
        setattr(counts, name, sum(getattr(result.counts, name) for result in results))
    found = [sense * each for each in first.other_optima] + [each.objective for each in successes]
    others = [sense * each for each in distinct_optima(found, tol)[1:]]
    note = f"None of {len(results)} starts has led to an optimum." * (len(results) > 1)
    if best.success:
        note = f"It is the best of {len(results)} starts, {len(successes)} of which have led to "
        note += f"{len(others) + 1} different optima." if others else "this optimum."
    outcome = replace(best.outcome, message=f"{best.outcome.message} {note}".strip())
    return replace(best, outcome=outcome, counts=counts, other_optima=others)

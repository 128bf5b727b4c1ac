"""Runs many tasks on one case: here, on local processes, or on any executor."""

from __future__ import annotations

import pickle
import threading
import time
import uuid
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import BrokenExecutor, Executor, as_completed
from contextlib import ExitStack
from typing import Any, TypeVar

import loky

from adaptive_tr.studies.case import Case

T = TypeVar("T")
Job = Callable[[Case, Any], T]  # a function that a worker can import, of the case and of one task

_BATCHES_PER_CORE = 8
_START_UP = 2.0  # seconds until a new process has imported the libraries and read the model
_worker = threading.local()  # the case that this worker translated last


def while_it_pays(tasks: Sequence[Any], run: Callable[[Any], T]) -> Iterator[T]:
    """The first results, from this process. They end once others would finish the rest sooner."""
    started, cores = time.perf_counter(), loky.cpu_count()  # only those that we may use
    for done, task in enumerate(tasks):
        left = len(tasks) - done
        each = (time.perf_counter() - started) / done if done else 0.0
        if each * left * (1 - 1 / min(cores, left)) > _START_UP:
            return
        yield run(task)


def elsewhere(
    case: Case, job: Job[T], tasks: Sequence[Any], executor: Executor | None
) -> Iterator[tuple[int, T | BaseException]]:
    """Each task's place and result, as it arrives. Without an executor, on local processes."""
    if not tasks:
        return
    shared, cores = (uuid.uuid4().hex, pickle.dumps(case), job), loky.cpu_count()
    size = max(1, len(tasks) // (_BATCHES_PER_CORE * cores))
    lost: list[int] = []

    def gather(pool: Executor, batches: list[range], may_retry: bool) -> Iterator[Any]:
        # Dask takes calls with equal arguments for one call, so each has its places too.
        futures = {
            pool.submit(_run_batch, *shared, {k: tasks[k] for k in batch}): batch
            for batch in batches
        }
        try:
            for future in as_completed(futures):
                batch, error = futures[future], future.exception()
                if may_retry and isinstance(error, BrokenExecutor):
                    lost.extend(batch)
                else:
                    results = [error] * len(batch) if error else future.result()
                    yield from zip(batch, results, strict=True)
        finally:
            for future in futures:
                future.cancel()

    with ExitStack() as stack:
        # loky's workers do not import the user's script again, so it needs no `__main__` guard.
        pool = executor or stack.enter_context(loky.ProcessPoolExecutor(min(cores, len(tasks))))
        batches = [range(k, min(k + size, len(tasks))) for k in range(0, len(tasks), size)]
        yield from gather(pool, batches, may_retry=not executor)
        # A crash takes our whole pool down; alone in a new one, it takes only its own task.
        is_broken = True
        for k in sorted(lost):
            pool = stack.enter_context(loky.ProcessPoolExecutor(1)) if is_broken else pool
            [(_, result)] = gather(pool, [range(k, k + 1)], may_retry=False)
            is_broken = isinstance(result, BrokenExecutor)
            yield k, result


def attempted(job: Job[T], case: Case, task: Any) -> T | Exception:
    try:
        return job(case, task)
    except Exception as error:
        return error


def _run_batch(key: str, pickled: bytes, job: Job[Any], tasks: dict[int, Any]) -> list[Any]:
    if getattr(_worker, "key", None) != key:
        _worker.case, _worker.key = pickle.loads(pickled), key
    results = (attempted(job, _worker.case, task) for task in tasks.values())
    # An exception of the user's own class may not survive the way back.
    return [Failure(each) if isinstance(each, Exception) else each for each in results]


class Failure(Exception):
    """The description of a worker's exception."""

    def __init__(self, error: BaseException | str) -> None:
        is_text = isinstance(error, (str, Failure))
        super().__init__(str(error) if is_text else f"{type(error).__name__}: {error}")

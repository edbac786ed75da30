"""Runs independent jobs, such as groups or folds, in local processes or on a Dask cluster."""

import multiprocessing
import os
import signal
import threading
from collections import deque
from collections.abc import Callable, Generator, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, ProcessPoolExecutor, as_completed, wait
from concurrent.futures.process import BrokenProcessPool
from contextlib import closing, suppress
from typing import Any

import cloudpickle
from threadpoolctl import threadpool_limits

from envbayes.data.core.errors import InputError
from envbayes.inference.jobs.cluster import cluster_executor
from envbayes.inference.mcmc.sampling import DIED, START_METHOD, available_cores, tracked
from envbayes.inference.mcmc.settings import Sampler

# PyTensor's compiler is not safe across threads, and a cluster's worker may have several.
GRAPH_LOCK = threading.RLock()

type Outcomes = Generator[tuple[int, Any]]


def run_jobs[JobT, ResultT](
    function: Callable[[JobT], ResultT],
    jobs: Sequence[JobT],
    sampler: Sampler,
    description: str,
    progressbar: bool,
    warm_up: Callable[[JobT], object] | None = None,
) -> list[ResultT]:
    """Each job's result, in order. The first failure stops the jobs that have not begun."""
    results = {}
    with closing(finish_jobs(function, jobs, sampler, description, progressbar, warm_up)) as ended:
        for number, outcome in ended:
            if isinstance(outcome, Exception):
                raise outcome
            results[number] = outcome
    return [results[number] for number in range(len(jobs))]


def finish_jobs[JobT](
    function: Callable[[JobT], Any],
    jobs: Sequence[JobT],
    sampler: Sampler,
    description: str,
    progressbar: bool,
    warm_up: Callable[[JobT], object] | None = None,
) -> Outcomes:
    """Each job's number with its result or its exception, as soon as it ends.

    `warm_up` gets the first job before local workers are forked, so they share what it compiles.
    """
    if not jobs:
        return
    workers = min(sampler.cores or available_cores(), len(jobs))
    if sampler.executor != "local":
        outcomes = _on_cluster(function, jobs, sampler.executor)
    elif workers == 1:
        outcomes = _here(function, jobs)
    else:
        if warm_up:
            with suppress(Exception):  # the job itself will meet the error, and report it
                warm_up(jobs[0])
        outcomes = _in_processes(function, jobs, workers)
    with closing(outcomes):
        yield from tracked(outcomes, description, progressbar, len(jobs))


def _here(function: Callable[[Any], Any], jobs: Sequence[Any]) -> Outcomes:
    for number, job in enumerate(jobs):
        try:
            outcome = function(job)
        except Exception as error:
            outcome = error
        yield number, outcome


def _on_cluster(function: Callable[[Any], Any], jobs: Sequence[Any], cluster: Any) -> Outcomes:
    # The scheduler gives a lost worker's jobs to the others.
    with cluster_executor(cluster) as executor:
        futures = {executor.submit(_call, _pack(function, job)): n for n, job in enumerate(jobs)}
        for future in as_completed(futures):
            yield futures.pop(future), future.exception() or future.result()


def _in_processes(function: Callable[[Any], Any], jobs: Sequence[Any], workers: int) -> Outcomes:
    """A death breaks the whole pool, so the jobs then running are each tried again alone."""
    waiting = deque(range(len(jobs)))
    while waiting:
        left = len(waiting)
        suspects = yield from _one_pool(function, jobs, waiting, workers)
        died = []
        for number in suspects:
            died += yield from _one_pool(function, jobs, deque([number]), 1)
        if len(died) > 1 and len(died) == left - len(waiting):
            raise InputError(DIED)  # no job survives, so the fault is in none of them
        for number in died:
            yield number, InputError(DIED)


def _one_pool(
    function: Callable[[Any], Any], jobs: Sequence[Any], waiting: deque[int], workers: int
) -> Generator[tuple[int, Any], None, list[int]]:
    """Runs `waiting` jobs until none is left or a process dies. Returns the jobs that were lost."""
    executor = ProcessPoolExecutor(
        workers, multiprocessing.get_context(START_METHOD), _leave_signals
    )
    running: dict[Future, int] = {}
    lost: list[int] = []
    try:
        while running or (waiting and not lost):
            try:
                while waiting and not lost and len(running) <= workers:
                    future = executor.submit(_call, _pack(function, jobs[waiting[0]]))
                    running[future] = waiting.popleft()
            except BrokenProcessPool:
                lost.append(waiting.popleft())
            for future in wait(running, return_when=FIRST_COMPLETED).done:
                number, error = running.pop(future), future.exception()
                if isinstance(error, BrokenProcessPool):
                    lost.append(number)
                else:
                    yield number, error if isinstance(error, Exception) else future.result()
        return lost
    finally:
        # After Ctrl-C or a failure, no one waits for the jobs that are still running.
        for process in [*executor._processes.values()] if running else []:
            process.kill()
        executor.shutdown(cancel_futures=True)


def _leave_signals() -> None:
    """Ctrl-C is the parent's to handle, and a worker does not outlive it."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    signal.signal(signal.SIGTERM, signal.SIG_DFL)
    threading.Thread(target=_end_with, args=[multiprocessing.parent_process()], daemon=True).start()


def _end_with(parent: Any) -> None:
    parent.join()
    os._exit(1)


def _pack(function: Callable[[Any], Any], job: Any) -> bytes:
    # Unlike pickle, this can send a function that was written in a notebook.
    try:
        return cloudpickle.dumps((function, job))
    except Exception as error:
        raise InputError(
            f"a job cannot be sent to another process ({error}). Keep open files and connections "
            "out of its function and data, or run it locally with `cores=1`."
        ) from None


def _call(packed: bytes) -> Any:
    function, job = cloudpickle.loads(packed)
    with threadpool_limits(1):  # BLAS's rounding depends on its threads
        return function(job)

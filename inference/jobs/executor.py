"""Runs independent jobs, such as chains or folds, in local processes or on a Dask cluster."""

import multiprocessing
import os
import pickle
import signal
import sys
import threading
from collections import deque
from collections.abc import Callable, Generator, MutableSequence, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, ProcessPoolExecutor, wait
from concurrent.futures.process import BrokenProcessPool
from contextlib import closing, suppress
from dataclasses import dataclass
from functools import partial
from multiprocessing.process import BaseProcess
from typing import Any

from threadpoolctl import threadpool_limits

from envbayes.data.core.errors import InputError
from envbayes.inference.jobs.cluster import run_on_cluster
from envbayes.inference.jobs.interrupts import check_interrupt, interruptible
from envbayes.inference.jobs.packing import pack
from envbayes.inference.jobs.progress import REFRESH_SECONDS, ProgressBar, reporting_to
from envbayes.inference.mcmc.settings import Sampler

# PyTensor's compiler is not safe across threads, and a cluster's worker may have several.
GRAPH_LOCK = threading.RLock()
# Forking spares each worker the imports and the compiling.
START_METHOD = "fork" if sys.platform == "linux" else "spawn"
DIED = (
    "a worker process died, most often for lack of memory. Lower `cores`. In a script on "
    'Windows or macOS, put the call under `if __name__ == "__main__":`.'
)

type Outcomes = Generator[tuple[int, Any]]

_worker: dict[str, Any] = {}  # what a local worker process was started with


def available_cores() -> int:
    """The number of cores that this process may use."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def run_jobs[JobT, ResultT](
    function: Callable[[JobT], ResultT],
    jobs: Sequence[JobT],
    sampler: Sampler,
    description: str,
    progressbar: bool,
    warm_up: Callable[[JobT], object] | None = None,
    *,
    iterations: int = 0,
    inherit: bool = False,
) -> list[ResultT]:
    """Call a function on each job. The first failure is raised, and stops the other jobs.

    Parameters
    ----------
    function, jobs, sampler, description, progressbar, warm_up, iterations, inherit
        As for `finish_jobs`.

    Returns
    -------
    list
        Each job's result, in the order of `jobs`.
    """
    results = {}
    arguments = function, jobs, sampler, description, progressbar, warm_up
    with closing(finish_jobs(*arguments, iterations=iterations, inherit=inherit)) as ended:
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
    *,
    iterations: int = 0,
    inherit: bool = False,
) -> Outcomes:
    """Call a function on each job, and yield the outcomes as they come.

    Closing the generator ends the jobs that are left.

    Parameters
    ----------
    function
        Takes one job. It must be picklable by cloudpickle, as must the jobs and results.
    jobs
        The argument of each call.
    sampler
        Its `executor` and `cores` say where the jobs run.
    description
        The progress bar's label.
    progressbar
        Whether to show progress.
    warm_up
        Called on the first job before local workers are forked, so they share what it compiles.
    iterations
        If the jobs are chains, the length of each. They must then call `report_progress` often:
        the bar counts their draws, and Ctrl-C takes effect there.
    inherit
        Whether forked workers use the function and jobs as they are in memory, compiled code
        included, in place of a pickled copy for each job.

    Yields
    ------
    tuple
        A job's number, and its result or its exception.

    Raises
    ------
    InputError
        If the cluster cannot be used, or no local worker survives.
    KeyboardInterrupt
        On Ctrl-C or SIGTERM, once the local workers have ended.
    """
    if not jobs:
        return
    workers = min(sampler.cores or available_cores(), len(jobs))
    total, unit = (len(jobs) * iterations, "draws") if iterations else (len(jobs), "")
    bar = ProgressBar(description, total, progressbar, unit)
    batch = _Batch(function, jobs, inherit, iterations, bar, [0] * len(jobs))
    with interruptible(deferred=iterations > 0), bar:
        if sampler.executor != "local":
            calls = (partial(_call, pack((function, job))) for job in jobs)
            outcomes = run_on_cluster(sampler.executor, calls, batch.record, batch.refresh)
        elif workers == 1:
            outcomes = _here(batch)
        else:
            if warm_up:
                with suppress(Exception):  # the job itself will meet the error, and report it
                    warm_up(jobs[0])
            outcomes = _in_processes(batch, workers)
        with closing(outcomes):
            for number, outcome in outcomes:
                batch.finished += 1
                batch.record(number, iterations)
                batch.refresh()
                yield number, outcome


@dataclass
class _Batch:
    """The jobs of one call, and their progress. `counts` has each job's finished iterations."""

    function: Callable[[Any], Any]
    jobs: Sequence[Any]
    inherit: bool
    iterations: int
    bar: ProgressBar
    counts: MutableSequence[int]
    finished: int = 0

    def record(self, number: int, done: int) -> None:
        self.counts[number] = max(self.counts[number], done)  # a cluster's news may come late

    def refresh(self) -> None:
        check_interrupt()
        if self.iterations:
            self.bar.update(sum(self.counts), f"{self.finished}/{len(self.jobs)} chains")
        else:
            self.bar.update(self.finished)


def _here(batch: _Batch) -> Outcomes:
    def show(number: int, done: int) -> None:
        batch.record(number, done)
        batch.refresh()

    for number, job in enumerate(batch.jobs):
        try:
            with reporting_to(partial(show, number)):
                outcome = batch.function(job)
        except Exception as error:
            outcome = error
        yield number, outcome


def _in_processes(batch: _Batch, workers: int) -> Outcomes:
    """A death breaks the whole pool, so the jobs then running are each tried again alone."""
    shared: Any = multiprocessing.RawArray("q", len(batch.jobs))
    batch.counts, waiting = shared, deque(range(len(batch.jobs)))
    while waiting:
        left = len(waiting)
        suspects = yield from _one_pool(batch, waiting, workers)
        died = []
        for number in suspects:
            died += yield from _one_pool(batch, deque([number]), 1)
        if len(died) > 1 and len(died) == left - len(waiting):
            raise InputError(DIED)  # no job survives, so the fault is in none of them
        for number in died:
            yield number, InputError(DIED)


def _one_pool(
    batch: _Batch, waiting: deque[int], workers: int
) -> Generator[tuple[int, Any], None, list[int]]:
    """Run `waiting` jobs until none is left or a process dies. Return the jobs that were lost."""
    check_interrupt()
    inherited = batch if batch.inherit and START_METHOD == "fork" else None
    executor = ProcessPoolExecutor(
        workers, multiprocessing.get_context(START_METHOD), _start_worker, (batch.counts, inherited)
    )
    running: dict[Future, int] = {}
    lost: list[int] = []
    try:
        while running or (waiting and not lost):
            try:
                while waiting and not lost and len(running) <= workers:
                    number = waiting[0]
                    packed = None if inherited else pack((batch.function, batch.jobs[number]))
                    running[executor.submit(_call_in_worker, number, packed)] = number
                    waiting.popleft()
            except BrokenProcessPool:
                lost.append(waiting.popleft())
            ended = wait(running, REFRESH_SECONDS, FIRST_COMPLETED).done
            batch.refresh()
            for future in ended:
                number, error = running.pop(future), future.exception()
                if isinstance(error, BrokenProcessPool):
                    lost.append(number)
                else:
                    yield number, error if isinstance(error, Exception) else future.result()
        return lost
    finally:
        # After Ctrl-C or a failure, no one waits for the jobs that are still running.
        if running or waiting:
            _kill(executor)
        executor.shutdown(cancel_futures=True)


def _kill(executor: ProcessPoolExecutor) -> None:
    for process in list(executor._processes.values()):
        process.kill()
    # A worker that was killed while it sent a result would leave the pool waiting for the rest.
    executor._result_queue._writer.close()  # type: ignore[attr-defined]


def _start_worker(counts: MutableSequence[int], inherited: _Batch | None) -> None:
    """Ctrl-C is the parent's to handle, and a worker does not outlive it."""
    _worker.update(counts=counts, inherited=inherited)
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    signal.signal(signal.SIGTERM, signal.SIG_DFL)
    threading.Thread(target=_end_with, args=[multiprocessing.parent_process()], daemon=True).start()


def _end_with(parent: BaseProcess) -> None:
    parent.join()
    os._exit(1)


def _call_in_worker(number: int, packed: bytes | None) -> Any:
    counts, batch = _worker["counts"], _worker["inherited"]
    with reporting_to(partial(counts.__setitem__, number)):
        if packed is not None:
            return _call(packed)
        with threadpool_limits(1):
            return batch.function(batch.jobs[number])


def _call(packed: bytes) -> Any:
    with GRAPH_LOCK:  # unpickling a step method compiles it
        function, job = pickle.loads(packed)
    with threadpool_limits(1):  # BLAS's rounding depends on its threads
        return function(job)

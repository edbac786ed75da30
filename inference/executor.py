"""Runs independent jobs, such as a backtest's folds, through one executor."""

import multiprocessing
import sys
from collections.abc import Callable, Sequence
from concurrent.futures import Executor, ProcessPoolExecutor, as_completed
from concurrent.futures.process import BrokenProcessPool

from envbayes.data.errors import InputError
from envbayes.inference.sampling import Sampler, available_cores, tracked


def run_jobs[JobT, ResultT](
    function: Callable[[JobT], ResultT],
    jobs: Sequence[JobT],
    sampler: Sampler,
    description: str,
    progressbar: bool,
) -> list[ResultT]:
    """Each job's result, in order. The first failure stops the jobs that have not begun."""
    workers = min(sampler.cores or available_cores(), len(jobs))
    if workers == 1:
        return [function(job) for job in tracked(jobs, description, progressbar)]
    executor = _local(workers)
    try:
        futures = [executor.submit(function, job) for job in jobs]
        for future in tracked(as_completed(futures), description, progressbar, len(futures)):
            future.result()
        return [future.result() for future in futures]
    except BrokenProcessPool:
        raise InputError(
            "a worker process died, most often for lack of memory. Lower `cores`. In a script on "
            'Windows or macOS, put the call under `if __name__ == "__main__":`.'
        ) from None
    finally:
        executor.shutdown(cancel_futures=True)


def _local(workers: int) -> Executor:
    # Forking, as PyMC does for its chains, spares each worker the imports.
    context = multiprocessing.get_context("fork" if sys.platform == "linux" else "spawn")
    return ProcessPoolExecutor(workers, context)

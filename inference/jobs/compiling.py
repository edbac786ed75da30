"""Compiles a model's kernels on spare cores: beside its first fit, or ahead of time."""

import multiprocessing
import os
import signal
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress

from envbayes.inference.jobs.executor import START_METHOD, available_cores, run_jobs
from envbayes.inference.jobs.signatures import Signature, read_signatures
from envbayes.inference.mcmc.settings import Sampler

MAX_HELPERS = 3  # each takes a few hundred megabytes


def compile_models(models: Sequence[str], sampler: Sampler, progressbar: bool) -> int:
    """Compile every listed kernel of some models into Numba's cache.

    Parameters
    ----------
    models
        Their names.
    sampler
        Its `cores` says how many compile at once.
    progressbar
        Whether to show progress.

    Returns
    -------
    int
        How many there were.
    """
    listed = [entry for model in models for entry in read_signatures(model, "usual", "other")]
    distinct = list({repr(entry): entry for entry in listed}.values())
    run_jobs(Signature.compile, distinct, sampler, "Compiling", progressbar)
    return len(distinct)


@contextmanager
def compiling_beside(model: str, sampler: Sampler) -> Iterator[None]:
    """Have other processes compile the kernels that a first fit will come to need.

    The fit compiles each as it meets it, so they work from the other end of the list. They have a
    low priority, and end with the context.

    Parameters
    ----------
    model
        The model's name. One that lists no kernels gets no help.
    sampler
        Its `cores` include the fit's own.
    """
    n_helpers = min((sampler.cores or available_cores()) - 1, MAX_HELPERS)
    pending: list[Signature] = []
    if n_helpers and multiprocessing.parent_process() is None:
        with suppress(ImportError, OSError, AttributeError):
            pending = [entry for entry in read_signatures(model, "usual") if not entry.is_cached()]
    context = multiprocessing.get_context(START_METHOD)
    helpers = []
    try:
        for first in range(min(n_helpers, len(pending))):
            share = pending[::-1][first::n_helpers]
            helper = context.Process(target=_help, args=[share], daemon=True)  # type: ignore[attr-defined]
            helper.start()
            helpers.append(helper)
        yield
    finally:
        for helper in helpers:
            helper.kill()  # Numba writes each file under another name first
            helper.join()


def _help(signatures: Sequence[Signature]) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is the fit's to handle
    if hasattr(os, "nice"):
        os.nice(10)
    for signature in signatures:
        with suppress(Exception):  # if the fit needs it, the fit will meet the error
            signature.compile()

"""Runs a graph's chains, and shows the progress of other long loops."""

import math
import os
import sys
import warnings
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr
from pymc.initial_point import make_initial_point_fn
from rich.console import Console
from rich.progress import track

from envbayes.data.core.errors import InputError
from envbayes.inference.mcmc.settings import Sampler

# Hierarchical posteriors have funnels, where NUTS's usual 0.8 leaves stray divergences.
TARGET_ACCEPT = 0.85
# Forking spares each worker the imports.
START_METHOD = "fork" if sys.platform == "linux" else "spawn"
DIED = (
    "a worker process died, most often for lack of memory. Lower `cores`. In a script on "
    'Windows or macOS, put the call under `if __name__ == "__main__":`.'
)


def available_cores() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def tracked[T](
    items: Iterable[T], description: str, show: bool = True, total: int | None = None
) -> Iterable[T]:
    """A passing progress bar. Only terminals get it, as a notebook would need ipywidgets."""
    console = Console(stderr=True, force_jupyter=False)
    if show and sys.stderr.isatty():
        return track(items, description, total, console=console, transient=True)
    return items


def ignore_blas_warning() -> None:
    """Graphs are compiled by Numba, which brings its own BLAS."""
    warnings.filterwarnings("ignore", "PyTensor could not link to a BLAS")


def sample(
    graph: pm.Model,
    steps: Sequence[Any],
    starts: list[dict[str, Any]] | None,
    sampler: Sampler,
    progressbar: bool,
    target_accept: float = TARGET_ACCEPT,
    traced: Sequence[str] | None = None,
) -> xr.DataTree:
    """Call `pm.sample`, which gives any variable without a step to its own samplers or nutpie.

    `traced` names the variables to keep, if not all.
    """
    if steps:
        # One throwaway step compiles the kernels here, rather than in every chain's process.
        point = make_initial_point_fn(model=graph, overrides=starts and starts[0])(0)
        for step in steps:
            point, _ = step.step(point)
        names = {one.name: value.name for one, value in graph.rvs_to_values.items()}
        sampler.check_room(sum(np.size(point.get(names.get(name), 0)) for name in traced or names))
    elif sampler.chains * sampler.draws > 20_000:  # finding the shapes takes a second
        sampler.check_room(sum(map(math.prod, graph.eval_rv_shapes().values())))
    nuts = {} if steps else {"target_accept": target_accept}
    ignore_blas_warning()
    try:
        idata = pm.sample(
            **nuts,
            model=graph,
            step=list(steps) or None,
            initvals=starts,
            var_names=traced,
            draws=sampler.draws,
            tune=sampler.tune,
            chains=sampler.chains,
            cores=min(sampler.cores or available_cores(), sampler.chains),
            random_seed=sampler.seed,
            mp_ctx=START_METHOD if steps else None,
            progressbar=progressbar,
            quiet=not progressbar,
            compute_convergence_checks=False,
        )
    except (EOFError, ConnectionError):  # a chain's pipe has closed
        raise InputError(DIED) from None
    # PyMC swallows Ctrl-C and returns what it has, which must not pass for a finished fit.
    sizes = idata.posterior.sizes
    if (sizes["chain"], sizes["draw"]) != (sampler.chains, sampler.draws):
        raise KeyboardInterrupt
    return idata

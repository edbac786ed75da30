"""Runs a graph's chains, and shows the progress of other long loops."""

import math
import os
import re
import secrets
import sys
import warnings
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Annotated, Any, Self

import numpy as np
import pymc as pm
import xarray as xr
from pydantic import AfterValidator, Field, model_validator
from pymc.initial_point import make_initial_point_fn
from rich.console import Console
from rich.progress import track

from envbayes.data.core.errors import InputError
from envbayes.data.core.limits import check_size
from envbayes.data.core.settings import Settings, Whole, beside_the_spec

# Hierarchical posteriors have funnels, where NUTS's usual 0.8 leaves stray divergences.
TARGET_ACCEPT = 0.85
# Forking spares each worker the imports.
START_METHOD = "fork" if sys.platform == "linux" else "spawn"
MOST_STEPS, BYTES_A_STEP = 10_000_000, 2000  # over all chains, with their statistics
MOST_VALUES, FEWER = 1_000_000_000, "Lower `draws`, `tune` or `chains`."
DIED = (
    "a worker process died, most often for lack of memory. Lower `cores`. In a script on "
    'Windows or macOS, put the call under `if __name__ == "__main__":`.'
)


def _check_executor(value: Any) -> Any:
    named = isinstance(value, str) and re.fullmatch(r"local|(tcp|tls)://[^/\s]+:\d+/?", value)
    if not (named or hasattr(value, "get_executor")):
        raise ValueError(
            f'is {value!r}. Give "local", a Dask scheduler\'s address, as in "tcp://host:8786", '
            "or a Dask client."
        )
    return value


class Sampler(Settings):
    seed: Whole | None = Field(None, ge=0, examples=[1])
    """Makes the run repeatable. By default one is drawn, and saved with the fit."""
    draws: Whole = Field(1000, ge=10, examples=[1000])
    """Draws kept from each chain. By default, as many as the model's method needs."""
    tune: Whole = Field(1000, ge=0, examples=[1000])
    """Warm-up steps of each chain. By default, as many as the model's method needs."""
    chains: Whole = Field(4, ge=1, le=1000)
    """Independent chains."""
    cores: Whole | None = Field(None, ge=1, examples=[2])
    """Chains or jobs run at once; by default, all that the machine can. No draw depends on it."""
    executor: Annotated[Any, AfterValidator(_check_executor)] = "local"
    """Where groups, folds and refits run: "local", or a Dask scheduler, as in "tcp://host:8786"."""
    store: Annotated[Path, AfterValidator(beside_the_spec)] | None = Field(
        None, examples=["finished"]
    )
    """A folder for finished groups, folds and refits. The command line uses DIR/store."""

    @model_validator(mode="after")
    def _within_limits(self) -> Self:
        steps = self.chains * (self.draws + self.tune)
        check_size("{} steps", steps, MOST_STEPS, BYTES_A_STEP, FEWER)
        return self

    def check_room(self, n_values: int) -> None:
        """Refuse draws of so many values each, if there would be too many to hold."""
        what = f"sampler: {self.chains * self.draws:,} draws, with {{}} values in all,"
        check_size(what, self.chains * self.draws * n_values, MOST_VALUES, 24, FEWER)

    def seeded(self, usual: int | None = None) -> Self:
        """These settings with a seed: the user's, or else `usual`, or else a random one."""
        seed = next(one for one in (self.seed, usual, secrets.randbits(32)) if one is not None)
        return self.model_copy(update={"seed": seed})

    def arguments(self) -> dict[str, Any]:
        """The keys that were set, as `fit` takes them."""
        return {key: value for key, value in self if key in self.model_fields_set}


ALONE = {"cores": 1, "executor": "local", "store": None}  # for a fit that is itself a job
ONE_CORE = Sampler.model_validate({"cores": 1})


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

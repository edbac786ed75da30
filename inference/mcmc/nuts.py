"""nutpie on a graph whose costly terms are given, with their gradient, by a model's own code.

Only the priors remain. They go on a tape, where a whole graph takes tens of seconds to compile.
"""

import time
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import nutpie
import pymc as pm
import xarray as xr
from nutpie.compiled_pyfunc import from_pyfunc

from envbayes.data.core.errors import log
from envbayes.inference.core.graphs import labelled
from envbayes.inference.jobs.executor import run_jobs
from envbayes.inference.logp.target import Target
from envbayes.inference.mcmc.settings import Sampler

CAREFUL = 0.99  # the acceptance rate of a second try
STATS = {
    "diverging": "any",
    "energy": "sum",
    "logp": "sum",
    "n_steps": "sum",
    "step_size": "min",
    "depth": "max",
}


def sample(
    model: pm.Model,
    target: Target | Sequence[Target],
    sampler: Sampler,
    progressbar: bool,
    target_accept: float,
) -> xr.DataTree:
    """Each chain is a job for the executor, since threads would queue for Python's lock.

    Several targets are independent parts of the model, along the first dimension of each of its
    variables. They are sampled apart, and a draw's statistics are the worst or the sum of theirs.
    """
    parts = [target] if isinstance(target, Target) else target
    sampler.check_room(sum(len(part.centre) for part in parts))
    for part in parts:
        part.compile()
        part(part.centre)  # compiles here, and so not in every worker
    states = np.random.SeedSequence(sampler.seed).generate_state(len(parts) * sampler.chains)
    seeds, waiting = states.reshape(len(parts), -1).tolist(), [*range(len(parts))]
    started, chains = time.perf_counter(), dict[int, list[Any]]()
    for accept in (target_accept, CAREFUL):
        settings = {"draws": sampler.draws, "tune": max(sampler.tune, 1), "target_accept": accept}
        jobs = [(parts[n], settings, seed) for n in waiting for seed in seeds[n]]
        ended = iter(run_jobs(lambda job: _chain(*job), jobs, sampler, "Sampling", progressbar))
        chains |= {n: [next(ended) for _ in seeds[n]] for n in waiting}
        waiting = [n for n in waiting if any(stats["diverging"].any() for _, stats in chains[n])]
        if accept == CAREFUL or not waiting:
            break
        log.warning("Some transitions diverged, so those chains start again with smaller steps.")
    by_chain = [*zip(*chains.values(), strict=True)]
    draws = {
        name: np.array([np.stack([one[name] for one, _ in chain], axis=1) for chain in by_chain])
        for name in chains[0][0][0]
    }
    if isinstance(target, Target):
        draws = {name: values[:, :, 0] for name, values in draws.items()}
    posterior = labelled(model, draws).assign_attrs(sampling_time=time.perf_counter() - started)
    every = xr.combine_nested([[one for _, one in chain] for chain in by_chain], ["chain", "part"])
    stats = xr.Dataset({name: getattr(every[name], how)("part") for name, how in STATS.items()})
    stats = stats.assign_coords(chain=posterior["chain"])
    return xr.DataTree.from_dict({"posterior": posterior, "sample_stats": stats})


def _chain(
    target: Target, settings: Mapping[str, Any], seed: int
) -> tuple[dict[str, np.ndarray], xr.Dataset]:
    target.compile()
    size = len(target.centre)
    compiled = from_pyfunc(
        size,
        lambda: target,
        lambda *_: lambda position: {"position": position.copy()},
        [np.dtype(float)],
        [(size,)],
        ["position"],
        make_initial_point_fn=partial(_scattered, target),
    )
    options = {"chains": 1, "save_warmup": False, "progress_bar": False}
    trace = nutpie.sample(compiled, seed=seed, adaptation=target.adaptation, **settings, **options)
    positions = trace["posterior"]["position"].to_numpy()[0]
    # nutpie swallows Ctrl-C and returns what it has, which must not pass for a finished fit.
    if len(positions) != settings["draws"]:
        raise KeyboardInterrupt
    draws = [*map(target.variables, positions)]
    stats = trace["sample_stats"].to_dataset()[[*STATS]].drop_attrs()
    return {name: np.array([one[name] for one in draws]) for name in draws[0]}, stats


def _scattered(target: Target, seed: int) -> np.ndarray:
    """A start about the centre, drawn in where a steep density would strand a chain."""
    step = np.random.default_rng(seed).uniform(-1, 1, len(target.centre))
    floor = target(target.centre)[0] - 10 * len(step)
    for _ in range(40):
        if target(target.centre + step)[0] > floor:
            break
        step /= 2
    return target.centre + step

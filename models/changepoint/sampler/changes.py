"""The second stage: change points in the seasons' differences, given the levels' posterior.

The levels' prior is all but flat, so their posterior stands for their likelihood. It is taken as
normal, with the covariance of its draws.
"""

import time
from collections.abc import Mapping
from functools import partial

import numpy as np
import xarray as xr
from sklearn.covariance import ledoit_wolf

from envbayes.inference.core.priors import Prior, PriorOrConstant
from envbayes.inference.jobs.executor import run_jobs
from envbayes.inference.mcmc.settings import Sampler
from envbayes.models.changepoint.data.network import ChangePointData
from envbayes.models.changepoint.options.parameters import CHANGE_PARAMETERS
from envbayes.models.changepoint.sampler.change_sampler import ChangeSampler
from envbayes.models.changepoint.sampler.levels import SAMPLE_DIMS, Levels

BASELINE_SD = 10  # in the readings' sds
SEED_STREAM = 2  # keeps this stage's random numbers apart from the first's


def change_sampler_for(levels: Levels) -> tuple[ChangeSampler, float]:
    """The sampler of the centred differences, and the mean that was taken from them."""
    data = levels.data
    mean = (data.contrast @ levels.draws.mean(axis=0))[data.usable]
    # What the stations' own drift does to their mean is noise here, and no change of the area's.
    draws = (data.contrast @ levels.common_draws)[:, data.usable]
    sd = draws.std(axis=0)
    # Shrinking steadies a correlation matrix that has few draws for its size.
    correlation, _ = ledoit_wolf((draws - draws.mean(axis=0)) / sd)
    covariance = correlation * np.outer(sd, sd)
    periods = data.calendar.periods[data.usable]
    centre = mean.mean()
    baseline_sd = BASELINE_SD * data.sd
    return ChangeSampler(mean - centre, covariance, periods, baseline_sd, levels.own_sd), centre


def add_changes(
    idata: xr.DataTree,
    data: ChangePointData,
    priors: Mapping[str, PriorOrConstant],
    sampler: Sampler,
    progressbar: bool,
) -> None:
    """Add the group `changes` to `idata`, and this stage's parameters to its posterior."""
    posterior = idata["posterior"].to_dataset()
    change_sampler, centre = change_sampler_for(Levels(idata, data, priors))
    change_sampler.run_chain(priors, draws=1, seed=0)  # compiles here, and so not in every worker
    started = time.perf_counter()
    seeds = np.random.SeedSequence([sampler.seed or 0, SEED_STREAM]).spawn(sampler.chains)
    run_chain = partial(change_sampler.run_chain, priors, sampler.draws)
    chains = run_jobs(run_chain, seeds, sampler, "Seeking changes", progressbar)
    params, baselines, sizes = map(np.array, zip(*chains, strict=True))

    periods = change_sampler.periods.index.to_numpy(str)
    shifts, odd_sizes = np.split(sizes, [len(periods) - 1], axis=-1)
    for index, name in enumerate(CHANGE_PARAMETERS):
        if isinstance(priors[name], Prior):
            posterior[name] = SAMPLE_DIMS, params[..., index]
    posterior["n_changes"] = SAMPLE_DIMS, np.count_nonzero(shifts, axis=-1)
    posterior.attrs["sampling_time"] += time.perf_counter() - started
    idata["posterior"] = posterior
    idata["changes"] = xr.Dataset(
        {
            "shift": ((*SAMPLE_DIMS, "start"), shifts),
            "odd": ((*SAMPLE_DIMS, "period"), odd_sizes),
            "baseline": ((*SAMPLE_DIMS, "season"), baselines + centre),
        },
        {"start": periods[1:], "period": periods, "season": change_sampler.seasons}
        | {dim: posterior[dim] for dim in SAMPLE_DIMS},
    )

"""Change points in the seasons' differences, given the posterior of the levels.

The levels' prior is all but flat, so their posterior stands for their likelihood. It is taken as
normal, with the covariance of its draws.
"""

from __future__ import annotations

import time
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr
from sklearn.covariance import ledoit_wolf

from envbayes.inference.core.priors import Prior
from envbayes.inference.jobs.executor import run_jobs
from envbayes.inference.mcmc.settings import Sampler
from envbayes.models.changepoint import graph
from envbayes.models.changepoint.data.network import Network
from envbayes.models.changepoint.options.settings import CHANGE_PRIORS, LEVEL
from envbayes.models.changepoint.sampler.change_sampler import Series

if TYPE_CHECKING:
    from envbayes.models.changepoint.model import ChangePoint

BASELINE_SD = 10  # in the readings' sds
COLUMNS = ["date", "probability", "shift", "lower", "upper", "earliest", "latest"]


def area_levels(posterior: xr.Dataset, network: Network) -> np.ndarray:
    """(draw, area, period): the mean level of all an area's stations."""
    draws = {name: posterior[name].to_numpy() for name in graph.dimensions(network)}
    levels = draws[LEVEL] + (graph.offsets_of(network, draws) @ network.shares)[..., None]
    return levels.reshape(-1, *levels.shape[2:])


def series_of(posterior: xr.Dataset, network: Network) -> tuple[Series, float]:
    """With the mean that was taken from it."""
    draws = (network.contrast @ area_levels(posterior, network))[:, network.usable]
    mean, sd = draws.mean(axis=0), draws.std(axis=0)
    # Shrinking steadies a correlation matrix that has few draws for its size.
    covariance = ledoit_wolf((draws - mean) / sd)[0] * np.outer(sd, sd)
    periods = network.calendar.periods[network.usable]
    return Series(mean - mean.mean(), covariance, periods, BASELINE_SD * network.sd), mean.mean()


def add_to(idata: xr.DataTree, model: ChangePoint, sampler: Sampler, progressbar: bool) -> None:
    """The group `changes`; and in the posterior, this stage's parameters."""
    posterior, network, priors = idata["posterior"].to_dataset(), model.network, model.priors
    series, centre = series_of(posterior, network)
    series.chain(priors, 1, 0)  # compiles here, and so not in every worker
    started, seeds = time.perf_counter(), np.random.SeedSequence([sampler.seed or 0, 2])
    chains = run_jobs(
        partial(series.chain, priors, sampler.draws),
        seeds.spawn(sampler.chains),
        sampler,
        "Seeking changes",
        progressbar,
    )
    values, baselines, shifts = map(np.array, zip(*chains, strict=True))
    periods, each = series.periods, ("chain", "draw")
    steps, odd = np.split(shifts, [len(periods) - 1], axis=-1)
    for name, draws in zip(CHANGE_PRIORS, np.moveaxis(values, -1, 0), strict=True):
        if isinstance(priors[name], Prior):
            posterior[name] = each, draws
    posterior["n_changes"] = each, np.count_nonzero(steps, axis=-1)
    posterior.attrs["sampling_time"] += time.perf_counter() - started
    idata["posterior"] = posterior
    labels = periods.index.to_numpy(str)
    seasons = series.seasons.index.to_numpy(str)
    idata["changes"] = xr.Dataset(
        {
            "shift": ((*each, "start"), steps),
            "odd": ((*each, "period"), odd),
            "baseline": ((*each, "season"), baselines + centre),
        },
        {"start": labels[1:], "period": labels, "season": seasons}
        | {name: posterior[name] for name in each},
    )


def candidates(shifts: pd.DataFrame) -> pd.DataFrame:
    """From (draw, date) shifts: each date's probability, and its shift if there is one."""
    present = shifts.where(shifts != 0)
    ends = present.quantile([0.025, 0.975]).set_axis(["lower", "upper"]).T
    table = pd.DataFrame({"probability": present.notna().mean(), "shift": present.mean()})
    return table.join(ends).rename_axis("date").reset_index()


def gathered(shifts: pd.DataFrame, threshold: float) -> pd.DataFrame:
    """Changes that are likely within one season of a date, as a date is seldom sure.

    A change in mid-season shows as two steps, which are added up here.
    """
    left, dates, rows = shifts.to_numpy().copy(), shifts.columns, list[Any]()
    windows = [slice(max(at - 1, 0), at + 2) for at in range(len(dates))]
    while True:
        chances = np.array([left[:, window].any(axis=1).mean() for window in windows])
        if chances.max() < threshold:
            return pd.DataFrame(sorted(rows), columns=COLUMNS).astype(
                dict.fromkeys(COLUMNS[1:5], float)
            )
        sizes = abs(left).mean(axis=0) * (chances >= threshold)
        window = windows[at := int(sizes.argmax() if sizes.any() else chances.argmax())]
        total = left[:, window].sum(axis=1)[left[:, window].any(axis=1)]
        likely = dates[window][(left[:, window] != 0).mean(axis=0) >= 0.025 * chances[at]]
        ends = np.quantile(total, [0.025, 0.975])
        rows.append((dates[at], chances[at], total.mean(), *ends, likely[0], likely[-1]))
        left[:, window] = 0

"""Chooses the number of classes by BIC, and keeps that EM estimate."""

from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from envbayes.data.space.circular import TURN
from envbayes.inference.jobs.executor import run_jobs
from envbayes.inference.mcmc.settings import Sampler
from envbayes.inference.potts.em import Estimate, HiddenField
from envbayes.models.cylindrical.data.density import mean_speed
from envbayes.models.cylindrical.data.sites import CylindricalData
from envbayes.models.cylindrical.options import CLASS_PARAMETERS, SPATIAL, CylindricalOptions

SAME_OPTIMUM = 1.0  # in log-likelihood


class Selection(NamedTuple):
    """How the number of classes was chosen."""

    n_classes: int
    bic: pd.Series  # by number of classes, and NaN where every run was spurious
    baselines: dict[str, float]  # the BIC of "one_class", and of "independent" classes
    n_alike: int  # the long runs that reached the chosen estimate


class _Search(NamedTuple):
    best: Estimate
    n_alike: int


def select_classes(
    data: CylindricalData, options: CylindricalOptions, sampler: Sampler, progressbar: bool
) -> xr.Dataset:
    """Run EM for each number of classes, and keep the estimate with the lowest BIC.

    Parameters
    ----------
    data
        The map.
    options
        They give the candidates, and the number of starts.
    sampler
        Where the searches run. They ignore its seed, so all fits of a model share their classes.
    progressbar
        Whether to show progress.

    Returns
    -------
    xarray.Dataset
        The estimate, with its classes from the slowest, and the BIC of the others. `read_estimate`
        and `read_selection` unpack it.
    """
    hidden = HiddenField(data.emission, data.neighbours)
    jobs = sorted({1, *options.n_classes}, reverse=True)  # the longest first
    finished = run_jobs(
        partial(_search, hidden, options.n_starts), jobs, sampler, "EM", progressbar
    )
    searches = dict(zip(jobs, finished, strict=True))

    candidates = sorted(options.n_classes)
    estimates = [searches[n_classes].best for n_classes in candidates]
    bic = [np.nan if estimate.spurious else estimate.bic for estimate in estimates]
    n_classes = candidates[np.argmin(np.nan_to_num(bic, nan=np.inf))]
    best, n_alike = searches[n_classes]

    independent = HiddenField(data.emission, data.neighbours, spatial=0.0)
    mixture = independent.run(independent.start(best.probabilities, best.parameters))

    parameters = best.parameters | {"location": best.parameters["location"] % TURN}
    order = np.argsort(mean_speed(parameters["shape"], parameters["scale"], options.speed_family))
    return xr.Dataset(
        {
            **{name: ("class", values[order]) for name, values in parameters.items()},
            SPATIAL: best.spatial if n_classes > 1 else 0.0,
            "probability": (("class", "site"), best.probabilities[order]),
            "bic": ("n_classes", bic),
            "one_class_bic": searches[1].best.bic,
            "independent_bic": independent.with_bic(mixture).bic,
            "log_likelihood": best.log_likelihood,
            "iterations": best.iterations,
            "settled": int(best.converged),
            "spurious": int(best.spurious),
            "n_alike": n_alike,
        },
        {"class": np.arange(1, n_classes + 1), "n_classes": candidates},
    )


def read_estimate(prepared: xr.Dataset) -> Estimate:
    """The estimate that `select_classes` kept."""
    return Estimate(
        parameters={name: prepared[name].to_numpy() for name in CLASS_PARAMETERS},
        spatial=float(prepared[SPATIAL]),
        probabilities=prepared["probability"].to_numpy(),
        spurious=bool(prepared["spurious"]),
    )


def read_selection(prepared: xr.Dataset) -> Selection:
    """The comparison that `select_classes` made."""
    return Selection(
        n_classes=prepared.sizes["class"],
        bic=prepared["bic"].to_series(),
        baselines={name: float(prepared[f"{name}_bic"]) for name in ("one_class", "independent")},
        n_alike=int(prepared["n_alike"]),
    )


def _search(hidden: HiddenField, n_starts: int, n_classes: int) -> _Search:
    runs = hidden.search(n_classes, n_starts)
    best = runs[0]
    n_alike = sum(abs(run.log_likelihood - best.log_likelihood) < SAME_OPTIMUM for run in runs)
    return _Search(hidden.with_bic(best), n_alike)

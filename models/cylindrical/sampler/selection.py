"""Chooses the number of classes by BIC, and keeps that EM estimate."""

from functools import partial

import numpy as np
import xarray as xr

from envbayes.data.space.circular import TURN
from envbayes.inference.jobs.executor import run_jobs
from envbayes.inference.mcmc.settings import Sampler
from envbayes.inference.potts.em import Estimate, HiddenField
from envbayes.models.cylindrical.data.sites import Sites
from envbayes.models.cylindrical.graph.distribution import NAMES, mean_speed
from envbayes.models.cylindrical.options import SPATIAL, CylindricalOptions

SAME_OPTIMUM = 1.0  # in log-likelihood


def select(
    sites: Sites, options: CylindricalOptions, sampler: Sampler, progressbar: bool
) -> xr.Dataset:
    """The starts ignore the sampler's seed, so all fits of a model share their classes."""
    hidden = HiddenField(sites.emission, sites.neighbours)
    candidates = sorted({1, *options.n_classes}, reverse=True)  # the longest jobs first
    search = partial(_search, hidden, options.n_starts)
    found = dict(
        zip(candidates, run_jobs(search, candidates, sampler, "EM", progressbar), strict=True)
    )
    numbers = sorted(options.n_classes)
    bic = [np.nan if found[k][0].spurious else found[k][0].bic for k in numbers]
    best, n_alike = found[numbers[np.argmin(np.nan_to_num(bic, nan=np.inf))]]
    independent = HiddenField(sites.emission, sites.neighbours, spatial=0.0)
    mixture = independent.run(independent.start(best.probabilities, best.parameters))
    shape, scale = best.parameters["shape"], best.parameters["scale"]
    order = np.argsort(mean_speed(shape, scale, options.speed_family))
    parameters = best.parameters | {"location": best.parameters["location"] % TURN}
    return xr.Dataset(
        {name: ("class", values[order]) for name, values in parameters.items()}
        | {
            SPATIAL: best.spatial if len(order) > 1 else 0.0,
            "probability": (("class", "site"), best.probabilities[order]),
            "bic": ("n_classes", bic),
            "one_class_bic": found[1][0].bic,
            "independent_bic": independent.with_bic(mixture).bic,
            "log_likelihood": best.log_likelihood,
            "iterations": best.iterations,
            "settled": int(best.converged),
            "spurious": int(best.spurious),
            "n_alike": n_alike,
        },
        {"class": np.arange(1, len(order) + 1), "n_classes": numbers},
    )


def estimate_in(prepared: xr.Dataset) -> Estimate:
    parameters = {name: prepared[name].to_numpy() for name in NAMES}
    spatial, probabilities = float(prepared[SPATIAL]), prepared["probability"].to_numpy()
    return Estimate(parameters, spatial, probabilities, spurious=bool(prepared["spurious"]))


def _search(hidden: HiddenField, n_starts: int, n_classes: int) -> tuple[Estimate, int]:
    """The best estimate, and how many of the long runs reached it."""
    found = hidden.search(n_classes, n_starts)
    gaps = [abs(one.log_likelihood - found[0].log_likelihood) for one in found]
    return hidden.with_bic(found[0]), sum(gap < SAME_OPTIMUM for gap in gaps)

"""The model, as a PyMC graph. docs/poisson-var.md has the same equations."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.transforms import ZeroSumTransform

from envbayes.inference.core.priors import PriorOrConstant, add_parameters
from envbayes.inference.distributions.families import PoissonLognormal
from envbayes.inference.forecast.split import Split


def observations(split: Split) -> tuple[np.ndarray, np.ndarray]:
    """The site and time of each count, smallest first, as suits the quadrature."""
    counts = split.training.to_numpy()
    site, time = np.nonzero(np.isfinite(counts))
    order = np.argsort(counts[site, time], kind="stable")
    return site[order], time[order]


def build(
    split: Split,
    ticks: np.ndarray,
    basis: np.ndarray,
    design: pd.DataFrame,
    priors: Mapping[str, PriorOrConstant],
) -> pm.Model:
    counts, n_basis = split.training.to_numpy(), basis.shape[1]
    site, survey = observations(split)
    surveyed = np.searchsorted(ticks, split.times)
    coords: dict[str, Any] = {
        "site": split.training.site.to_numpy(),
        "time": split.timeline.labels(ticks),
        "survey": split.timeline.labels(split.times),
        "component": np.arange(1, n_basis + 1),
        "source": np.arange(1, n_basis + 1),
        "observation": np.arange(len(site)),
    }
    with pm.Model(coords=coords, model=None) as model:
        p = add_parameters(priors)

        # The data pin down the patterns' departures from their average over the surveys, and that
        # average plus the spatial mean. Sampling those, not their parts, keeps NUTS off a ridge.
        constant = np.arange(n_basis) == 0
        average = pm.Flat("centre", dims="component") - p["intercept"] * constant
        zero_sum = ZeroSumTransform([-1])
        departures = pm.Flat("departures", dims=("component", "survey"), default_transform=zero_sum)
        coefficients = pt.zeros((len(ticks), n_basis))[surveyed].set(average + departures.T)
        if len(skipped := np.setdiff1d(range(len(ticks)), surveyed)):
            model.add_coord("gap", split.timeline.labels(ticks[skipped]))
            coefficients = coefficients[skipped].set(pm.Flat("unseen", dims=("gap", "component")))
        pm.Deterministic("coefficients", coefficients, dims=("time", "component"))

        # The vector autoregression. Its first value has twice an innovation's spread.
        deviation = pm.Normal("transition_deviation", dims=("component", "source"))
        transition = p["persistence"] * np.eye(n_basis) + p["transition_sd"] * deviation
        later = coefficients[1:] - coefficients[:-1] @ transition.T
        innovations = pt.concatenate([coefficients[:1] / 2, later])
        # Their covariance is full: each is regressed on those of the earlier patterns.
        sd = p["innovation_sd"] * pm.LogNormal("innovation_scale", 0, 0.5, dims="component")
        white = innovations / sd
        if n_basis > 1:
            pairs = np.tril_indices(n_basis, -1)
            links = pm.Normal("innovation_link", 0, 0.3, shape=len(pairs[0]))
            white -= white @ pt.zeros((n_basis, n_basis))[pairs].set(links).T
        pm.Potential("process", -(white**2).sum() / 2 - len(ticks) * pt.log(sd).sum())

        expected = p["intercept"] + basis @ average
        if design.shape[1]:
            model.add_coord("covariate", design.columns)
            expected += design.to_numpy() @ pm.Normal(
                "effects", 0, p["effect_sd"], dims="covariate"
            )
        site_level = pm.Normal("site_level", expected, p["site_sd"], dims="site")

        field = site_level[:, None] + basis @ departures
        mu = field[site, survey] + np.log(split.exposure[site, survey])
        observed = counts[site, survey].astype(np.int64)
        params = {"sd": p["noise_sd"]}
        PoissonLognormal().observe("counts", mu, params, observed=observed, dims="observation")
    return model

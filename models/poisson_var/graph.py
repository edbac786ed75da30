"""The model, as a PyMC graph. docs/poisson-var.md has the same equations.

    counts[i, t]    ~ Poisson(exposure[i, t] * exp(Normal(mu[i, t], noise_sd)))
    mu[i, t]        = site_mean[i] + basis[i] @ coefficients[t]
    site_mean[i]    ~ Normal(intercept + design[i] @ effects, site_sd)
    coefficients[t] ~ MvNormal(transition @ coefficients[t - 1], cov)
    transition      = persistence * I + transition_sd * transition_deviation

The graph holds `site_level`: `site_mean` plus the patterns' average over the surveys.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.transforms import ZeroSumTransform

from envbayes.inference.core.priors import PriorOrConstant, add_parameters
from envbayes.inference.distributions.families import PoissonLognormal
from envbayes.inference.forecast.split import Split
from envbayes.models.poisson_var.data import VARData


def observations(split: Split) -> tuple[np.ndarray, np.ndarray]:
    """The site and time of each count, smallest first, as suits the quadrature."""
    counts = split.training.to_numpy()
    site, time = np.nonzero(np.isfinite(counts))
    order = np.argsort(counts[site, time], kind="stable")
    return site[order], time[order]


def build_graph(
    data: VARData, basis: np.ndarray, priors: Mapping[str, PriorOrConstant]
) -> pm.Model:
    """Build the graph, on a `basis` of shape (site, component)."""
    split = data.split
    ticks = data.ticks
    design = data.design
    counts = split.training.to_numpy()
    n_basis = basis.shape[1]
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
        params = add_parameters(priors)

        # The data pin down the patterns' departures from their average over the surveys, and that
        # average plus the spatial mean. Sampling those, not their parts, keeps NUTS off a ridge.
        constant = np.arange(n_basis) == 0
        average = pm.Flat("centre", dims="component") - params["intercept"] * constant
        zero_sum = ZeroSumTransform([-1])
        departures = pm.Flat("departures", dims=("component", "survey"), default_transform=zero_sum)
        coefficients = pt.zeros((len(ticks), n_basis))[surveyed].set(average + departures.T)
        skipped = np.setdiff1d(range(len(ticks)), surveyed)
        if len(skipped):
            model.add_coord("gap", split.timeline.labels(ticks[skipped]))
            coefficients = coefficients[skipped].set(pm.Flat("unseen", dims=("gap", "component")))
        pm.Deterministic("coefficients", coefficients, dims=("time", "component"))

        # The vector autoregression. Its first value has twice an innovation's sd.
        deviation = pm.Normal("transition_deviation", dims=("component", "source"))
        transition = params["persistence"] * np.eye(n_basis) + params["transition_sd"] * deviation
        later = coefficients[1:] - coefficients[:-1] @ transition.T
        innovations = pt.concatenate([coefficients[:1] / 2, later])
        # Their covariance is full: each is regressed on those of the earlier patterns.
        sd = params["innovation_sd"] * pm.LogNormal("innovation_scale", 0, 0.5, dims="component")
        white = innovations / sd
        if n_basis > 1:
            pairs = np.tril_indices(n_basis, -1)
            links = pm.Normal("innovation_link", 0, 0.3, shape=len(pairs[0]))
            white -= white @ pt.zeros((n_basis, n_basis))[pairs].set(links).T
        pm.Potential("process", -(white**2).sum() / 2 - len(ticks) * pt.log(sd).sum())

        expected = params["intercept"] + basis @ average
        if design.shape[1]:
            model.add_coord("covariate", design.columns)
            effects = pm.Normal("effects", 0, params["effect_sd"], dims="covariate")
            expected += design.to_numpy() @ effects
        site_level = pm.Normal("site_level", expected, params["site_sd"], dims="site")

        field = site_level[:, None] + basis @ departures
        mu = field[site, survey] + np.log(split.exposure[site, survey])
        observed = counts[site, survey].astype(np.int64)
        noise = {"sd": params["noise_sd"]}
        PoissonLognormal().observe("counts", mu, noise, observed=observed, dims="observation")
    return model

"""The model, as a PyMC graph. docs/analog.md has the same equations."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import xarray as xr

from envbayes.inference.priors import PriorOrConstant, add_parameter
from envbayes.models.analog.process import EPSILON, Neighbours


def build(
    counts: xr.DataArray,
    prepared: xr.Dataset,
    neighbours: Neighbours,
    priors: Mapping[str, PriorOrConstant],
    grids: Mapping[str, np.ndarray],
) -> pm.Model:
    site, year = np.nonzero(counts.notnull().to_numpy())
    coords = {
        "time": counts.time.to_numpy(),
        "component": prepared.component.to_numpy(),
        "observation": np.arange(len(site)),
    }
    with pm.Model(coords=coords, model=None) as model:
        n_lags = add_parameter("n_lags", priors["n_lags"], grids["n_lags"])
        n_analogs = add_parameter("n_analogs", priors["n_analogs"], grids["n_analogs"])
        bandwidth = add_parameter("bandwidth", priors["bandwidth"])
        sd = pt.sqrt(add_parameter("process_variance", priors["process_variance"]))

        # Each year is conditioned on the others. That product is no joint law, hence a potential.
        coefficients = pm.HalfFlat("coefficients", dims=("time", "component"))
        mean = analog_mean(coefficients, neighbours, n_lags, n_analogs, bandwidth)
        location = pt.maximum(sd * location_for(mean / sd), EPSILON)
        # Truncated by hand, as the gradient of pm.logp(TruncatedNormal) is NaN with one bound.
        normal = pm.logp(pm.Normal.dist(location, sd), coefficients)
        pm.Potential("process", normal - pt.log(pm.math.invprobit(location / sd)))

        intensity = prepared.offset.to_numpy()[:, None] + prepared.basis.to_numpy() @ coefficients.T
        observed = counts.to_numpy()[site, year].astype(np.int64)
        pm.Poisson("counts", intensity[site, year], observed=observed, dims="observation")
    return model


def analog_mean(
    coefficients: Any, neighbours: Neighbours, n_lags: Any, n_analogs: Any, bandwidth: Any
) -> Any:
    """Each year's kernel-weighted average of its nearest years."""
    n_grid, _, most = neighbours.years.shape
    lag = pt.clip(n_lags - neighbours.first_lag, 0, n_grid - 1)
    years, distances = pt.constant(neighbours.years)[lag], pt.constant(neighbours.distances)[lag]
    kernel = pt.exp((distances[:, :1] - distances) / (2 * bandwidth))
    kernel *= pt.arange(most) < pt.maximum(n_analogs, 1)
    weights = kernel / kernel.sum(axis=1, keepdims=True)
    return (weights[:, :, None] * coefficients[years]).sum(axis=1)


def location_for(mean: Any) -> Any:
    """The location of a unit normal that has this mean when truncated at zero (Newton's method)."""
    # Below sqrt(2 / pi) the location is negative, so the floor takes over whatever it is.
    mean = pt.maximum(mean, 0.75)
    location = mean - 0.6 / mean**2
    for _ in range(4):
        hazard = pt.sqrt(2 / np.pi) * pt.exp(-(location**2) / 2) / pt.erfc(-location / np.sqrt(2))
        location -= (location + hazard - mean) / (1 - hazard * (location + hazard))
    return location

"""The paper's model, as a PyMC graph. docs/analog-paper.md has the same equations."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import xarray as xr

from envbayes.data.bases.nmf import site_means
from envbayes.inference.core.priors import PriorOrConstant, add_parameters
from envbayes.inference.distributions.family import Family
from envbayes.inference.forecast.split import Split
from envbayes.models.analog.data.search import Neighbours
from envbayes.models.analog.graph.noise import family_params
from envbayes.models.analog.published.process import EPSILON


def build(
    split: Split,
    prepared: xr.Dataset,
    neighbours: Neighbours,
    family: Family,
    priors: Mapping[str, PriorOrConstant],
    grids: Mapping[str, np.ndarray],
    coords: Mapping[str, Any],
) -> pm.Model:
    counts, exposure = split.training.to_numpy(), split.exposure
    seen = np.nonzero(np.isfinite(counts))
    with pm.Model(coords={**coords, "observation": np.arange(len(seen[0]))}, model=None) as model:
        p = add_parameters(priors, grids)
        sd = pt.sqrt(p["process_variance"])

        # Each year is conditioned on the others. That product is no joint law, hence a potential.
        coefficients = pm.HalfFlat("coefficients", dims=("time", "component"))
        years, weights, _ = neighbours.in_graph(p)
        mean = (weights[:, :, None] * coefficients[years]).sum(axis=1)
        location = pt.maximum(sd * location_for(mean / sd), EPSILON)
        # Truncated by hand, as the gradient of pm.logp(TruncatedNormal) is NaN with one bound.
        normal = pm.logp(pm.Normal.dist(location, sd), coefficients)
        pm.Potential("process", normal - pt.log(pm.math.invprobit(location / sd)))

        intensity = prepared.offset.to_numpy()[:, None] + prepared.basis.to_numpy() @ coefficients.T
        params = family_params(p, usual_counts(split)[seen])
        expected, observed = exposure[seen] * intensity[seen], counts[seen].astype(np.int64)
        family.observe("counts", expected, params, observed=observed, dims="observation")
    return model


def usual_counts(split: Split) -> np.ndarray:
    """What each site's mean rate would give, by site and time."""
    return site_means(split.training.to_numpy() / split.exposure)[:, None] * split.exposure


def location_for(mean: Any) -> Any:
    """The location of a unit normal that has this mean when truncated at zero (Newton's method)."""
    # Below sqrt(2 / pi) the location is negative, so the floor takes over whatever it is.
    mean = pt.maximum(mean, 0.75)
    location = mean - 0.6 / mean**2
    for _ in range(4):
        hazard = pt.sqrt(2 / np.pi) * pt.exp(-(location**2) / 2) / pt.erfc(-location / np.sqrt(2))
        location -= (location + hazard - mean) / (1 - hazard * (location + hazard))
    return location

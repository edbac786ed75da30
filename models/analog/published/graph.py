"""The paper's model, as a PyMC graph. docs/analog-paper.md has the same equations.

    counts[i, t]       ~ family(mean = exposure[i, t] * (offset[i] + basis[i] @ coefficients[t]))
    coefficients[t, j] ~ TruncatedNormal(max(h(analog[t, j]), EPSILON), sd, lower=0)
    analog[t]          = sum over other s of weights[t, s] * coefficients[s]

h(x) is the location at which the truncated normal has mean x, and sd^2 is `process_variance`.
"""

from collections.abc import Mapping

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import xarray as xr
from pytensor.tensor import TensorVariable

from envbayes.data.bases.nmf import site_means
from envbayes.inference.core.priors import PriorOrConstant, add_parameters
from envbayes.inference.forecast.split import Split
from envbayes.models.analog.data.inputs import AnalogData
from envbayes.models.analog.data.search import Neighbours
from envbayes.models.analog.graph.analogs import weighted_analogs
from envbayes.models.analog.graph.noise import family_params
from envbayes.models.analog.published.process import EPSILON


def build_graph(
    data: AnalogData,
    prepared: xr.Dataset,
    neighbours: Neighbours,
    priors: Mapping[str, PriorOrConstant],
) -> pm.Model:
    """Build the graph, on the `prepared` basis and each time's nearest `neighbours`."""
    split = data.split
    counts = split.training.to_numpy()
    exposure = split.exposure
    seen = np.nonzero(np.isfinite(counts))
    coords = {
        "time": data.split.timeline.labels(data.times),
        "component": prepared.component.to_numpy(),
        "observation": np.arange(len(seen[0])),
    }
    with pm.Model(coords=coords, model=None) as model:
        params = add_parameters(priors, data.grids)
        sd = pt.sqrt(params["process_variance"])

        # Each year is conditioned on the others. That product is no joint law, hence a potential.
        coefficients = pm.HalfFlat("coefficients", dims=("time", "component"))
        indices, weights, _ = weighted_analogs(neighbours, params)
        mean = (weights[:, :, None] * coefficients[indices]).sum(axis=1)
        location = pt.maximum(sd * location_for(mean / sd), EPSILON)
        # Truncated by hand, as the gradient of pm.logp(TruncatedNormal) is NaN with one bound.
        normal = pm.logp(pm.Normal.dist(location, sd), coefficients)
        pm.Potential("process", normal - pt.log(pm.math.invprobit(location / sd)))

        intensity = prepared.offset.to_numpy()[:, None] + prepared.basis.to_numpy() @ coefficients.T
        noise = family_params(params, typical_counts(split)[seen])
        expected = exposure[seen] * intensity[seen]
        observed = counts[seen].astype(np.int64)
        data.family.observe("counts", expected, noise, observed=observed, dims="observation")
    return model


def typical_counts(split: Split) -> np.ndarray:
    """What each site's mean rate would give, by site and time."""
    return site_means(split.training.to_numpy() / split.exposure)[:, None] * split.exposure


def location_for(mean: TensorVariable) -> TensorVariable:
    """The location of a unit normal that has this mean when truncated at zero (Newton's method)."""
    # Below sqrt(2 / pi) the location is negative, so the floor takes over whatever it is.
    mean = pt.maximum(mean, 0.75)
    location = mean - 0.6 / mean**2
    for _ in range(4):
        hazard = pt.sqrt(2 / np.pi) * pt.exp(-(location**2) / 2) / pt.erfc(-location / np.sqrt(2))
        location -= (location + hazard - mean) / (1 - hazard * (location + hazard))
    return location

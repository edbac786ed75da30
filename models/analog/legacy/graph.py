"""The earlier form of the memory variant, as a PyMC graph.

    counts[t, i]    ~ family(mean = exposure[t, i] * level[t, i] * exp(smooth[t, i]))
    smooth[t]       = (coefficients[t] - log_level[t]) @ patterns
    coefficients[t] = (1 - share[t]) * (log_level[t] + correction) + share[t] * analog[t]
                      + anomaly[t]
    analog[t]       = sum over earlier s of weights[t, s] * coefficients[s]
    anomaly[t]      ~ Normal(phi * anomaly[t - 1], variance = (1 - phi^2) * scale[t] * variances)

`level` is a discounted mean of a site's earlier counts, and `log_level` holds the coefficients of
its log. phi is `persistence` to the power of the periods since the last survey.
"""

from collections.abc import Mapping

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import xarray as xr
from pytensor.tensor import TensorVariable

from envbayes.data.bases.nmf import PSEUDO_COUNT
from envbayes.inference.core.priors import PriorOrConstant, add_parameters
from envbayes.models.analog.data.inputs import AnalogData
from envbayes.models.analog.data.search import MIN_REMOTENESS, Neighbours
from envbayes.models.analog.graph.analogs import weighted_analogs
from envbayes.models.analog.graph.noise import family_params
from envbayes.models.analog.legacy.history import Basis, History, by_visit


def build_graph(
    data: AnalogData,
    prepared: xr.Dataset,
    neighbours: Neighbours,
    priors: Mapping[str, PriorOrConstant],
) -> pm.Model:
    """Build the graph, on the `prepared` basis and each time's nearest `neighbours`."""
    history = History.of(data)
    basis = Basis.of(prepared)
    seen = np.nonzero(history.seen)
    coords = {
        "time": data.split.timeline.labels(data.times),
        "component": prepared.component.to_numpy(),
        "observation": np.arange(len(seen[0])),
    }
    with pm.Model(coords=coords, model=None) as model:
        params = add_parameters(priors, data.grids)
        level = site_levels(history, params["level_decay"], params["level_shrinkage"])

        # On the spatial patterns: each time's log intensity, and that of its level.
        coefficients = pm.Flat("coefficients", dims=("time", "component"))
        log_level = pt.log(level) @ basis.projector

        shares = pt.exp(params["smoothness"] * basis.log_spectrum)
        smooth = params["process_variance"] * shares / shares.sum()
        variances = pt.concatenate([params["common_variance"] * basis.common, smooth])
        memory = log_level + variances @ basis.correction

        indices, weights, distances = weighted_analogs(neighbours, params)
        analog = (weights[:, :, None] * coefficients[indices]).sum(axis=1)
        remoteness = (weights * distances).sum(axis=1) + MIN_REMOTENESS
        share = analog_share(params["analog_weight"], remoteness, history.n_candidates, basis)
        anomaly = coefficients - (1 - share) * memory - share * analog

        # An anomaly is smaller when the analogs are near, and the level rests on many surveys.
        lasting = params["persistence"] ** history.gaps[1:]
        persistence = pt.concatenate([pt.zeros(1), lasting])[:, None]
        scale = 1 + share**2 * (remoteness[:, None] - 1)
        scale *= 1 + 1 / np.arange(1, len(history.gaps) + 1)[:, None]
        sd = pt.sqrt((1 - persistence**2) * scale * variances)
        # Each time is conditioned on earlier ones only, so these terms multiply to a joint law.
        expected = persistence * pt.roll(anomaly, 1, axis=0)
        pm.Potential("process", pm.logp(pm.Normal.dist(expected, sd), anomaly))

        mean = history.exposure * level * pt.exp((coefficients - log_level) @ basis.patterns)
        noise = family_params(params, history.typical[seen], history.widening[seen])
        counts = history.counts[seen].astype(np.int64)
        data.family.observe("counts", mean[seen], noise, observed=counts, dims="observation")
    return model


def analog_share(
    weight: TensorVariable, remoteness: TensorVariable, n_candidates: np.ndarray, basis: Basis
) -> TensorVariable:
    """The share (time, component). It is `weight` at the mean remoteness, and falls beyond it."""
    mean_remoteness = (remoteness - MIN_REMOTENESS) @ n_candidates / max(n_candidates.sum(), 1)
    mean_remoteness += MIN_REMOTENESS
    forced = np.outer(n_candidates > 0, np.arange(len(basis.patterns)) < basis.n_forced)
    return forced * (weight ** (remoteness / mean_remoteness))[:, None]


def site_levels(
    history: History, decay: TensorVariable, shrinkage: TensorVariable
) -> TensorVariable:
    """Each site's discounted mean of its earlier counts, shrunk towards the overall rate."""
    visit = history.seen.cumsum(axis=0)
    visit_numbers = np.arange(int(visit.max()) + 1)
    age = np.subtract.outer(visit_numbers, visit_numbers)
    discount = pt.where(age > 0, decay ** age.clip(1), age == 0)
    latest = (visit - history.seen).astype(int), np.arange(visit.shape[1])

    def discounted(first: np.ndarray, later: np.ndarray) -> TensorVariable:
        visits = by_visit(history.seen, later, visit)
        visits[0] = first
        return (discount @ visits)[latest]

    counts = discounted(history.first_counts, history.counts)
    exposure = discounted(history.first_exposure, history.exposure)
    overall = (counts.sum(axis=1) + PSEUDO_COUNT) / exposure.sum(axis=1)
    return (counts + shrinkage * overall[:, None]) / (exposure + shrinkage)

"""The memory variant, as a PyMC graph. docs/analog.md has the same equations."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from envbayes.data.bases.nmf import PSEUDO_COUNT
from envbayes.inference.core.priors import PriorOrConstant, add_parameters
from envbayes.inference.distributions.family import Family
from envbayes.models.analog.data.history import Basis, History, by_visit
from envbayes.models.analog.data.search import Neighbours
from envbayes.models.analog.graph.noise import family_params
from envbayes.models.analog.sampler.process_kernels import NEAREST


def build(
    history: History,
    basis: Basis,
    neighbours: Neighbours,
    family: Family,
    priors: Mapping[str, PriorOrConstant],
    grids: Mapping[str, np.ndarray],
    coords: Mapping[str, Any],
) -> pm.Model:
    seen = np.nonzero(history.seen)
    with pm.Model(coords={**coords, "observation": np.arange(len(seen[0]))}, model=None) as model:
        p = add_parameters(priors, grids)
        level = site_levels(history, p["level_decay"], p["level_shrinkage"])

        # On the spatial patterns: each time's log intensity, and that of its level.
        coefficients = pm.Flat("coefficients", dims=("time", "component"))
        log_level = pt.log(level) @ basis.projector

        shares = pt.exp(p["smoothness"] * basis.log_spectrum)
        smooth = p["process_variance"] * shares / shares.sum()
        variances = pt.concatenate([p["common_variance"] * basis.common, smooth])
        memory = log_level + variances @ basis.correction

        years, weights, distances = neighbours.in_graph(p)
        analog = (weights[:, :, None] * coefficients[years]).sum(axis=1)
        remoteness = (weights * distances).sum(axis=1) + NEAREST
        share = analog_share(p["analog_weight"], remoteness, history.n_candidates, basis)
        anomaly = coefficients - (1 - share) * memory - share * analog

        # An anomaly is smaller when the analogs are near, and the level rests on many surveys.
        kept = pt.concatenate([pt.zeros(1), p["persistence"] ** history.gaps[1:]])[:, None]
        scale = 1 + share**2 * (remoteness[:, None] - 1)
        scale *= 1 + 1 / np.arange(1, len(history.gaps) + 1)[:, None]
        sd = pt.sqrt((1 - kept**2) * scale * variances)
        # Each time is conditioned on earlier ones only, so these terms multiply to a joint law.
        expected = kept * pt.roll(anomaly, 1, axis=0)
        pm.Potential("process", pm.logp(pm.Normal.dist(expected, sd), anomaly))

        mean = history.exposure * level * pt.exp((coefficients - log_level) @ basis.patterns)
        params = family_params(p, history.usual[seen], history.widening[seen])
        counts = history.counts[seen].astype(np.int64)
        family.observe("counts", mean[seen], params, observed=counts, dims="observation")
    return model


def analog_share(weight: Any, remoteness: Any, n_candidates: np.ndarray, basis: Basis) -> Any:
    """By time and component. It is `weight` at the usual distance, and falls beyond it."""
    usual = (remoteness - NEAREST) @ n_candidates / max(n_candidates.sum(), 1) + NEAREST
    forced = np.outer(n_candidates > 0, np.arange(len(basis.patterns)) < basis.n_forced)
    return forced * (weight ** (remoteness / usual))[:, None]


def site_levels(history: History, decay: Any, shrinkage: Any) -> Any:
    """Each site's discounted mean of its earlier counts, shrunk towards the overall rate."""
    visit = history.seen.cumsum(axis=0)
    age = np.subtract.outer(*[np.arange(int(visit.max()) + 1)] * 2)
    discount = pt.where(age > 0, decay ** age.clip(1), age == 0)
    latest = (visit - history.seen).astype(int), np.arange(visit.shape[1])

    def discounted(first: np.ndarray, later: np.ndarray) -> Any:
        visits = by_visit(history.seen, later, visit)
        visits[0] = first
        return (discount @ visits)[latest]

    counts = discounted(history.first_counts, history.counts)
    exposure = discounted(history.first_exposure, history.exposure)
    overall = (counts.sum(axis=1) + PSEUDO_COUNT) / exposure.sum(axis=1)
    return (counts + shrinkage * overall[:, None]) / (exposure + shrinkage)

"""The model, as a PyMC graph. docs/harvest.md explains its equations."""

from collections.abc import Mapping

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from envbayes.inference.core.prior_forms import split_prior
from envbayes.inference.core.priors import PriorOrConstant, add_parameter
from envbayes.models.harvest.data.samples import HarvestData
from envbayes.models.harvest.options import EFFECT, RATES, RATIO, SHARES, VARIANCE

type Priors = Mapping[str, PriorOrConstant]


def build_graph(data: HarvestData, priors: Priors) -> pm.Model:
    """The graph of every population. For year of life i, class c and year t:

    size[i]      = (1 - BetaCDF(lived[i] / max_age; alpha, beta)) / growth^lived[i]
                   * (1 - p_juvenile)^juvenile_hunts[i] * (1 - p_adult)^adult_hunts[i]
    share[c]     = the sum of size over the years of life in class c, over its sum in all
    effect[t, c] ~ Normal(0, variance)
    kill[t, c]   = expit(logit(share[c]) + effect[t, c]) * p[c] / (1 - p[c])
    count[t]     ~ Multinomial(the year's total, kill[t] / sum(kill[t]))
    """
    counts, classes, growth = data.graph_counts, data.classes, data.growth
    if not data.grouped:
        growth, priors = growth[0, ...], population_priors(data, priors, 0)
    cells = tuple(map(str, counts.dims))
    group = cells[:-2]
    with pm.Model(coords={dim: counts[dim].to_numpy() for dim in cells}, model=None) as graph:
        alpha, beta, juvenile, adult = (
            add_parameter(name, priors[name], dims=group)[..., None] for name in RATES
        )
        pm.Deterministic(RATIO, (juvenile / adult)[..., 0], dims=group)

        # The stable age distribution, just after the hunt.
        survivorship = _survivorship(classes.lived / classes.max_age, alpha, beta)
        juvenile_hunts, adult_hunts = classes.hunts
        spared = (1 - juvenile) ** juvenile_hunts * (1 - adult) ** adult_hunts
        shrinkage = pm.Data("growth_rate", growth)[..., None] ** -classes.lived
        sizes = (survivorship * spared * shrinkage) @ classes.members.astype(float)
        shares = sizes / sizes.sum(axis=-1, keepdims=True)
        pm.Deterministic(SHARES, shares, dims=(*group, "age"))

        if data.variance_by_age:
            variance = add_parameter(VARIANCE, priors[VARIANCE], dims=(*group, "age"))
        else:
            variance = add_parameter(VARIANCE, priors[VARIANCE], dims=group)[..., None]
        effect = pm.Normal(EFFECT, 0, pt.sqrt(variance)[..., None, :], dims=cells)
        yearly = pm.math.invlogit(pm.math.logit(shares)[..., None, :] + effect)

        probability = pt.where(classes.juvenile, juvenile, adult)
        killed = probability / (1 - probability) if data.odds else probability
        known = counts.notnull() | counts.isnull().all("age")
        expected = yearly * killed[..., None, :] * pm.Data("known", known.to_numpy() * 1.0)
        observed = pm.Data("counts", counts.fillna(0).to_numpy().astype(np.int64))
        composition = expected / expected.sum(axis=-1, keepdims=True)
        pm.Multinomial("count", observed.sum(axis=-1), composition, observed=observed, dims=cells)
    return graph


def population_priors(data: HarvestData, priors: Priors, group: int) -> dict[str, PriorOrConstant]:
    """One population's priors, out of any that list a value for each population."""
    chosen = {}
    for name, prior in priors.items():
        if name == VARIANCE and data.variance_by_age:
            chosen[name] = prior  # its list runs over the classes
        else:
            parts = split_prior(prior)
            chosen[name] = parts[group % len(parts)]
    return chosen


def _survivorship(x: np.ndarray, alpha: TensorVariable, beta: TensorVariable) -> TensorVariable:
    """One less the Beta distribution function, written so that small values keep their digits."""
    return pt.where(x > 0, pt.betainc(beta, alpha, np.where(x > 0, 1 - x, 0.5)), 1.0)

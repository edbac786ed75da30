"""The model, as PyMC graphs. For row i of group j, and each pooled term k:

    pooled[j, k] ~ Normal(population_mean[k], population_sd[k])
    predictor[i] = offset[i] + design[i] @ coefficients[j]
    response[i]  ~ family(predictor[i], dispersion[j])

A group's coefficients are its `pooled` and `unpooled` terms. Its dispersion, if the family has one,
is either `dispersion` or the exponential of its last pooled term.

The joint graph is the population and the likelihood together. The two stages take them apart.
"""

from collections.abc import Mapping, Sequence

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.logprob.transforms import Transform
from pytensor.tensor import TensorVariable

from envbayes.inference.core.priors import PriorOrConstant, add_parameter
from envbayes.models.grouped.data.layout import Layout
from envbayes.models.grouped.data.observations import Groups, Rows
from envbayes.models.grouped.data.scales import WorkingPrior
from envbayes.models.grouped.graph.likelihood import log_likelihood
from envbayes.models.grouped.options import UNPOOLED_DIM

type Priors = Mapping[str, PriorOrConstant]


def joint(
    layout: Layout,
    priors: Priors,
    names: Sequence[str],
    groups: Groups,
    transform: Transform | None = None,
) -> pm.Model:
    """The whole hierarchy.

    Parameters
    ----------
    layout, priors
        The model's terms and priors.
    names
        All the groups.
    groups
        The rows to observe. In an update, only some groups may have any.
    transform
        The coordinates in which `pooled` is sampled. By default it is centred.

    Returns
    -------
    pymc.Model
        The graph, with the observed variable `response`.
    """
    position = {name: n for n, name in enumerate(names)}
    sizes = [len(rows.response) for rows in groups.values()]
    group_index = np.repeat([position[name] for name in groups], sizes)
    rows, family = Rows.join(groups.values()), layout.distribution
    with population(layout, priors, names, transform) as model:
        model.add_coord("observation", np.arange(len(group_index)))
        coefficients, dispersion = _group_terms(layout, priors, model["pooled"], ("group",))
        params = layout.params(None if dispersion is None else dispersion[group_index], rows.known)
        predictor = rows.offset
        for k, column in enumerate(rows.design.T):
            predictor = predictor + coefficients[:, k][group_index] * column
        observed = rows.response.astype("int64") if family.discrete else rows.response
        family.observe("response", predictor, params, observed=observed, dims="observation")
    return model


def population(
    layout: Layout, priors: Priors, names: Sequence[str], transform: Transform | None = None
) -> pm.Model:
    """The population of the named groups, with no data: the graph of the second stage."""
    with pm.Model(coords={"group": names} | term_coords(layout), model=None) as model:
        mean = add_parameter("population_mean", priors["population_mean"], dims=("term",))
        sd = add_parameter("population_sd", priors["population_sd"], dims=("term",))
        pm.Normal("pooled", mean, sd, dims=("group", "term"), default_transform=transform)
    return model


def group(layout: Layout, priors: Priors, working: WorkingPrior, rows: Rows) -> pm.Model:
    """One group alone, with a working prior for the population: the graph of the first stage."""
    mean, sd = working
    with pm.Model(coords=term_coords(layout), model=None) as model:
        pooled = pm.Normal("pooled", pm.Data("centre", mean), pm.Data("scale", sd), dims="term")
        coefficients, dispersion = _group_terms(layout, priors, pooled, ())
        pm.Potential("likelihood", log_likelihood(layout, rows, coefficients, dispersion))
    return model


def term_coords(layout: Layout) -> dict[str, Sequence[str]]:
    """The labels of the pooled terms, and of any unpooled ones."""
    coords: dict[str, Sequence[str]] = {"term": layout.pooled}
    if layout.unpooled:
        coords[UNPOOLED_DIM] = layout.unpooled
    return coords


def _group_terms(
    layout: Layout, priors: Priors, pooled: TensorVariable, dims: tuple[str, ...]
) -> tuple[TensorVariable, TensorVariable | None]:
    """Add what is not pooled. Returns the coefficients in the design's order, and dispersion."""
    terms, dispersion = pooled, None
    if layout.unpooled:
        unpooled = add_parameter("unpooled", priors["unpooled"], dims=(*dims, UNPOOLED_DIM))
        terms = pt.concatenate([pooled, unpooled], axis=-1)
    if layout.has_unpooled_dispersion:
        dispersion = add_parameter("dispersion", priors["dispersion"], dims=dims)
    elif layout.dispersed:
        dispersion = pt.exp(pooled[..., -1])
    return terms[..., layout.order], dispersion

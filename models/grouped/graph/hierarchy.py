"""The model, as PyMC graphs. For row i of group j:

    pooled[j]    ~ Normal(population_mean, population_sd, population_correlation)
    predictor[i] = offset[i] + design[i] @ coefficients[j]
    response[i]  ~ family(predictor[i], dispersion[j])

A group's coefficients are its `pooled` and `unpooled` terms, and the `shared` ones. Its dispersion,
if the family has one, is either `dispersion` or the exponential of its last pooled term. The
correlations are zero, or have an LKJ prior.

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
from envbayes.models.grouped.options import PAIR_DIM, SHARED_DIM, UNPOOLED_DIM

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
        dims = ("group", "term")
        if layout.correlated:
            eta = add_parameter("lkj_eta", priors["lkj_eta"])
            chol = sd[:, None] * _correlation_factor(eta, len(layout.pooled))
            pm.MvNormal("pooled", mean, chol=chol, dims=dims, default_transform=transform)
        else:
            pm.Normal("pooled", mean, sd, dims=dims, default_transform=transform)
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
    """The labels of the pooled terms, and of any others or pairs that the model has."""
    coords: dict[str, Sequence[str]] = {
        "term": layout.pooled,
        UNPOOLED_DIM: layout.unpooled,
        SHARED_DIM: layout.shared,
        PAIR_DIM: layout.pairs,
    }
    return {dim: labels for dim, labels in coords.items() if labels}


def _correlation_factor(eta: TensorVariable, size: int) -> TensorVariable:
    """Add `population_correlation` under an LKJ prior, and return its Cholesky factor.

    This is the vine of Lewandowski, Kurowicka and Joe (2009). The partial correlation of terms
    a < b, given those before a, is 2 * Beta(c, c) - 1 with c = eta + (size - 2 - a) / 2.
    Unlike `pm.LKJCorr`, it lets `eta` have a prior.
    """
    first, second = np.triu_indices(size, 1)
    shape = eta + (size - 2 - first) / 2
    partial = 2 * pm.Beta("correlation_vine", shape, shape, dims=PAIR_DIM) - 1
    factor = [[pt.as_tensor(float(a == b)) for a in range(size)] for b in range(size)]
    for pair, (a, b) in enumerate(zip(first, second, strict=True)):
        factor[b][a] = factor[b][b] * partial[pair]
        factor[b][b] = factor[b][b] * pt.sqrt(1 - partial[pair] ** 2)
    correlations = [
        sum(factor[a][k] * factor[b][k] for k in range(a + 1))
        for a, b in zip(first, second, strict=True)
    ]
    pm.Deterministic("population_correlation", pt.stack(correlations), dims=PAIR_DIM)
    return pt.stack([pt.stack(row) for row in factor])


def _group_terms(
    layout: Layout, priors: Priors, pooled: TensorVariable, dims: tuple[str, ...]
) -> tuple[TensorVariable, TensorVariable | None]:
    """Add what is not pooled. Returns the coefficients in the design's order, and dispersion."""
    terms, dispersion = pooled, None
    if layout.unpooled:
        unpooled = add_parameter("unpooled", priors["unpooled"], dims=(*dims, UNPOOLED_DIM))
        terms = pt.concatenate([pooled, unpooled], axis=-1)
    if layout.shared:
        shared = add_parameter("shared", priors["shared"], dims=(SHARED_DIM,))
        terms = pt.concatenate([terms, pt.tile(shared, (pooled.shape[0], 1))], axis=-1)
    if layout.shares_dispersion:
        dispersion = pt.full(pooled.shape[:1], add_parameter("dispersion", priors["dispersion"]))
    elif layout.has_unpooled_dispersion:
        dispersion = add_parameter("dispersion", priors["dispersion"], dims=dims)
    elif layout.dispersed:
        dispersion = pt.exp(pooled[..., -1])
    return terms[..., layout.order], dispersion

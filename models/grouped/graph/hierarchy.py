"""The model, as PyMC graphs. docs/grouped.md has the same equations.

The joint graph is the population and the likelihood together. The two stages take them apart.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.logprob.transforms import Transform

from envbayes.inference.core.priors import PriorOrConstant, add_parameter
from envbayes.models.grouped.data.layout import Layout
from envbayes.models.grouped.data.observations import Rows
from envbayes.models.grouped.graph.likelihood import log_likelihood

type Priors = Mapping[str, PriorOrConstant]


def joint(
    layout: Layout,
    priors: Priors,
    names: Sequence[str],
    groups: Mapping[str, Rows],
    transform: Transform | None = None,
) -> pm.Model:
    """The named groups, with the data of those in `groups`."""
    with population(layout, priors, names, transform) as model:
        number = {name: n for n, name in enumerate(names)}
        sizes = [len(rows.response) for rows in groups.values()]
        member = np.repeat([number[name] for name in groups], sizes)
        model.add_coord("observation", np.arange(len(member)))
        coefficients, dispersion = _own_terms(layout, priors, model["pooled"], ("group",))
        rows = Rows.join(groups.values())
        terms = (coefficients[:, k][member] * column for k, column in enumerate(rows.design.T))
        family = layout.distribution
        params = layout.params(dispersion[member] if layout.dispersed else None, rows.known)
        observed = rows.response.astype("int64") if family.discrete else rows.response
        predictor = sum(terms, rows.offset)
        family.observe("response", predictor, params, observed=observed, dims="observation")
    return model


def population(
    layout: Layout, priors: Priors, names: Sequence[str], transform: Transform | None = None
) -> pm.Model:
    with pm.Model(coords={"group": names} | _coords(layout), model=None) as model:
        mean = add_parameter("population_mean", priors["population_mean"], dims=("term",))
        sd = add_parameter("population_sd", priors["population_sd"], dims=("term",))
        pm.Normal("pooled", mean, sd, dims=("group", "term"), default_transform=transform)
    return model


def group(
    layout: Layout, priors: Priors, working: tuple[np.ndarray, np.ndarray], rows: Rows
) -> pm.Model:
    """One group alone, under a normal working prior."""
    with pm.Model(coords=_coords(layout), model=None) as model:
        centre, scale = pm.Data("centre", working[0]), pm.Data("scale", working[1])
        pooled = pm.Normal("pooled", centre, scale, dims="term")
        coefficients, dispersion = _own_terms(layout, priors, pooled, ())
        pm.Potential("likelihood", log_likelihood(layout, rows, coefficients, dispersion))
    return model


def _coords(layout: Layout) -> dict[str, Any]:
    return {"term": layout.pooled} | ({"own_term": layout.unpooled} if layout.unpooled else {})


def _own_terms(
    layout: Layout, priors: Priors, pooled: Any, dims: tuple[str, ...]
) -> tuple[Any, Any]:
    """The coefficients in the design's order, and the dispersion."""
    terms, dispersion = pooled, None
    if layout.unpooled:
        unpooled = add_parameter("unpooled", priors["unpooled"], dims=(*dims, "own_term"))
        terms = pt.concatenate([pooled, unpooled], axis=-1)
    if layout.own_dispersion:
        dispersion = add_parameter("dispersion", priors["dispersion"], dims=dims)
    elif layout.dispersed:
        dispersion = pt.exp(pooled[..., -1])
    return terms[..., layout.order], dispersion


class Shrinkage(Transform):
    """Samples a pooled term as its distance from where its group and the population place it.

    It is centred for a group with much data and non-centred for one with little, so NUTS meets no
    funnel in either. The groups' own estimates set only the coordinates, not the posterior.
    """

    name = "shrinkage"

    def __init__(self, estimate: np.ndarray, precision: np.ndarray) -> None:
        self.estimate, self.precision = estimate, precision

    def _place(self, inputs: Sequence[Any]) -> tuple[Any, Any]:
        mean, sd = inputs[-2:]
        precision = self.precision + sd**-2
        return mean + (self.estimate - mean) * self.precision / precision, precision**-0.5

    def forward(self, value: Any, *inputs: Any) -> Any:
        centre, scale = self._place(inputs)
        return (value - centre) / scale

    def backward(self, value: Any, *inputs: Any) -> Any:
        centre, scale = self._place(inputs)
        return centre + scale * value

    def log_jac_det(self, value: Any, *inputs: Any) -> Any:
        return pt.log(self._place(inputs)[1]) + pt.zeros_like(value)

"""Draws of a model's parameters from their priors, and of its data from those."""

from collections.abc import Mapping
from typing import ClassVar, Protocol

import numpy as np
import pymc as pm
import xarray as xr

from envbayes.data.core.errors import InputError, listing, log
from envbayes.inference.core.evaluation import INTERPRETED, interpreted
from envbayes.inference.core.graphs import labelled
from envbayes.inference.core.prior_forms import PriorOrConstant, is_fixed
from envbayes.inference.core.priors import add_parameters
from envbayes.inference.diagnostics import pointwise
from envbayes.inference.diagnostics.groups import for_arviz

type Draws = Mapping[str, np.ndarray]


class Generative(Protocol):
    """What is needed of a model. `Model` describes each member."""

    untraced: ClassVar[tuple[str, ...]]

    @property
    def graph(self) -> pm.Model:
        """The PyMC graph."""

    @property
    def priors(self) -> Mapping[str, PriorOrConstant]:
        """Every prior that is in use."""

    def observed_data(self) -> xr.Dataset | None:
        """The data, if they are not the graph's observed variables."""

    def replicate_data(self, draws: Draws, rng: np.random.Generator) -> Draws | None:
        """Replicates of the data, if the graph is not to draw them."""


def sample_prior_predictive(model: Generative, draws: int, rng: np.random.Generator) -> xr.DataTree:
    """The groups `prior`, `prior_predictive` and `observed_data`, in one chain.

    The graph's draws are those of `pymc.sample_prior_predictive`, without the wait for a compiler.
    """
    graph = model.graph
    if flat := [rv.name for rv in graph.free_RVs if isinstance(rv.owner.op, pm.Flat | pm.HalfFlat)]:
        raise InputError(
            f"this form of the model gives {listing(flat)} no proper prior, so it cannot generate "
            'data. `model.with_options(variant="default")` can.'
        )
    values = _draw_variables(graph, draws, rng)
    prior = labelled(graph, {name: array[None] for name, array in values.items()})
    observed = model.observed_data()
    if observed is None:
        observed = pm.to_inference_data(prior={}, model=graph)["observed_data"].to_dataset()

    for name, value in model.priors.items():
        if is_fixed(value) and name in graph.named_vars:
            values[name] = np.repeat(graph[name].get_value()[None], draws, axis=0)
    with np.errstate(all="ignore"):
        own = model.replicate_data(values, rng)
        if own is None:
            replicates = pointwise.replicates(graph, prior, observed, rng)
        else:
            replicates = pointwise.like_observed(own, prior, observed)
    n_lost = max(int(_is_lost(array).sum()) for array in replicates.data_vars.values())
    if n_lost:
        log.warning(
            "The priors are so wide that the data overflow in %d of %d draws, which are NaN.",
            n_lost,
            draws,
        )

    # A model that is fitted in stages has parameters beyond its first graph.
    with pm.Model(model=None) as later:
        add_parameters({name: p for name, p in model.priors.items() if name not in graph})
    for name, array in _draw_variables(later, draws, rng).items():
        prior[name] = ("chain", "draw"), array[None]
    prior = for_arviz(prior.drop_vars(model.untraced, errors="ignore"))
    groups = {"prior": prior, "prior_predictive": replicates, "observed_data": observed}
    return xr.DataTree.from_dict(groups)


def _draw_variables(graph: pm.Model, draws: int, rng: np.random.Generator) -> dict[str, np.ndarray]:
    """Draws of the free variables and deterministics. Missing data come with the data instead."""
    with_data = {variable.owner for variable in graph.observed_RVs}
    variables = [variable for variable in graph.unobserved_RVs if variable.owner not in with_data]
    with interpreted(), np.errstate(all="ignore"):
        function = pm.compile([], variables, mode=INTERPRETED, random_seed=int(rng.integers(2**32)))
        columns = zip(*(function() for _ in range(draws)), strict=True)
        return {v.name: np.array(column) for v, column in zip(variables, columns, strict=True)}


def _is_lost(replicates: xr.DataArray) -> xr.DataArray:
    return replicates.isnull().all(replicates.dims[2:])

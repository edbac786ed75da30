"""The density of a working prior, on the scale on which the population takes its parameters."""

from collections.abc import Mapping, Sequence
from typing import Any, Literal

import pymc as pm
import pytensor.tensor as pt
import xarray as xr
from pymc.logprob.basic import conditional_logp
from pymc_extras.prior import Prior
from pytensor.graph.traversal import ancestors
from pytensor.tensor import TensorVariable

from envbayes.data.core.errors import InputError, suggest
from envbayes.inference.core.graphs import DrawFunction
from envbayes.inference.core.prior_tables import parse_prior

type Distribution = Prior | TensorVariable | Literal["flat"]
type WorkingPrior = pm.Model | Distribution | Mapping[str, Distribution]


def from_model(model: pm.Model, pooled: Sequence[str]) -> DrawFunction:
    """The log prior that a group's model gives its pooled variables.

    Parameters
    ----------
    model
        The group's model.
    pooled
        The pooled variables' names. A `Deterministic` gets the density of its one free variable,
        with the Jacobian.

    Returns
    -------
    DrawFunction
        Their joint log density, conditional on any other variables that their priors use.
    """
    for name in set(pooled) - set(model.named_vars):
        raise InputError(f"the group's model has no '{name}'. {suggest(name, model.named_vars)}")
    sources = [_source(model, name) for name in pooled]
    parents = set(ancestors(sources)) - set(sources)
    names = [*pooled, *(rv.name for rv in model.free_RVs if rv in parents)]
    values = {name: model[name].type(name) for name in names}
    try:
        if len(set(sources)) < len(sources):
            raise ValueError("two of them come from one variable")
        terms = conditional_logp({model[name]: value for name, value in values.items()})
    except (NotImplementedError, RuntimeError, ValueError) as error:
        raise InputError(
            f"PyMC cannot derive the working prior of {list(pooled)} ({error}). Give each a prior "
            "of its own in the group's model."
        ) from None
    return DrawFunction(pt.add(0.0, *(terms[values[name]].sum() for name in pooled)), values)


def _source(model: pm.Model, name: str) -> TensorVariable:
    """The one free variable that a pooled variable is, or is made from."""
    found = [rv for rv in ancestors([model[name]], model.free_RVs) if rv in model.free_RVs]
    if len(found) != 1:
        raise InputError(
            f"'{name}' is made from {len(found)} free variables of the group's model, so its "
            "working prior is unknown. Give it a prior of its own, or make it from just one."
        )
    return found[0]


def from_distributions(
    priors: Mapping[str, Distribution], draws: Mapping[str, xr.DataArray]
) -> DrawFunction:
    """The log density of independent working priors.

    Parameters
    ----------
    priors
        A `Prior`, a PyMC `.dist` or "flat" for each pooled variable.
    draws
        Each pooled variable's draws along a first axis, which give its shape and type.

    Returns
    -------
    DrawFunction
        The sum of the priors' log densities.
    """
    values, total = {}, pt.zeros(())
    for name, array in draws.items():
        prior = priors.get(name)
        values[name] = pt.tensor(name, dtype=str(array.dtype), shape=array.shape[1:])
        if isinstance(prior, Prior):
            if any(isinstance(value, Prior) for value in prior.parameters.values()):
                raise InputError(f"working_prior: that of '{name}' is nested. Give its pm.Model.")
            shape, transform = array.shape[1:], prior.transform
            parsed: Any = parse_prior(prior)
            prior = parsed.dist(parsed.parameters, shape=shape)
            prior = getattr(pt, transform)(prior) if transform else prior
        if isinstance(prior, pt.TensorVariable):
            total += pm.logp(prior, values[name]).sum()
        elif not (isinstance(prior, str) and prior == "flat"):
            raise InputError(
                f"working_prior: is {prior!r} for '{name}'. Give a distribution, as in "
                'pm.Normal.dist(0, 10), a Prior, "flat", or the pm.Model of a group.'
            )
    return DrawFunction(total, values)

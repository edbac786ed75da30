"""The density of a working prior, on the scale on which the population takes its parameters."""

from collections.abc import Mapping, Sequence
from typing import Any

import pymc as pm
import pytensor.tensor as pt
from pymc.logprob.basic import conditional_logp
from pytensor.graph.traversal import ancestors

from envbayes.data.core.errors import InputError, suggest
from envbayes.inference.core.graphs import DrawFunction
from envbayes.inference.core.priors import Prior


def from_model(model: pm.Model, pooled: Sequence[str]) -> DrawFunction:
    """The prior that a group's model gives its pooled variables, given any others that they use.

    A pooled `Deterministic` gets the density of its one free variable, with the Jacobian.
    """
    for name in set(pooled) - set(model.named_vars):
        raise InputError(f"the group's model has no '{name}'. {suggest(name, model.named_vars)}")
    sources = [_source(model, name) for name in pooled]
    above = set(ancestors(sources)) - set(sources)
    names = [*pooled, *(one.name for one in model.free_RVs if one in above)]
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


def _source(model: pm.Model, name: str) -> Any:
    found = [one for one in ancestors([model[name]], model.free_RVs) if one in model.free_RVs]
    if len(found) != 1:
        raise InputError(
            f"'{name}' is made from {len(found)} free variables of the group's model, so its "
            "working prior is unknown. Give it a prior of its own, or make it from just one."
        )
    return found[0]


def from_distributions(priors: Mapping[str, Any], likes: Mapping[str, Any]) -> DrawFunction:
    """Each prior is a `Prior`, a PyMC `.dist` or "flat". `likes` are arrays of the draws."""
    values, total = {}, pt.zeros(())
    for name, like in likes.items():
        prior = priors.get(name)
        values[name] = pt.tensor(name, dtype=str(like.dtype), shape=like.shape[1:])
        if isinstance(prior, Prior):
            if any(isinstance(one, Prior) for one in prior.parameters.values()):
                raise InputError(f"working_prior: that of '{name}' is nested. Give its pm.Model.")
            shape, transform = like.shape[1:], prior.transform
            prior = prior.pymc_distribution.dist(**prior.parameters, shape=shape)
            prior = getattr(pt, transform)(prior) if transform else prior
        if isinstance(prior, pt.TensorVariable):
            total += pm.logp(prior, values[name]).sum()
        elif not (isinstance(prior, str) and prior == "flat"):
            raise InputError(
                f"working_prior: is {prior!r} for '{name}'. Give a distribution, as in "
                'pm.Normal.dist(0, 10), a Prior, "flat", or the pm.Model of a group.'
            )
    return DrawFunction(total, values)

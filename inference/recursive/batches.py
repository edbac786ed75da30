"""Data that arrive in batches, each with a model of its own from one function."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.traversal import ancestors

from envbayes.data.core.errors import InputError
from envbayes.inference.core.graphs import DrawFunction, shapes_of


def log_likelihood(model: pm.Model, first: pm.Model) -> DrawFunction:
    """A later batch's log-likelihood. The priors are those of the `first` batch's model.

    It holds the observed variables, and each potential but those that use no `pm.Data` and are
    the same in both models, which are priors.
    """
    if model is first:
        raise InputError(
            "the function returned one model for two batches. Build a new one each time."
        )
    shapes = [parameter_shapes(one) for one in (first, model)]
    if shapes[0] != shapes[1]:
        raise InputError(
            f"the batch's model has the parameters {shapes[1]}, but the first has {shapes[0]}. "
            "Keep them the same, and sum out any that belong to single observations."
        )
    terms = [pm.logp(one, model.rvs_to_values[one]) for one in model.observed_RVs]
    terms += [one for one in model.potentials if not _is_prior(one.name, model, first)]
    if not terms:
        raise InputError("the batch's model observes nothing. Give its likelihood `observed`.")
    return _of_parameters(pt.add(0.0, *(term.sum() for term in terms)), model)


def at_draws(likelihood: DrawFunction, draws: Any) -> np.ndarray:
    values = likelihood(draws)
    if np.isnan(values).any() or not np.isfinite(values.max()):
        raise InputError(
            "the batch's likelihood is not a number at the stored draws, or is zero at all of "
            "them. Look for missing or impossible values in it."
        )
    return np.maximum(values, values.max() - 1e6)  # a finite floor keeps differences defined


def later_batches(models: Sequence[pm.Model]) -> Any:
    """What the later batches add to the first model's log density, in its variables."""
    first, *later = models
    return pt.add(0.0, 0.0, *(log_likelihood(one, first).within(first) for one in later))


def parameter_shapes(model: pm.Model) -> dict[str, tuple[int, ...]]:
    names = [one.name for one in model.free_RVs]
    return dict(zip(names, shapes_of(model, names), strict=True))


def _of_parameters(output: Any, model: pm.Model) -> DrawFunction:
    return DrawFunction(output, {one.name: one for one in model.free_RVs})


def _is_prior(name: str, model: pm.Model, first: pm.Model) -> bool:
    used = set(ancestors([model[name]], model.free_RVs))
    if name not in first.named_vars or not used.isdisjoint(model.data_vars):
        return False
    one, other = (_of_parameters(each[name], each).signature.key() for each in (model, first))
    return one == other

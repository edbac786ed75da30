"""The likelihood of data that arrive in batches, where one function builds each batch's model."""

from collections.abc import Mapping, Sequence

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import xarray as xr
from pytensor.graph.traversal import ancestors
from pytensor.tensor import TensorVariable

from envbayes.data.core.errors import InputError
from envbayes.inference.core.graphs import DrawFunction, shapes_of

MAX_LOG_RATIO = 1e6  # between two draws' likelihoods; a finite floor keeps differences defined


def log_likelihood(model: pm.Model, first: pm.Model) -> DrawFunction:
    """A later batch's log-likelihood, as a function of draws of the free variables.

    Parameters
    ----------
    model
        The later batch's model.
    first
        The first batch's model, which gives the priors.

    Returns
    -------
    DrawFunction
        The sum over the observed variables and the potentials. A potential that uses no `pm.Data`
        and is the same in both models is a prior, and is left out.

    Raises
    ------
    InputError
        If the models are one object or differ in their parameters, or nothing is observed.
    """
    if model is first:
        raise InputError(
            "the function returned one model for two batches. Build a new one each time."
        )
    first_shapes, shapes = parameter_shapes(first), parameter_shapes(model)
    if shapes != first_shapes:
        raise InputError(
            f"the batch's model has the parameters {shapes}, but the first has {first_shapes}. "
            "Keep them the same, and sum out any that belong to single observations."
        )
    terms = [pm.logp(rv, model.rvs_to_values[rv]) for rv in model.observed_RVs]
    terms += [term for term in model.potentials if not _is_prior(term.name, model, first)]
    if not terms:
        raise InputError("the batch's model observes nothing. Give its likelihood `observed`.")
    return _of_parameters(pt.add(0.0, *(term.sum() for term in terms)), model)


def at_draws(likelihood: DrawFunction, draws: Mapping[str, np.ndarray] | xr.Dataset) -> np.ndarray:
    """A batch's log-likelihood at each draw, with a finite floor in place of minus infinity."""
    values = likelihood(draws)
    if np.isnan(values).any() or not np.isfinite(values.max()):
        raise InputError(
            "the batch's likelihood is not a number at the stored draws, or is zero at all of "
            "them. Look for missing or impossible values in it."
        )
    return np.maximum(values, values.max() - MAX_LOG_RATIO)


def later_batches(models: Sequence[pm.Model]) -> TensorVariable:
    """What the later batches add to the first model's log density, in its variables."""
    first, *later = models
    return pt.add(0.0, 0.0, *(log_likelihood(model, first).within(first) for model in later))


def parameter_shapes(model: pm.Model) -> dict[str, tuple[int, ...]]:
    """The shape of each free variable, by name."""
    names = [rv.name for rv in model.free_RVs]
    return dict(zip(names, shapes_of(model, names), strict=True))


def _of_parameters(output: TensorVariable, model: pm.Model) -> DrawFunction:
    return DrawFunction(output, {rv.name: rv for rv in model.free_RVs})


def _is_prior(name: str, model: pm.Model, first: pm.Model) -> bool:
    used = set(ancestors([model[name]], model.free_RVs))
    if name not in first.named_vars or not used.isdisjoint(model.data_vars):
        return False
    potential, original = _of_parameters(model[name], model), _of_parameters(first[name], first)
    return potential.signature.key() == original.signature.key()

"""A model's parameters: their priors are checked here, and put into a graph."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pymc as pm
from pytensor.tensor import TensorVariable

from envbayes.data.core.errors import InputError, Problems, suggest
from envbayes.inference.core.prior_forms import (
    ByLabel,
    Elements,
    GivenPrior,
    Horseshoe,
    Prior,
    PriorOrConstant,
    split_prior,
    with_dims,
)
from envbayes.inference.core.prior_labels import Axes, is_single
from envbayes.inference.core.prior_tables import describe_prior, parse_prior
from envbayes.inference.core.support import Support, check_support


@dataclass(frozen=True)
class Parameter:
    """A model parameter whose prior a user may swap.

    Attributes
    ----------
    description
        One line, for `envbayes init` and the report.
    support
        The values that it can take. A prior that reaches outside them is refused.
    default
        Its prior, or a constant.
    angle
        Whether it is in radians. Its draws may then lie a turn outside its prior's range.
    dims
        Those of an array. Its elements may have priors of their own, by position or by label.
    shared
        Whether many values, such as one for each group, share each element's prior. A table of
        priors then has one row for the parameter, with no posterior beside it.
    """

    description: str
    support: Support
    default: PriorOrConstant
    angle: bool = False
    dims: tuple[str, ...] = ()
    shared: bool = False


def parse_priors(
    given: Mapping[str, Any] | None, parameters: Mapping[str, Parameter]
) -> dict[str, GivenPrior]:
    """Check a user's priors as far as the data do not matter, and report all errors together.

    Parameters
    ----------
    given
        By parameter: any form of prior, or a spec's table.
    parameters
        The model's parameters.

    Returns
    -------
    dict
        A prior for each name in `given`, with its labels. `align_prior` matches them.
    """
    if not isinstance(given, Mapping | None):
        raise InputError("priors: should be a table of priors by parameter name.")
    parsed, problems = {}, Problems()
    for name, value in (given or {}).items():
        with problems.gather(f"priors.{name}: "):
            if name not in parameters:
                raise InputError(f"the model has no such parameter. {suggest(name, parameters)}")
            parsed[name] = prior = parse_prior(value)
            if is_single(prior):
                check_support(prior, parameters[name].support)
            elif isinstance(prior, ByLabel) and not parameters[name].dims:
                raise InputError("its table has no `dist`. Name a distribution, or give a number.")
            elif not parameters[name].dims:
                raise InputError(
                    "it describes several values, but the parameter is one number, with no dims. "
                    "Give one value."
                )
    problems.raise_any()
    return parsed


def align_prior(
    prior: GivenPrior, support: Support, axes: Axes, default: Callable[[], PriorOrConstant]
) -> PriorOrConstant:
    """Match a parsed prior to its parameter's dims and labels, and check each element's support.

    Parameters
    ----------
    prior
        What `parse_priors` gave.
    support, axes
        The parameter's.
    default
        Gives the prior of any elements that this one leaves out.

    Returns
    -------
    PriorOrConstant
        The prior, with its values in the order of the parameter's.
    """
    aligned = axes.align(prior, default)
    if not is_single(prior):
        parts = aligned.priors.values() if isinstance(aligned, Elements) else [aligned]
        is_joint = any(getattr(part, "distribution", "") == "MvNormal" for part in parts)
        if is_joint and support != Support():
            raise InputError(
                f"an MvNormal takes any real values, but the parameter's support is {support}. "
                "Give each element a univariate prior."
            )
        for element in {describe_prior(part): part for part in split_prior(aligned)}.values():
            check_support(element, support)
    return aligned


def add_parameters(
    priors: Mapping[str, PriorOrConstant], grids: Mapping[str, np.ndarray] | None = None
) -> dict[str, TensorVariable]:
    """Add every scalar parameter to the model in context, as `add_parameter` does."""
    return {name: add_parameter(name, priors[name], (grids or {}).get(name)) for name in priors}


def add_parameter(
    name: str, prior: PriorOrConstant, grid: np.ndarray | None = None, dims: tuple[str, ...] = ()
) -> TensorVariable:
    """Add a parameter to the model in context.

    Parameters
    ----------
    name
        The variable's name in the graph.
    prior
        Its prior. A constant becomes `pm.Data`.
    grid
        The values of a whole-number parameter, which is then held within them.
    dims
        Its dims, which the model in context must have.

    Returns
    -------
    TensorVariable
        The parameter.
    """
    if isinstance(prior, Elements):
        return prior.add_to_graph(name, dims)
    if not isinstance(prior, Prior | Horseshoe):
        shape = [len(pm.modelcontext(None).coords[dim]) for dim in dims]
        value = np.full(shape, prior, dtype=float if grid is None else np.int64)
        return pm.Data(name, value, dims=dims or None)
    variable = with_dims(prior, dims).create_variable(name)
    if grid is not None:
        inside = (variable >= grid[0]) & (variable <= grid[-1])
        pm.Potential(f"{name}_range", pm.math.switch(inside, 0.0, -np.inf))
    return variable

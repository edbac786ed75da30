"""Declarative priors: written in Python or TOML, merged over defaults, and put into a graph."""

import inspect
import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from itertools import cycle
from numbers import Real
from typing import Any

import numpy as np
import pymc as pm
from pymc_extras.prior import Prior
from pytensor.tensor import TensorVariable

from envbayes.data.core.errors import InputError, Problems, suggest
from envbayes.inference.core.support import TRANSFORMS, Support, check_support

type PriorOrConstant = Prior | float

# Prior looks any name up in pymc, so a spec or a saved fit could otherwise call any function.
DISTRIBUTIONS = sorted(
    {*pm.distributions.continuous.__all__, *pm.distributions.discrete.__all__}
    - {"Flat", "HalfFlat", "Interpolated", "OrderedLogistic", "OrderedProbit", "PolyaGamma"}
)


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
        Those of an array. Its prior's arguments may list a value for each label of the last.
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
) -> dict[str, PriorOrConstant]:
    """Check a user's priors by name, form and support, and report all errors together.

    Parameters
    ----------
    given
        By parameter: a `Prior`, a number, or a spec's table.
    parameters
        The model's parameters.

    Returns
    -------
    dict
        A `Prior` or a number for each name in `given`.
    """
    if not isinstance(given, Mapping | None):
        raise InputError("priors: should be a table of priors by parameter name.")
    parsed, problems = {}, Problems()
    for name, value in (given or {}).items():
        with problems.gather(f"priors.{name}: "):
            if name not in parameters:
                raise InputError(f"the model has no such parameter. {suggest(name, parameters)}")
            parsed[name] = prior = parse_prior(value)
            elements = split_prior(prior) if parameters[name].dims else [prior]
            for element in elements:
                check_support(element, parameters[name].support)
    problems.raise_any()
    return parsed


def parse_prior(value: object) -> PriorOrConstant:
    """A prior from a `Prior`, a number, or a table such as {dist = "Gamma", alpha = 2, ...}."""
    if isinstance(value, Real) and not isinstance(value, bool) and math.isfinite(value):
        return np.asarray(value).item()
    # A Prior takes the same route as a table, so whatever is accepted can also be saved.
    table = dump_prior(value) if isinstance(value, Prior) else value
    if not isinstance(table, Mapping) or "dist" not in table:
        raise InputError(
            f"{value!r} is not a prior. Give a number, which fixes the parameter, or a "
            'distribution, as in { dist = "Gamma", alpha = 2, beta = 10 }.'
        )
    arguments = dict(table)
    name = arguments.pop("dist")
    transform, centered = arguments.pop("transform", None), arguments.pop("centered", True)
    if name not in DISTRIBUTIONS:
        raise InputError(f"'{name}' is not a proper distribution. {suggest(name, DISTRIBUTIONS)}")
    if transform not in (None, *TRANSFORMS):
        raise InputError(f"'{transform}' is not a transform. {suggest(transform, TRANSFORMS)}")
    known = set(inspect.signature(getattr(pm, name).dist).parameters) - {"args", "kwargs"}
    for key, argument in arguments.items():
        if key not in known:
            raise InputError(f"{name} has no parameter '{key}'. {suggest(key, sorted(known))}")
        arguments[key] = _parse_argument(key, argument)
    try:
        return Prior(name, transform=transform, centered=centered, **arguments)
    except Exception as error:  # pymc-extras's own errors share no base class
        raise InputError(f"{error}. Correct the prior.") from None


def _parse_argument(key: str, argument: Any) -> Any:
    if isinstance(argument, Mapping):
        return parse_prior(argument)
    try:
        values = np.asarray(argument)
        if values.dtype.kind in "iuf" and not np.isnan(values).any():
            return values if values.ndim else values.item()
    except ValueError:
        pass
    raise InputError(f"'{key}' is {argument!r}. Give a number, a list of numbers or a prior.")


def split_prior(prior: PriorOrConstant) -> list[PriorOrConstant]:
    """A prior for each element, where its arguments are lists; otherwise the prior alone."""
    table = dump_prior(prior) if isinstance(prior, Prior) else {}
    lists = {key: value for key, value in table.items() if isinstance(value, list)}
    if not lists:
        return [prior]
    if len({len(value) for value in lists.values()}) > 1 or not all(lists.values()):
        raise InputError("its lists differ in length or are empty. Give a value for each element.")
    rows = zip(*lists.values(), strict=True)
    return [parse_prior(table | dict(zip(lists, row, strict=True))) for row in rows]


def element_priors(
    name: str, prior: PriorOrConstant, labels: Iterable[object]
) -> dict[str, PriorOrConstant]:
    """A vector's prior for each element, by that element's name in a summary."""
    parts = zip(labels, cycle(split_prior(prior)))
    return {f"{name}[{label}]": element for label, element in parts}


def dump_prior(prior: Any) -> Any:
    """The form that specs and saved fits hold: a number, or a table with a `dist` key."""
    if not isinstance(prior, Prior):
        return np.asarray(prior).tolist()
    table = {"dist": prior.distribution}
    table |= {key: dump_prior(value) for key, value in prior.parameters.items()}
    if prior.transform:
        table["transform"] = prior.transform
    return table if prior.centered else table | {"centered": False}


def describe_prior(prior: PriorOrConstant) -> str:
    """A prior in a few words, such as ``Gamma(alpha=2, beta=10)`` or ``fixed at 3``."""
    if not isinstance(prior, Prior):
        return f"fixed at {prior:g}"
    arguments = ", ".join(f"{key}={_describe(value)}" for key, value in prior.parameters.items())
    text = f"{prior.distribution}({arguments})"
    return f"{prior.transform}({text})" if prior.transform else text


def _describe(argument: Any) -> str:
    if isinstance(argument, Prior):
        return describe_prior(argument)
    value = dump_prior(argument)
    return str(float(f"{value:g}") if isinstance(value, float) else value)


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
    if not isinstance(prior, Prior):
        shape = [len(pm.modelcontext(None).coords[dim]) for dim in dims]
        value = np.full(shape, prior, dtype=float if grid is None else np.int64)
        return pm.Data(name, value, dims=dims or None)
    # create_variable leaves state on the Prior, and defaults are shared between models.
    prior = prior.deepcopy()
    if dims:
        prior.dims = dims
    if prior.distribution == "LogitNormal":  # PyMC leaves it bounded, where NUTS would diverge
        prior.parameters["default_transform"] = pm.distributions.transforms.logodds
    variable = prior.create_variable(name)
    if grid is not None:
        inside = (variable >= grid[0]) & (variable <= grid[-1])
        pm.Potential(f"{name}_range", pm.math.switch(inside, 0.0, -np.inf))
    return variable

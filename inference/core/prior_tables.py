"""Priors as the plain tables of specs and saved fits, and back again. No table runs code."""

import dataclasses
import math
from collections.abc import Mapping
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr
from pymc_extras import prior as extras

from envbayes.data.core.errors import InputError, listing, suggest
from envbayes.inference.core.prior_forms import (
    BOUNDS,
    HORSESHOE_NAMES,
    ByLabel,
    Elements,
    GivenPrior,
    Horseshoe,
    Prior,
    argument_names,
    is_preliz,
)
from envbayes.inference.core.support import TRANSFORMS

IMPROPER = {"Flat", "HalfFlat"}
# Prior looks any name up in pymc, so a spec or a saved fit could otherwise call any function.
DISTRIBUTIONS = sorted(
    {*pm.distributions.continuous.__all__, *pm.distributions.discrete.__all__, "MvNormal"}
    - {*IMPROPER, "Interpolated", "OrderedLogistic", "OrderedProbit", "PolyaGamma"}
)
ARRAY_KEYS = {"dims", "coords", "values"}  # of a labelled array's table
COVARIANCES = "cov", "tau", "chol"
MAX_DESCRIBED = 12  # values of one argument


def parse_prior(value: object) -> GivenPrior:
    """Check the form of a prior, or of a table such as {dist = "Gamma", alpha = 2, beta = 10}."""
    # An object takes the same route as a table, so whatever is accepted can also be saved.
    table = dump_prior(value)
    if isinstance(table, Mapping):
        if isinstance(table.get("dist"), str):
            return _parse_distribution(dict(table))
        if _is_array(table):
            array = _parse_array(table)
            if np.isfinite(array).all():
                return array
        elif table and not any(isinstance(part, str) for part in table.values()):
            return ByLabel({label: _parse_part(label, part) for label, part in table.items()})
    elif (numbers := _numbers(table)) is not None and np.isfinite(numbers).all():
        return as_constants(numbers)
    raise InputError(
        f"{value!r} is not a prior. Give a number, which fixes the parameter, or a "
        'distribution, as in { dist = "Gamma", alpha = 2, beta = 10 }.'
    )


def as_constants(values: np.ndarray) -> Any:
    """An array as a number or nested tuples, which compare as a whole."""
    return tuple(map(as_constants, values)) if values.ndim else values.item()


def dump_prior(prior: Any) -> Any:
    """The form that specs and saved fits hold: numbers, or a table."""
    if is_preliz(prior):
        return _preliz_table(prior)
    if isinstance(prior, ByLabel | Elements):
        prior = prior.priors
    if isinstance(prior, Mapping):
        return {str(key): dump_prior(value) for key, value in prior.items()}
    if isinstance(prior, pd.Series | pd.DataFrame):
        return _array_table(_from_pandas(prior))
    if isinstance(prior, xr.DataArray):
        return _array_table(prior) if prior.ndim else prior.item()
    if isinstance(prior, Horseshoe):
        table = {"dist": HORSESHOE_NAMES[0]} | dump_prior(dataclasses.asdict(prior))
        return {key: value for key, value in table.items() if value is not None}
    if not isinstance(prior, extras.Prior):
        if isinstance(prior, list | tuple):
            return [dump_prior(value) for value in prior]
        return prior.tolist() if isinstance(prior, np.ndarray | np.generic) else prior
    table = {"dist": prior.distribution} | dump_prior(prior.parameters)
    if prior.dims:
        table["dims"] = list(prior.dims)
    if prior.transform:
        table["transform"] = prior.transform
    return table if prior.centered else table | {"centered": False}


def describe_prior(prior: GivenPrior) -> str:
    """A prior in a few words, such as ``Gamma(alpha=2, beta=10)`` or ``fixed at 3``."""
    if isinstance(prior, Real):
        return f"fixed at {prior:g}"
    if isinstance(prior, ByLabel | Elements):
        return "; ".join(f"{label}: {describe_prior(part)}" for label, part in prior.priors.items())
    if isinstance(prior, Horseshoe):
        scales = prior.scale, prior.slab_scale, prior.slab_df
        return "Horseshoe(scale={:g}, slab_scale={:g}, slab_df={:g})".format(*scales)
    if not isinstance(prior, Prior):
        return f"fixed at {_describe(prior)}"
    arguments = ", ".join(f"{key}={_describe(value)}" for key, value in prior.parameters.items())
    text = f"{prior.distribution}({arguments})"
    return f"{prior.transform}({text})" if prior.transform else text


def _describe(argument: Any) -> str:
    if isinstance(argument, Prior):
        each = f" for each {listing(argument.dims)}" if argument.dims else ""
        return describe_prior(argument) + each
    values = np.asarray(argument)
    if values.size > MAX_DESCRIBED:
        return f"<{' by '.join(map(str, values.shape))} values>"
    if values.dtype.kind == "f":
        values = np.reshape([float(f"{value:g}") for value in values.flat], values.shape)
    if isinstance(argument, xr.DataArray) and argument.ndim == 1 and argument.indexes:
        (labels,) = argument.indexes.values()
        return str(dict(zip(labels, values.tolist(), strict=True)))
    return str(values.tolist())


def _parse_part(label: str, table: object) -> GivenPrior:
    try:
        return parse_prior(table)
    except InputError as error:
        raise InputError(f"{label}: {error}") from None


def _parse_distribution(arguments: dict[str, Any]) -> Prior | Horseshoe:
    name, dims = arguments.pop("dist"), _parse_dims(arguments.pop("dims", None))
    if name in HORSESHOE_NAMES:
        return _parse_horseshoe(arguments, dims)
    _check_name(name)
    transform, centered = arguments.pop("transform", None), arguments.pop("centered", True)
    interval = arguments.pop("maxent", None)
    if transform not in (None, *TRANSFORMS):
        raise InputError(f"'{transform}' is not a transform. {suggest(transform, TRANSFORMS)}")
    known = {"mu", *COVARIANCES} if name == "MvNormal" else argument_names(name) | set(BOUNDS)
    for key, argument in arguments.items():
        if key not in known:
            raise InputError(f"{name} has no parameter '{key}'. {suggest(key, sorted(known))}")
        arguments[key] = _parse_argument(key, argument)
    if interval is not None:
        arguments = _maximum_entropy(name, arguments, interval)
    for key, unbounded in zip(BOUNDS, (-math.inf, math.inf), strict=True):
        if isinstance(arguments.get(key), float) and arguments[key] == unbounded:
            del arguments[key]
    try:
        prior = Prior(name, dims=dims, transform=transform, centered=centered, **arguments)
    except Exception as error:  # pymc-extras's own errors share no base class
        raise InputError(f"{error}. Correct the prior.") from None
    _check_combination(prior)
    return prior


def _check_name(name: str) -> None:
    if name in DISTRIBUTIONS:
        return
    if name in IMPROPER:
        raise InputError(f"'{name}' is not a proper distribution. Use a wide Normal or HalfNormal.")
    if name == "Truncated":
        raise InputError("name the distribution that is to be truncated, with `lower` or `upper`.")
    if name in pm.distributions.__all__:
        raise InputError(
            f"a prior cannot be a {name}. Use a univariate distribution or, for a vector, an "
            "MvNormal or a Horseshoe."
        )
    choices = [*DISTRIBUTIONS, HORSESHOE_NAMES[0]]
    raise InputError(f"'{name}' is not a proper distribution. {suggest(name, choices)}")


def _check_combination(prior: Prior) -> None:
    """Refuse settings that are each valid, but that cannot be honoured together."""
    if prior.bounds and (prior.transform or not prior.centered):
        raise InputError("a truncated prior must be centred, with no transform. Remove one.")
    if prior.bounds.keys() & prior.hyperpriors.keys():
        raise InputError("the bounds of a truncation cannot have priors. Give numbers.")
    if prior.distribution == "MvNormal":
        if prior.hyperpriors or prior.transform:
            raise InputError("an MvNormal takes numbers as its arguments, and no transform.")
        if len(prior.parameters.keys() & set(COVARIANCES)) != 1:
            raise InputError("an MvNormal needs one of `cov`, `tau` and `chol`. Give just one.")


def _parse_dims(dims: object) -> tuple[str, ...] | None:
    names = [dims] if isinstance(dims, str) else dims or []
    if not isinstance(names, list) or not all(isinstance(name, str) for name in names):
        raise InputError(f'`dims` is {dims!r}. Give a name or a list of them, as in "term".')
    return tuple(names) or None


def _parse_horseshoe(arguments: dict[str, Any], dims: tuple[str, ...] | None) -> Horseshoe:
    known = [field.name for field in dataclasses.fields(Horseshoe)]
    for key, value in arguments.items():
        if key not in known:
            raise InputError(f"Horseshoe has no parameter '{key}'. {suggest(key, known)}")
        number = _numbers(value)
        if number is None or number.ndim or not 0 < number < math.inf:
            raise InputError(f"'{key}' is {value!r}. Give one number above 0.")
    return Horseshoe(**arguments, dims=dims)


def _parse_argument(key: str, argument: Any) -> Any:
    if isinstance(argument, Mapping):
        if isinstance(argument.get("dist"), str):
            prior = _parse_distribution(dict(argument))
            if isinstance(prior, Horseshoe) or prior.distribution == "MvNormal":
                raise InputError(f"'{key}' can only have a univariate prior. Give it one.")
            return prior
        if _is_array(argument):
            return _parse_array(argument)
        values = _numbers(list(argument.values()))
        if values is not None and values.ndim == 1:
            return xr.DataArray(values, {"dim_0": list(argument)})
    elif (values := _numbers(argument)) is not None:
        return values if values.ndim else values.item()
    raise InputError(f"'{key}' is {argument!r}. Give a number, a list of numbers or a prior.")


def _numbers(value: object) -> np.ndarray | None:
    """The numbers in a value, or None if it holds anything else, or nothing."""
    try:
        values = np.asarray(value)
    except ValueError:
        return None
    if values.dtype.kind in "iuf" and values.size and not np.isnan(values).any():
        return values
    return None


def _is_array(table: Mapping[str, Any]) -> bool:
    return table.keys() == ARRAY_KEYS and isinstance(table["values"], list)


def _parse_array(table: Mapping[str, Any]) -> xr.DataArray:
    values = _numbers(table["values"])
    if values is None:
        raise InputError(f"{table['values']!r} are not all numbers. Give one for each label.")
    try:
        return xr.DataArray(values, dict(table["coords"]), _parse_dims(table["dims"]))
    except (TypeError, ValueError) as error:
        raise InputError(f"its `dims` and `coords` do not fit its `values`: {error}.") from None


def _array_table(array: xr.DataArray) -> dict[str, Any]:
    coords = {dim: list(map(str, array[dim].values)) for dim in array.dims if dim in array.coords}
    return {"dims": list(array.dims), "coords": coords, "values": array.to_numpy().tolist()}


def _from_pandas(values: pd.Series | pd.DataFrame) -> xr.DataArray:
    """An axis that has only pandas's own numbering has no labels."""
    if isinstance(values.index, pd.MultiIndex):
        return values.to_xarray() if isinstance(values, pd.Series) else xr.DataArray(values)
    names = [axis.name for axis in values.axes]
    dims = [
        name if name and name not in names[:number] else f"dim_{number}"
        for number, name in enumerate(names)
    ]
    coords = {
        dim: list(axis)
        for dim, axis in zip(dims, values.axes, strict=True)
        if not axis.equals(pd.RangeIndex(len(axis)))
    }
    return xr.DataArray(values.to_numpy(), coords, dims)


def _preliz_table(distribution: Any) -> dict[str, Any]:
    name = type(distribution).__name__
    if not distribution.is_frozen:
        raise InputError(f"this PreliZ {name} has no parameters yet. Give them, or use pz.maxent.")
    if name == "Truncated":
        bounds = {key: getattr(distribution, key) for key in BOUNDS}
        inner = _preliz_table(distribution.dist)
        if inner.keys() & bounds.keys():
            raise InputError(f"a {inner['dist']} has bounds of its own. Set those instead.")
        return inner | dump_prior(bounds)
    if name not in DISTRIBUTIONS:
        raise InputError(f"PreliZ's {name} is not among the priors. {suggest(name, DISTRIBUTIONS)}")
    arguments = zip(distribution.param_names, distribution.params, strict=True)
    return {"dist": name} | dump_prior(dict(arguments))


def _maximum_entropy(name: str, fixed: dict[str, Any], interval: object) -> dict[str, Any]:
    """The arguments of the least informative distribution that has some mass in an interval."""
    import preliz  # it takes seconds to import

    table = {"mass": 0.95} | dict(interval) if isinstance(interval, Mapping) else {}
    values = _numbers([table.get(key) for key in (*BOUNDS, "mass")])
    if values is None or len(table) != 3 or not (values[0] < values[1] and 0 < values[2] < 1):
        raise InputError("`maxent`: write it as in { lower = 1, upper = 5, mass = 0.9 }.")
    lower, upper, mass = values.tolist()
    try:
        found = preliz.maxent(getattr(preliz, name)(**fixed), lower, upper, mass, plot=False)
    except (AttributeError, TypeError, ValueError) as error:
        raise InputError(f"`maxent`: PreliZ cannot fit a {name} there ({error}).") from None
    reached = float(found.cdf(upper) - found.cdf(lower))
    if not abs(reached - mass) < 0.02:
        raise InputError(
            f"`maxent`: the nearest {name} has {reached:.2f} of its mass there, and not {mass:g}. "
            "Use another distribution."
        )
    return {key: value for key, value in _preliz_table(found).items() if key != "dist"}

"""The forms that a prior takes, and how each is added to a graph."""

import copy
import inspect
import math
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, cast

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import xarray as xr
from pymc.distributions.continuous import PositiveContinuous
from pymc.distributions.distribution import support_point
from pymc_extras import prior as extras
from pytensor.tensor import TensorVariable

import envbayes.inference.distributions.cdfs  # noqa: F401
from envbayes.data.core.errors import InputError
from envbayes.inference.core.evaluation import INTERPRETED

BOUNDS = "lower", "upper"
HORSESHOE_NAMES = "Horseshoe", "RegularisedHorseshoe", "RegularizedHorseshoe"
OTHERS = "others"  # in a table of priors by label, the key for the elements that it does not name
FINITE_RANGES = dict.fromkeys(("Beta", "Kumaraswamy", "LogitNormal"), (0.0, 1.0))
FINITE_RANGES["VonMises"] = -math.pi, math.pi

type Constants = tuple[Any, ...]  # a number for each element, nested as the parameter's dims are
type PriorOrConstant = Prior | Horseshoe | Elements | Constants | float
type GivenPrior = PriorOrConstant | ByLabel | xr.DataArray


class Prior(extras.Prior):
    """A prior by the name of its PyMC distribution. It extends that of pymc-extras.

    Parameters
    ----------
    distribution
        A univariate distribution, "MvNormal", or "Horseshoe", which gives a `Horseshoe`.
    dims
        The dims along which its lists run. A prior within another has a value for each label.
    centered
        False samples a Normal or a StudentT as an offset from its mean.
    transform
        "exp", "softplus" or "sigmoid", which is applied to the distribution.
    core_dims
        As in pymc-extras.
    **parameters
        The distribution's arguments. Each is a number, a list, values by label (a dict, a Series
        or a DataArray), or a prior. `lower` and `upper` truncate any univariate distribution.

    Examples
    --------
    >>> eb.Prior("StudentT", nu=3, mu=0.2, sigma=0.1, lower=0, upper=1)
    >>> eb.Prior("Normal", mu=0, sigma={"Intercept": 5, "depth": 1})
    """

    def __new__(
        cls,
        distribution: str = "",
        *,
        dims: Any = None,
        centered: bool = True,
        transform: str | None = None,
        core_dims: str | Sequence[str] | None = (),
        **parameters: Any,
    ) -> Any:
        if distribution not in HORSESHOE_NAMES:
            return super().__new__(cls)
        if transform:
            raise InputError("a Horseshoe takes no transform. Remove it.")
        return Horseshoe(dims=dims, **parameters)

    def __init__(
        self,
        distribution: str,
        *,
        dims: str | Sequence[str] | None = None,
        centered: bool = True,
        transform: str | None = None,
        core_dims: str | Sequence[str] | None = (),
        **parameters: Any,
    ) -> None:
        # pymc-extras would refuse the bounds and these values, so they join after its checks.
        foreign = Mapping, tuple, pd.Series, pd.DataFrame, xr.DataArray, np.number
        later = {
            key: value
            for key, value in parameters.items()
            if isinstance(value, foreign) or is_preliz(value)
        }
        checked = parameters | dict.fromkeys(later, 0)
        for key in set(BOUNDS) - argument_names(distribution):
            if checked.pop(key, None) is not None:
                bound = parameters[key]
                later[key] = np.array(bound) if isinstance(bound, list) else bound
        settings = {"dims": dims, "centered": centered, "transform": transform}
        super().__init__(distribution, core_dims=core_dims, **settings, **checked)
        self.parameters |= later

    def __deepcopy__(self, memo: dict[int, Any]) -> "Prior":
        return self.with_arguments(copy.deepcopy(self.parameters), self.dims)

    @property
    def bounds(self) -> dict[str, Any]:
        """Any `lower` and `upper` that truncate it. A Uniform's are its own arguments instead."""
        own = argument_names(self.distribution)
        return {key: self[key] for key in BOUNDS if key in self.parameters and key not in own}

    @property
    def hyperpriors(self) -> dict[str, "Prior"]:
        """The arguments that have priors of their own."""
        return {key: value for key, value in self.parameters.items() if isinstance(value, Prior)}

    def with_arguments(
        self, arguments: Mapping[str, Any], dims: Sequence[str] | None = None
    ) -> "Prior":
        """Make the same kind of prior with other arguments.

        Parameters
        ----------
        arguments
            All of them.
        dims
            Its dims.

        Returns
        -------
        Prior
        """
        settings = {"centered": self.centered, "transform": self.transform}
        return Prior(self.distribution, dims=dims or None, **settings, **arguments)

    def dist(self, arguments: Mapping[str, Any], **keywords: Any) -> TensorVariable:
        """Make a variable that belongs to no model, with any truncation and before any transform.

        Parameters
        ----------
        arguments
            A value for each of `parameters`.
        **keywords
            What any PyMC distribution's `dist` takes, such as `size`.

        Returns
        -------
        TensorVariable
        """
        if not self.bounds:
            return self.pymc_distribution.dist(**arguments, **keywords)
        return pm.Truncated.dist(*self._truncation(arguments), **keywords)

    def create_variable(self, name: str, xdist: bool = False) -> TensorVariable:
        """Add the variable, with any hyperparameters, to the model in context.

        Parameters
        ----------
        name
            Its name, with which theirs start.
        xdist
            As in pymc-extras. A truncated prior does not take it.

        Returns
        -------
        TensorVariable
        """
        if not self.bounds:
            # pymc-extras leaves state on a Prior, and defaults are shared between models.
            prior = self.deepcopy()
            if self.distribution == "LogitNormal":  # PyMC leaves it bounded, and NUTS diverges
                prior.parameters["default_transform"] = pm.distributions.transforms.logodds
            return extras.Prior.create_variable(prior, name, xdist)
        if xdist or self.transform or not self.centered:
            raise InputError(f"{name}: a truncated prior must be centred, with no transform.")
        arguments = dict(self.parameters)
        for key, prior in self.hyperpriors.items():
            variable = prior.create_variable(f"{name}_{key}")
            arguments[key] = extras.handle_dims(variable, prior.dims or (), self.dims or ())
        base, lower, upper = self._truncation(arguments)
        start = None
        if lower is not None and upper is not None:
            # Where the whole distribution's start is cut off, PyMC's may lie outside too.
            usual = np.nan if self.hyperpriors else support_point(base).eval(mode=INTERPRETED)
            if not np.all((lower < usual) & (usual < upper)):
                coords = pm.modelcontext(None).coords
                shape = [len(coords[dim]) for dim in self.dims or ()]
                start = np.full(shape, (lower + upper) / 2).astype(base.dtype)
        return pm.Truncated(name, base, lower, upper, dims=self.dims, initval=start)

    def inside_bounds(self, value: np.ndarray, arguments: Mapping[str, Any]) -> np.ndarray:
        """Move a value that the truncation cuts off to the middle of the bounds.

        Parameters
        ----------
        value
            One number.
        arguments
            A number for each of `parameters`.

        Returns
        -------
        numpy.ndarray
        """
        _, lower, upper = self._truncation(arguments)
        if lower is None or upper is None or lower < value < upper:
            return value
        return np.asarray((lower + upper) / 2).astype(value.dtype)

    def _truncation(self, arguments: Mapping[str, Any]) -> tuple[TensorVariable, Any, Any]:
        """The whole distribution and its bounds, which PyMC needs to lie within its range."""
        own = {key: value for key, value in arguments.items() if key not in BOUNDS}
        lowest, highest = FINITE_RANGES.get(self.distribution, (-math.inf, math.inf))
        if self.distribution == "Pareto" and "m" not in self.hyperpriors:
            lowest = own["m"]
        elif self.distribution in ("ChiSquared", "Pareto") or _is_positive(self.pymc_distribution):
            lowest = 0.0
        lower = np.maximum(arguments.get("lower", lowest), lowest)
        upper = np.minimum(arguments.get("upper", highest), highest)
        ends = [None if np.isinf(end).all() else end for end in (lower, upper)]
        return self.pymc_distribution.dist(**own), ends[0], ends[1]


@dataclass(frozen=True)
class Horseshoe:
    """The regularised horseshoe of Piironen and Vehtari (2017), for a vector that is mostly zeros.

        value[j] = offset[j] * slab * sd[j] / sqrt(slab^2 + sd[j]^2),    sd[j] = global * local[j]

        offset[j] ~ Normal(0, 1)    local[j] ~ HalfCauchy(1)    global ~ HalfCauchy(scale)
        slab^2 ~ InverseGamma(slab_df / 2, slab_df * slab_scale^2 / 2)

    Parameters
    ----------
    scale
        How far it shrinks. For p0 real effects among p, of standardised covariates with n
        observations and a noise sd of s, the paper advises p0 / (p - p0) * s / sqrt(n).
    slab_scale, slab_df
        The Student-t prior that an element has once it escapes the shrinkage.
    dims
        Those of the variable. A model sets them.

    Examples
    --------
    >>> intercept = eb.Prior("Normal", mu=0, sigma=5)
    >>> model.with_priors(coefficients={"Intercept": intercept, "others": eb.Horseshoe(0.05)})
    """

    scale: float = 0.1
    slab_scale: float = 2.0
    slab_df: float = 4.0
    dims: str | tuple[str, ...] | None = None

    def create_variable(self, name: str) -> TensorVariable:
        """Add the variable, with its scales, to the model in context.

        Parameters
        ----------
        name
            Its name, with which theirs start.

        Returns
        -------
        TensorVariable
        """
        shape, rate = self.slab_df / 2, self.slab_df * self.slab_scale**2 / 2
        sd = pm.HalfCauchy(f"{name}_global", self.scale)
        sd = sd * pm.HalfCauchy(f"{name}_local", 1, dims=self.dims)
        slab_variance = pm.InverseGamma(f"{name}_slab_variance", shape, rate)
        offset = pm.Normal(f"{name}_offset", dims=self.dims)
        value = offset * sd / pt.sqrt(1 + sd**2 / slab_variance)
        return pm.Deterministic(name, value, dims=self.dims)


@dataclass(frozen=True)
class ByLabel:
    """Priors for some elements of an array, by their labels, as a user gave them."""

    priors: Mapping[str, GivenPrior]


@dataclass(frozen=True)
class Elements:
    """An array whose elements have different kinds of prior. It is a Deterministic of its parts.

    Attributes
    ----------
    priors
        Each part's prior, by its label. That of `OTHERS` may list a value for every element.
    cells
        Each part's indices in the flattened array.
    shape
        The array's.
    """

    priors: Mapping[str, PriorOrConstant]
    cells: Mapping[str, tuple[int, ...]]
    shape: tuple[int, ...]

    def add_to_graph(self, name: str, dims: tuple[str, ...]) -> TensorVariable:
        """Add the parts and the array to the model in context. `dims` may start with others."""
        model = pm.modelcontext(None)
        n_leading = len(dims) - len(self.shape)
        leading = [len(model.coords[dim]) for dim in dims[:n_leading]]
        labels = cell_labels([model.coords[dim] for dim in dims[n_leading:]])
        parts = []
        for part_name, prior, cells in self._named_parts(name):
            if is_fixed(prior):
                values = np.broadcast_to(prior, self.shape).ravel()[cells].astype(float)
                parts.append(pt.as_tensor(np.tile(values, (*leading, 1))))
                continue
            own_dims: tuple[str, ...] = ()
            if len(cells) > 1:
                own_dims = (f"{part_name}_element",)
                model.add_coord(own_dims[0], [labels[cell] for cell in cells])
            prior = with_dims(self._at(prior, cells, own_dims), (*dims[:n_leading], *own_dims))
            parts.append(prior.create_variable(part_name).reshape((*leading, len(cells))))
        order = np.argsort(np.concatenate(list(self.cells.values())))
        joined = pt.concatenate(parts, axis=-1)[..., order].reshape((*leading, *self.shape))
        return pm.Deterministic(name, joined, dims=dims)

    def _named_parts(self, name: str) -> Iterator[tuple[str, Any, list[int]]]:
        words = [re.sub(r"\W+", "_", label).strip("_") for label in self.priors]
        for word, (label, prior) in zip(words, self.priors.items(), strict=True):
            cells = list(self.cells[label])
            is_unique = word and words.count(word) == 1
            yield f"{name}_{word}" if is_unique else f"{name}_{word}_{cells[0]}", prior, cells

    def _at(self, prior: Any, cells: list[int], dims: tuple[str, ...]) -> Any:
        """A prior of the whole array, for some of its cells, which lie along `dims`."""
        if not isinstance(prior, Prior):
            return prior
        if prior.distribution == "MvNormal":
            if len(cells) == 1:
                return np.broadcast_to(margins(prior), self.shape).flat[cells[0]]
            cov = np.kron(np.eye(math.prod(self.shape[:-1])), prior["cov"])[np.ix_(cells, cells)]
            mu = np.broadcast_to(prior["mu"], self.shape).ravel()[cells]
            return Prior("MvNormal", mu=mu, cov=cov)
        arguments = dict(prior.parameters)
        for key, value in arguments.items():
            if isinstance(value, np.ndarray):
                arguments[key] = np.broadcast_to(value, self.shape).ravel()[cells].squeeze()
            elif isinstance(value, Prior) and value.dims:
                arguments[key] = self._at(value, cells, dims)
        return prior.with_arguments(arguments, dims)


def is_fixed(prior: object) -> bool:
    """Whether it is a constant, or a constant for each element."""
    return not isinstance(prior, Prior | Horseshoe | Elements | ByLabel)


def as_number(prior: GivenPrior) -> float:
    """The value of a fixed parameter that has no dims."""
    assert np.isscalar(prior), prior
    return cast(float, prior)


def is_nested(prior: object) -> bool:
    """Whether it, or any of its parts, has parameters with priors of their own."""
    if isinstance(prior, Elements | ByLabel):
        return any(map(is_nested, prior.priors.values()))
    return isinstance(prior, Horseshoe) or (isinstance(prior, Prior) and bool(prior.hyperpriors))


def is_preliz(value: object) -> bool:
    """Whether it is a PreliZ distribution, without the time that importing PreliZ takes."""
    return type(value).__module__.startswith("preliz.distributions")


def argument_names(distribution: str) -> set[str]:
    """The arguments of a PyMC distribution, or none if there is no such distribution."""
    dist = getattr(getattr(pm, str(distribution), None), "dist", None)
    return set(inspect.signature(dist).parameters) - {"args", "kwargs"} if dist else set()


def with_dims(prior: Prior | Horseshoe, dims: tuple[str, ...]) -> Prior | Horseshoe:
    """A copy of a prior, for a variable with these dims."""
    if isinstance(prior, Horseshoe):
        return replace(prior, dims=dims or None)
    return prior.with_arguments(prior.parameters, dims)


def cell_labels(labels: Sequence[Sequence[object]]) -> list[str]:
    """The name of each element of an array, as between the brackets of a summary's row."""
    return [", ".join(map(str, cell)) for cell in pd.MultiIndex.from_product(labels)]


def margins(prior: PriorOrConstant, dims: Sequence[str] | None = None) -> np.ndarray:
    """Each element's own prior, in an array that broadcasts to the parameter's shape.

    `dims` are the parameter's, if this is a prior within the parameter's own.
    """
    if isinstance(prior, Elements):
        cells = np.empty(prior.shape, object)
        for label, part in prior.priors.items():
            own = list(prior.cells[label])
            cells.flat[own] = np.broadcast_to(margins(part), prior.shape).flat[own]
        return cells
    if not isinstance(prior, Prior):
        return np.array(prior, object)
    if prior.distribution == "MvNormal":
        return margins(Prior("Normal", mu=prior["mu"], sigma=np.sqrt(np.diag(prior["cov"]))))
    if prior.distribution == "Categorical":  # its list is of probabilities
        return np.array(prior, object)
    arguments = [
        margins(value, prior.dims) if isinstance(value, Prior) else np.asarray(value).astype(object)
        for value in prior.parameters.values()
    ]
    columns = np.broadcast_arrays(np.array(None), *arguments)
    cells = np.empty(columns[0].shape, object)
    for index in np.ndindex(cells.shape):
        values = [column[index] for column in columns[1:]]
        cells[index] = prior.with_arguments(dict(zip(prior.parameters, values, strict=True)))
    if dims and prior.dims:
        cells = cells.reshape((1,) * (len(prior.dims) - cells.ndim) + cells.shape)
        absent = tuple(axis for axis, dim in enumerate(dims) if dim not in prior.dims)
        return np.expand_dims(cells, absent)
    return cells


def split_prior(prior: PriorOrConstant) -> list[Any]:
    """A prior for each element, where they differ; otherwise the one that they all have."""
    return list(margins(prior).flat)


def _is_positive(distribution: type) -> bool:
    return issubclass(distribution, PositiveContinuous)

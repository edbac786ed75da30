"""Groups with a value for each draw and observation.

They are filled a draw at a time, in single precision, so memory is never more than the result.
"""

import re
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr
from numpy.typing import ArrayLike
from pytensor.tensor import TensorVariable

from envbayes.data.tables.transforms import BACK, LOG_SLOPE
from envbayes.inference.core.evaluation import INTERPRETED, interpreted

# NumPy's words for the arguments of a distribution that have overflowed or underflowed.
OVERFLOW = re.compile("too large|NaN|<= 0")


def log_likelihood(graph: pm.Model, idata: xr.DataTree) -> xr.Dataset:
    """Evaluate each observation's log-likelihood at each posterior draw.

    Parameters
    ----------
    graph
        The PyMC model.
    idata
        Its `posterior` and `observed_data`.

    Returns
    -------
    xarray.Dataset
        The `log_likelihood` group, with a variable for each observed one.
    """
    terms = [pm.logp(variable, graph.rvs_to_values[variable]) for variable in graph.observed_RVs]
    posterior, observed = (idata[name].to_dataset() for name in ("posterior", "observed_data"))
    inputs = _stored_variables(graph, posterior)
    function = pm.compile(inputs, terms, on_unused_input="ignore")
    names = [variable.name for variable in graph.observed_RVs]
    results = {name: _empty(posterior, observed[name].shape, np.float32) for name in names}
    for number, values in enumerate(_each_draw(posterior, inputs)):
        for name, value in zip(names, function(*values), strict=True):
            results[name][number] = value
    return like_observed(results, posterior, observed)


def replicates(
    graph: pm.Model, draws: xr.Dataset, observed: xr.Dataset, rng: np.random.Generator
) -> xr.Dataset:
    """Draw a replicate of the observed data at each draw of the parameters.

    Parameters
    ----------
    graph
        The PyMC model. It is not compiled, since its arrays make NumPy about as fast.
    draws
        Its prior or its posterior.
    observed
        Its `observed_data`.
    rng
        Seeds the draws.

    Returns
    -------
    xarray.Dataset
        A variable for each observed one. A replicate whose counts would overflow is NaN.
    """
    inputs = _stored_variables(graph, draws)
    outputs = [variable for variable in graph.observed_RVs if variable.name in observed]
    seed = int(rng.integers(2**32))
    results = {
        output.name: _empty(draws, observed[output.name].shape, _compact(output.dtype))
        for output in outputs
    }
    with interpreted():
        function = pm.compile(
            inputs, outputs, mode=INTERPRETED, random_seed=seed, on_unused_input="ignore"
        )
        for number, values in enumerate(_each_draw(draws, inputs)):
            try:
                drawn = function(*values)
            except ValueError as error:
                if not OVERFLOW.search(str(error).splitlines()[0]):
                    raise
                drawn = [np.array(np.nan)] * len(outputs)
            for name, value in zip(list(results), drawn, strict=True):
                if results[name].dtype == np.int32 and not (abs(value) < 2**31).all():
                    results[name] = results[name].astype(float)
                results[name][number] = value
    return like_observed(results, draws, observed)


def like_observed(
    arrays: Mapping[str, ArrayLike], draws: xr.Dataset, observed: xr.Dataset
) -> xr.Dataset:
    """Label values that have the shapes of the data.

    Parameters
    ----------
    arrays
        By observed variable: its values, ordered by chain and draw and then as the data are.
    draws, observed
        The groups that have the labels.

    Returns
    -------
    xarray.Dataset
        A group such as `posterior_predictive`.
    """
    coords = {dim: draws[dim].to_numpy() for dim in ("chain", "draw")}
    shape = [len(labels) for labels in coords.values()]
    variables = {}
    for name, values in arrays.items():
        like = observed[name]
        shaped = np.reshape(values, (*shape, *like.shape))
        variables[name] = xr.DataArray(shaped, {**coords, **like.coords}, (*coords, *like.dims))
    return xr.Dataset(variables, attrs={"sample_dims": list(coords)})


def attach(
    idata: xr.DataTree, group: str, name: str, values: ArrayLike, axes: Mapping[Any, Any]
) -> xr.DataTree:
    """Add a group whose values a model computed without its graph.

    Parameters
    ----------
    idata
        The tree to add it to, in place.
    group
        Such as "log_likelihood".
    name
        The name of the group's one variable.
    values
        Ordered by chain, draw and then `axes`, in any shape.
    axes
        The labels of each further dimension. One may be None, and takes the length left over.

    Returns
    -------
    xarray.DataTree
        `idata` itself.
    """
    coords = {dim: idata["posterior"][dim].to_numpy() for dim in ("chain", "draw")} | dict(axes)
    shape = [-1 if labels is None else len(labels) for labels in coords.values()]
    labelled = {dim: labels for dim, labels in coords.items() if labels is not None}
    array = xr.DataArray(np.reshape(values, shape), labelled, [*coords])
    idata[group] = xr.Dataset({name: array}, attrs={"sample_dims": ["chain", "draw"]})
    return idata


class OwnUnits:
    """Takes a density of transformed readings to their own units, so that transforms compare.

    Parameters
    ----------
    y
        The transformed readings, with NaN where there is none.
    transform
        Its name.

    Attributes
    ----------
    log_jacobian
        Shaped as `y`, and zero where there is no reading.
    conditions
        What another fit must share with this one, as `Posterior.loo_conditions` gives it.
    """

    def __init__(self, y: np.ndarray, transform: str) -> None:
        with np.errstate(divide="ignore"):
            slopes = LOG_SLOPE[transform](y)
        self.log_jacobian = np.where(np.isfinite(slopes + y), slopes, 0)
        self.conditions = {"observed data": BACK[transform](y[~np.isnan(y)])}
        if np.isinf(slopes).any():
            self.conditions["transform, and a zero has no density under a root"] = np.zeros(1)


def _stored_variables(graph: pm.Model, draws: xr.Dataset) -> list[TensorVariable]:
    return [variable for variable in graph.unobserved_RVs if variable.name in draws]


def _each_draw(
    draws: xr.Dataset, variables: Sequence[TensorVariable]
) -> Iterator[list[np.ndarray]]:
    arrays = [draws[variable.name].to_numpy() for variable in variables]
    for index in np.ndindex(draws.sizes["chain"], draws.sizes["draw"]):
        yield [array[index] for array in arrays]


def _empty(draws: xr.Dataset, shape: tuple[int, ...], dtype: type) -> np.ndarray:
    return np.empty((draws.sizes["chain"] * draws.sizes["draw"], *shape), dtype)


def _compact(dtype: str) -> type:
    return np.float32 if "float" in dtype else np.int32

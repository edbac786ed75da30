"""Groups with a value for each draw and observation.

They are filled a draw at a time, in single precision, so memory is never more than the result.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr
from numpy.typing import ArrayLike
from pytensor.tensor import TensorVariable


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
    return _for_each_draw(graph, idata, terms, None)


def replicates(graph: pm.Model, idata: xr.DataTree, rng: np.random.Generator) -> xr.Dataset:
    """Draw a replicate of the observed data at each posterior draw.

    Parameters
    ----------
    graph
        The PyMC model.
    idata
        Its `posterior` and `observed_data`.
    rng
        Seeds the draws.

    Returns
    -------
    xarray.Dataset
        The `posterior_predictive` group, with a variable for each observed one.
    """
    return _for_each_draw(graph, idata, graph.observed_RVs, int(rng.integers(2**32)))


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


def _for_each_draw(
    graph: pm.Model, idata: xr.DataTree, outputs: Sequence[TensorVariable], seed: int | None
) -> xr.Dataset:
    function = pm.compile(graph.free_RVs, list(outputs), random_seed=seed, on_unused_input="ignore")
    posterior = idata["posterior"].to_dataset()
    inputs = [posterior[variable.name].to_numpy() for variable in graph.free_RVs]
    shape = posterior.sizes["chain"], posterior.sizes["draw"]
    observed = [idata["observed_data"][variable.name] for variable in graph.observed_RVs]
    results = [
        np.empty(shape + like.shape, np.float32 if "float" in output.dtype else np.int32)
        for like, output in zip(observed, outputs, strict=True)
    ]
    for draw in np.ndindex(shape):
        values = function(*(variable[draw] for variable in inputs))
        for result, value in zip(results, values, strict=True):
            result[draw] = value
    coords = {"chain": posterior.chain, "draw": posterior.draw}
    return xr.Dataset(
        {
            like.name: xr.DataArray(result, {**coords, **like.coords}, (*coords, *like.dims))
            for like, result in zip(observed, results, strict=True)
        },
        attrs={"sample_dims": list(coords)},
    )

"""Groups with a value for each draw and observation.

They are filled a draw at a time, in single precision, so memory is never more than the result.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr


def log_likelihood(graph: pm.Model, idata: xr.DataTree) -> xr.Dataset:
    terms = [pm.logp(variable, graph.rvs_to_values[variable]) for variable in graph.observed_RVs]
    return _for_each_draw(graph, idata, terms, None)


def replicates(graph: pm.Model, idata: xr.DataTree, rng: np.random.Generator) -> xr.Dataset:
    return _for_each_draw(graph, idata, graph.observed_RVs, int(rng.integers(2**32)))


def attach(
    idata: xr.DataTree, group: str, name: str, values: Any, axes: Mapping[Any, Any]
) -> xr.DataTree:
    """Add a model's own values, which run by chain, draw and `axes`. An axis may have no labels."""
    coords = {dim: idata["posterior"][dim].to_numpy() for dim in ("chain", "draw")} | dict(axes)
    shape = [-1 if labels is None else len(labels) for labels in coords.values()]
    labelled = {dim: labels for dim, labels in coords.items() if labels is not None}
    array = xr.DataArray(np.reshape(values, shape), labelled, [*coords])
    idata[group] = xr.Dataset({name: array}, attrs={"sample_dims": ["chain", "draw"]})
    return idata


def _for_each_draw(
    graph: pm.Model, idata: xr.DataTree, outputs: Sequence[Any], seed: int | None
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
        values = function(*(one[draw] for one in inputs))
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

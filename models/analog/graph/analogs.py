"""The analogs' weights, as an expression in a graph."""

from collections.abc import Mapping

import numpy as np
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from envbayes.models.analog.data.search import Neighbours


def picked_row(neighbours: Neighbours, params: Mapping[str, TensorVariable]) -> TensorVariable:
    """The row of the table that the whole numbers pick."""
    # A generic sampler may propose whole numbers outside their priors, so indices are clipped.
    n_views, n_neighbour_counts = neighbours.offsets.shape
    view = pt.clip(params.get("basis_index", 0), 0, n_views - 1)
    neighbour_count = pt.clip(params.get("neighbour_index", 0), 0, n_neighbour_counts - 1)
    offset = pt.constant(neighbours.offsets)[view, neighbour_count]
    return pt.clip(offset + params["n_lags"], 0, len(neighbours.indices) - 1)


def weighted_analogs(
    neighbours: Neighbours, params: Mapping[str, TensorVariable]
) -> tuple[TensorVariable, TensorVariable, TensorVariable]:
    """The indices, weights and squared distances (time, rank) of each time's analogs.

    Over the nearest `n_analogs`, weights are proportional to exp(-distance / (2 * bandwidth)).
    """
    row = picked_row(neighbours, params)

    # Infinite distances would make the gradient NaN, so those candidates are masked instead.
    allowed = np.isfinite(neighbours.distances[0])
    finite = np.where(allowed, neighbours.distances, neighbours.distances[:, :, :1].clip(max=0))
    distances = pt.constant(finite)[row]
    gap = pt.minimum(distances[:, :1] - distances, 0)
    kernel = pt.exp(gap / (2 * params["bandwidth"]))
    kernel *= pt.arange(allowed.shape[1]) < pt.maximum(params["n_analogs"], 1)
    weights = allowed * kernel / (allowed * kernel + ~allowed[:, :1]).sum(axis=1, keepdims=True)
    return pt.constant(neighbours.indices)[row], weights, distances

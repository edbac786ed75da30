"""The posterior draws that every prediction is made from."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import xarray as xr

from envbayes.models.abundance.data.survey import AbundanceData
from envbayes.models.abundance.options import noise_params

CHUNK = 1_000_000  # values in one (cell, draw) array


@dataclass(frozen=True, eq=False, kw_only=True)
class Draws:
    """Draws of the weights and the noise, with the bases that the weights belong to.

    Attributes
    ----------
    data, prepared
        The fitted model's.
    weights
        (weight, draw), in the order of the design's columns, with the chains joined.
    noise_precision
        (draw,). A family that has no noise ignores it.
    coords
        The labels of `chain` and `draw`.
    """

    data: AbundanceData
    prepared: xr.Dataset
    weights: np.ndarray
    noise_precision: np.ndarray
    coords: dict[str, np.ndarray]

    def __len__(self) -> int:
        return len(self.noise_precision)

    def params(self, index: slice | np.ndarray = slice(None)) -> dict[str, np.ndarray]:
        """The family's auxiliary parameters, for the draws at `index`."""
        return noise_params(self.data.family, self.noise_precision[index])

    def survey_predictors(self, index: slice | np.ndarray) -> Iterator[tuple[slice, np.ndarray]]:
        """Each chunk of the surveyed cells, with its counts' predictor for the draws at `index`."""
        terms, surveyed = self.data.terms, self.data.cells.surveyed
        weights = self.weights[:, index]
        offset = terms.survey_offset
        for chunk in chunks(len(surveyed), weights.shape[1]):
            design = terms.design(self.prepared, surveyed[chunk])
            yield chunk, design @ weights + offset[chunk, None]

    def label(self, values: np.ndarray, dims: tuple[str, ...]) -> xr.DataArray:
        """Turn (*dims, draw) values, with the chains joined, into (chain, draw, *dims)."""
        shape = *map(len, self.coords.values()), *values.shape[:-1]
        by_chain = np.moveaxis(values, -1, 0).copy().reshape(shape)
        return xr.DataArray(by_chain, self.coords, (*self.coords, *dims))


def chunks(n_cells: int, n_draws: int) -> list[slice]:
    """Split the cells so that a (cell, draw) array holds about CHUNK values."""
    size = max(CHUNK // n_draws, 1)
    return [slice(start, start + size) for start in range(0, n_cells, size)]

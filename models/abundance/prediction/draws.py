"""The posterior draws that every prediction is made from."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
import xarray as xr
from scipy import special

from envbayes.data.space.mesh import Mesh
from envbayes.models.abundance.data.build import AbundanceData
from envbayes.models.abundance.data.terms import Rows
from envbayes.models.abundance.options import PRESENCE

CHUNK = 1_000_000  # values in one (cell, draw) array

type Params = dict[str, np.ndarray | float]


class Predicted(NamedTuple):
    """Some rows' (row, draw) linear predictor, with no offset, and the family's `params` there."""

    linear: np.ndarray
    params: Params

    @property
    def combined(self) -> np.ndarray:
        """The predictor of the mean, which a delta-gamma's probability of presence lowers."""
        if "presence" in self.params:
            return self.linear + special.log_expit(self.params["presence"])
        return self.linear


@dataclass(frozen=True, eq=False, kw_only=True)
class Draws:
    """Draws of the graph's variables, with the bases that they belong to.

    Attributes
    ----------
    data, prepared
        The fitted model's.
    values
        Each variable's (draw, ...) values, with the chains joined.
    detection
        (draw,): the probability that an animal in the surveyed area is seen.
    coords
        The labels of `chain` and `draw`.
    """

    data: AbundanceData
    prepared: xr.Dataset
    values: Mapping[str, np.ndarray]
    detection: np.ndarray
    coords: dict[str, np.ndarray]

    def __len__(self) -> int:
        return len(self.detection)

    def thinned(self, step: int | None) -> Self:
        """Every `step`-th draw of each chain."""
        if step in (None, 1):
            return self
        index = np.arange(len(self)).reshape(len(self.coords["chain"]), -1)[:, ::step].ravel()
        return replace(
            self,
            values={name: values[index] for name, values in self.values.items()},
            detection=self.detection[index],
            coords=self.coords | {"draw": self.coords["draw"][::step]},
        )

    def about(self, n_draws: int) -> Self:
        """At least so many draws, if there are that many, and fewer than twice as many."""
        return self.thinned(max(len(self) // n_draws, 1))

    @cached_property
    def mesh(self) -> Mesh | None:
        """That of the Matérn fields, if there are any."""
        return Mesh.from_dataset(self.prepared) if "nodes" in self.prepared else None

    @cached_property
    def weights(self) -> dict[str, np.ndarray]:
        """By each part's prefix, its (weight, draw) weights, ordered as the design's columns."""
        terms, weights = self.data.terms, {}
        for part in self.data.parts:
            blocks = terms.blocks(self.prepared, part.prefix)
            names = dict.fromkeys(block.variable for block in blocks)
            coefficients, *others = (self.values[name].T for name in names)
            # Coefficients that are fixed have one value for all the terms.
            coefficients = np.broadcast_to(coefficients, (len(terms.names), len(self)))
            weights[part.prefix] = np.vstack([coefficients, *others]).astype(float)
        return weights

    def predicted(self, rows: Rows) -> Predicted:
        """The predictor at some points or cells."""
        design = self.data.terms.design(self.prepared, rows)
        linear = {prefix: design @ weights for prefix, weights in self.weights.items()}
        if self.mesh is not None:
            matrix = self.mesh.matrix(rows.positions)
            times = np.unique(rows.time_index)
            for time in times:
                at = rows.time_index == time if len(times) > 1 else slice(None)
                for prefix, values in linear.items():
                    values[at] += matrix[at] @ self._field(prefix, time)
        return self.with_params(linear)

    def with_params(self, linear: Mapping[str, np.ndarray]) -> Predicted:
        """Join each part's (row, draw) predictor, by its prefix, with the family's parameters."""
        main = self.data.parts[0]
        params = main.params(self.values[name].astype(float) for name in main.parameters)
        if PRESENCE in linear:
            params["presence"] = linear[PRESENCE]
        return Predicted(linear[""], params)

    def at_survey(
        self, data: AbundanceData | None = None
    ) -> Iterator[tuple[slice, np.ndarray, Params]]:
        """Each chunk of the fitted survey or another, with its responses' predictor and params."""
        data = self.data if data is None else data
        rows = data.survey_rows
        offset = rows.offset + np.log(data.survey.exposure)
        for chunk in chunks(len(rows), len(self)):
            linear, params = self.predicted(rows[chunk])
            yield chunk, linear + offset[chunk, None], params

    def label(self, values: np.ndarray, dims: tuple[str, ...]) -> xr.DataArray:
        """Turn (*dims, draw) values, with the chains joined, into (chain, draw, *dims)."""
        shape = *map(len, self.coords.values()), *values.shape[:-1]
        by_chain = np.moveaxis(values, -1, 0).copy().reshape(shape)
        return xr.DataArray(by_chain, self.coords, (*self.coords, *dims))

    def _field(self, prefix: str, time: int) -> np.ndarray:
        """(node, draw): the sum of the fields at one time. The last of each part is kept."""
        by_time = self.values.get(f"{prefix}spatiotemporal_field")
        key = None if by_time is None else time
        if prefix not in self._fields or self._fields[prefix][0] != key:
            field = self.values[f"{prefix}spatial_field"]
            if by_time is not None:
                field = field + by_time[:, time]
            self._fields[prefix] = key, np.ascontiguousarray(field.T)
        return self._fields[prefix][1]

    @cached_property
    def _fields(self) -> dict[str, tuple[int | None, np.ndarray]]:
        return {}


def draw_detection(mean: float, se: float, size: int, rng: np.random.Generator) -> np.ndarray:
    """Draws from the beta distribution with this mean and sd."""
    if not se:
        return np.full(size, mean)
    concentration = mean * (1 - mean) / se**2 - 1
    return rng.beta(mean * concentration, (1 - mean) * concentration, size)


def chunks(n_cells: int, n_draws: int) -> list[slice]:
    """Split the cells so that a (cell, draw) array holds about CHUNK values."""
    size = max(CHUNK // n_draws, 1)
    return [slice(size * chunk, size * (chunk + 1)) for chunk in range(math.ceil(n_cells / size))]

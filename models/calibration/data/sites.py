"""Places, as the model needs them: their distances, field designs and types."""

import copy
from functools import cached_property
from types import ModuleType
from typing import Any, Self

import numpy as np
import pandas as pd
import xarray as xr
from scipy.spatial.distance import cdist

from envbayes.data.core.errors import InputError, listing
from envbayes.data.space.neighbours import EARTH_RADIUS, as_points, nearest_distances
from envbayes.models.calibration.data.tables import COVARIATE
from envbayes.models.calibration.options import CalibrationOptions

CHUNK = 5000  # places whose distances are held at once


class Sites:
    """The fitted sites. Its methods take any places: a dataset by `site` like `table`.

    Attributes
    ----------
    table
        Each site's `station`, position, covariates and any `type`.
    types
        The kinds of site, each with a residual nugget.
    levels
        The categories of each column that is not a number.
    distances
        (site, site): in km if the sites are `geographic`.
    """

    def __init__(self, table: xr.Dataset, options: CalibrationOptions) -> None:
        self.table = table
        self.options = options
        self.geographic = "lon" in table
        self.axes = ("lon", "lat") if self.geographic else ("x", "y")
        self.smoothness = options.smoothness if options.covariance == "matern" else 0.5
        self.ids = table["site"].to_numpy()
        self.types = np.unique(table["type"]).tolist() if options.nugget_by else ["all"]
        self.levels = {
            key: np.unique(column) for key, column in table.items() if column.dtype.kind != "f"
        }
        self.distances = self.distances_to(table)

    def positions(self, places: xr.Dataset) -> tuple[np.ndarray, np.ndarray]:
        """The places' two coordinates, which must be of the sites' kind."""
        if not {*self.axes} <= places.variables.keys():
            raise InputError(f"the fitted sites are placed by {listing(self.axes)}. Give the same.")
        return places[self.axes[0]].to_numpy(), places[self.axes[1]].to_numpy()

    def distances_to(self, places: xr.Dataset) -> np.ndarray:
        """Distances, (site, place). A smooth Matern takes chords, as great circles are invalid."""
        chords = cdist(
            as_points(*self.positions(self.table), self.geographic),
            as_points(*self.positions(places), self.geographic),
        )
        if self.geographic and self.smoothness == 0.5:
            return 2 * EARTH_RADIUS * np.arcsin((chords / (2 * EARTH_RADIUS)).clip(max=1))
        return chords

    def nearest(self, places: xr.Dataset) -> np.ndarray:
        """The distance from each place to the nearest site."""
        parts = (
            places.isel(site=slice(n, n + CHUNK)) for n in range(0, places.sizes["site"], CHUNK)
        )
        return np.concatenate([self.distances_to(part).min(axis=0) for part in parts])

    def part(self, kept: np.ndarray) -> Self:
        """Some of the sites, with the types and categories of them all."""
        part = copy.copy(self)
        part.table = self.table.isel(site=kept)
        part.ids = self.ids[kept]
        part.distances = self.distances[np.ix_(kept, kept)]
        return part

    @cached_property
    def spacing(self) -> float:
        """The median distance between two sites."""
        return float(np.median(self.distances[self.distances > 0]))

    @cached_property
    def far(self) -> float:
        """The distance from the nearest site beyond which a place is marked as far."""
        distinct = np.unique(self.positions(self.table), axis=1)
        nearest = nearest_distances(distinct[0], distinct[1], self.geographic)
        return self.options.far_distance or float(1.5 * np.quantile(nearest, 0.9))

    def type_of(self, places: xr.Dataset) -> np.ndarray:
        """Each place's index in `types`, or -1 if it is unknown or no fitted site has it."""
        if self.options.nugget_by and "type" in places:
            return pd.Index(self.types).get_indexer(places["type"].to_numpy())
        return np.full(places.sizes["site"], -1 if self.options.nugget_by else 0)

    def design(self, field: str, places: xr.Dataset) -> pd.DataFrame:
        """A field's design at some places: an intercept, numbers, and dummies for categories."""
        columns = {"Intercept": np.ones(places.sizes["site"])}
        for name in self.options.covariates_of(field):
            key = f"{COVARIATE}{self.options.site_covariates.index(name)}"
            if key not in places:
                raise InputError(f"the places to predict lack the covariate '{name}'. Add it.")
            values = places[key].to_numpy()
            if key not in self.levels:
                columns[name] = values.astype(float)
                continue
            levels = self.levels[key]
            if len(unknown := np.setdiff1d(values.astype(str), levels)):
                raise InputError(f"no fitted site has {listing(unknown)} as its {name}. Pool it.")
            columns |= {f"{name}={level}": (values == level) * 1.0 for level in levels[1:]}
        return pd.DataFrame(columns)

    def correlation(self, distances: Any, range_: Any, xp: ModuleType = np) -> tuple[Any, Any]:
        """The Matern correlation, and its derivative with respect to the log of the range.

        `xp` is `pytensor.tensor` for a graph.
        """
        h = distances * (np.sqrt(2 * self.smoothness) / range_)
        decay = xp.exp(-xp.minimum(h, 300))
        if self.smoothness == 0.5:
            return decay, h * decay
        if self.smoothness == 1.5:
            return (1 + h) * decay, h * h * decay
        return (1 + h + h * h / 3) * decay, h * h * (1 + h) / 3 * decay

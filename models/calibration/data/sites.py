"""Places, as the model needs them: their distances, field designs and types."""

import copy
from functools import cached_property
from typing import Self

import numpy as np
import pandas as pd
import xarray as xr
from scipy.spatial.distance import cdist

from envbayes.data.core.errors import InputError, listing
from envbayes.data.space.neighbours import EARTH_RADIUS, as_points, nearest_distances
from envbayes.models.calibration.data.tables import COVARIATE
from envbayes.models.calibration.options import CalibrationOptions

CHUNK = 5000


class Sites:
    """The fitted sites. Its methods take any places with the same variables."""

    def __init__(self, table: xr.Dataset, options: CalibrationOptions) -> None:
        self.table, self.options, self.geographic = table, options, "lon" in table
        self.axes = ("lon", "lat") if self.geographic else ("x", "y")
        self.smoothness = options.smoothness if options.covariance == "matern" else 0.5
        self.ids = table["site"].to_numpy()
        self.types = np.unique(table["type"]).tolist() if options.nugget_by else ["all"]
        self.levels = {key: np.unique(one) for key, one in table.items() if one.dtype.kind != "f"}
        self.distances = self.distances_to(table)

    def positions(self, places: xr.Dataset) -> tuple[np.ndarray, np.ndarray]:
        if not {*self.axes} <= places.variables.keys():
            raise InputError(f"the fitted sites are placed by {listing(self.axes)}. Give the same.")
        return places[self.axes[0]].to_numpy(), places[self.axes[1]].to_numpy()

    def distances_to(self, places: xr.Dataset) -> np.ndarray:
        """(site, place). A smooth Matern is not valid on great circles, so it takes the chord."""
        apart = cdist(
            *(as_points(*self.positions(one), self.geographic) for one in (self.table, places))
        )
        if self.geographic and self.smoothness == 0.5:
            return 2 * EARTH_RADIUS * np.arcsin((apart / (2 * EARTH_RADIUS)).clip(max=1))
        return apart

    def nearest(self, places: xr.Dataset) -> np.ndarray:
        """The distance from each place to the nearest site."""
        parts = (
            places.isel(site=slice(n, n + CHUNK)) for n in range(0, places.sizes["site"], CHUNK)
        )
        return np.concatenate([self.distances_to(part).min(axis=0) for part in parts])

    def part(self, kept: np.ndarray) -> Self:
        """Some of the sites, with the types and categories of them all."""
        part = copy.copy(self)
        part.table, part.ids = self.table.isel(site=kept), self.ids[kept]
        part.distances = self.distances[np.ix_(kept, kept)]
        return part

    @cached_property
    def spacing(self) -> float:
        """The usual distance between two sites."""
        return float(np.median(self.distances[self.distances > 0]))

    @cached_property
    def far(self) -> float:
        distinct = np.unique(self.positions(self.table), axis=1)
        usual = 1.5 * np.quantile(nearest_distances(distinct[0], distinct[1], self.geographic), 0.9)
        return self.options.far_distance or float(usual)

    def type_of(self, places: xr.Dataset) -> np.ndarray:
        """-1 where it is not known, or no fitted site has it."""
        if self.options.nugget_by and "type" in places:
            return pd.Index(self.types).get_indexer(places["type"].to_numpy())
        return np.full(places.sizes["site"], -1 if self.options.nugget_by else 0)

    def design(self, field: str, places: xr.Dataset) -> pd.DataFrame:
        """An intercept, each number, and a dummy for each category but the first."""
        columns = {"Intercept": np.ones(places.sizes["site"])}
        for name in self.options.covariates_of(field):
            if (key := f"{COVARIATE}{self.options.covariates.index(name)}") not in places:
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

    def correlation(self, distances: np.ndarray, reach: float) -> tuple[np.ndarray, np.ndarray]:
        """And its slope in the log of the range."""
        h = distances * (np.sqrt(2 * self.smoothness) / reach)
        decay = np.exp(-h.clip(max=300))
        if self.smoothness == 0.5:
            return decay, h * decay
        if self.smoothness == 1.5:
            return (1 + h) * decay, h * h * decay
        return (1 + h + h * h / 3) * decay, h * h * (1 + h) / 3 * decay

"""The areas' levels, from the daily model's posterior.

A level is the mean over a period's days and all an area's stations, each with the same weight. The
model fills the gaps, pulls in the outliers and takes out the covariates, and gives the interval.
"""

from collections.abc import Mapping
from functools import cached_property

import numpy as np
import xarray as xr

from envbayes.inference.core.priors import PriorOrConstant
from envbayes.models.changepoint.data.network import ChangePointData
from envbayes.models.changepoint.graph import daily
from envbayes.models.changepoint.options import parameters as names
from envbayes.models.changepoint.sampler.outliers import Dependence, Outliers, find_outliers

SAMPLE_DIMS = ("chain", "draw")


class Levels:
    """What follows from the groups `posterior` and `field`. `priors` has the fixed values."""

    def __init__(
        self, idata: xr.DataTree, data: ChangePointData, priors: Mapping[str, PriorOrConstant]
    ) -> None:
        self.posterior, self.field = (idata[name].to_dataset() for name in ("posterior", "field"))
        self.data, self.priors = data, priors

    @cached_property
    def draws(self) -> np.ndarray:
        """(n_draws, n_areas, n_periods): the levels.

        The model's own `mean_level` weighs days and readings by their precision. Its spread is
        kept, and its centre is moved to the mean that weighs them alike.
        """
        if names.MEAN_LEVEL not in self.posterior:
            return self.common_draws
        draws = np.concatenate(self.posterior[names.MEAN_LEVEL].to_numpy())
        return draws - draws.mean(axis=0) + self.data.area_means(self._completed())

    @cached_property
    def common_draws(self) -> np.ndarray:
        """Likewise without the stations' own drift, and so the less sure the more they drift."""
        dims = daily.coefficient_dims(self.data)
        draws = {name: np.concatenate(self.posterior[name].to_numpy()) for name in dims}
        return daily.mean_level(self.data, draws)

    @property
    def own_sd(self) -> float:
        """The sd of what the stations' own changes in one season add to the areas' difference."""
        weights = self.data.area_averaging @ self.data.contrast
        return float(self._mean(names.STATION_DRIFT_SD) * np.linalg.norm(weights))

    @cached_property
    def dependence(self) -> Dependence:
        """The posterior means, which all areas share."""
        n_areas = len(self.data.areas)
        gamma = self._mean(names.GAMMA) if self.data.options.order else np.empty(0)
        return Dependence(np.full(n_areas, self._mean(names.RHO)), np.tile(gamma, (n_areas, 1)))

    @cached_property
    def outliers(self) -> Outliers:
        """Those of the mean errors."""
        return find_outliers(self.data, self.field["errors"].to_numpy(), self.dependence)

    @cached_property
    def covariate_part(self) -> np.ndarray:
        """(n_days, n_stations): what the covariates add, at their effects' posterior means."""
        if not self.data.covariates:
            return np.zeros(self.data.y.shape)
        return daily.covariate_part(self.data, self._mean(names.COVARIATE))

    def _completed(self) -> np.ndarray:
        values = self.data.y.copy()
        values[~self.data.seen] = self.field["mean"].to_numpy()
        values[self.outliers.day, self.outliers.station] -= self.outliers.excess
        return values - self.covariate_part

    def _mean(self, name: str) -> np.ndarray:
        if name not in self.posterior:
            return np.array(self.priors[name])
        return self.posterior[name].mean(SAMPLE_DIMS).to_numpy()

"""The checked data that every forecast of counts has."""

from dataclasses import dataclass

import xarray as xr

from envbayes.inference.core.declarations import ModelData
from envbayes.inference.forecast.split import Split


@dataclass(frozen=True, eq=False, kw_only=True)
class ForecastData(ModelData):
    """A survey's counts, and their division into training times and a target.

    Attributes
    ----------
    counts
        The counts (site, time), as `as_counts` returns them.
    split
        What the forecast may learn from, and what it predicts.
    """

    counts: xr.DataArray
    split: Split

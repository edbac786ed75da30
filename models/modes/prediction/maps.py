"""The modes' results taken back onto the grid, in the field's units."""

from collections.abc import Iterable, Sequence
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

from envbayes.data.core.errors import InputError, suggest
from envbayes.data.grids.climatology import season_months
from envbayes.inference.diagnostics.summary import normal_multiplier
from envbayes.models.modes.data.inputs import ModesData
from envbayes.models.modes.data.regressions import Regressions
from envbayes.models.modes.prediction.draws import ModeDraws

AXIS_UNITS = {"lat": "degrees_north", "lon": "degrees_east"}


def effect_maps(
    regressions: Regressions,
    draws: Sequence[ModeDraws],
    terms: Sequence[str],
    patterns: xr.DataArray,
    prepared: xr.Dataset,
    prob: float,
) -> xr.Dataset:
    """The (term, lat, lon) effects: coefficients times patterns, plus the `remainder` outside them.

    The intercept and the yearly cycle have no remainder, nor has a fit that was saved with none.
    """
    known = list(regressions.design)
    for term in terms:
        if term not in known:
            raise InputError(f"terms: there is no '{term}'. {suggest(term, known)}")
    columns = [known.index(term) for term in terms]
    coefficients = np.array([mode.coefficients[:, columns] for mode in draws])  # (mode, draw, term)
    coords = {"mode": patterns["mode"], "term": np.array(terms, str)}
    mean = xr.DataArray(coefficients.mean(axis=1), coords)
    variance = xr.DataArray(coefficients.var(axis=1), coords)
    through_modes, variance = _sum_over_modes(patterns, mean, variance)
    mean = through_modes
    if "remainder" in prepared:
        remainder = prepared[["remainder", "remainder_sd"]].reindex(term=mean["term"], fill_value=0)
        mean, variance = mean + remainder["remainder"], variance + remainder["remainder_sd"] ** 2
    maps = _normal_maps(mean, variance, prob, patterns.attrs)
    return maps.assign(through_modes=through_modes.assign_attrs(patterns.attrs))


def forecast_maps(
    forecast: pd.DataFrame,
    prepared: xr.Dataset,
    patterns: xr.DataArray,
    anomalies: bool,
    prob: float,
) -> xr.Dataset:
    """A `forecast_table` on the grid, with the field's mean and the variance outside the modes."""
    modes = forecast.set_index(["mode", "time"]).to_xarray()
    unexplained = (prepared["sd"] ** 2 - (patterns**2).sum("mode")).clip(min=0)
    mean, variance = _sum_over_modes(patterns, modes["mean"], modes["sd"] ** 2)
    maps = _normal_maps(mean, variance + unexplained, prob, patterns.attrs)
    monthly_mean = prepared["monthly_mean"].sel(month=modes["time"].dt.month).drop_vars("month")
    offset = prepared["centre"] + monthly_mean if anomalies else prepared["centre"]
    for name in ("mean", "lower", "upper"):
        maps[name] += offset
    return maps.assign(climatology=monthly_mean)


def climatology_maps(data: ModesData, prepared: xr.Dataset) -> xr.Dataset:
    """The base period's annual and monthly means, and those of any seasons."""
    monthly = prepared["monthly_mean"]
    held = monthly.sel(month=np.unique(data.months % 12) + 1)  # one season a year has just one
    means = {"annual_mean": held.mean("month", skipna=False), "monthly_mean": monthly}
    seasons = data.options.seasons
    if seasons:
        seasonal = [
            monthly.sel(month=season_months(season)).mean("month", skipna=False)
            for season in seasons.values()
        ]
        means["seasonal_mean"] = xr.concat(seasonal, "season").assign_coords(season=list(seasons))
    return xr.Dataset({name: mean.assign_attrs(units=data.units) for name, mean in means.items()})


def write_maps(
    patterns: xr.DataArray, climatology: xr.Dataset, effects: Iterable[xr.Dataset], path: Path
) -> None:
    """Write CF NetCDF in single precision. The effects come a term at a time, to save memory."""
    maps = climatology.assign(pattern=patterns).astype("float32", copy=False)
    by_term = [effect.drop_vars("sd").astype("float32") for effect in effects]
    if by_term:
        joined = xr.concat(by_term, "term")
        maps = maps.assign({f"effect_{name}": values for name, values in joined.items()})
    axes = {axis: maps[axis].assign_attrs(units=units) for axis, units in AXIS_UNITS.items()}
    maps.assign_coords(axes).assign_attrs(Conventions="CF-1.8").to_netcdf(path)


def _sum_over_modes(
    patterns: xr.DataArray, mode_mean: xr.DataArray, mode_variance: xr.DataArray
) -> tuple[xr.DataArray, xr.DataArray]:
    """Each cell's mean and variance. The modes' posteriors are independent."""
    return xr.dot(mode_mean, patterns), xr.dot(mode_variance, patterns**2)


def _normal_maps(
    mean: xr.DataArray, variance: xr.DataArray, prob: float, attrs: dict[str, str]
) -> xr.Dataset:
    """The modes' posteriors are near normal, so each cell's is taken as normal."""
    sd, z = variance**0.5, normal_multiplier(prob)
    maps = {"mean": mean, "sd": sd, "lower": mean - z * sd, "upper": mean + z * sd}
    return xr.Dataset({name: values.assign_attrs(attrs) for name, values in maps.items()})

"""Takes the modes' results back onto the grid, in the field's units."""

from collections.abc import Iterable
from pathlib import Path

import xarray as xr

from envbayes.data.grids.climatology import season_months
from envbayes.inference.diagnostics.summary import Z
from envbayes.models.modes.options import ModesOptions

AXES = {"lat": "degrees_north", "lon": "degrees_east"}


def combined(
    patterns: xr.DataArray, mean: xr.DataArray, variance: xr.DataArray, left: xr.DataArray | int = 0
) -> xr.Dataset:
    """The modes' posteriors are independent and near normal, so each cell's is taken as normal."""
    centre, sd = xr.dot(mean, patterns), (xr.dot(variance, patterns**2) + left) ** 0.5
    found = {"mean": centre, "sd": sd, "lower": centre - Z * sd, "upper": centre + Z * sd}
    return xr.Dataset({name: one.assign_attrs(patterns.attrs) for name, one in found.items()})


def forecast(
    prepared: xr.Dataset, patterns: xr.DataArray, table: xr.Dataset, anomalies: bool
) -> xr.Dataset:
    left = (prepared["sd"] ** 2 - (patterns**2).sum("mode")).clip(min=0)
    found, usual = combined(patterns, table["mean"], table["sd"] ** 2, left), prepared["centre"]
    monthly = prepared["monthly_mean"].sel(month=table["time"].dt.month).drop_vars("month")
    for name in ("mean", "lower", "upper"):
        found[name] += usual + monthly if anomalies else usual
    return found.assign(climatology=monthly)


def climatologies(prepared: xr.Dataset, options: ModesOptions, units: str) -> xr.Dataset:
    monthly = prepared["monthly_mean"]
    found = {"annual_mean": monthly.mean("month", skipna=False), "monthly_mean": monthly}
    if options.seasons:
        parts = [monthly.sel(month=season_months(one)) for one in options.seasons.values()]
        seasonal = xr.concat([one.mean("month", skipna=False) for one in parts], "season")
        found["seasonal_mean"] = seasonal.assign_coords(season=[*options.seasons])
    return xr.Dataset({name: one.assign_attrs(units=units) for name, one in found.items()})


def write(
    patterns: xr.DataArray, climate: xr.Dataset, effects: Iterable[xr.Dataset], path: Path
) -> None:
    """The effects come one term at a time, and are kept in single precision."""
    found = climate.assign(pattern=patterns).astype("float32", copy=False)
    if parts := [one[["mean", "lower", "upper"]].astype("float32") for one in effects]:
        joined = xr.concat(parts, "term")
        found = found.assign({f"effect_{name}": one for name, one in joined.items()})
    axes = {axis: found[axis].assign_attrs(units=units) for axis, units in AXES.items()}
    found.assign_coords(axes).assign_attrs(Conventions="CF-1.8").to_netcdf(path)

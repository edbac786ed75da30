"""A field kept as a file for each month or year, such as NASA's TRMM and GPM granules."""

import re
from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np
import xarray as xr

from envbayes.data.core.errors import InputError, listing, log
from envbayes.data.grids.netcdf import axis_of, is_netcdf, open_netcdf
from envbayes.data.time.months import month_number, month_starts

DATE = re.compile(r"(?<!\d)([12]\d{3})[-_.]?(0[1-9]|1[0-2])(?:[-_.]?[0-3]\d)?(?!\d)")
RAIN = "precipitation"
HOURLY = re.compile(r"mm ?(/ ?(h|hr|hour)|(h|hr|hour)-1)")


def files_in(
    given: str | Path | Sequence[str | Path],
    kind: str = "NetCDF",
    is_kind: Callable[[Path], bool] = is_netcdf,
) -> list[Path]:
    """A folder stands for its files of one kind. Any others in it are named in a note."""
    found = []
    for path in map(Path, [given] if isinstance(given, str | Path) else given):
        inside = sorted(one for one in path.glob("[!.]*") if one.is_file()) if path.is_dir() else []
        if others := [one.name for one in inside if not is_kind(one)]:
            log.warning("%s: these are not %s, and are not read: %s", path, kind, listing(others))
        if path.is_dir() and len(others) == len(inside):
            raise InputError(f"{path}: holds no {kind} file. Download the files as {kind}.")
        found += [*filter(is_kind, inside)] if path.is_dir() else [path]
    return found


def open_granule(path: Path) -> xr.Dataset:
    """GPM keeps its fields in a group. A file of one time, or none, may be dated by its name."""
    dataset = open_netcdf(path)
    if not dataset.variables:
        dataset = open_netcdf(path, "Grid")
    timed = [name for name in dataset.coords if axis_of(dataset[name]) == "time"]
    nasa = HOURLY.fullmatch(str(dataset[RAIN].attrs.get("units"))) if RAIN in dataset else None
    if timed and (dataset[timed[0]].size > 1 or not nasa):
        return dataset if dataset[timed[0]].ndim else dataset.expand_dims(timed[0])
    if not (date := DATE.search(path.name)):
        if timed:
            return dataset
        raise InputError(f"{path}: has no times, nor a date such as 19980101 in its name. Add one.")
    month = month_starts(np.array([month_number(int(date[1]), int(date[2]))]))
    dataset = dataset.isel(dict.fromkeys(timed, 0), drop=True, missing_dims="ignore")
    return dataset.drop_vars(timed, errors="ignore").assign_coords(time=month)


def monthly_totals(field: xr.DataArray) -> xr.DataArray:
    """Monthly rain in mm an hour becomes mm a month. A negative rate is NASA's missing code."""
    months = field["time"].to_numpy().astype("datetime64[M]")
    if not HOURLY.fullmatch(str(field.attrs.get("units"))) or len({*months}) < len(months):
        return field
    log.warning("The field is in mm an hour, and is turned into mm a month.")
    hours = (24 * field["time"].dt.days_in_month).astype(field.dtype)
    return (field.where(field >= 0) * hours).rename(field.name).assign_attrs(units="mm/month")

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
    paths: str | Path | Sequence[str | Path],
    kind: str = "NetCDF",
    is_kind: Callable[[Path], bool] = is_netcdf,
) -> list[Path]:
    """List the files that some paths stand for.

    Parameters
    ----------
    paths
        Files or folders. A folder stands for its files of one kind, and any others in it are named
        in a note.
    kind
        The kind's name, for messages.
    is_kind
        Tests whether a file is of that kind.

    Returns
    -------
    list of pathlib.Path
        The files, with each folder's in order of name.
    """
    files = []
    for path in map(Path, [paths] if isinstance(paths, str | Path) else paths):
        if not path.is_dir():
            files.append(path)
            continue
        inside = sorted(entry for entry in path.glob("[!.]*") if entry.is_file())
        if others := [entry.name for entry in inside if not is_kind(entry)]:
            log.warning("%s: these are not %s, and are not read: %s", path, kind, listing(others))
        if len(others) == len(inside):
            raise InputError(f"{path}: holds no {kind} file. Download the files as {kind}.")
        files += filter(is_kind, inside)
    return files


def open_granule(path: Path) -> xr.Dataset:
    """Open one of a field's files, and make sure that it has a time.

    A file with no time, or NASA's rain at a single time, is dated by its name. GPM keeps its fields
    in the group "Grid".
    """
    dataset = open_netcdf(path)
    if not dataset.variables:
        dataset = open_netcdf(path, "Grid")
    time_coords = [name for name in dataset.coords if axis_of(dataset[name]) == "time"]
    is_hourly_rain = (
        HOURLY.fullmatch(str(dataset[RAIN].attrs.get("units"))) if RAIN in dataset else None
    )
    if time_coords and (dataset[time_coords[0]].size > 1 or not is_hourly_rain):
        return dataset if dataset[time_coords[0]].ndim else dataset.expand_dims(time_coords[0])
    date = DATE.search(path.name)
    if not date:
        if time_coords:
            return dataset
        raise InputError(f"{path}: has no times, nor a date such as 19980101 in its name. Add one.")
    month = month_starts(np.array([month_number(int(date[1]), int(date[2]))]))
    dataset = dataset.isel(dict.fromkeys(time_coords, 0), drop=True, missing_dims="ignore")
    return dataset.drop_vars(time_coords, errors="ignore").assign_coords(time=month)


def monthly_totals(field: xr.DataArray) -> xr.DataArray:
    """Convert monthly rain from mm an hour to mm a month. Any other field is returned as it is.

    A negative rate is NASA's code for a missing value.
    """
    months = field["time"].to_numpy().astype("datetime64[M]")
    if not HOURLY.fullmatch(str(field.attrs.get("units"))) or len({*months}) < len(months):
        return field
    log.warning("The field is in mm an hour, and is turned into mm a month.")
    hours = (24 * field["time"].dt.days_in_month).astype(field.dtype)
    return (field.where(field >= 0) * hours).rename(field.name).assign_attrs(units="mm/month")

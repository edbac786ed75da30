"""Monthly fields of any size. A large one stays on disk, in Dask chunks of whole rows."""

from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path

import numpy as np
import xarray as xr

from envbayes.data.core.errors import InputError
from envbayes.data.grids import granules, grids
from envbayes.data.grids.anomalies import to_monthly
from envbayes.data.grids.grids import without_fills
from envbayes.data.grids.netcdf import decode_time, pick_variable, select_levels
from envbayes.data.time.months import describe_months, months_of, parse_period

BLOCK = 2_500_000  # values that are worked on at once
SMALL = 20_000_000  # values of a field that is simply loaded


def read_field(
    file: str | Path | Sequence[str | Path],
    variable: str | None = None,
    *,
    period: Sequence[str | int] | None = None,
    region: Mapping[str, Sequence[float]] | None = None,
    select: Mapping[str, float | str] | None = None,
    mask: str | None = None,
    mask_keep: float | None = None,
    mask_file: str | Path | None = None,
    missing: Sequence[float] = (),
) -> xr.DataArray:
    """Read a monthly field of any size from one or more NetCDF files.

    Finer times are averaged by month. A file with no time takes it from its name, and rain in mm an
    hour becomes mm a month.

    Parameters
    ----------
    file
        A file, a list of files, or a folder.
    variable
        The variable to read, if a file holds more than one field.
    period
        The first and last month, as in `["1998-01", "2015-12"]`.
    region
        `{"lon": (west, east), "lat": (south, north)}`, in either longitude convention.
    select
        The level to take from each further dimension, as in `{"depth": 5}`.
    mask
        The name of a mask variable.
    mask_keep
        The mask's value in the cells to keep.
    mask_file
        The mask's file, if it is not the first of the field's.
    missing
        Codes for a missing value that the files do not declare.

    Returns
    -------
    xarray.DataArray
        Dimensions (time, lat, lon), each ascending, with NaN where a value is missing. A field of
        over 20 million values stays on disk, in Dask chunks.

    Raises
    ------
    InputError
        If a month is absent, or the files differ in their grid or units.

    Examples
    --------
    >>> rain = eb.read_field("trmm/", region={"lon": (-80, -35), "lat": (-20, 10)})
    """
    paths = granules.files_in(file)
    parts: list[xr.DataArray] = []
    for path in paths:
        dataset, source = granules.open_granule(path), str(path)
        is_granule = granules.RAIN in dataset and dataset.sizes.get("time") == 1
        name = variable or (granules.RAIN if is_granule else None)
        field = select_levels(pick_variable(dataset, name, source), select, source)
        dated = "time" in dataset.coords and dataset["time"].dtype.kind == "M"
        timeless = dated and "time" not in field.dims
        axes = ("lat", "lon") if timeless else ("time", "lat", "lon")
        field = grids.name_axes(field, source, axes)
        field = _in_rows(field, len(paths) * field.size)
        if timeless:
            field = field.expand_dims(time=dataset["time"].to_numpy())
        parts.append(field.assign_coords(time=decode_time(field.time, dataset, source)))
        if not all(field[axis].equals(parts[0][axis]) for axis in ("lat", "lon")):
            raise InputError(f"{path}: is on another grid than {paths[0]}. Leave one out.")
        if field.attrs.get("units") != parts[0].attrs.get("units"):
            raise InputError(f"{path}: has other units than {paths[0]}. Leave one out.")
    source = str(file) if isinstance(file, str | Path) else str(paths[0])
    field = grids.crop(grids.sort_axes(xr.concat(parts, "time"), source), period, region, source)
    field = granules.monthly_totals(without_fills(field, missing))
    field = grids.apply_mask(field, paths[0], mask, mask_keep, mask_file, region)
    return _monthly(field, source, period)


def as_field(field: xr.DataArray | xr.Dataset) -> xr.DataArray:
    """Convert a field in memory to the form that `read_field` returns."""
    if isinstance(field, xr.Dataset):
        field = pick_variable(field, None, "field")
    field = grids.name_axes(field, "field")
    field = field.assign_coords(time=decode_time(field.time, xr.Dataset(), "field"))
    if field.size > SMALL and not field.chunks:
        field = _in_rows(field, field.size)
    return _monthly(without_fills(grids.sort_axes(field, "field")), "field", None)


def blocks(field: xr.DataArray) -> Iterator[np.ndarray]:
    """Yield a field's (time, cell) values in double precision, a few latitudes at a time."""
    rows = _rows(field, field.size)
    for first in range(0, field.sizes["lat"], rows):
        part = field[:, first : first + rows].compute(scheduler="synchronous")
        yield part.to_numpy().reshape(len(part), -1).astype(float)


def require_months(months: np.ndarray, wanted: np.ndarray, source: str) -> None:
    """Raise an `InputError` that names any of the `wanted` month numbers not among `months`."""
    absent = np.setdiff1d(wanted, months)
    if len(absent):
        raise InputError(
            f"{source}: has no data for {describe_months(absent)}. Add those months, or set a "
            "`period` without them."
        )


def _rows(field: xr.DataArray, size: int) -> int:
    return max(BLOCK * field.sizes["lat"] // size, 1)


def _in_rows(field: xr.DataArray, size: int) -> xr.DataArray:
    return field.chunk({"lat": _rows(field, size)})


def _monthly(field: xr.DataArray, source: str, period: Sequence[str | int] | None) -> xr.DataArray:
    months = months_of(field.time)
    first, last = parse_period(period) if period else (months[0], months[-1])
    require_months(months, np.arange(first, last + 1), source)
    field = to_monthly(field)
    return field.compute(scheduler="synchronous") if field.size <= SMALL else field

"""The gridded reader: CF NetCDF in any common layout, as one (time, lat, lon) array."""

from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np
import xarray as xr

from envbayes.data.core.errors import InputError, listing
from envbayes.data.core.limits import check_values
from envbayes.data.grids.netcdf import (
    AXES,
    UNDECLARED_FILL,
    axis_of,
    decode_time,
    open_netcdf,
    pick_variable,
    select_levels,
)
from envbayes.data.time.months import describe_months, months_of, parse_period


def read_grid(
    file: str | Path,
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
    """Read one variable of a CF NetCDF file on a regular latitude-longitude grid.

    Parameters
    ----------
    file
        The file's path.
    variable
        The variable to read, if the file holds more than one field.
    period
        The first and last month, as in `["1965-01", "2014-10"]`. Bare years also work.
    region
        `{"lon": (west, east), "lat": (south, north)}`, in either longitude convention.
    select
        The level to take from each further dimension, as in `{"depth": 5}`.
    mask
        The name of a mask variable, such as a land-sea mask.
    mask_keep
        The mask's value in the cells to keep.
    mask_file
        The mask's file, if it is not `file`.
    missing
        Codes for a missing value that the file does not declare.

    Returns
    -------
    xarray.DataArray
        Floats with dimensions (time, lat, lon), each ascending, and NaN where a value is missing.
        Longitudes run eastwards without a break from a western edge in [-180, 180).

    Raises
    ------
    InputError
        If the variable or an axis cannot be found, or the selection is empty or too large.

    Examples
    --------
    >>> pacific = {"lon": (124, -70), "lat": (-30, 60)}
    >>> sst = eb.read_grid("sst.nc", "sst", period=["1965-01", "2014-10"], region=pacific)
    """
    with open_netcdf(file) as dataset:
        source = str(file)
        field = name_axes(
            select_levels(pick_variable(dataset, variable, source), select, source), source
        )
        field = field.assign_coords(time=decode_time(field.time, dataset, source))
        field = crop(sort_axes(field, source), period, region, source)
        check_values(source, field.size)
        field = field.load()
    field = apply_mask(_blank_fills(field, missing), file, mask, mask_keep, mask_file, region)
    return _require_values(field, source)


def as_grid(field: xr.DataArray | xr.Dataset, source: str = "the grid") -> xr.DataArray:
    """Convert a field in memory to the form that `read_grid` returns.

    The same field gives the same array in either longitude convention.

    Parameters
    ----------
    field
        An array with time, latitude and longitude, or a dataset that holds just one.
    source
        What to call the data in messages.

    Returns
    -------
    xarray.DataArray
        Dimensions (time, lat, lon), each ascending.
    """
    if isinstance(field, xr.Dataset):
        field = pick_variable(field, None, source)
    if not isinstance(field, xr.DataArray):
        raise InputError(
            f"{source}: is a {type(field).__name__}. Give an xarray DataArray with time, latitude "
            "and longitude; envbayes.read_grid reads one from a file."
        )
    field = name_axes(field, source)
    field = field.assign_coords(time=decode_time(field.time, xr.Dataset(), source))
    return _require_values(_blank_fills(sort_axes(field, source)), source)


def name_axes(field: xr.DataArray, source: str, axes: Sequence[str] = tuple(AXES)) -> xr.DataArray:
    """Rename and order a field's dimensions as `axes`, and drop any others of length 1."""
    found = {axis_of(field[dim]): dim for dim in field.dims if dim in field.coords}
    if absent := [axis for axis in axes if axis not in found]:
        raise InputError(
            f"{source}: found no {listing(absent)} axis among the dimensions {field.dims}. Give a "
            "regular grid with one-dimensional time, lat and lon coordinates."
        )
    others = [dim for dim in field.dims if dim not in [found[axis] for axis in axes]]
    for dim in others:
        if field.sizes[dim] > 1:
            raise InputError(
                f"{source}: has the further dimension '{dim}'. Pick one level, as with "
                f"`select = {{ {dim} = {field[dim].to_numpy()[0]} }}`."
            )
    field = field.squeeze(others, drop=True).reset_coords(drop=True)
    renames = {found[axis]: axis for axis in axes if found[axis] != axis}
    return field.rename(renames).transpose(*axes)


def sort_axes(field: xr.DataArray, source: str) -> xr.DataArray:
    """Sort a field by time, latitude and longitude, with the longitudes in one unbroken run."""
    if "time" in field.dims:
        times, repeats = np.unique(field.time, return_counts=True)
        if (repeats > 1).any():
            twice = listing(times[repeats > 1])
            raise InputError(f"{source}: holds these times more than once: {twice}. Keep one each.")
        field = field.sortby("time")
    lat, lon = (field[axis].to_numpy().astype(float) for axis in ("lat", "lon"))
    if not (np.abs(lat) <= 90).all():
        raise InputError(f"{source}: has latitudes outside -90 to 90. Give them in degrees.")
    # A global grid may repeat its first meridian at the end.
    lon, columns = np.unique(np.round((lon + 180) % 360 - 180, 4), return_index=True)
    gaps = np.diff(lon, prepend=lon[-1] - 360)
    start = int(np.argmax(gaps)) if gaps.max() > 1.5 * gaps[0] else 0
    lon = np.concatenate([lon[start:], lon[:start] + 360])
    field = field.isel(lon=np.roll(columns, -start))
    return field.assign_coords(lat=np.round(lat, 4), lon=lon).sortby("lat")


def crop(
    field: xr.DataArray,
    period: Sequence[str | int] | None,
    region: Mapping[str, Sequence[float]] | None,
    source: str,
) -> xr.DataArray:
    """Cut a field to a `period` and a `region`, as `read_grid` takes them."""
    if period is not None:
        first, last = parse_period(period)
        months = months_of(field.time)
        field = field.isel(time=(first <= months) & (months <= last))
        if not field.sizes["time"]:
            raise InputError(
                f"{source}: covers {describe_months(months)}, which is outside the period "
                f"{list(period)}. Change `period`."
            )
    for axis, edges in (region or {}).items():
        if axis not in ("lon", "lat") or len(edges) != 2:
            raise InputError(
                f"{source}: write `region` as lon = [west, east], lat = [south, north]."
            )
        values = field[axis].to_numpy()
        if axis == "lat":
            inside = (min(edges) <= values) & (values <= max(edges))
        else:
            west, east = edges
            width = 360 if east - west >= 360 else (east - west) % 360
            inside = (values - west) % 360 <= width
        if not inside.any():
            raise InputError(
                f"{source}: has no cell with {axis} in {list(edges)}; it covers "
                f"{values[0]:g} to {values[-1]:g}. Change `region`."
            )
        field = sort_axes(field.isel({axis: inside}), source)
    return field


def without_fills(field: xr.DataArray, missing: Sequence[float] = ()) -> xr.DataArray:
    """Replace fill values and `missing` codes with NaN. A field in Dask chunks stays lazy.

    Of the attributes, only the units and the long name are kept.
    """
    attrs = {key: str(field.attrs[key]) for key in ("units", "long_name") if key in field.attrs}
    field = field if field.dtype.kind == "f" else field.astype(float)
    usable = abs(field) < UNDECLARED_FILL
    for code in np.array(missing, field.dtype):
        usable &= field != code
    return field.where(usable).drop_attrs().drop_encoding().assign_attrs(attrs)


def _blank_fills(field: xr.DataArray, missing: Sequence[float] = ()) -> xr.DataArray:
    field = without_fills(field, missing)
    return field.copy(data=np.ascontiguousarray(field.to_numpy()))


def apply_mask(
    field: xr.DataArray,
    field_file: str | Path,
    name: str | None,
    keep: float | None,
    mask_file: str | Path | None,
    region: Mapping[str, Sequence[float]] | None,
) -> xr.DataArray:
    """Blank the cells in which the variable `name` is not `keep`. With no `name`, blank none.

    The variable is read from `mask_file`, or else from `field_file`.
    """
    if name is None:
        if mask_file is not None or keep is not None:
            raise InputError(f"{field_file}: set `mask` to the name of the mask variable.")
        return field
    file = mask_file or field_file
    source = str(file)
    with open_netcdf(file) as dataset:
        mask = name_axes(pick_variable(dataset, name, source), source, ("lat", "lon"))
        mask = crop(sort_axes(mask, source), None, region, source).load()
    if keep is None:
        # Files disagree on whether 1 is land or sea, so it is never guessed.
        raise InputError(
            f"{source}: set `mask_keep` to the value of '{name}' in the cells to keep. "
            f"It holds {listing(np.unique(mask))}."
        )
    if not (mask.lat.equals(field.lat) and mask.lon.equals(field.lon)):
        raise InputError(f"{source}: the mask '{name}' is on another grid. Regrid it to the field.")
    return field.where(mask == keep)


def _require_values(field: xr.DataArray, source: str) -> xr.DataArray:
    if field.isnull().all():
        raise InputError(f"{source}: every value is missing. Check the variable, region and mask.")
    return field

"""The gridded reader: CF NetCDF in any common layout, as one (time, lat, lon) array."""

import re
import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import cftime
import numpy as np
import xarray as xr

from envbayes.data.errors import InputError, listing, suggest
from envbayes.data.months import (
    describe_months,
    month_number,
    month_starts,
    months_of,
    parse_period,
)

# Each axis is known by its name, its standard name or its units.
AXES = {
    "time": ("time|valid_time|t|date", r"\w+ since .*"),
    "lat": ("lat|latitude", "degrees?_?n(orth)?"),
    "lon": ("lon|longitude", "degrees?_?e(ast)?"),
}
# NetCDF's default fill (9.97e36) and the models' 1e20 are often left undeclared.
UNDECLARED_FILL = 1e19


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
    """Read one variable of a NetCDF file, in the form that `as_grid` describes.

    `period` is the first and last month. `region` is `{"lon": (west, east), "lat": (south,
    north)}`, in either longitude convention. `select` picks a level of any further dimension.
    `mask` names a variable, here or in `mask_file`, that equals `mask_keep` in the cells to keep.
    """
    with _open(file) as dataset:
        source = str(file)
        field = _name_axes(_select(_pick(dataset, variable, source), select, source), source)
        field = field.assign_coords(time=_decode_time(field.time, dataset, source))
        field = _crop(_sort(field, source), period, region, source).load()
    field = _blank_fills(field, missing)
    if mask is not None:
        field = _apply_mask(field, mask_file or file, mask, mask_keep, region)
    elif mask_file is not None or mask_keep is not None:
        raise InputError(f"{file}: set `mask` to the name of the mask variable.")
    return _require_values(field, source)


def as_grid(field: xr.DataArray | xr.Dataset, source: str = "the grid") -> xr.DataArray:
    """Put a field in standard form: float (time, lat, lon), each ascending, NaN where missing.

    Longitudes run eastwards without a break from a western edge in [-180, 180), so the same
    field gives the same array in either convention.
    """
    if isinstance(field, xr.Dataset):
        field = _pick(field, None, source)
    if not isinstance(field, xr.DataArray):
        raise InputError(
            f"{source}: is a {type(field).__name__}. Give an xarray DataArray with time, latitude "
            "and longitude; envbayes.read_grid reads one from a file."
        )
    field = _name_axes(field, source)
    field = field.assign_coords(time=_decode_time(field.time, xr.Dataset(), source))
    return _require_values(_blank_fills(_sort(field, source)), source)


def _open(file: str | Path) -> xr.Dataset:
    try:
        # Path() keeps the NetCDF library from taking the name for a web address.
        path = Path(file).resolve(strict=True)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", message=".*multiple fill values")
            return xr.open_dataset(
                path, engine="netcdf4", decode_times=False, decode_timedelta=False
            )
    except (OSError, ValueError) as error:
        raise InputError(f"{file}: cannot be read as NetCDF ({error}). Check the file.") from None


def _pick(dataset: xr.Dataset, variable: str | None, source: str) -> xr.DataArray:
    if variable is None:
        fields = [str(name) for name, values in dataset.data_vars.items() if values.ndim >= 3]
        if len(fields) != 1:
            choices = listing(fields or dataset.data_vars, most=20)
            raise InputError(f"{source}: set `variable` to the field to read: {choices}.")
        variable = fields[0]
    if variable not in dataset.variables:
        hint = suggest(variable, dataset.data_vars)
        raise InputError(f"{source}: has no variable '{variable}'. {hint}")
    return dataset[variable]


def _select(field: xr.DataArray, select: Mapping[str, Any] | None, source: str) -> xr.DataArray:
    for dim, level in (select or {}).items():
        if dim not in field.dims:
            raise InputError(f"{source}: has no dimension '{dim}'. {suggest(dim, field.dims)}")
        try:
            field = field.sel({dim: level}, drop=True)
        except (KeyError, IndexError, TypeError):
            levels = listing(field[dim].to_numpy(), most=12)
            raise InputError(f"{source}: '{dim}' has no level {level}. It has {levels}.") from None
    return field


def _axis_of(coordinate: xr.DataArray) -> str | None:
    names = (coordinate.name, coordinate.attrs.get("standard_name"))
    for axis, (name, units) in AXES.items():
        if any(re.fullmatch(name, str(label), re.IGNORECASE) for label in names):
            return axis
        if re.fullmatch(units, str(coordinate.attrs.get("units")), re.IGNORECASE):
            return axis
    return "time" if coordinate.dtype.kind == "M" else None


def _name_axes(field: xr.DataArray, source: str, axes: Sequence[str] = tuple(AXES)) -> xr.DataArray:
    found = {_axis_of(field[dim]): dim for dim in field.dims if dim in field.coords}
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
    return field.rename({found[axis]: axis for axis in axes if found[axis] != axis}).transpose(
        *axes
    )


def _decode_time(time: xr.DataArray, dataset: xr.Dataset, source: str) -> np.ndarray:
    """Dates in the standard calendar, whichever calendar the file uses."""
    values = time.to_numpy()
    if values.dtype.kind == "M":
        return values.astype("datetime64[s]")
    try:
        if values.dtype.kind in "iuf":
            values = _interval_middles(values, dataset.get(time.attrs.get("bounds", "")))
            units = time.attrs["units"]
            # Months have no fixed length, so cftime takes this common unit in one calendar only.
            calendar = "360_day" if units.startswith("month") else time.attrs.get("calendar")
            values = cftime.num2date(values, units, calendar or "standard")
        parts = [(d.year, d.month, d.day, 3600 * d.hour + 60 * d.minute + d.second) for d in values]
    except (KeyError, ValueError, AttributeError, OverflowError):
        raise InputError(
            f"{source}: its times are not dates (units: {time.attrs.get('units')!r}). "
            "Give dates, or numbers with units such as 'days since 1970-01-01'."
        ) from None
    year, month, day, seconds = np.array(parts, dtype=int).reshape(-1, 4).T
    months = month_number(year, month)
    dates = month_starts(months) + (86400 * (day - 1) + seconds).astype("timedelta64[s]")
    # 30 February stays in February, and in order.
    latest = month_starts(months + 1) - (32 - day).astype("timedelta64[s]")
    return np.where(dates < month_starts(months + 1), dates, latest)


def _interval_middles(values: np.ndarray, bounds: xr.DataArray | None) -> np.ndarray:
    """Some models stamp January's mean 1 February; its bounds tell the true month."""
    if bounds is None or bounds.shape != (len(values), 2):
        return values
    low, high = np.sort(bounds.to_numpy().astype(float)).T
    usable = (low <= values) & (values <= high) & (high - low < UNDECLARED_FILL)
    return np.where(usable, (low + high) / 2, values)


def _sort(field: xr.DataArray, source: str) -> xr.DataArray:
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


def _crop(
    field: xr.DataArray,
    period: Sequence[str | int] | None,
    region: Mapping[str, Sequence[float]] | None,
    source: str,
) -> xr.DataArray:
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
            inside = (values - west) % 360 <= (360 if east - west >= 360 else (east - west) % 360)
        if not inside.any():
            raise InputError(
                f"{source}: has no cell with {axis} in {list(edges)}; it covers "
                f"{values[0]:g} to {values[-1]:g}. Change `region`."
            )
        field = _sort(field.isel({axis: inside}), source)
    return field


def _blank_fills(field: xr.DataArray, missing: Sequence[float] = ()) -> xr.DataArray:
    values = field.to_numpy()
    if values.dtype.kind != "f":
        values = values.astype(float)
    fills = ~(np.abs(values) < UNDECLARED_FILL) | np.isin(values, np.array(missing, values.dtype))
    attrs = {key: str(field.attrs[key]) for key in ("units", "long_name") if key in field.attrs}
    coords = {axis: field[axis].to_numpy() for axis in AXES}
    values = np.ascontiguousarray(np.where(fills, np.nan, values))
    return xr.DataArray(values, coords, tuple(AXES), field.name, attrs)


def _apply_mask(
    field: xr.DataArray,
    file: str | Path,
    name: str,
    keep: float | None,
    region: Mapping[str, Sequence[float]] | None,
) -> xr.DataArray:
    source = str(file)
    with _open(file) as dataset:
        mask = _name_axes(_pick(dataset, name, source), source, ("lat", "lon"))
        mask = _crop(_sort(mask, source), None, region, source).load()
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

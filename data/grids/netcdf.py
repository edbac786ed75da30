"""What the NetCDF readers share: opening a file, and CF's variables, axes and times."""

import math
import re
import warnings
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path

import cftime
import netCDF4
import numpy as np
import xarray as xr

from envbayes.data.core.errors import InputError, listing, suggest
from envbayes.data.core.limits import MAX_AXIS, check_size, format_bytes
from envbayes.data.time.months import month_number, month_starts

# Each axis is known by its name, its standard name or its units.
AXES = {
    "time": ("time|valid_time|t|date", r"\w+ since .*"),
    "lat": ("lat|latitude", "degrees?_?n(orth)?"),
    "lon": ("lon|longitude", "degrees?_?e(ast)?"),
}
# NetCDF's default fill (9.97e36) and the models' 1e20 are often left undeclared.
UNDECLARED_FILL = 1e19
MAX_GROWTH = 2000  # constant values pack by about 1,000; only unwritten ones pack by more


def is_netcdf(file: Path) -> bool:
    """Test whether a file is NetCDF, by its content or else by its extension."""
    # A file that is named as one but damaged should get a NetCDF reader's message.
    with suppress(OSError), file.open("rb") as content:
        if content.read(4) in (b"CDF\x01", b"CDF\x02", b"CDF\x05", b"\x89HDF"):
            return True
    return file.suffix.casefold() in (".nc", ".nc4", ".cdf")


def open_netcdf(file: str | Path, group: str | None = None) -> xr.Dataset:
    """Open a local NetCDF file lazily, after `check_layout`, with its times left undecoded."""
    try:
        # Path() keeps the NetCDF library from taking the name for a web address.
        path = Path(file).resolve(strict=True)
        check_layout(path)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", message=".*multiple fill values")
            return xr.open_dataset(
                path, engine="netcdf4", group=group, decode_times=False, decode_timedelta=False
            )
    except InputError:
        raise
    except (OSError, ValueError) as error:
        raise InputError(f"{file}: cannot be read as NetCDF ({error}). Check the file.") from None


def check_layout(path: Path) -> int:
    """Return the bytes that a file's variables would take, and refuse an implausible size.

    This comes before xarray opens the file, since that reads its axes in full.
    """
    with netCDF4.Dataset(path) as root:
        groups, size = [root], 0
        for group in groups:
            groups += group.groups.values()
            for name, axis in group.dimensions.items():
                check_size(f"{path}: {{}} steps of '{name}'", len(axis), MAX_AXIS, 24, "Split it.")
            for variable in group.variables.values():
                size += math.prod(variable.shape) * getattr(variable.dtype, "itemsize", 64)
    packed = path.stat().st_size
    if size > max(1e9, MAX_GROWTH * packed):
        raise InputError(
            f"{path}: its {packed:,} bytes declare {format_bytes(size)} of values, which it cannot "
            "hold. Download or write it again."
        )
    return size


def pick_variable(dataset: xr.Dataset, variable: str | None, source: str) -> xr.DataArray:
    """Get a variable by name or, with no name, the only one of three or more dimensions."""
    if variable is None:
        fields = [str(name) for name, values in dataset.data_vars.items() if values.ndim >= 3]
        if len(fields) != 1:
            choices = listing(fields or dataset.data_vars, limit=20)
            raise InputError(f"{source}: set `variable` to the field to read: {choices}.")
        variable = fields[0]
    if variable not in dataset.variables:
        hint = suggest(variable, dataset.data_vars)
        raise InputError(f"{source}: has no variable '{variable}'. {hint}")
    return dataset[variable]


def select_levels[T: (xr.DataArray, xr.Dataset)](
    field: T, select: Mapping[str, object] | None, source: str
) -> T:
    """Take one level of each dimension in `select`, and drop that dimension."""
    for dim, level in (select or {}).items():
        if dim not in field.dims:
            raise InputError(f"{source}: has no dimension '{dim}'. {suggest(dim, field.dims)}")
        try:
            field = field.sel({dim: level}, drop=True)
        except (KeyError, IndexError, TypeError):
            levels = listing(field[dim].to_numpy(), limit=12)
            raise InputError(f"{source}: '{dim}' has no level {level}. It has {levels}.") from None
    return field


def axis_of(coordinate: xr.DataArray) -> str | None:
    """Identify a coordinate as "time", "lat" or "lon", or return None."""
    names = (coordinate.name, coordinate.attrs.get("standard_name"))
    for axis, (name, units) in AXES.items():
        if any(re.fullmatch(name, str(label), re.IGNORECASE) for label in names):
            return axis
        if re.fullmatch(units, str(coordinate.attrs.get("units")), re.IGNORECASE):
            return axis
    return "time" if coordinate.dtype.kind == "M" else None


def decode_time(time: xr.DataArray, dataset: xr.Dataset, source: str) -> np.ndarray:
    """Decode a CF time coordinate to dates in the standard calendar.

    Parameters
    ----------
    time
        Dates, or numbers with CF's `units` and any `calendar`.
    dataset
        Where to find the coordinate's bounds. With bounds, a step is dated by their middle.
    source
        What to call the data in messages.

    Returns
    -------
    numpy.ndarray
        The dates, as `datetime64[s]`.

    Raises
    ------
    InputError
        If the values are not dates.
    """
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
        parts = [
            (
                stamp.year,
                stamp.month,
                stamp.day,
                3600 * stamp.hour + 60 * stamp.minute + stamp.second,
            )
            for stamp in values
        ]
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

"""Monthly fields of any size. A large one stays on disk, in Dask chunks of whole rows."""

from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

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
    """Read a monthly field from a file, a list of them or a folder. The keys are `read_grid`'s.

    Files with no time take it from their names, and rain in mm an hour becomes mm a month.
    """
    paths, parts = granules.files_in(file), list[xr.DataArray]()
    for path in paths:
        dataset, source = granules.open_granule(path), str(path)
        granule = granules.RAIN in dataset and dataset.sizes.get("time") == 1
        name = variable or (granules.RAIN if granule else None)
        field = select_levels(pick_variable(dataset, name, source), select, source)
        dated = "time" in dataset.coords and dataset["time"].dtype.kind == "M"
        timeless = dated and "time" not in field.dims
        field = grids.name_axes(
            field, source, ("lat", "lon") if timeless else ("time", "lat", "lon")
        )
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
    field = grids.masked(field, paths[0], mask, mask_keep, mask_file, region)
    return _monthly(field, source, period)


def as_field(field: xr.DataArray | xr.Dataset) -> xr.DataArray:
    """In the form that `grids.as_grid` describes, with one value for each month."""
    if isinstance(field, xr.Dataset):
        field = pick_variable(field, None, "field")
    field = grids.name_axes(field, "field")
    field = field.assign_coords(time=decode_time(field.time, xr.Dataset(), "field"))
    if field.size > SMALL and not field.chunks:
        field = _in_rows(field, field.size)
    return _monthly(without_fills(grids.sort_axes(field, "field")), "field", None)


def blocks(field: xr.DataArray) -> Iterator[np.ndarray]:
    """(time, cell) values in double precision, a few whole rows at once."""
    rows = _rows(field, field.size)
    for first in range(0, field.sizes["lat"], rows):
        part = field[:, first : first + rows].compute(scheduler="synchronous")
        yield part.to_numpy().reshape(len(part), -1).astype(float)


def require_months(months: np.ndarray, wanted: np.ndarray, source: str) -> None:
    if len(absent := np.setdiff1d(wanted, months)):
        raise InputError(
            f"{source}: has no data for {describe_months(absent)}. Add those months, or set a "
            "`period` without them."
        )


def _rows(field: xr.DataArray, size: int) -> int:
    return max(BLOCK * field.sizes["lat"] // size, 1)


def _in_rows(field: xr.DataArray, size: int) -> xr.DataArray:
    return field.chunk({"lat": _rows(field, size)})


def _monthly(field: xr.DataArray, source: str, period: Any) -> xr.DataArray:
    months = months_of(field.time)
    first, last = parse_period(period) if period else (months[0], months[-1])
    require_months(months, np.arange(first, last + 1), source)
    field = to_monthly(field)
    return field.compute(scheduler="synchronous") if field.size <= SMALL else field

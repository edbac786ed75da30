"""Monthly fields of any size. A large one stays on disk, in Dask chunks of whole rows."""

from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path

import numpy as np
import xarray as xr

from envbayes.data.core.errors import InputError, log
from envbayes.data.core.paths import Paths
from envbayes.data.grids import granules
from envbayes.data.grids.anomalies import to_monthly
from envbayes.data.grids.assembly import (
    SMALL,
    Record,
    Request,
    as_record,
    read_record,
    rows_in_block,
)
from envbayes.data.grids.checks import as_checked, is_checked, whole_months
from envbayes.data.grids.seasons import season_means, season_of
from envbayes.data.time.months import (
    describe_months,
    month_starts,
    month_step,
    months_of,
    parse_period,
)


def read_field(
    file: Paths,
    variable: str | None = None,
    *,
    period: Sequence[str | int] | None = None,
    region: Mapping[str, Sequence[float]] | None = None,
    select: Mapping[str, float | str] | None = None,
    mask: str | None = None,
    mask_keep: float | None = None,
    mask_file: str | Path | None = None,
    missing: Sequence[float] = (),
    allow_absent: bool = False,
) -> xr.DataArray:
    """Read a monthly field of any size from NetCDF, GRIB or Zarr.

    Finer times are averaged by month, and an incomplete month is left out with a note. A field of
    seasonal or yearly means keeps its own steps. A file with no time takes it from its name, and
    monthly rain in mm an hour becomes mm a month.

    Parameters
    ----------
    file
        A file, a list of files, a pattern such as `"3B43.*.nc4"`, or a folder.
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
    allow_absent
        Whether months may be absent, as in a field to project. The result then has the whole months
        that the files have, and those of a season are not averaged.

    Returns
    -------
    xarray.DataArray
        The layout of `read_grid`, with each time on the first of its month. A field of over 20
        million values stays on disk, in Dask chunks. The attribute `note` says what was left out.

    Raises
    ------
    InputError
        If a month is absent, the files differ in their grid or units, or a value such as -999
        looks like an undeclared missing code.

    Examples
    --------
    >>> rain = eb.read_field("trmm/", region={"lon": (-80, -35), "lat": (-20, 10)})
    """
    request = Request(
        variable=variable,
        period=period,
        region=region,
        select=select,
        mask=mask,
        mask_keep=mask_keep,
        mask_file=mask_file,
        missing=missing,
    )
    record = read_record(file, request, may_stay_on_disk=True)
    field = _monthly(record, period, allow_absent)
    if "note" in field.attrs:
        log.warning(field.attrs["note"])
    if granules.is_hourly_rain(field) and not _is_finer(record.field):
        field = granules.monthly_totals(field)
    # A model checks a small field again, as its values may have been changed in place.
    return as_checked(field, []) if field.chunks else field.drop_encoding()


def as_field(
    field: xr.DataArray | xr.Dataset, source: str = "field", *, allow_absent: bool = False
) -> xr.DataArray:
    """Convert a field in memory to the form that `read_field` returns."""
    record = as_record(field, source, may_stay_lazy=True)
    if "note" in field.attrs:
        record.notes.insert(0, field.attrs["note"])
    if is_checked(field):
        return as_checked(_loaded(record.field), record.notes)
    return _monthly(record, None, allow_absent)


def blocks(field: xr.DataArray) -> Iterator[np.ndarray]:
    """Yield a field's (time, cell) values in double precision, a few rows at a time."""
    rows = rows_in_block(field, field.size)
    for first in range(0, field.shape[1], rows):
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


def _is_finer(field: xr.DataArray) -> bool:
    return len(np.unique(months_of(field.time))) < field.sizes["time"]


def _monthly(
    record: Record, period: Sequence[str | int] | None, allow_absent: bool
) -> xr.DataArray:
    months = np.unique(months_of(record.field.time))
    step, season = month_step(months), season_of(months)
    first, last = parse_period(period) if period else (months[0], months[-1])
    wanted = np.arange(first, last + 1)
    wanted = wanted[np.isin(wanted % 12, season) if season else (wanted - months[0]) % step == 0]
    # Too few days are a likelier cause of a short record than absent months, so they come first.
    field, coverage = whole_months(record)
    if season:  # the first and last seasons may be cut short
        wanted = wanted[(months[0] <= wanted) & (wanted <= months[-1])]
    if not allow_absent:
        require_months(months, wanted, record.source)

    notes = [*record.notes, *coverage.notes()]
    field = to_monthly(field)
    field.attrs.pop("calendar", None)
    if allow_absent:
        field = field.sel(time=month_starts(np.setdiff1d(months, list(coverage.incomplete))))
    elif season:
        field = season_means(field, season, list(coverage.incomplete), notes)
    elif step > 1:
        field = field.sel(time=field.time.isin(month_starts(wanted)))
    return as_checked(_loaded(field), notes)


def _loaded(field: xr.DataArray) -> xr.DataArray:
    return field.compute(scheduler="synchronous") if field.size <= SMALL else field

"""Monthly means of a gridded field, and their departures from a base period."""

import calendar

import numpy as np
import xarray as xr

from envbayes.data.core.errors import InputError, listing
from envbayes.data.time.months import describe_months, month_starts, months_of


def to_monthly(field: xr.DataArray) -> xr.DataArray:
    """Put a field on a complete monthly axis, each month stamped on its first day.

    Parameters
    ----------
    field
        Any array with a sorted `time` dimension.

    Returns
    -------
    xarray.DataArray
        Every month from the first to the last. Finer steps are averaged, and absent months are NaN.
    """
    months = months_of(field.time)
    field = field.assign_coords(time=month_starts(months))
    if len(np.unique(months)) < len(months):
        field = field.groupby("time").mean(keep_attrs=True)
    return field.reindex(time=month_starts(np.arange(months[0], months[-1] + 1)), copy=False)


def monthly_anomalies(field: xr.DataArray, base_period: tuple[int, int]) -> xr.DataArray:
    """Subtract each cell's mean for the calendar month, taken over a base period.

    Parameters
    ----------
    field
        A monthly field whose first dimension is time.
    base_period
        The first and last month, as month numbers.

    Returns
    -------
    xarray.DataArray
        The anomalies, in the shape of `field`.

    Raises
    ------
    InputError
        If the base period has no data for some calendar month.
    """
    months = months_of(field.time)
    values = field.to_numpy().astype(float)
    in_base = (base_period[0] <= months) & (months <= base_period[1])
    empty = []
    for month in range(12):
        base = values[in_base & (months % 12 == month)]
        n_observed = np.isfinite(base).sum(axis=0)
        if not n_observed.any():
            empty.append(calendar.month_name[month + 1])
        values[months % 12 == month] -= np.nansum(base, axis=0) / np.where(
            n_observed, n_observed, np.nan
        )
    if empty:
        span = describe_months(range(base_period[0], base_period[1] + 1))
        raise InputError(
            f"the base period {span} has no data for {listing(empty)}. "
            "Choose one of at least a year that the field covers."
        )
    return field.copy(data=values)

"""Reduce hourly readings to one value a day."""

from typing import Literal

import numpy as np
import pandas as pd
import xarray as xr

from envbayes.data.core.errors import InputError

type Daily = Literal["mean", "max_8h"]

WINDOW = 8  # hours


def is_daily(readings: xr.DataArray) -> bool:
    """Whether no station has two readings on one day."""
    days = readings["time"].values.astype("datetime64[D]")
    starts = np.unique(days, return_index=True)[1]
    return bool(np.add.reduceat(readings.notnull().values, starts, dtype=int).max() <= 1)


def to_daily(
    readings: xr.DataArray, how: Daily | None, completeness: float, notes: list[str]
) -> xr.DataArray:
    """Reduce readings to one value for each station and day.

    Parameters
    ----------
    readings
        Dimensions (time, station), in order of time.
    how
        "mean", or "max_8h" for the day's highest 8-hour mean, which belongs to the day on which it
        ends. It may be None if the readings are already daily.
    completeness
        The fraction of its hours that a day, or an 8-hour mean, needs.
    notes
        A note on any incomplete days is appended to it.

    Returns
    -------
    xarray.DataArray
        Dimensions (time, station), with NaN for an incomplete day.

    Raises
    ------
    InputError
        If `how` does not suit the readings, or no day is complete enough.
    """
    frame = pd.DataFrame(readings.to_numpy(), readings.indexes["time"])
    if is_daily(readings):
        if how == "max_8h":
            raise InputError("options.daily: the readings are daily, with no hours. Remove it.")
        days = frame.groupby(frame.index.floor("D")).first()
    elif how is None:
        raise InputError(
            'options.daily: is needed, as a station has several readings a day. Set it to "mean" '
            'or "max_8h"; if the readings are meant to be daily, remove the repeats.'
        )
    else:
        hours = frame.resample("h").mean()
        has_readings = hours.resample("D").count() > 0
        if how == "max_8h":
            hours = hours.rolling(WINDOW, min_periods=int(np.ceil(completeness * WINDOW))).mean()
        grouped = hours.resample("D")
        days = grouped.mean() if how == "mean" else grouped.max()
        days = days.where(has_readings & (grouped.count() >= completeness * 24))
        if days.isna().all(axis=None):
            raise InputError(f"no day has {completeness:.0%} of its hours. Lower `completeness`.")
        if n_incomplete := int((has_readings & days.isna()).sum(axis=None)):
            notes.append(
                f"{n_incomplete:,} station-days have under {completeness:.0%} of their hours, "
                "and count as missing."
            )
    coords = {**readings.drop_vars("time").coords, "time": days.index.to_numpy("datetime64[s]")}
    return xr.DataArray(days.to_numpy(), coords, ("time", "station"), name="value")

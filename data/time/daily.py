"""Reduces hourly readings to one value a day."""

from typing import Literal

import numpy as np
import pandas as pd
import xarray as xr

from envbayes.data.core.errors import InputError

type Daily = Literal["mean", "max_8h"]

WINDOW = 8


def is_daily(readings: xr.DataArray) -> bool:
    """Whether no station has two readings on one day."""
    days = readings["time"].values.astype("datetime64[D]")
    starts = np.unique(days, return_index=True)[1]
    return bool(np.add.reduceat(readings.notnull().values, starts, dtype=int).max() <= 1)


def to_daily(
    readings: xr.DataArray, how: Daily | None, completeness: float, notes: list[str]
) -> xr.DataArray:
    """From (time, station), in order of time. A day needs `completeness` of its hours.

    An 8-hour mean needs that share of its own hours too, and belongs to the day on which it ends.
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
        some = hours.resample("D").count() > 0
        if how == "max_8h":
            hours = hours.rolling(WINDOW, min_periods=int(np.ceil(completeness * WINDOW))).mean()
        grouped = hours.resample("D")
        days = grouped.mean() if how == "mean" else grouped.max()
        days = days.where(some & (grouped.count() >= completeness * 24))
        if days.isna().all(axis=None):
            raise InputError(f"no day has {completeness:.0%} of its hours. Lower `completeness`.")
        if short := int((some & days.isna()).sum(axis=None)):
            notes.append(
                f"{short:,} station-days have under {completeness:.0%} of their hours, and count "
                "as missing."
            )
    coords = {**readings.drop_vars("time").coords, "time": days.index.to_numpy("datetime64[s]")}
    return xr.DataArray(days.to_numpy(), coords, ("time", "station"), name="value")

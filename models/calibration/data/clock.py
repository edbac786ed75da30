"""The readings' own calendar: which day or month a time belongs to.

A table's times are in UTC. Its attributes say how they were written: `utc_offset` in minutes,
`closing` if hours are labelled by their end, and `dated` with "D" if each time names a day, and
also "M" if it names a month. A fit that was saved without them matches a grid by its stamps alone.
"""

from typing import Any

import numpy as np
import xarray as xr

from envbayes.data.time.clock import Times
from envbayes.models.calibration.options import Period

DAY = np.timedelta64(1, "D")
SHORTEST_MONTH = 28 * DAY
UNIT_NAMES = {"M": "month", "D": "day"}
PERIOD_UNITS = {"day": "D", "week": "D", "month": "M", "year": "Y"}


def describe(times: Times) -> dict[str, Any]:
    """The attributes of a table with these times, whose `offset` must be known."""
    moments = np.unique(times.moments)
    hours = {*(moments - moments.astype("datetime64[D]")) / np.timedelta64(1, "h")}
    dated = ""
    if hours in ({0}, {12}):
        is_monthly = _one_for_each(moments, "M") and (np.diff(moments) >= SHORTEST_MONTH).all()
        dated = "MD" if is_monthly else "D"
    return {"utc_offset": times.offset, "closing": int(times.closing), "dated": dated}


def period_starts(table: xr.Dataset, period: Period) -> np.ndarray:
    """For each of a table's times, the first day of its period. Weeks begin on Monday."""
    days = _local_times(table).astype("datetime64[D]")
    if period == "all":
        return np.full(len(days), days[0])
    if period == "week":
        return np.busday_offset(days, 0, "backward", weekmask="Mon")
    return days.astype(f"datetime64[{PERIOD_UNITS[period]}]").astype("datetime64[D]")


def matched_times(table: xr.Dataset, grid_times: np.ndarray) -> np.ndarray:
    """A grid's times as the readings would be stamped, if both are by the day or by the month."""
    unit = _shared_unit(table, grid_times)
    if unit is None:
        return grid_times
    stamps = table["time"].to_numpy().astype("datetime64[s]")
    labels = _local_times(table).astype(f"datetime64[{unit}]")
    grid_labels = grid_times.astype(f"datetime64[{unit}]")
    # A grid in UTC may already be stamped at the readings' midnight, on the day before.
    if unit == "D" and not ((grid_times - stamps[0]) % DAY).any():
        return grid_times
    rows = np.searchsorted(labels, grid_labels).clip(max=len(labels) - 1)
    usual = grid_labels + min(stamps[-1] - labels[-1], SHORTEST_MONTH - DAY)
    return np.where(labels[rows] == grid_labels, stamps[rows], usual)


def matching_notes(table: xr.Dataset, grid_times: np.ndarray) -> list[str]:
    """Say how a grid is read, if its steps are not stamped as days or months of readings are."""
    dated, unit = table.attrs.get("dated"), _shared_unit(table, grid_times)
    if dated and unit != dated[0]:
        name = UNIT_NAMES[dated[0]]
        return [
            f"The grid has several steps a {name}, and is read at each reading's stamp. If the "
            f"readings are means over the {name}, give the grid's means too."
        ]
    if unit and (matched_times(table, grid_times) != grid_times).any():
        return [f"Each of the grid's steps is matched to the readings of its {UNIT_NAMES[unit]}."]
    return []


def _local_times(table: xr.Dataset) -> np.ndarray:
    """On the readings' clock, and inside the hour that each names."""
    seconds = 60 * int(table.attrs.get("utc_offset", 0)) - int(table.attrs.get("closing", 0))
    return table["time"].to_numpy().astype("datetime64[s]") + np.timedelta64(seconds, "s")


def _shared_unit(table: xr.Dataset, grid_times: np.ndarray) -> str | None:
    units = table.attrs.get("dated", "")
    return next((unit for unit in units if _one_for_each(grid_times, unit)), None)


def _one_for_each(times: np.ndarray, unit: str) -> bool:
    return len(np.unique(times.astype(f"datetime64[{unit}]"))) == len(times)

"""Readings of monitoring stations, as (time, station): from long or wide tables, or a portal's."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from pydantic import Field

from envbayes.data.core.errors import InputError, listing
from envbayes.data.core.sources import USUAL, Columns
from envbayes.data.readers.portal import HOURS, read_portal
from envbayes.data.tables.cells import as_text, header_key
from envbayes.data.tables.frames import as_table, id_order
from envbayes.data.tables.tables import Table, read_table
from envbayes.data.time.clock import read_times

KEY, VALUE = "\0station", "\0value"  # a melted table's columns, named as no file could name one
TIME_NAMES = ("time", "date", "datetime", "day")
MAX_READINGS = 200_000_000
HOUR = np.timedelta64(1, "h")


class MonitorColumns(Columns):
    """A role that is not set takes the column of its own name, if there is one."""

    station: str | None = Field(None, examples=["station"], json_schema_extra=USUAL)
    """The column of station ids. Leave it out if each station has its own column."""
    time: str | None = Field(None, examples=["date"], json_schema_extra=USUAL)
    """The column of dates, with or without a time of day."""
    value: str | None = Field(None, examples=["value"], json_schema_extra=USUAL)
    """In a long table, the column of readings. Blank means missing."""
    hour: str | None = Field(None, examples=["hour"])
    """The column of hours, 0 to 23 or 1 to 24, if they stand apart from the dates."""


def read_monitors(
    file: str | Path | Sequence[str | Path],
    *,
    station: str | None = None,
    time: str | None = None,
    value: str | None = None,
    hour: str | None = None,
    day_first: bool | None = None,
    **file_format: Any,
) -> xr.DataArray:
    """Read one or more files of daily or hourly readings. An hour is stamped with its start.

    A table is long, or has a column for each station, or has the columns H01 to H24. Files from
    Air Quality Ontario need no keys, and bring their stations' `lon` and `lat`. The attribute
    `note` tells of any rows that were set aside.
    """
    columns = MonitorColumns(station=station, time=time, value=value, hour=hour)
    rows, positions, notes = [], dict[str, Any](), []
    for path in map(Path, [file] if isinstance(file, str | Path) else file):
        if portal := read_portal(path, **file_format):
            table, positions = portal.table, positions | portal.positions
            notes += portal.notes
            own = MonitorColumns.model_validate({"station": "Station ID", "time": "Date"})
            rows.append(_rows(table, own, day_first))
        else:
            rows.append(
                _rows(read_table(path, columns.headers(), **file_format), columns, day_first)
            )
    readings = _gridded(pd.concat(rows, ignore_index=True))
    if positions.keys() >= {*readings["station"].values}:
        lon, lat = np.transpose([positions[one] for one in readings["station"].values])
        readings = readings.assign_coords(lon=("station", lon), lat=("station", lat))
    return readings.assign_attrs(note=" ".join(notes)) if notes else readings


def as_readings(given: Any, columns: MonitorColumns, day_first: bool | None) -> xr.DataArray:
    """From a data frame, a table, or an array over `time` and `station`."""
    if isinstance(given, xr.DataArray):
        names = {columns.time or "time": "time", columns.station or "station": "station"}
        if {*given.dims} != names.keys() or not names.keys() <= given.indexes.keys():
            raise InputError(f"observations: needs just the coordinates {listing(names)}.")
        given = given.rename(names).transpose("time", "station")
        ids = np.array([*map(as_text, given["station"].values)])
        if given["time"].dtype.kind != "M" or np.isinf(given).any():
            raise InputError("observations: give dates as `time`, and finite values or NaN.")
        if not (given.indexes["time"].is_unique and len({*ids}) == len(ids)):
            raise InputError("observations: lists a time or a station twice. List each once.")
        given = given.assign_coords(station=ids, time=given["time"].values.astype("datetime64[s]"))
        return given.astype(float).sortby("time").isel(station=id_order(ids))
    if isinstance(given, pd.DataFrame) and isinstance(given.index, pd.DatetimeIndex):
        given = given.rename_axis(given.index.name or columns.time or "time")
    return _gridded(_rows(as_table(given)[0], columns, day_first))


def _rows(table: Table, columns: MonitorColumns, day_first: bool | None) -> pd.DataFrame:
    """Each reading with its station, its time, and where it was read."""
    roles = columns.find(table, ())
    time = roles.get("time") or next(filter(table.has, TIME_NAMES), None)
    if time is None:
        raise InputError(f"{table.source}: name the column of dates as `time`.")
    hour, station, value = (roles.get(role) for role in ("hour", "station", "value"))
    times = read_times(table, time, hour, day_first)
    moments = times.moments - times.closing * HOUR
    used = {header_key(name) for name in (time, hour, station) if name}
    others = [as_text(name) for name in table.cells.columns if header_key(name) not in used]
    if not station:
        if value or not others:
            raise InputError(f"{table.source}: name the column of station ids as `station`.")
        table, station, value = table.melt(others, [], KEY, VALUE), KEY, VALUE
        moments = np.tile(moments, len(others))
    elif not value and all(map(table.has, HOURS)):
        table, value = table.melt(HOURS, [station], KEY, VALUE), VALUE
        moments = (moments + np.arange(24)[:, None] * HOUR).ravel()
    elif not value and len(others) != 1:
        raise InputError(f"{table.source}: name one of {listing(others)} as `value`.")
    values = table.numbers(value := value or others[0])
    table.reject_codes(values, value)
    rows = {"station": table.text(station), "time": moments, "value": values}
    return pd.DataFrame(rows | {"row": table.cells.index, "source": table.source})


def _gridded(rows: pd.DataFrame) -> xr.DataArray:
    if rows.value.isna().all():
        raise InputError(f"{listing(rows.source.unique()) or 'observations'}: has no readings.")
    if (again := rows.duplicated(["station", "time"])).any():
        first = rows[again].iloc[0]
        twins = rows[(rows.station == first.station) & (rows.time == first.time)]
        places = (f"{source}, rows {listing(one.row)}" for source, one in twins.groupby("source"))
        raise InputError(
            f"{'; '.join(places)}: station {first.station} is given twice for "
            f"{str(first.time).removesuffix(' 00:00:00')}, and {again.sum():,} readings repeat in "
            "all. Remove or average them; if they are hourly, name the column of hours as `hour`."
        )
    at, times = pd.factorize(rows.time, sort=True)
    which, ids = pd.factorize(rows.station)
    if (size := len(times) * len(ids)) > MAX_READINGS:
        raise InputError(
            f"{len(ids):,} stations at {len(times):,} times would need {size * 8 / 1e9:.0f} GB. "
            "Check the `station` column, or average the readings by hour or day."
        )
    values = np.full((len(times), len(ids)), np.nan)
    values[at, which] = rows.value
    coords = {"time": times.to_numpy("datetime64[s]"), "station": np.asarray(ids, str)}
    return xr.DataArray(values, coords, name="value").isel(station=id_order(coords["station"]))

"""Readings of monitoring stations, as (time, station): from long or wide tables, or a portal's."""

from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr
from pydantic import Field

from envbayes.data.core.errors import InputError, listing
from envbayes.data.core.sources import SHOWN_IN_INIT, Columns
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

    station: str | None = Field(None, examples=["station"], json_schema_extra=SHOWN_IN_INIT)
    """The column of station ids. Leave it out if each station has its own column."""
    time: str | None = Field(None, examples=["date"], json_schema_extra=SHOWN_IN_INIT)
    """The column of dates, with or without a time of day."""
    value: str | None = Field(None, examples=["value"], json_schema_extra=SHOWN_IN_INIT)
    """In a long table, the column of readings. Blank means missing."""
    hour: str | None = Field(None, examples=["hour"])
    """The column of hours, 0 to 23 or 1 to 24, if they stand apart from the dates."""


PORTAL_COLUMNS = MonitorColumns.model_validate({"station": "Station ID", "time": "Date"})


def read_monitors(
    file: str | Path | Sequence[str | Path],
    *,
    station: str | None = None,
    time: str | None = None,
    value: str | None = None,
    hour: str | None = None,
    day_first: bool | None = None,
    sheet: str | None = None,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    missing: Sequence[str | float] = (),
) -> xr.DataArray:
    """Read monitoring stations' daily or hourly readings.

    A table is long, or has a column for each station, or has the columns H01 to H24. A role that is
    not set takes the column of that name. Files from Air Quality Ontario need no keywords.

    Parameters
    ----------
    file
        One file, or several.
    station
        The column of station ids. Leave it out if each station is a column.
    time
        The column of dates, with or without a time of day.
    value
        In a long table, the column of readings.
    hour
        The column of hours, 0 to 23 or 1 to 24, if they are apart from the dates.
    day_first
        Whether 03/04/2009 is in April. Needed only if no other date in the column settles it.
    sheet, encoding, delimiter, decimal, missing
        How the file is written, where its content leaves that in doubt. See `read_table`.

    Returns
    -------
    xarray.DataArray
        Dimensions (time, station), with NaN where a reading is missing. An hour is stamped with its
        start. Ontario's files also give `lon` and `lat`. The attribute `note` describes any rows
        that were left out.

    Raises
    ------
    InputError
        If a column cannot be identified, or a station has two readings for one time.

    Examples
    --------
    >>> ozone = eb.read_monitors("ozone.csv", station="site", time="date", value="o3")
    """
    columns = MonitorColumns(station=station, time=time, value=value, hour=hour)
    positions: dict[str, tuple[float, float]] = {}
    rows, notes = [], []
    for path in map(Path, [file] if isinstance(file, str | Path) else file):
        if portal := read_portal(path, encoding=encoding, decimal=decimal, missing=missing):
            positions |= portal.positions
            notes += portal.notes
            rows.append(_rows(portal.table, PORTAL_COLUMNS, day_first))
        else:
            table = read_table(
                path,
                columns.headers(),
                sheet=sheet,
                encoding=encoding,
                delimiter=delimiter,
                decimal=decimal,
                missing=missing,
            )
            rows.append(_rows(table, columns, day_first))
    readings = _gridded(pd.concat(rows, ignore_index=True))
    if positions.keys() >= {*readings["station"].values}:
        lon, lat = np.transpose([positions[label] for label in readings["station"].values])
        readings = readings.assign_coords(lon=("station", lon), lat=("station", lat))
    return readings.assign_attrs(note=" ".join(notes)) if notes else readings


def as_readings(
    readings: Table | pd.DataFrame | xr.Dataset | xr.DataArray,
    columns: MonitorColumns,
    day_first: bool | None,
) -> xr.DataArray:
    """Check readings that are held in memory.

    Parameters
    ----------
    readings
        A table or data frame in a layout that `read_monitors` takes, or an array over time and
        station.
    columns
        The names of the columns, or of the array's dimensions.
    day_first
        Whether 03/04/2009 is in April. Needed only if no other date in the column settles it.

    Returns
    -------
    xarray.DataArray
        The form that `read_monitors` returns.
    """
    if isinstance(readings, xr.DataArray):
        names = {columns.time or "time": "time", columns.station or "station": "station"}
        if {*readings.dims} != names.keys() or not names.keys() <= readings.indexes.keys():
            raise InputError(f"observations: needs just the coordinates {listing(names)}.")
        readings = readings.rename(names).transpose("time", "station")
        ids = np.array([*map(as_text, readings["station"].values)])
        if readings["time"].dtype.kind != "M" or np.isinf(readings).any():
            raise InputError("observations: give dates as `time`, and finite values or NaN.")
        if not (readings.indexes["time"].is_unique and len({*ids}) == len(ids)):
            raise InputError("observations: lists a time or a station twice. List each once.")
        readings = readings.assign_coords(
            station=ids, time=readings["time"].values.astype("datetime64[s]")
        )
        return readings.astype(float).sortby("time").isel(station=id_order(ids))
    if isinstance(readings, pd.DataFrame) and isinstance(readings.index, pd.DatetimeIndex):
        readings = readings.rename_axis(readings.index.name or columns.time or "time")
    return _gridded(_rows(as_table(readings)[0], columns, day_first))


def read_moments(
    table: Table, roles: Mapping[str, str], day_first: bool | None
) -> tuple[str, np.ndarray]:
    """Find a table's column of dates, and read each row's time. An hour is stamped with its start.

    `roles` may name the columns `time` and `hour`.
    """
    time = roles.get("time") or next(filter(table.has, TIME_NAMES), None)
    if time is None:
        raise InputError(f"{table.source}: name the column of dates as `time`.")
    times = read_times(table, time, roles.get("hour"), day_first)
    return time, times.moments - HOUR if times.closing else times.moments


def _rows(table: Table, columns: MonitorColumns, day_first: bool | None) -> pd.DataFrame:
    """Each reading with its station, its time, and where it was read."""
    roles = columns.find(table, ())
    time, moments = read_moments(table, roles, day_first)
    hour, station, value = (roles.get(role) for role in ("hour", "station", "value"))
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
    value = value or others[0]
    values = table.numbers(value)
    table.reject_codes(values, value)
    rows = {"station": table.text(station), "time": moments, "value": values}
    return pd.DataFrame(rows | {"row": table.cells.index, "source": table.source})


def _gridded(rows: pd.DataFrame) -> xr.DataArray:
    if rows.value.isna().all():
        raise InputError(f"{listing(rows.source.unique()) or 'observations'}: has no readings.")
    repeated = rows.duplicated(["station", "time"])
    if repeated.any():
        first = rows[repeated].iloc[0]
        duplicates = rows[(rows.station == first.station) & (rows.time == first.time)]
        places = (
            f"{source}, rows {listing(group.row)}" for source, group in duplicates.groupby("source")
        )
        raise InputError(
            f"{'; '.join(places)}: station {first.station} is given twice for "
            f"{str(first.time).removesuffix(' 00:00:00')}, and {repeated.sum():,} readings repeat "
            "in all. Remove or average them; if they are hourly, name the column of hours as "
            "`hour`."
        )
    time_index, times = pd.factorize(rows.time, sort=True)
    station_index, ids = pd.factorize(rows.station)
    size = len(times) * len(ids)
    if size > MAX_READINGS:
        raise InputError(
            f"{len(ids):,} stations at {len(times):,} times would need {size * 8 / 1e9:.0f} GB. "
            "Check the `station` column, or average the readings by hour or day."
        )
    values = np.full((len(times), len(ids)), np.nan)
    values[time_index, station_index] = rows.value
    coords = {"time": times.to_numpy("datetime64[s]"), "station": np.asarray(ids, str)}
    return xr.DataArray(values, coords, name="value").isel(station=id_order(coords["station"]))

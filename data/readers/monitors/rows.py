"""A table of readings in any layout, as one row for each station and time."""

import re
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd
from pydantic import Field

from envbayes.data.core.errors import InputError, listing
from envbayes.data.core.settings import DateColumns, IdColumns, OneOrMore, Settings
from envbayes.data.core.sources import SHOWN_IN_INIT, Columns
from envbayes.data.readers.monitors.flags import find_flag, without_invalid
from envbayes.data.tables.tables import Table
from envbayes.data.time.clock import read_times

KEY, VALUE = "\0station", "\0value"  # a melted table's columns, named as no file could name one
TIME_NAMES = ("time", "date", "datetime", "day")
HOURS = [f"H{hour:02d}" for hour in range(1, 25)]
HOURS_FLAGS = [f"V{hour:02d}" for hour in range(1, 25)]
INSTRUMENTS = re.compile(r"poc|instrument([ _]?id)?", re.IGNORECASE)
HOUR = np.timedelta64(1, "h")


class MonitorColumns(Columns):
    """A role that is not set takes the column of its own name, if there is one."""

    station: IdColumns | None = Field(None, examples=["station"], json_schema_extra=SHOWN_IN_INIT)
    """The column, or columns, of station ids. Leave it out if each station has its own column."""
    time: DateColumns | None = Field(None, examples=["date"], json_schema_extra=SHOWN_IN_INIT)
    """The column, or columns, of dates, with or without a time of day."""
    value: str | None = Field(None, examples=["value"], json_schema_extra=SHOWN_IN_INIT)
    """In a long table, the column of readings. Blank means missing."""
    hour: str | None = Field(None, examples=["hour"])
    """The column of hours, 0 to 23 or 1 to 24, if they stand apart from the dates."""


class MonitorQuality(Settings):
    """Which readings are valid, and which are of one site's several instruments."""

    flag: str | None = Field(None, examples=["validity"])
    """The column of validity flags, if it is not called validity, flag or the like."""
    flag_keep: OneOrMore[float | str] | None = Field(None, examples=[["V"]])
    """The flag's values at the readings to use, if they are not the usual ones."""
    instrument: IdColumns | None = Field(None, examples=["POC"])
    """The column that tells a site's instruments apart. Their readings are averaged."""


USUAL_QUALITY = MonitorQuality.model_validate({})


class Download(NamedTuple):
    """An agency's file, as a table with what the agency's layout settles.

    Attributes
    ----------
    table, columns, quality
        The rows, and the defaults of the user's settings.
    positions
        The (lon, lat) of each station that has one, by id.
    quantity
        What is measured, as far as the file says.
    notes
        What was left out or chosen.
    day_first
        Whether the agency writes the day before the month.
    """

    table: Table
    columns: MonitorColumns
    quality: MonitorQuality
    positions: dict[str, tuple[float, float]]
    quantity: str
    notes: list[str]
    day_first: bool | None = None


def read_moments(
    table: Table, roles: Mapping[str, str], day_first: bool | None
) -> tuple[str, np.ndarray]:
    """Find a table's column of dates, and read each row's time. An hour is stamped with its start.

    `roles` may name the columns `time` and `hour`.
    """
    time = roles.get("time") or next(filter(table.has, TIME_NAMES), None)
    if time is None:
        raise InputError(
            f"{table.source}: name the column of dates as `time`, or list the columns of its "
            f"year, month and day. It has {listing(table.cells.columns, 12)}."
        )
    times = read_times(table, time, roles.get("hour"), day_first)
    return time, times.moments - HOUR if times.closing else times.moments


def read_rows(
    table: Table,
    columns: MonitorColumns,
    quality: MonitorQuality,
    day_first: bool | None,
    notes: list[str],
) -> pd.DataFrame:
    """Each reading's `station`, `time`, `value` and `instrument`, and where it was read."""
    roles = columns.find(table, ())
    time, moments = read_moments(table, roles, day_first)
    hour, station, value = (roles.get(role) for role in ("hour", "station", "value"))
    flag, instrument = quality.flag, quality.instrument
    if station:
        instrument = instrument or next(filter(INSTRUMENTS.fullmatch, map(str, table.cells)), None)
        flag = flag or find_flag(table, value)
    instruments = table.words(instrument) if instrument else np.full(len(moments), "", object)
    flags = table.words(flag) if flag else None

    if station and not value and all(map(table.has, HOURS)):
        if not flag and all(map(table.has, HOURS_FLAGS)):
            flag, flags = "V01 to V24", np.concatenate([*map(table.words, HOURS_FLAGS)])
        elif flags is not None:
            flags = np.tile(flags, 24)
        hours = [*HOURS, *filter(table.has, HOURS_FLAGS)]
        days, ids = table, table.text(station)
        table, value = table.melt(HOURS, [station], KEY, VALUE), VALUE
        apart = _tell_apart(days, [ids, moments, instruments], *hours)
        moments = (moments + np.arange(24)[:, None] * HOUR).ravel()
        instruments = np.tile(instruments, 24)
    elif not station:
        others = table.other_columns(time, hour, flag, instrument)
        if value or not others or all(map(table.has, HOURS)):
            raise InputError(f"{table.source}: name the column of station ids as `station`.")
        apart = _tell_apart(table, [moments, instruments])
        table, station, value = table.melt(others, [], KEY, VALUE), KEY, VALUE
        moments, instruments = np.tile(moments, len(others)), np.tile(instruments, len(others))
        flags = None if flags is None else np.tile(flags, len(others))
    else:
        others = [value] if value else table.other_columns(time, hour, station, flag, instrument)
        if len(others) != 1:
            raise InputError(f"{table.source}: name one of {listing(others)} as `value`.")
        value = others[0]
        apart = _tell_apart(table, [table.text(station), moments, instruments], value, flag)

    if flag and flags is not None:
        table = without_invalid(
            table, value, flag, flags, quality.flag_keep, bool(quality.flag), notes
        )
    elif quality.flag_keep:
        raise InputError(f"{table.source}: set `flag` to the column that `flag_keep` is about.")
    values = table.numbers(value)
    table.reject_codes(values, value)
    rows = {"station": table.text(station), "time": moments, "value": values}
    rows |= {"instrument": instruments, "row": table.cells.index.to_numpy()}
    return pd.DataFrame(rows).assign(source=table.source, apart=apart)


def _tell_apart(table: Table, keys: list[np.ndarray], *ignored: str | None) -> str:
    repeats = pd.DataFrame(dict(enumerate(keys))).duplicated().any()
    return table.tell_apart(keys, *ignored) if repeats else ""

"""Dates with a time of day: 2009-05-15 13:00, 15/05/2009 1:00 PM, 2009051513, or an hour column."""

import re
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from envbayes.data.tables.tables import Table
from envbayes.data.time.dates import read_dates

CLOCK = (
    r"(?P<hour>\d\d?)(?::(?P<minute>\d\d)(?::\d\d(?:\.\d+)?)?)? ?(?P<half>[ap]m)?"
    r" ?(?P<zone>z|utc|gmt|[+-]\d\d(?::?\d\d)?)?"
)
STAMPS = (
    re.compile(rf"(?P<date>.+?)(?:t|,? )(?=\d\d?(?::| ?[ap]m)){CLOCK}"),
    re.compile(rf"(?P<date>\d{{4}}-\d\d-\d\d)[t _]{CLOCK}"),
    re.compile(r"(?P<date>\d{8})t?(?P<hour>\d\d)(?P<minute>\d\d)?(?:\d\d)?(?P<zone>z)?"),
)
HOUR = re.compile(rf"(?:h|hr|hour)? ?{CLOCK}")
MINUTES_PER_DAY = 24 * 60


class Times(NamedTuple):
    """A column of dates with times of day.

    Attributes
    ----------
    moments
        Each row's time, as `datetime64[s]`, in the zone of `offset`.
    offset
        That zone, in minutes east of UTC, or None if no zone is written.
    closing
        Whether the hours run to 24, so that each is labelled by its end.
    """

    moments: np.ndarray
    offset: int | None
    closing: bool


def read_times(
    table: Table, name: str, hour: str | None = None, day_first: bool | None = None
) -> Times:
    """Read a column of dates with times of day.

    Where time zones differ, as with summer time, all are converted to the most westerly.

    Parameters
    ----------
    table
        The table to read from.
    name
        The column of dates, with or without times.
    hour
        The column of times of day, if they are apart from the dates.
    day_first
        Whether 03/04/2009 is in April. Needed only if no other date in the column settles it.

    Returns
    -------
    Times
        Each row's time, and how the times were written.

    Raises
    ------
    InputError
        If a date or time cannot be read, or only some rows have a zone.
    """
    codes, texts = pd.factorize(table.words(name))
    matches = [_match_stamp(text) for text in texts]
    dates = np.array(
        [match["date"] if match else text for match, text in zip(matches, texts, strict=True)]
    )
    date_column = pd.DataFrame({name: pd.Categorical(dates)[codes]}, table.cells.index)
    days, _ = read_dates(replace(table, cells=date_column), name, day_first=day_first)
    if hour:
        timed = np.array([bool(match and _minutes(match)) for match in matches])
        table.reject(timed[codes], name, "has its own time of day", "Remove the key `hour`.")
        name, (codes, texts) = hour, pd.factorize(table.words(hour))
        matches = [HOUR.fullmatch(text.casefold()) for text in texts]
    # A date with no time is at midnight, but a column of hours must hold an hour in every row.
    unmatched = -1 if hour else 0
    minutes = np.array([_minutes(match) if match else unmatched for match in matches])[codes]
    table.reject(
        (minutes < 0) | (minutes > MINUTES_PER_DAY),
        name,
        "is not a time of day",
        "Write it as 13:00.",
    )
    zones = np.array([_zone(match) for match in matches])[codes]
    offset = None
    if not np.isnan(zones).all():
        table.reject(np.isnan(zones), name, "has no time zone, unlike other rows", "Add it.")
        offset = int(zones.min())
        minutes = minutes - (zones - offset).astype(int)
    moments = days.astype("datetime64[s]") + minutes.astype("timedelta64[m]")
    return Times(moments, offset, bool((minutes == MINUTES_PER_DAY).any()))


def _match_stamp(text: str) -> re.Match[str] | None:
    for pattern in STAMPS:
        if match := pattern.fullmatch(text.casefold()):
            return match
    return None


def _minutes(match: re.Match[str]) -> int:
    """Minutes past midnight, or -1 for an impossible time."""
    hour, minute = int(match["hour"]), int(match["minute"] or 0)
    half = match.groupdict().get("half")
    if minute > 59 or (half and not 1 <= hour <= 12):
        return -1
    if half:
        hour %= 12
    if half == "pm":
        hour += 12
    return 60 * hour + minute


def _zone(match: re.Match[str] | None) -> float:
    """Minutes east of UTC, or NaN if no zone is written."""
    zone = match["zone"] if match else None
    if not zone:
        return np.nan
    digits = re.sub(r"\D", "", zone).ljust(4, "0")
    return (60 * int(digits[:2]) + int(digits[2:])) * (-1 if zone[0] == "-" else 1)

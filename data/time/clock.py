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
DAY = 24 * 60


class Times(NamedTuple):
    """`moments` are as written, but for those whose zone differs from `offset` minutes past UTC."""

    moments: np.ndarray
    offset: int | None  # None if no zone is written
    closing: bool  # hours run to 24, so each is named by its end


def read_times(
    table: Table, name: str, hour: str | None = None, day_first: bool | None = None
) -> Times:
    """Where zones differ, as with summer time, all are put into the most westerly."""
    codes, texts = pd.factorize(table.words(name))
    found = [
        next(filter(None, (one.fullmatch(t.casefold()) for one in STAMPS)), None) for t in texts
    ]
    dates = np.array([one["date"] if one else text for one, text in zip(found, texts, strict=True)])
    alone = pd.DataFrame({name: pd.Categorical(dates)[codes]}, table.cells.index)
    days, _ = read_dates(replace(table, cells=alone), name, day_first=day_first)
    if hour:
        timed = np.array([bool(one and _minutes(one)) for one in found])
        table.reject(timed[codes], name, "has its own time of day", "Remove the key `hour`.")
        name, (codes, texts) = hour, pd.factorize(table.words(hour))
        found = [HOUR.fullmatch(text.casefold()) for text in texts]
    minutes = np.array([_minutes(one) if one else -1 if hour else 0 for one in found])[codes]
    table.reject((minutes < 0) | (minutes > DAY), name, "is no time of day", "Write it as 13:00.")
    zones = np.array([_zone(one) for one in found])[codes]
    offset = None
    if not np.isnan(zones).all():
        table.reject(np.isnan(zones), name, "has no time zone, unlike other rows", "Add it.")
        offset = int(zones.min())
        minutes = minutes - (zones - offset).astype(int)
    moments = days.astype("datetime64[s]") + minutes.astype("timedelta64[m]")
    return Times(moments, offset, bool((minutes == DAY).any()))


def _minutes(found: re.Match) -> int:
    hour, minute = int(found["hour"]), int(found["minute"] or 0)
    half = found.groupdict().get("half")
    if minute > 59 or (half and not 1 <= hour <= 12):
        return -1
    return 60 * (hour % 12 + 12 * (half == "pm") if half else hour) + minute


def _zone(found: re.Match | None) -> float:
    if not (found and (zone := found["zone"])):
        return np.nan
    digits = re.sub(r"\D", "", zone).ljust(4, "0")
    return (60 * int(digits[:2]) + int(digits[2:])) * (-1 if zone[0] == "-" else 1)

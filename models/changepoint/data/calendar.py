"""Cuts the calendar into periods: one season of one year, which may run over New Year."""

import re
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from envbayes.data.core.errors import InputError

type Seasons = dict[str, str | tuple[str, str]]

USUAL: Seasons = {"winter": "12-01", "spring": "03-01", "summer": "06-01", "autumn": "09-01"}
PUBLISHED: Seasons = {"winter": "11-02", "spring": "03-31", "summer": "06-01", "autumn": "09-01"}
SHORTEST = 10  # days of a season, and so the longest autoregression
LEAP_YEAR = pd.date_range("2000-01-01", "2000-12-31")
LEAP_DAY = 59


def season_of_day(seasons: Seasons) -> tuple[np.ndarray, np.ndarray]:
    """For each day of a leap year, its season's number or -1, and the days since that began."""
    if not seasons:
        raise InputError('give at least one season, as in { year = "01-01" }.')
    spans = [[*map(_day, np.atleast_1d(span))] for span in seasons.values()]
    starts, owner, since = (
        np.array([span[0] for span in spans]),
        np.full(366, -1),
        np.zeros(366, int),
    )
    for number, (name, (first, *last)) in enumerate(zip(seasons, spans, strict=True)):
        # A season that ends on 28 February keeps the leap day, unless another starts on it.
        end = [day + (day == LEAP_DAY - 1 and LEAP_DAY not in starts) for day in last]
        length = ((end[0] - first) if end else ((starts - first - 1) % 366).min()) % 366 + 1
        days = (first + np.arange(length)) % 366
        if (other := owner[days].max()) >= 0:
            raise InputError(f"'{[*seasons][other]}' and '{name}' overlap. Give a day one season.")
        if length <= SHORTEST:
            raise InputError(f"'{name}' has {length} days. Give it more than {SHORTEST}.")
        owner[days], since[days] = number, np.arange(length)
    return owner, since


def _day(text: str) -> int:
    found = re.fullmatch(r"(\d\d?)-(\d\d?)", text)
    month, day = map(int, found.groups()) if found else (0, 0)
    if not len(at := np.flatnonzero((LEAP_YEAR.month == month) & (LEAP_YEAR.day == day))):
        raise InputError(f"'{text}' is no day of the year. Write the month first, as in \"11-02\".")
    return int(at[0])


@dataclass(frozen=True)
class Calendar:
    """The days that are modelled. `periods` has a `season`, `start`, `end` and `number`."""

    days: pd.DatetimeIndex
    period: np.ndarray
    angle: np.ndarray  # a turn over each season
    periods: pd.DataFrame

    @cached_property
    def season(self) -> np.ndarray:
        return self.periods.season.cat.codes.to_numpy(int)[self.period]

    @cached_property
    def basis(self) -> np.ndarray:
        return np.column_stack([np.ones(len(self.days)), np.sin(self.angle), np.cos(self.angle)])

    @cached_property
    def history(self) -> np.ndarray:
        """How many days just before each are modelled too."""
        at = np.arange(len(self.days))
        fresh = np.append(True, np.diff(self.days) > np.timedelta64(1, "D"))
        return at - np.maximum.accumulate(at * fresh)


def cut(seen: pd.DatetimeIndex, seasons: Seasons) -> Calendar:
    """From the first day seen to the last, without the periods in which none was."""
    owner, since = season_of_day(seasons)
    margin = pd.Timedelta(days=370)
    days = pd.date_range(seen[0] - margin, seen[-1] + margin, unit="s")
    slot = days.dayofyear.to_numpy() - 1 + (~days.is_leap_year & (days.month > 2))
    days, slot = days[owner[slot] >= 0], slot[owner[slot] >= 0]
    number = np.cumsum(np.append(True, (np.diff(owner[slot]) != 0) | (np.diff(since[slot]) < 0)))
    runs = pd.Series(days).groupby(number)
    angle = 2 * np.pi * (runs.cumcount() + 1) / runs.transform("size")
    kept = np.isin(number, number[days.isin(seen)]) & (days >= seen[0]) & (days <= seen[-1])
    if not kept.any():
        raise InputError("options.seasons: no reading falls in them. Widen them.")
    period, numbers = pd.factorize(number[kept])
    periods = runs.agg(start="first", end="last").loc[numbers]
    names = np.array([*seasons])[pd.Series(owner[slot]).groupby(number).first()[numbers]]
    periods.insert(0, "season", pd.Categorical(names, [one for one in seasons if one in names]))
    periods = periods.assign(number=numbers).set_axis(periods.start.dt.strftime("%Y-%m-%d"))
    return Calendar(days[kept], period, angle.to_numpy()[kept], periods.rename_axis("period"))

"""The option `seasons`: which days of the year belong to which season."""

import re
from typing import NamedTuple

import numpy as np
import pandas as pd

from envbayes.data.core.errors import InputError

# By name, each season's first day as "MM-DD", or its first and last.
type Seasons = dict[str, str | tuple[str, str]]

DEFAULT_SEASONS: Seasons = {
    "winter": "12-01",
    "spring": "03-01",
    "summer": "06-01",
    "autumn": "09-01",
}
PUBLISHED_SEASONS: Seasons = {
    "winter": "11-02",
    "spring": "03-31",
    "summer": "06-01",
    "autumn": "09-01",
}
MAX_ORDER = 10  # of the autoregression. A season is longer, so a lag crosses at most one start.
LEAP_YEAR = pd.date_range("2000-01-01", "2000-12-31")
N_DAYS = len(LEAP_YEAR)
LEAP_DAY = 59  # 29 February, counted from 0


class SeasonalYear(NamedTuple):
    """Each day of a leap year: its `season`'s index, or -1, and the days `elapsed` in it."""

    season: np.ndarray
    elapsed: np.ndarray


def seasonal_year(seasons: Seasons) -> SeasonalYear:
    """Assign the days of a leap year to seasons, refusing any that overlap or are too short."""
    if not seasons:
        raise InputError('give at least one season, as in { year = "01-01" }.')
    names = list(seasons)
    spans = [[_day_of_year(text) for text in np.atleast_1d(span)] for span in seasons.values()]
    starts = np.array([span[0] for span in spans])
    year = SeasonalYear(season=np.full(N_DAYS, -1), elapsed=np.zeros(N_DAYS, int))
    for index, (name, span) in enumerate(zip(names, spans, strict=True)):
        length = _season_length(span, starts)
        days = (span[0] + np.arange(length)) % N_DAYS
        other = year.season[days].max()
        if other >= 0:
            raise InputError(f"'{names[other]}' and '{name}' overlap. Give a day one season.")
        if length <= MAX_ORDER:
            raise InputError(f"'{name}' has {length} days. Give it more than {MAX_ORDER}.")
        year.season[days] = index
        year.elapsed[days] = np.arange(length)
    return year


def _season_length(span: list[int], starts: np.ndarray) -> int:
    """A season with no last day runs until the next one starts."""
    first = span[0]
    if len(span) == 1:
        return int(((starts - first - 1) % N_DAYS).min()) + 1
    last = span[1]
    # A season that ends on 28 February keeps the leap day, unless another starts on it.
    if last == LEAP_DAY - 1 and LEAP_DAY not in starts:
        last = LEAP_DAY
    return (last - first) % N_DAYS + 1


def _day_of_year(text: str) -> int:
    match = re.fullmatch(r"(\d\d?)-(\d\d?)", text)
    month, day = map(int, match.groups()) if match else (0, 0)
    indices = np.flatnonzero((LEAP_YEAR.month == month) & (LEAP_YEAR.day == day))
    if not len(indices):
        raise InputError(f"'{text}' is no day of the year. Write the month first, as in \"11-02\".")
    return int(indices[0])

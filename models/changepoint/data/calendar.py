"""Cuts the calendar into periods: one season of one year, which may run over New Year."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from envbayes.data.core.errors import InputError
from envbayes.models.changepoint.options.seasons import Seasons, seasonal_year

MARGIN = pd.Timedelta(days=370)  # holds the rest of the first and last periods


@dataclass(frozen=True)
class Calendar:
    """The days that are modelled.

    Attributes
    ----------
    days
        Their dates, in order. There may be breaks between periods.
    period
        (n_days,): each day's row of `periods`.
    angle
        (n_days,): the phase of the cycle, which makes one turn over each period.
    periods
        By first day, each period's `season`, `start` and `end`, and a `number` that also counts
        the periods that are skipped.
    """

    days: pd.DatetimeIndex
    period: np.ndarray
    angle: np.ndarray
    periods: pd.DataFrame

    @cached_property
    def season(self) -> np.ndarray:
        """(n_days,): the index of each day's season."""
        return self.periods.season.cat.codes.to_numpy(int)[self.period]

    @cached_property
    def basis(self) -> np.ndarray:
        """(n_days, 3): one, and the sine and the cosine of `angle`."""
        return np.column_stack([np.ones(len(self.days)), np.sin(self.angle), np.cos(self.angle)])

    @cached_property
    def history(self) -> np.ndarray:
        """(n_days,): how many of the days just before each are modelled too."""
        index = np.arange(len(self.days))
        follows_break = np.append(True, np.diff(self.days) > np.timedelta64(1, "D"))
        return index - np.maximum.accumulate(np.where(follows_break, index, 0))


def build_calendar(observed_days: pd.DatetimeIndex, seasons: Seasons) -> Calendar:
    """The calendar from the first observed day to the last, less the periods that have none."""
    year = seasonal_year(seasons)
    days = pd.date_range(observed_days[0] - MARGIN, observed_days[-1] + MARGIN, unit="s")
    day_of_leap_year = days.day_of_year.to_numpy() - 1 + (~days.is_leap_year & (days.month > 2))
    in_season = year.season[day_of_leap_year] >= 0
    days = days[in_season]
    season = year.season[day_of_leap_year[in_season]]
    elapsed = year.elapsed[day_of_leap_year[in_season]]

    # A season that follows itself, as a single one does, shows only in `elapsed`.
    starts_period = np.append(True, (np.diff(season) != 0) | (np.diff(elapsed) < 0))
    number = np.cumsum(starts_period)
    by_period = pd.Series(days).groupby(number)
    angle = 2 * np.pi * (by_period.cumcount() + 1) / by_period.transform("size")

    in_record = (days >= observed_days[0]) & (days <= observed_days[-1])
    kept = np.isin(number, number[days.isin(observed_days)]) & in_record
    if not kept.any():
        raise InputError("options.seasons: no reading falls in them. Widen them.")
    period, numbers = pd.factorize(number[kept])
    periods = by_period.agg(start="first", end="last").loc[numbers]
    names = np.array(list(seasons))[pd.Series(season).groupby(number).first()[numbers]]
    periods.insert(0, "season", pd.Categorical(names, [name for name in seasons if name in names]))
    periods = periods.assign(number=numbers).set_axis(periods.start.dt.strftime("%Y-%m-%d"))
    return Calendar(days[kept], period, angle.to_numpy()[kept], periods.rename_axis("period"))

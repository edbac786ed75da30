"""The periods of a table of counts, and where each lies in real time, whichever are absent."""

from dataclasses import dataclass
from typing import Literal, NamedTuple, Self

import numpy as np
import pandas as pd

from envbayes.data.core.errors import InputError, listing
from envbayes.data.tables.cells import as_text
from envbayes.data.tables.tables import Table
from envbayes.data.time.dates import Precision, date_in, read_dates
from envbayes.data.time.timeline import Label, Timeline, Unit, mondays, restarts_each_year

type TimePrecision = Precision | Literal["number"]

DAYS = "datetime64[D]"
LABEL_LENGTHS = {"quarter": 7, "month": 7, "day": 10}  # kept of an ISO date
MONTHS_IN = {"year": 12, "quarter": 3, "month": 1}
LONGEST_DAYS = {"day": 1, "week": 7, "month": 31, "year": 366}
FIRST_YEAR, LAST_YEAR = 1753, 2200  # whole numbers between these are taken for years


class Times(NamedTuple):
    """A column of times.

    Attributes
    ----------
    values
        The first day that each covers; or whole numbers, if `precision` is "number".
    precision
        How much of the calendar each names.
    """

    values: np.ndarray
    precision: TimePrecision

    def spans(self) -> np.ndarray:
        """(time, 2): where each begins and ends, in days since 1970 or in whole numbers."""
        if self.precision in MONTHS_IN:
            length = np.timedelta64(MONTHS_IN[self.precision], "M")
            ends = (self.values.astype("datetime64[M]") + length).astype(DAYS)
            return np.column_stack([self.values, ends]).astype(float)
        return self.values.astype(float)[:, None] + np.array([0, 1])


def are_years(numbers: np.ndarray) -> bool:
    """Test whether some whole numbers could all be years."""
    return bool(((numbers >= FIRST_YEAR) & (numbers <= LAST_YEAR)).all())


def new_years(years: np.ndarray) -> np.ndarray:
    """Convert years to the dates of their first days."""
    return (years - 1970).astype("datetime64[Y]").astype(DAYS)


def read_times(table: Table, name: str) -> tuple[Times, np.ndarray]:
    """Read a column of years, dates or other whole numbers, and give each row's label too."""
    codes, words = pd.factorize(table.words(name))
    if not pd.Series(words).str.fullmatch(r"-?\d{1,9}").all():
        dates, precision = read_dates(table, name)
        return Times(dates, precision), dates.astype(str).astype(f"U{LABEL_LENGTHS[precision]}")
    numbers = words.astype(int)
    times = compact_dates(words) or Times(numbers, "number")
    if are_years(numbers):
        times = Times(new_years(numbers), "year")
    return Times(times.values[codes], times.precision), numbers[codes]


def compact_dates(words: np.ndarray) -> Times | None:
    """Read whole numbers such as 20200315, 202003 or, for a week, 202014. None for any others."""
    if {*map(len, words)} not in ({6}, {8}):
        return None
    for texts in (words, [f"{word[:4]}w{word[4:]}" for word in words]):
        dates = [parsed for parsed in map(date_in, texts) if parsed]
        if len(dates) == len(words):
            return Times(np.array([parsed.start for parsed in dates], DAYS), dates[0].precision)
    return None


@dataclass(frozen=True, eq=False)
class Periods:
    """Some periods of one length, in order. They need not follow one another.

    Attributes
    ----------
    timeline
        Their calendar. Its unit is "year" for any whole numbers.
    ticks
        Where each begins on that timeline.
    labels
        Their names in results.
    """

    timeline: Timeline
    ticks: np.ndarray
    labels: list[Label]

    @classmethod
    def single(cls) -> Self:
        """The one period of data that have no times."""
        return cls(Timeline("year", 1, 0, 1), np.zeros(1, int), [0])

    @classmethod
    def of(cls, times: Times, labels: np.ndarray) -> tuple[Self, np.ndarray]:
        """The distinct periods, and each row's. They are as long as all the gaps allow."""
        values, first_rows, index = np.unique(times.values, return_index=True, return_inverse=True)
        unit: Unit = "year"
        if times.precision == "year":
            values = values.astype("datetime64[Y]").astype(int) + 1970
        elif times.precision != "number":
            unit = _unit_of(values)
        ticks = Timeline(unit, 1, 0, 1).ticks(values)
        step = int(np.gcd.reduce(np.diff(ticks))) or 1
        timeline = Timeline(unit, step, int(ticks[0]), 1)
        return cls(timeline, ticks, labels[first_rows].tolist()), index

    def __len__(self) -> int:
        return len(self.ticks)

    @property
    def elapsed(self) -> np.ndarray:
        """The number of periods from the first to each, with the absent ones counted."""
        return (self.ticks - self.ticks[0]) // self.timeline.step

    @property
    def is_dated(self) -> bool:
        """Whether the periods lie on the calendar, and are not mere numbers."""
        return self.timeline.unit != "year" or are_years(self.ticks)

    @property
    def are_days(self) -> bool:
        """Whether the periods are single days, or are numbered as days might be."""
        is_numbered = len(self) > 1 and not self.is_dated
        return self.timeline.step == 1 and (self.timeline.unit == "day" or is_numbered)

    @property
    def noun(self) -> str:
        """The word for one period, such as "week"."""
        unit, step = self.timeline.unit, self.timeline.step
        if (unit, step) == ("month", 12):
            return "year"
        if not self.is_dated or (unit == "year" and step > 1):
            return "period"
        return self.timeline.noun

    def spans(self) -> np.ndarray:
        """(period, 2): where each begins and ends, on the scale of `Times.spans`."""
        edges = np.column_stack([self.ticks, self.ticks + self.timeline.step])
        return (self._dates(edges) if self.is_dated else edges).astype(float)

    def gaps(self) -> str:
        """List the runs of absent periods, as in "2020-03-09 to 2020-05-31"."""
        step, runs = self.timeline.step, []
        for before in np.flatnonzero(np.diff(self.ticks) > step):
            first, last = self.timeline.labels(
                [self.ticks[before] + step, self.ticks[before + 1] - step]
            )
            runs.append(str(first) if first == last else f"{first} to {last}")
        return listing(runs)

    def filled(self) -> Self:
        """The same periods, with every absent one between them."""
        if self.elapsed[-1] + 1 == len(self):
            return self
        ticks = np.arange(self.ticks[0], self.ticks[-1] + 1, self.timeline.step)
        return type(self)(self.timeline, ticks, self.timeline.labels(ticks))

    def merged(self, unit: Unit, where: str) -> tuple[Self, np.ndarray]:
        """The calendar's days, weeks, months or years that hold these, and the one of each.

        A week is named by its Monday. `where` starts the error if the periods are too long.
        """
        if not self.is_dated or np.diff(self.spans()).min() > LONGEST_DAYS[unit]:
            raise InputError(f"{where}: the times are not dates within a {unit}. Remove it.")
        timeline, ticks = calendar_ticks(self._dates(self.ticks), unit)
        ticks, index = np.unique(ticks, return_inverse=True)
        return type(self)(timeline, ticks, timeline.labels(ticks)), index

    def within(self, time: Label, where: str) -> tuple[int, int]:
        """The first period that does not end before a time, and the last that begins by its end.

        `where` starts the error if the time is beyond them all.
        """
        text, labels = as_text(time), [as_text(label) for label in self.labels]
        if len(self) > 1 and text in labels:
            return labels.index(text), labels.index(text)
        start = end = np.inf
        if self.is_dated and (parsed := date_in(text)):
            start, end = Times(np.array([parsed.start], DAYS), parsed.precision).spans()[0]
        elif not self.is_dated and text.lstrip("-").isdecimal():
            start, end = int(text), int(text) + 1
        starts, ends = self.spans().T
        if len(self) == 1 or end <= starts[0] or start >= ends[-1]:
            fix = f"Give one from {labels[0]} to {labels[-1]}." if len(self) > 1 else "Remove it."
            raise InputError(f"{where}: {time} is not one of the data's times. {fix}")
        return int(np.searchsorted(ends, start, "right")), int(np.searchsorted(starts, end)) - 1

    def _dates(self, ticks: np.ndarray) -> np.ndarray:
        if self.timeline.unit == "year":
            return new_years(ticks)
        return self.timeline.times(ticks).astype(DAYS)


def calendar_ticks(dates: np.ndarray, unit: Unit) -> tuple[Timeline, np.ndarray]:
    """A timeline of days, weeks from Monday, months or years, and the tick that holds each date."""
    if unit == "year":
        ticks = dates.astype("datetime64[Y]").astype(int) + 1970
    elif unit == "month":
        ticks = dates.astype("datetime64[M]").astype(int)
    elif unit == "week":
        ticks = mondays(dates).astype(int)
        return Timeline("day", 7, int(ticks.min()), 1), ticks
    else:
        ticks = dates.astype(int)
    return Timeline(unit, 1, int(ticks.min()), 1), ticks


def _unit_of(dates: np.ndarray) -> Unit:
    """Dates on one day of each month, or at each one's end, are months."""
    months = dates.astype("datetime64[M]")
    days_in = (dates - months).astype(int)
    days_left = (months + np.timedelta64(1, "M") - dates).astype(int)
    if np.ptp(days_in) == 0 or (days_left == 1).all():
        return "month"
    return "week" if restarts_each_year(dates) else "day"

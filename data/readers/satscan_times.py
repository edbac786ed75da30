"""The times in SaTScan's files, and the periods of a study.

SaTScan's dates are year/month/day or month/day/year, with any of / - . * between the parts. The
day, or the month and day, may be left out, and a year that comes first may have two digits. Its
generic times are any whole numbers.
"""

import re
from collections.abc import Callable, Sequence
from datetime import date
from typing import Literal

import numpy as np
import pandas as pd

from envbayes.data.core.errors import InputError, log
from envbayes.data.readers.censuses import census_spans
from envbayes.data.readers.satscan_lines import Lines
from envbayes.data.tables.cells import as_text
from envbayes.data.tables.tables import Table
from envbayes.data.time.dates import Date, date_in
from envbayes.data.time.periods import (
    DAYS,
    FIRST_YEAR,
    LAST_YEAR,
    Periods,
    Times,
    are_years,
    calendar_ticks,
    compact_dates,
)
from envbayes.data.time.timeline import Label, Timeline, Unit, as_label

type TimeKind = Literal["dates", "generic", "none"]

WHOLE, PARTS = r"[+-]?\d{1,9}", r"\d{1,4}(?:[-/.*]\d{1,4}){0,2}"
NO_DAY = ["year", "quarter", "month"]
TOO_VAGUE = {"year": [], "month": ["year"], "week": NO_DAY, "day": NO_DAY}  # precisions, by unit
MAX_ROWS = 20_000_000
DEFAULT_NEAR = 2010  # with no other clue, years of two digits are from 1960 to 2059
CASE_TIME, CENSUS_TIME = "3", "2"  # their columns


def satscan_date(text: str, near: float) -> Date | None:
    """Parse a date. A year of two digits is put in the century that is nearest to `near`."""
    if not re.fullmatch(PARTS, text):
        parsed = date_in(text, day_first=False)
        return parsed if parsed and FIRST_YEAR <= parsed.start.year <= LAST_YEAR else None
    parts = [int(part) for part in re.split(r"[-/.*]", text)]
    if parts[-1] > 999:
        parts = [parts[-1], *parts[:-1]]
    if parts[0] < 100:
        parts[0] += 100 * round((near - parts[0]) / 100)
    if not FIRST_YEAR <= parts[0] <= LAST_YEAR:
        return None
    year, month, day = [*parts, 1, 1][:3]
    try:
        return Date(date(year, month, day), ("year", "month", "day")[len(parts) - 1])
    except ValueError:
        return None


class StudyPeriod:
    """The periods into which a study's cases fall.

    Parameters
    ----------
    timed
        The files whose third column holds times. There are none in a purely spatial study.
    people
        Any population file.
    n_areas
        The number of areas, which limits that of periods.
    kind, unit, period
        The settings `times`, `unit` and `period` of `read_satscan`.

    Attributes
    ----------
    periods
        Every period from the first to the last.
    spans
        (period, 2): where each begins and ends, within the study.
    """

    def __init__(
        self,
        timed: Sequence[Lines],
        people: Lines | None,
        n_areas: int,
        kind: TimeKind | None,
        unit: Unit | None,
        period: tuple[Label, Label] | None,
    ) -> None:
        bounds = [as_text(as_label(time)) for time in period or ()]
        case_words = _distinct(timed, CASE_TIME)
        census_words = _distinct([people] if people else [], CENSUS_TIME)
        self.near = _full_year(bounds) or _full_year(case_words) or _full_year(census_words)
        n_censuses = len(census_words) + bool(people and people.unspecified(CENSUS_TIME).any())
        self.has_censuses = n_censuses > 1  # or else their time does not matter
        words = case_words or (census_words if self.has_censuses else bounds)
        self.is_generic = kind == "generic"
        if kind != "dates" and not self.is_generic:
            self.is_generic = _are_generic(words, bool(self.near) or unit == "year")
        self._note_short_years(case_words, timed)

        self._case_times = {lines: self._read(lines.table, CASE_TIME) for lines in timed}
        read = [*self._case_times.values()]
        if period:
            read = [self._read(Table(pd.DataFrame({"period": bounds}), "SaTScan files"), "period")]
        elif not timed and people and self.has_censuses:
            read = [self._read(_specified(people), CENSUS_TIME)]
        spans = np.vstack([_spans(*times, Times.spans) for times in read] or [np.array([0, 1])])
        self.start, self.end = spans.min(), spans.max()
        self.periods, self.spans = Periods.single(), np.array([[self.start, self.end]], float)
        if timed:
            self._lay_out(self._unit(unit, timed[0].source), n_areas, timed[0].source)

    def place(self, lines: Lines) -> np.ndarray:
        """Find the period of each line of a case or control file."""
        if not self._case_times:
            return np.zeros(len(lines), int)
        starts, ends = _spans(*self._case_times[lines], Times.spans).T
        outside = (ends <= self.start) | (starts >= self.end)
        lines.table.reject(outside, CASE_TIME, "is outside `period`", "Widen it.")
        return np.digitize(starts, self.spans[:, 1])

    def censuses(self, people: Lines) -> np.ndarray:
        """(line, 2): the time through which each census holds. One with no time is at the start."""
        spans = np.full((len(people), 2), float(self.start))
        specified = ~people.unspecified(CENSUS_TIME)
        if self.has_censuses:
            spans[specified] = _spans(*self._read(_specified(people), CENSUS_TIME), census_spans)
        is_apart = spans.max() < self.start or spans.min() > self.end
        if self.is_generic and self.has_censuses and is_apart:
            log.warning(
                "The cases' times are plain numbers, and no census in %s lies among them. So only "
                "the nearest counts. If those times stand for dates, write them as dates.",
                people.source,
            )
        return spans

    def _read(self, table: Table, name: str) -> tuple[np.ndarray, np.ndarray]:
        """Each row's first day or whole number, and its precision."""
        codes, words = pd.factorize(table.words(name))
        if self.is_generic:
            whole = pd.Series(words).str.fullmatch(WHOLE).to_numpy()
            fix = 'Correct it, or set times = "dates" if the other times are years.'
            table.reject(~whole[codes], name, "is not a whole number, as generic times are", fix)
            return words.astype(int)[codes], np.full(len(codes), "number")
        dates = [satscan_date(word, self.near or DEFAULT_NEAR) for word in words]
        fix = "Write it as 2009/05/15 or 05/15/2009, with the month before the day."
        if name == CASE_TIME:
            fix += ' If the column is a covariate, set times = "none".'
        table.reject(np.array([day is None for day in dates])[codes], name, "is not a date", fix)
        starts = np.array([day.start for day in dates if day], DAYS)
        return starts[codes], np.array([day.precision for day in dates if day])[codes]

    def _unit(self, unit: Unit | None, source: str) -> Unit:
        """The periods' length. No case may be dated more vaguely than that."""
        if self.is_generic:
            if unit in ("week", "month"):
                raise InputError(f"{source}: has no dates to merge. Remove `unit`.")
            return "year"
        precisions = [precision for _, precision in self._case_times.values()]
        if unit is None:
            usual = pd.Series(np.concatenate(precisions)).mode().iloc[0]
            unit = "month" if usual == "quarter" else usual
        for lines, precision in zip(self._case_times, precisions, strict=True):
            is_vague = np.isin(precision, TOO_VAGUE[unit])
            fix = "Give its whole date, or set a longer `unit`."
            lines.table.reject(is_vague, CASE_TIME, f"names no {unit}", fix)
        return unit

    def _lay_out(self, unit: Unit, n_areas: int, source: str) -> None:
        """Cut the study into periods, of which the first and last may be partial."""
        ends = np.array([self.start, self.end - 1], int)
        timeline, (first, last) = Timeline("year", 1, int(ends[0]), 1), ends
        if not self.is_generic:
            timeline, (first, last) = calendar_ticks(ends.astype(DAYS), unit)
        n_periods = (last - first) // timeline.step + 1
        if n_areas * n_periods > MAX_ROWS:
            raise InputError(
                f"{source}: {n_areas:,} areas at {n_periods:,} times are too many. Check the "
                "times, or set a longer `unit`."
            )
        ticks = np.arange(first, last + 1, timeline.step)
        self.periods = Periods(timeline, ticks, timeline.labels(ticks))
        whole = Times(ticks, "number").spans() if self.is_generic else self.periods.spans()
        self.spans = whole.clip(self.start, self.end)
        if (self.spans != whole).any():
            log.warning(
                "The study runs from %s to %s, so its first or last %s counts in part. `period` "
                "sets those dates.",
                *ends.astype(DAYS),
                unit,
            )

    def _note_short_years(self, words: list[str], timed: Sequence[Lines]) -> None:
        short = [word for word in words if _has_short_year(word)]
        if not short:
            return
        example, source = short[0], timed[0].source
        if not self.is_generic and (parsed := satscan_date(example, self.near or DEFAULT_NEAR)):
            log.warning(
                "In %s, %s is read as a time in %d. Else set `period` or `times`.",
                *(source, example, parsed.start.year),
            )
        elif all(len(word) == 2 for word in words):
            log.warning(
                'The times in %s are read as plain numbers. For years, set times = "dates".',
                source,
            )


def _distinct(files: Sequence[Lines], name: str) -> list[str]:
    words = [lines.table.words(name)[~lines.unspecified(name)] for lines in files]
    return pd.unique(np.concatenate(words)).tolist() if words else []


def _specified(people: Lines) -> Table:
    """The lines of a population file that have a time."""
    return Table(people.table.cells[~people.unspecified(CENSUS_TIME)], people.source)


def _has_short_year(word: str) -> bool:
    return bool(re.fullmatch(r"\d\d?(?:[-/.*]\d\d?){0,2}", word))


def _full_year(words: Sequence[str]) -> float | None:
    """The middle of the years that are written in full, if any are."""
    dates = [satscan_date(word, 0) for word in words if not _has_short_year(word)]
    years = np.array([parsed.start.year for parsed in dates if parsed])
    return (years.min() + years.max()) / 2 if len(years) else None


def _are_generic(words: Sequence[str], others_are_years: bool) -> bool:
    """Whether times are whole numbers that are no years, nor dates such as 20090515."""
    if not words or not all(re.fullmatch(WHOLE, word) for word in words):
        return False
    numbers = np.array(words).astype(int)
    is_short = np.array([len(word) == 2 and word.isdecimal() for word in words])
    if compact_dates(np.array(words)) and all(map(date_in, words)):
        return False
    if not are_years(numbers[~is_short]):
        return True
    # Years that run from 99 to 00 leave a wide gap among the numbers.
    turns_a_century = numbers.min() < 10 and np.diff(np.sort(numbers)).max(initial=0) > 50
    return bool(is_short.all() and not (others_are_years or turns_a_century))


def _spans(
    values: np.ndarray, precisions: np.ndarray, rule: Callable[[Times], np.ndarray]
) -> np.ndarray:
    """(row, 2): apply a rule for where times begin and end to rows of mixed precision."""
    spans = np.empty((len(values), 2))
    for precision in np.unique(precisions).tolist():
        rows = precisions == precision
        spans[rows] = rule(Times(values[rows], precision))
    return spans

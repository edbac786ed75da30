"""The times of a regular survey as whole numbers, so that lags and gaps are plain arithmetic."""

from collections.abc import Iterable
from dataclasses import dataclass
from datetime import date
from typing import Any, Literal, Self

import numpy as np
from numpy.typing import ArrayLike

from envbayes.data.core.errors import InputError
from envbayes.data.time.dates import date_in
from envbayes.data.time.months import month_number

type Label = int | str  # 2009, "2009-05" or "2009-05-15"

CODES = {"month": "datetime64[M]", "day": "datetime64[D]"}
NOUNS = {("month", 1): "month", ("month", 3): "quarter", ("day", 1): "day", ("day", 7): "week"}
EPOCH = month_number(1970, 1)


@dataclass(frozen=True)
class Timeline:
    """The calendar of a regular survey, which converts between times and ticks.

    A *tick* is an integer: a year, or the months or days since 1970.

    Attributes
    ----------
    unit
        What one tick is.
    step
        The ticks between surveys.
    first
        The tick of the first survey.
    survey_month
        The month, 1 to 12, in which a yearly survey is made.
    """

    unit: Literal["year", "month", "day"]
    step: int
    first: int
    survey_month: int

    @classmethod
    def of(cls, times: np.ndarray, survey_month: int) -> Self:
        """Infer the timeline of sorted years or dates. Dates that all start a month are months."""
        unit: Literal["year", "month", "day"] = "year"
        if times.dtype.kind == "M":
            unit = "month" if (times == times.astype(CODES["month"])).all() else "day"
        ticks = cls(unit, 1, 0, survey_month).ticks(times)
        return cls(unit, int(np.gcd.reduce(np.diff(ticks))) or 1, int(ticks[0]), survey_month)

    @property
    def noun(self) -> str:
        """The word for one of the survey's times, such as "year" or "week"."""
        if self.unit == "year":
            return "year"
        return NOUNS.get((self.unit, self.step), "period")

    def ticks(self, times: np.ndarray) -> np.ndarray:
        """Convert years or dates to ticks."""
        return (times if self.unit == "year" else times.astype(CODES[self.unit])).astype(np.int64)

    def times(self, ticks: ArrayLike) -> np.ndarray:
        """Convert ticks to years or dates, for a coordinate or an axis."""
        ticks = np.asarray(ticks, dtype=np.int64)
        if self.unit == "year":
            return ticks
        return ticks.astype(CODES[self.unit]).astype("datetime64[s]")

    def months(self, ticks: ArrayLike) -> np.ndarray:
        """Convert ticks to month numbers."""
        if self.unit == "year":
            return month_number(np.asarray(ticks), self.survey_month)
        return self.times(ticks).astype(CODES["month"]).astype(np.int64) + EPOCH

    def label(self, tick: int) -> Label:
        """Format a tick as in 2009, "2009-05" or "2009-05-15"."""
        if self.unit == "year":
            return int(tick)
        return str(np.int64(tick).astype(CODES[self.unit]))

    def labels(self, ticks: Iterable[int]) -> list[Label]:
        """Format each of some ticks, as `label` does."""
        return [self.label(tick) for tick in ticks]

    def parse(self, time: object) -> int:
        """Convert a time that a user names to its tick.

        Raises
        ------
        InputError
            If it is not a time in this timeline's unit, or falls between surveys.
        """
        parsed = date_in(str(as_label(time)))
        example = f"such as {self.label(self.first)!r}"
        if self.unit == "year":
            if parsed is None or parsed.precision != "year":
                raise InputError(f"{time!r} is not a year. Give a whole number, {example}.")
            return parsed.start.year
        if parsed is None or parsed.precision == "year":
            raise InputError(f"{time!r} names no {self.noun}. Give a date in quotes, {example}.")
        tick = int(self.ticks(np.array(parsed.start, CODES["day"])))
        if ahead := (tick - self.first) % self.step:
            before, after = self.labels([tick - ahead, tick - ahead + self.step])
            raise InputError(f"{time!r} falls between surveys. Give {before!r} or {after!r}.")
        return tick


def as_label(time: Any) -> Any:
    """Convert a year or a date to a form that JSON can hold. Anything else is returned as it is."""
    if isinstance(time, date | np.datetime64):
        return str(time)[:10]
    if isinstance(time, np.integer) or (isinstance(time, float) and time.is_integer()):
        return int(time)
    if isinstance(time, str) and len(time) == 4 and time.isdecimal():
        return int(time)
    return time

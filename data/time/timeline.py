"""The times of a regular survey as whole numbers, so that lags and gaps are plain arithmetic."""

from dataclasses import dataclass
from datetime import date
from typing import Any, Literal, Self

import numpy as np

from envbayes.data.core.errors import InputError
from envbayes.data.time.dates import date_in
from envbayes.data.time.months import month_number

type Label = int | str  # 2009, "2009-05" or "2009-05-15"

CODES = {"month": "datetime64[M]", "day": "datetime64[D]"}
EPOCH = month_number(1970, 1)


@dataclass(frozen=True)
class Timeline:
    """A *tick* is a year, or the months or days since 1970. Surveys are `step` ticks apart."""

    unit: Literal["year", "month", "day"]
    step: int
    first: int
    survey_month: int  # of a yearly survey

    @classmethod
    def of(cls, times: np.ndarray, survey_month: int) -> Self:
        """From years, or from dates. Dates that all start a month stand for months."""
        unit: Literal["year", "month", "day"] = "year"
        if times.dtype.kind == "M":
            unit = "month" if (times == times.astype(CODES["month"])).all() else "day"
        ticks = cls(unit, 1, 0, survey_month).ticks(times)
        return cls(unit, int(np.gcd.reduce(np.diff(ticks))) or 1, int(ticks[0]), survey_month)

    @property
    def noun(self) -> str:
        """What to call one of the survey's times."""
        names = {("month", 1): "month", ("month", 3): "quarter", ("day", 1): "day"}
        names[("day", 7)] = "week"
        return "year" if self.unit == "year" else names.get((self.unit, self.step), "period")

    def ticks(self, times: np.ndarray) -> np.ndarray:
        return (times if self.unit == "year" else times.astype(CODES[self.unit])).astype(np.int64)

    def times(self, ticks: Any) -> np.ndarray:
        """Years or dates, for a coordinate or an axis."""
        ticks = np.asarray(ticks, dtype=np.int64)
        if self.unit == "year":
            return ticks
        return ticks.astype(CODES[self.unit]).astype("datetime64[s]")

    def months(self, ticks: Any) -> np.ndarray:
        """The month number of each tick."""
        if self.unit == "year":
            return month_number(np.asarray(ticks), self.survey_month)
        return self.times(ticks).astype(CODES["month"]).astype(np.int64) + EPOCH

    def label(self, tick: int) -> Label:
        if self.unit == "year":
            return int(tick)
        return str(np.int64(tick).astype(CODES[self.unit]))

    def labels(self, ticks: Any) -> list[Label]:
        return [self.label(tick) for tick in ticks]

    def parse(self, time: Any) -> int:
        """The tick of a time that a user names."""
        found = date_in(str(as_label(time)))
        example = f"such as {self.label(self.first)!r}"
        if self.unit == "year":
            if found is None or found.precision != "year":
                raise InputError(f"{time!r} is not a year. Give a whole number, {example}.")
            return found.start.year
        if found is None or found.precision == "year":
            raise InputError(f"{time!r} names no {self.noun}. Give a date in quotes, {example}.")
        tick = int(self.ticks(np.array(found.start, CODES["day"])))
        if ahead := (tick - self.first) % self.step:
            before, after = self.labels([tick - ahead, tick - ahead + self.step])
            raise InputError(f"{time!r} falls between surveys. Give {before!r} or {after!r}.")
        return tick


def as_label(time: Any) -> Any:
    """A year or a date in a form that JSON can hold. Anything else is left for `parse`."""
    if isinstance(time, date | np.datetime64):
        return str(time)[:10]
    if isinstance(time, np.integer) or (isinstance(time, float) and time.is_integer()):
        return int(time)
    return int(time) if isinstance(time, str) and len(time) == 4 and time.isdecimal() else time

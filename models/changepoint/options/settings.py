"""The options, the sampler's settings, and what each variant stands for."""

from dataclasses import dataclass
from datetime import date
from typing import Any, Literal

import numpy as np
from pydantic import Field, FiniteFloat, field_validator

from envbayes.data.core.settings import Integer, Label, OneOrMore, Settings
from envbayes.data.tables.formulas import FormulaText
from envbayes.data.tables.transforms import Transform
from envbayes.data.time.daily import Daily
from envbayes.inference.core.declarations import Variant
from envbayes.inference.mcmc.settings import Sampler
from envbayes.models.changepoint.options.seasons import (
    DEFAULT_SEASONS,
    MAX_ORDER,
    PUBLISHED_SEASONS,
    Seasons,
    seasonal_year,
)


class ChangePointOptions(Settings):
    """The options of a change point model."""

    treatment: OneOrMore[Label] | None = Field(None, examples=[["A1", "A2"]])
    """The stations of the treatment area. With none, the whole network's level is followed."""
    intervention: tuple[date, date] | date | None = Field(None, examples=["2018-11-30"])
    """The first day of a known intervention in the treatment area, or its first and last."""
    formula: FormulaText | None = Field(None, examples=["log(wind) + temperature"])
    """The daily covariates, from the columns of the table `covariates`."""
    transform: Transform = "none"
    """The transform of the readings: "none", "sqrt", "log" or "log1p"."""
    daily: Daily | None = Field(None, examples=["max_8h"])
    """What to take from hourly readings: each day's "mean", or its largest 8-hour mean."""
    completeness: FiniteFloat = Field(0.75, gt=0, le=1)
    """The share of its hours that a day needs."""
    seasons: Seasons | None = Field(None, examples=[{"cold": "11-01", "warm": "04-01"}])
    """Each season's first day, or its first and last. By default, three months from December."""
    order: Integer = Field(1, ge=0, le=MAX_ORDER)
    """The order of the autoregression, in days."""
    n_neighbours: Integer | None = Field(None, ge=1, examples=[4])
    """How many of the nearest stations are a station's neighbours, weighted alike. By default 4."""
    neighbour_distance: FiniteFloat | None = Field(None, gt=0, examples=[150])
    """Or all within this distance (km for lon and lat), weighted by inverse distance."""
    threshold: FiniteFloat = Field(0.8, gt=0, lt=1)
    """The probability from which a change point is reported."""
    variant: Literal["default", "published"] = "default"
    """"published" takes the paper's seasons and method, and finds neighbours within each area."""
    method: Literal["bayes", "em"] | None = Field(None, examples=["em"])
    """"bayes", or the paper's "em": a point estimate, then PELT. By default, the variant's."""
    loss: Literal["huber", "least_squares"] | None = Field(None, examples=["least_squares"])
    """The loss of the method "em": "huber", the default, or "least_squares"."""
    penalty: FiniteFloat | None = Field(None, gt=0, examples=[12])
    """PELT's cost of a change point, for the method "em". By default, 3 log(seasons)."""

    @field_validator("seasons")
    @classmethod
    def _valid_seasons(cls, seasons: Seasons | None) -> Seasons | None:
        if seasons is not None:
            seasonal_year(seasons)
        return seasons

    @field_validator("intervention", mode="before")
    @classmethod
    def _valid_intervention(cls, given: Any) -> tuple[date, date] | date | None:
        if given is None:
            return None
        days = [_as_date(day) for day in (given if isinstance(given, list | tuple) else [given])]
        if len(days) == 1:
            return days[0]
        if len(days) != 2 or days[1] < days[0]:
            raise ValueError("should be one date, or a first date and then a last.")
        return days[0], days[1]


def _as_date(day: Any) -> date:
    """Only the year-first form is taken, since 03/04/2009 has two readings."""
    if isinstance(day, date | np.datetime64):
        day = str(np.datetime64(day, "D"))
    try:
        return date.fromisoformat(day)
    except (TypeError, ValueError):
        raise ValueError(f'{day!r} is not a date. Write it as in "2018-11-30".') from None


class ChangePointSampler(Sampler):
    """The settings of a change point model's run."""

    sweeps: Integer = Field(1, ge=1, examples=[3])
    """Gibbs sweeps for each draw. By default 1 to 3, as more of the days are missing."""


@dataclass(frozen=True, kw_only=True)
class ChangePointVariant(Variant):
    """A variant. With `separate_areas`, a station's neighbours all lie in its own area."""

    separate_areas: bool


VARIANTS = {
    "default": ChangePointVariant(
        options={"method": "bayes", "seasons": DEFAULT_SEASONS}, separate_areas=False
    ),
    "published": ChangePointVariant(
        options={"method": "em", "seasons": PUBLISHED_SEASONS}, separate_areas=True
    ),
}

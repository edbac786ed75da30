"""What a user may set: the tables' columns, options and priors."""

from typing import Any, Literal

from pydantic import Field, FiniteFloat, field_validator

from envbayes.data.core.settings import Integer, Label, OneOrMore, Settings
from envbayes.data.core.sources import (
    SHOWN_IN_INIT,
    Columns,
    File,
    Sources,
    TableFormat,
    TableSource,
)
from envbayes.data.readers.monitors import MonitorColumns, read_monitors
from envbayes.data.tables.transforms import Transform
from envbayes.data.time.daily import Daily
from envbayes.inference.core.priors import Parameter, Prior
from envbayes.inference.core.support import POSITIVE, Support
from envbayes.inference.mcmc.settings import Sampler
from envbayes.models.changepoint.data.calendar import SHORTEST, Seasons, season_of_day
from envbayes.models.changepoint.data.weights import as_stations, as_weights

RHO, PARTIAL, GAMMA = "spatial_dependence", "partial_autocorrelation", "autoregression"
SIGMA, NU = "noise_scale", "degrees_of_freedom"
LEVEL, SINE, COSINE, TYPE, STATION = "level", "sine", "cosine", "type_effect", "station_effect"
# Each set of coefficients, and the sd of its normal prior.
SCALES = {
    LEVEL: "level_sd",
    SINE: "cycle_sd",
    COSINE: "cycle_sd",
    TYPE: "type_sd",
    STATION: "station_sd",
}
MISSING, ERRORS = "missing", "errors"
CHANGE_PRIORS = (
    "change_probability",
    "odd_season_probability",
    "shift_sd",
    "drift_sd",
    "drift_correlation",
)


class ObservationsSource(MonitorColumns, TableFormat):
    file: OneOrMore[File] = Field(examples=["readings.csv"])
    """One file or a list: CSV (plain or gzip), Excel, Parquet, or from Air Quality Ontario."""
    day_first: bool | None = Field(None, examples=[True])
    """Whether 03/04/2009 is in April, if no other date settles it."""

    def read(self) -> Any:
        return read_monitors(**self.model_dump())


class StationColumns(Columns):
    station: str = "station"
    """The column of station ids."""
    lon: str | None = Field(None, examples=["lon"], json_schema_extra=SHOWN_IN_INIT)
    """The column of longitudes."""
    lat: str | None = Field(None, examples=["lat"], json_schema_extra=SHOWN_IN_INIT)
    """The column of latitudes."""
    x: str | None = Field(None, examples=["easting"])
    """The column of projected positions, in place of `lon`."""
    y: str | None = Field(None, examples=["northing"])
    """In place of `lat`."""
    type: str | None = Field(None, examples=["surroundings"])
    """The column of station types, such as urban and rural."""


class StationsSource(StationColumns, TableSource):
    def read(self) -> Any:
        return as_stations(self.table(self.headers()), self)


class WeightsSource(TableSource):
    station: str = "station"
    """The column of station ids."""
    neighbour: str = "neighbour"
    """The column of their neighbours. A row holds in one direction only."""
    weight: str | None = Field(None, examples=["weight"])
    """The column of weights, if not `weight`. With none, neighbours count alike."""

    def read(self) -> Any:
        names = self.station, self.neighbour
        return as_weights(self.table(names), *names, self.weight)


class ChangePointSources(Sources):
    observations: ObservationsSource
    """Each station's daily or hourly readings."""
    stations: StationsSource | None = Field(None, json_schema_extra=SHOWN_IN_INIT)
    """Where each station is. Portal files, or given weights, can stand in for it."""
    weights: WeightsSource | None = None
    """Your own spatial weights. Each station's are scaled to sum to one."""


class ChangePointOptions(Settings):
    treatment: OneOrMore[Label] | None = Field(None, examples=[["A1", "A2"]])
    """The stations of the treatment area. With none, the whole network's level is followed."""
    transform: Transform = "none"
    """Of the readings: "none", "sqrt", "log" or "log1p"."""
    daily: Daily | None = Field(None, examples=["max_8h"])
    """What to take from hourly readings: each day's "mean", or its largest 8-hour mean."""
    completeness: FiniteFloat = Field(0.75, gt=0, le=1)
    """The share of its hours that a day needs."""
    seasons: Seasons | None = Field(None, examples=[{"cold": "11-01", "warm": "04-01"}])
    """Each season's first day, or its first and last. By default, three months from December."""
    order: Integer = Field(1, ge=0, le=SHORTEST)
    """The days that the autoregression looks back."""
    n_neighbours: Integer | None = Field(None, ge=1, examples=[4])
    """A station's neighbours are so many of the nearest, weighted alike. By default 4."""
    neighbour_distance: FiniteFloat | None = Field(None, gt=0, examples=[150])
    """Or all within this distance (km for lon and lat), weighted by one over it."""
    threshold: FiniteFloat = Field(0.8, gt=0, lt=1)
    """The probability from which a change point is reported."""
    variant: Literal["default", "published"] = "default"
    """"published" is the paper's EM-type point estimate, and then PELT."""
    loss: Literal["huber", "least_squares"] | None = Field(None, examples=["least_squares"])
    """The published variant's loss: "huber", the default, or "least_squares"."""
    penalty: FiniteFloat | None = Field(None, gt=0, examples=[12])
    """The published variant's cost of a change point. By default, 3 log(seasons)."""

    @field_validator("seasons")
    @classmethod
    def _valid_seasons(cls, seasons: Seasons | None) -> Seasons | None:
        if seasons is not None:
            season_of_day(seasons)
        return seasons


class ChangePointSampler(Sampler):
    sweeps: Integer = Field(1, ge=1, examples=[3])
    """Updates of everything for each draw. By default 1 to 5, as more of the days are missing."""


CHANCE = Support(0, 1, closed=(0,))
IN_UNITS = " The default is in units of the transformed readings' sd; yours is in their own."
PARAMETERS = {
    RHO: Parameter(
        "How far a station's departure follows its neighbours' on the same day.",
        Support(-1, 1),
        Prior("Uniform", lower=-1, upper=1),
    ),
    PARTIAL: Parameter(
        "The partial autocorrelation at each lag, which keeps the autoregression stationary.",
        Support(-1, 1),
        Prior("Uniform", lower=-1, upper=1),
        vector=True,
    ),
    SIGMA: Parameter(
        "The scale of each area's daily errors." + IN_UNITS,
        POSITIVE,
        Prior("HalfNormal", sigma=1),
        vector=True,
    ),
    NU: Parameter(
        "The errors' degrees of freedom. Below 5, their tails are very heavy.",
        POSITIVE,
        Prior("Gamma", alpha=2, beta=0.1),
    ),
    "level_sd": Parameter("The prior sd of the seasons' levels." + IN_UNITS, POSITIVE, 10),
    "cycle_sd": Parameter("That of the cycle within a season." + IN_UNITS, POSITIVE, 0.5),
    "type_sd": Parameter("That of the station types' effects." + IN_UNITS, POSITIVE, 1),
    "station_sd": Parameter(
        "How much stations of one type and area differ." + IN_UNITS,
        POSITIVE,
        Prior("HalfNormal", sigma=1),
    ),
    "change_probability": Parameter(
        "The chance of a change at a season's start. By default, one is expected in the record.",
        Support(0, 1),
        Prior("Beta", alpha=1, beta=40),
    ),
    "odd_season_probability": Parameter(
        "The chance that one season alone stands out, which is no change.", CHANCE, 0.02
    ),
    "shift_sd": Parameter("The prior sd of a shift." + IN_UNITS, POSITIVE, 0.5),
    "drift_sd": Parameter(
        "How far the difference wanders between changes." + IN_UNITS,
        Support(0, closed=(0,)),
        Prior("HalfNormal", sigma=0.2),
    ),
    "drift_correlation": Parameter(
        "That wandering's correlation from one season to the next.",
        Support(-1, 1),
        Prior("Uniform", lower=0, upper=0.9),
    ),
}
SCALED = (SIGMA, "level_sd", "cycle_sd", "type_sd", "station_sd", "shift_sd", "drift_sd")

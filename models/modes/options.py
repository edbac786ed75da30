"""What a user may set: the files, options and priors."""

from typing import Annotated, Any, Literal

import xarray as xr
from pydantic import AfterValidator, ConfigDict, Field, FiniteFloat

from envbayes.data.core.errors import InputError, listing
from envbayes.data.core.settings import Integer, OneOrMore, Period, Settings
from envbayes.data.core.sources import (
    SHOWN_IN_INIT,
    File,
    FileOrFolder,
    GridFormat,
    Sources,
    TableFormat,
)
from envbayes.data.grids.climatology import Season, season_months
from envbayes.data.grids.fields import read_field
from envbayes.data.readers.indices import read_indices
from envbayes.inference.core.priors import Parameter, Prior
from envbayes.inference.core.support import POSITIVE, Support

type Lags = OneOrMore[Annotated[Integer, Field(ge=0, le=120)]]
type Order = Annotated[Integer, Field(ge=0, le=13)]

COEFFICIENTS, AR, MA, SIGMA = "coefficients", "ar_partial", "ma_partial", "noise_sd"


def _valid_season(season: Season) -> Season:
    season_months(season)
    return season


class FieldSource(GridFormat):
    file: OneOrMore[FileOrFolder] = Field(examples=["rain.nc"])
    """A CF NetCDF file, a list of them, or a folder, as of monthly TRMM or GPM files."""
    missing: tuple[float, ...] = Field((), examples=[[-999]])
    """Codes for a missing value that the file does not declare."""

    def read(self) -> xr.DataArray:
        return read_field(**self.model_dump())


class TimedTable(TableFormat):
    time: str | None = Field(None, examples=["date"])
    """A table's column of dates or years, if it is not called time, date or year."""
    month: str | None = Field(None, examples=["month"])
    """A table's column of months, if `time` holds years."""
    day_first: bool | None = Field(None, examples=[True])
    """Whether 03/04/2009 is in April, if no other date settles it."""


class SeriesSource(TimedTable):
    file: File = Field(examples=["flow.csv"])
    """A table, or a NOAA text file."""
    value: str | None = Field(None, examples=["flow"])
    """The column of values, if there are several."""

    def read(self) -> xr.DataArray:
        settings, columns = self.model_dump(exclude={"value"}), self.value and [self.value]
        return read_indices(**settings, columns=columns or None, monthly=True)


class IndicesSource(TimedTable):
    """Any other key is an index's name, and its value that index's file."""

    model_config = ConfigDict(extra="allow")
    __pydantic_extra__: dict[str, File] = Field(init=False)

    file: OneOrMore[File] | None = Field(
        None, examples=["indices.csv"], json_schema_extra=SHOWN_IN_INIT
    )
    """Tables with a column for each index. Or give each a key, as in nino34 = "nina34.data"."""
    columns: OneOrMore[str] | None = Field(None, examples=[["nino34", "pdo"]])
    """The indices to take from `file`. By default, every other column."""

    def read(self) -> xr.DataArray:
        named = self.model_extra or {}
        settings = self.model_dump(exclude={"file", "columns", *named})
        parts = [read_indices(self.file, columns=self.columns, **settings)] if self.file else []
        for name, file in named.items():
            found = read_indices(file, **settings)
            if name not in (held := found["index"].values.tolist()) and len(held) > 1:
                raise InputError(f"{file}: holds {listing(held)}. Use one of those as its key.")
            parts.append(
                found.sel(index=[name]) if name in held else found.assign_coords(index=[name])
            )
        if not parts:
            raise InputError('data.indices: names no file. Add one, as in soi = "soi.data".')
        return xr.concat(parts, "index", join="outer")


class ModesSources(Sources):
    field: FieldSource | None = Field(None, json_schema_extra=SHOWN_IN_INIT)
    """The gridded field."""
    series: SeriesSource | None = None
    """A single monthly series, in place of a field."""
    indices: IndicesSource | None = Field(None, json_schema_extra=SHOWN_IN_INIT)
    """The climate indices that may drive it."""


class ModesOptions(Settings):
    anomalies: bool = True
    """Whether each calendar month's mean is taken out, of the indices too."""
    base_period: Period | None = Field(None, examples=[["1991-01", "2020-12"]])
    """The months that make the climatology. By default, all."""
    standardize: bool | None = Field(None, examples=[True])
    """True for EOFs of correlations. By default they are of covariances."""
    area_weights: bool | None = Field(None, examples=[False])
    """Whether a cell counts by its area, as it does by default."""
    min_coverage: FiniteFloat = Field(0.7, gt=0, le=1)
    """The share of the months that a cell needs."""
    n_modes: Integer | None = Field(None, ge=1, le=20, examples=[3])
    """By default, as many as North's rule tells apart from the rest."""
    rotation: Literal["varimax", "none"] = "varimax"
    """"varimax" gives regional patterns. With "none" they are orthogonal."""
    trend: bool = True
    """Whether each mode has a linear trend."""
    harmonics: Integer | None = Field(None, ge=0, le=6, examples=[2])
    """Of the yearly cycle. By default none for anomalies, and by AIC for raw input."""
    lags: Lags | dict[str, Lags] = Field((0,), examples=[{"nino34": [0, 3]}])
    """The months by which the indices lead: for them all, or by name. By default 0."""
    seasons: dict[str, Annotated[Season, AfterValidator(_valid_season)]] | None = Field(
        None, examples=[{"dry": "Oct-Feb", "wet": "Jun-Sep"}]
    )
    """Seasons, each of which gets a climatology."""
    season_terms: OneOrMore[str] | None = Field(None, examples=[["wet"]])
    """Those of them that also get a dummy in the regression."""
    events: dict[str, OneOrMore[str]] | None = Field(
        None, examples=[{"eruption": "1991-06/1993-05", "floods": ["2004-01", "2016-01"]}]
    )
    """A dummy for each, over its months or spans. Name them from outside knowledge."""
    order: tuple[Order, Order] | None = Field(None, examples=[[1, 1]])
    """The errors' AR and MA orders. By default [2, 1], or by AIC under "ml"."""
    max_order: tuple[Order, Order] = (2, 2)
    """The highest that AIC may choose."""
    method: Literal["bayes", "ml"] | None = Field(None, examples=["ml"])
    """"bayes", the default, or maximum likelihood with likelihood-ratio tests."""
    variant: Literal["default", "published"] = "default"
    """"published" defaults to the paper's "ml", correlations and no area weights."""

    @property
    def bayesian(self) -> bool:
        return self.method == "bayes" if self.method else self.variant == "default"

    @property
    def correlations(self) -> bool:
        return self.variant == "published" if self.standardize is None else self.standardize

    @property
    def weighted(self) -> bool:
        return self.variant == "default" if self.area_weights is None else self.area_weights


PARTIAL: Any = Prior("TruncatedNormal", mu=0, sigma=0.5, lower=-1, upper=1)
PARAMETERS = {
    COEFFICIENTS: Parameter(
        "A term's effect on a mode. The default is scaled to the term and to the series.",
        Support(),
        Prior("Normal", mu=0, sigma=2.5),
        vector=True,
    ),
    AR: Parameter("The errors' partial autocorrelations.", Support(-1, 1), PARTIAL, vector=True),
    MA: Parameter("The same for their moving average.", Support(-1, 1), PARTIAL, vector=True),
    SIGMA: Parameter(
        "The sd of each month's new error. The default is scaled to the series.",
        POSITIVE,
        Prior("HalfNormal", sigma=1),
    ),
}

"""What a user may set: the files, options and priors."""

from typing import Annotated, Literal

import xarray as xr
from pydantic import AfterValidator, ConfigDict, Field, FiniteFloat

from envbayes.data.core.errors import InputError, listing
from envbayes.data.core.settings import DateColumns, Integer, OneOrMore, Period, Settings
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
from envbayes.data.readers.indices import join_indices, read_indices
from envbayes.inference.core.declarations import Variant
from envbayes.inference.core.priors import Parameter, Prior
from envbayes.inference.core.support import POSITIVE, Support

type Lags = OneOrMore[Annotated[Integer, Field(ge=0, le=120)]]
type Order = Annotated[Integer, Field(ge=0, le=13)]

COEFFICIENTS = "coefficients"
AR = "ar_partial"
MA = "ma_partial"
NOISE_SD = "noise_sd"

DEFAULT_ORDER = (2, 1)  # of the posterior's ARMA errors


def _valid_season(season: Season) -> Season:
    season_months(season)
    return season


class FieldSource(GridFormat):
    """Where the monthly field is, and how to read it."""

    file: OneOrMore[FileOrFolder] = Field(examples=["rain.nc"])
    """NetCDF, GRIB or Zarr: a file, a list, a pattern such as "3B43.*.nc4", or a folder."""
    missing: tuple[float, ...] = Field((), examples=[[-999]])
    """Codes for a missing value that the file does not declare."""

    def read(self) -> xr.DataArray:
        """Read the (time, lat, lon) field."""
        return read_field(**self.model_dump())


class NewFieldSource(FieldSource):
    """Where a field to project is, and how to read it."""

    def read(self) -> xr.DataArray:
        """Read the field, which may lack some months."""
        return read_field(**self.model_dump(), allow_absent=True)


class TimedTable(TableFormat):
    """How a table gives its months."""

    time: DateColumns | None = Field(None, examples=["date"])
    """A table's column of dates or years, if it is not called time, date or year."""
    month: str | None = Field(None, examples=["month"])
    """A table's column of months, if `time` holds years."""
    day_first: bool | None = Field(None, examples=[True])
    """Whether 03/04/2009 is in April, if no other date settles it."""


class SeriesSource(TimedTable):
    """Where a single monthly series is, and how to read it."""

    file: File = Field(examples=["flow.csv"])
    """A table, an agency's text file, or NetCDF."""
    value: str | None = Field(None, examples=["flow"])
    """The column of values, if there are several."""

    def read(self) -> xr.DataArray:
        """Read the series, as a (time, index) array."""
        columns = [self.value] if self.value else None
        return read_indices(**self.model_dump(exclude={"value"}), columns=columns, monthly=True)


class IndicesSource(TimedTable):
    """Any other key is an index's name, and its value that index's file."""

    model_config = ConfigDict(extra="allow")
    __pydantic_extra__: dict[str, File] = Field(init=False)

    file: OneOrMore[FileOrFolder] | None = Field(
        None, examples=["indices.csv"], json_schema_extra=SHOWN_IN_INIT
    )
    """Tables with a column for each index. Or give each a key, as in nino34 = "nina34.data"."""
    columns: OneOrMore[str] | None = Field(None, examples=[["nino34", "pdo"]])
    """The indices to take from `file`. By default, every other column."""

    def read(self) -> xr.DataArray:
        """Read every file, and join them into one (time, index) array."""
        named = self.model_extra or {}
        settings = self.model_dump(exclude={"file", "columns", *named})
        parts = [read_indices(self.file, columns=self.columns, **settings)] if self.file else []
        for name, file in named.items():
            indices = read_indices(file, **settings)
            names = indices["index"].values.tolist()
            if name in names:
                parts.append(indices.sel(index=[name]))
            elif len(names) == 1:
                parts.append(indices.assign_coords(index=[name]))
            else:
                raise InputError(f"{file}: holds {listing(names)}. Use one of those as its key.")
        if not parts:
            raise InputError('data.indices: names no file. Add one, as in soi = "soi.data".')
        return join_indices(parts)


class ModesSources(Sources):
    """The files: a field or a series, any indices, and any field to project."""

    field: FieldSource | None = Field(None, json_schema_extra=SHOWN_IN_INIT)
    """The gridded field."""
    series: SeriesSource | None = None
    """A single monthly series, in place of a field."""
    indices: IndicesSource | None = Field(None, json_schema_extra=SHOWN_IN_INIT)
    """The climate indices that may drive it."""
    new_field: NewFieldSource | None = None
    """Other times or another product on the same grid, to project onto the fitted patterns."""


class ModesOptions(Settings):
    """How the modes are found, and which terms and errors their regressions have."""

    anomalies: bool | None = Field(None, examples=[False])
    """Whether each calendar month's mean is taken out, as it is by default given three years."""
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
    trend: bool | None = Field(None, examples=[False])
    """Whether each mode has a linear trend. It has, unless `anomalies` is off for want of years."""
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


VARIANTS = {
    "default": Variant(options={"method": "bayes", "standardize": False, "area_weights": True}),
    "published": Variant(options={"method": "ml", "standardize": True, "area_weights": False}),
}

PARTIAL_PRIOR = Prior("TruncatedNormal", mu=0, sigma=0.5, lower=-1, upper=1)
# In the order in which the likelihood's kernel takes them.
PARAMETERS = {
    COEFFICIENTS: Parameter(
        "A term's effect on a mode. The default is scaled to the term and to the series.",
        Support(),
        Prior("Normal", mu=0, sigma=2.5),
        dims=("mode", "term"),
    ),
    AR: Parameter(
        "The errors' partial autocorrelations.",
        Support(-1, 1),
        PARTIAL_PRIOR,
        dims=("mode", "ar_lag"),
    ),
    MA: Parameter(
        "The same for their moving average.",
        Support(-1, 1),
        PARTIAL_PRIOR,
        dims=("mode", "ma_lag"),
    ),
    NOISE_SD: Parameter(
        "The sd of each month's new error. The default is scaled to the series.",
        POSITIVE,
        Prior("HalfNormal", sigma=1),
        dims=("mode",),
    ),
}


def parameters_in_use(order: tuple[int, int]) -> list[str]:
    """The names of the parameters that a regression with errors of this ARMA order has."""
    lengths = {AR: order[0], MA: order[1]}
    return [name for name in PARAMETERS if lengths.get(name) != 0]

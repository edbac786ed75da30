"""What a user may set: the tables' columns, options, variants and priors."""

from dataclasses import dataclass
from typing import Any, Literal

from pydantic import Field, FiniteFloat

from envbayes.data.core.settings import DateColumns, IdColumns, Integer, OneOrMore, Settings
from envbayes.data.core.sources import SHOWN_IN_INIT, Columns, FileOrFolder, Sources, TableSource
from envbayes.data.grids.model_grids import ModelGrid, read_model_grid
from envbayes.data.tables.tables import Table
from envbayes.data.tables.transforms import Transform
from envbayes.inference.core.declarations import Variant
from envbayes.inference.core.priors import Parameter, Prior
from envbayes.inference.core.support import POSITIVE, Support

GAMMA, DELTA, ALPHA = "output_coefficients", "covariate_coefficients", "field_coefficients"
FIELD = ("field_range", "field_sill", "field_nugget")
RESIDUAL = ("residual_range", "residual_sill", "residual_nugget")
TIMESCALE = "residual_timescale"
COEFFICIENTS = (GAMMA, DELTA, ALPHA)
COVARIANCE = (*FIELD, *RESIDUAL, TIMESCALE)
CONSTANT = "const"  # the name of the first basis function

Period = Literal["day", "week", "month", "year", "all"]


class SiteColumns(Columns):
    """The columns that name and place a site."""

    site: IdColumns | None = Field(None, examples=["site"], json_schema_extra=SHOWN_IN_INIT)
    """The column of site ids."""
    lon: str | None = Field(None, examples=["lon"])
    """The column of longitudes. Distances are then great circles, in km."""
    lat: str | None = Field(None, examples=["lat"])
    """The column of latitudes."""
    x: str | None = Field(None, examples=["easting"])
    """The column of projected positions, in place of `lon`."""
    y: str | None = Field(None, examples=["northing"])
    """In place of `lat`."""


class ReadingColumns(SiteColumns):
    """A role that is not set takes the column of its own name, if there is one."""

    time: DateColumns | None = Field(None, examples=["time"], json_schema_extra=SHOWN_IN_INIT)
    """The column of dates, with or without a time of day."""
    value: str | None = Field(None, examples=["value"], json_schema_extra=SHOWN_IN_INIT)
    """The column of readings. A blank one is predicted, also at a future time."""
    model_output: OneOrMore[str] | None = Field(
        None, examples=[["wrf"]], json_schema_extra=SHOWN_IN_INIT
    )
    """The columns of model output. The first is the raw baseline."""
    covariates: OneOrMore[str] | None = Field(None, examples=[["temperature", "humidity"]])
    """Columns or gridded fields that vary by site and time, and are not a model of the value."""
    hour: str | None = Field(None, examples=["hour"])
    """The column of hours, if they stand apart from the dates."""
    day_first: bool | None = Field(None, examples=[True])
    """Whether 03/04/2009 is in April, if no other date settles it."""
    flag: str | None = Field(None, examples=["validity"])
    """The column of validity flags, if it is not called validity, flag or the like."""
    flag_keep: OneOrMore[float | str] | None = Field(None, examples=[["V"]])
    """The flag's values at the readings to use, if they are not the usual ones."""

    def named(self) -> dict[str, Any]:
        return {role: name for role, name in super().named().items() if role != "flag_keep"}


class TrendColumns(Columns):
    """The columns of a table of basis functions."""

    time: DateColumns | None = Field(None, examples=["time"], json_schema_extra=SHOWN_IN_INIT)
    """The column of dates. Every other column is a basis function."""
    day_first: bool | None = Field(None, examples=[True])
    """Whether 03/04/2009 is in April, if no other date settles it."""


class ObservationsSource(ReadingColumns, TableSource):
    """A table of readings by site and time."""

    def read(self) -> tuple[Table, ReadingColumns]:
        """Read the table, and return it with its column roles."""
        return self.table(self.headers()), self


class SitesSource(SiteColumns, TableSource):
    """A table of the sites' positions and covariates."""

    def read(self) -> tuple[Table, SiteColumns]:
        """Read the table, and return it with its column roles."""
        return self.table(self.headers()), self


class TrendsSource(TrendColumns, TableSource):
    """A table of basis functions by time."""

    def read(self) -> tuple[Table, TrendColumns]:
        """Read the table, and return it with its column roles."""
        return self.table(self.headers()), self


class GridSource(Settings):
    """A numerical model's gridded output."""

    file: OneOrMore[FileOrFolder] = Field(examples=["wrfout.nc"])
    """NetCDF (CF's or WRF's), GRIB or Zarr: a file, a list, or a pattern such as "wrfout_*"."""
    variables: OneOrMore[str] | None = Field(None, examples=[["T2"]])
    """The fields to use. By default WRF's wind speed, or else the file's only field."""
    speed: tuple[str, str] | None = Field(None, examples=[["U10", "V10"]])
    """Two components, whose length is used."""
    select: dict[str, float | str] | None = Field(None, examples=[{"level": 0}])
    """The level to take from any further dimension."""
    missing: tuple[float, ...] = Field((), examples=[[-999]])
    """Codes for a missing value that the files do not declare."""

    def read(self) -> ModelGrid:
        """Open the files with `read_model_grid`."""
        return read_model_grid(**self.model_dump())


class CalibrationSources(Sources):
    """The files of a calibration."""

    observations: ObservationsSource
    """The stations' readings, and any model output at them."""
    sites: SitesSource | None = None
    """Each site's position and covariates, if the observations do not hold them."""
    trends: TrendsSource | None = None
    """Your own temporal basis functions. Otherwise they are estimated."""
    grid: GridSource | None = None
    """Gridded model output, which is read at the stations and corrected everywhere."""


class CalibrationOptions(Settings):
    """The options of a calibration."""

    method: Literal["bayes", "ml"] | None = Field(None, examples=["ml"])
    """"bayes", the default, samples the posterior. "ml" is for networks of hundreds of sites."""
    variant: Literal["default", "published"] = "default"
    """"published" shapes the basis functions on the raw readings, with "ml" and no persistence."""
    transform: Transform = "none"
    """Of the readings: "none", "sqrt", "log" or "log1p". Results are transformed back."""
    transform_output: bool = True
    """Whether the model output is transformed too, as when it is the same quantity."""
    n_basis: Integer | None = Field(None, ge=0, le=10, examples=[2])
    """The temporal basis functions beside the constant. By default, by cross-validation."""
    criterion: Literal["bic", "aic", "mse", "r2"] = "bic"
    """What that cross-validation goes by."""
    covariance: Literal["exponential", "matern"] = "exponential"
    """Of every spatial field: "exponential" or "matern"."""
    smoothness: Literal[0.5, 1.5, 2.5] = 1.5  # type: ignore[valid-type]
    """The Matern covariance's: 0.5, 1.5 or 2.5."""
    field_covariates: dict[str, tuple[str, ...]] | OneOrMore[str] | None = Field(
        None, examples=[{"const": ["elevation"], "V1": ["elevation"]}]
    )
    """Site columns that explain each basis function's coefficient, or one list for them all."""
    field_nugget: bool = True
    """Whether those coefficients also differ between sites that stand together."""
    nugget_by: str | None = Field(None, examples=["type"])
    """A site column, each of whose values has its own variance of local noise."""
    utc_offset: FiniteFloat = Field(0, ge=-14, le=14)
    """The hours by which the tables' times are ahead of UTC, where they do not say."""
    far_distance: FiniteFloat | None = Field(None, gt=0, examples=[20])
    """Places this far from every station are marked. By default, from the stations' spacing."""
    persistence: bool | None = Field(None, examples=[True])
    """Whether residuals persist in time. By default, for `means` and for daily or finer data."""
    means: Period | None = Field(None, examples=["month"])
    """Also give, and score, means over each "day", "week", "month" or "year", or over "all"."""

    def covariates_of(self, field: str) -> tuple[str, ...]:
        """The site columns that explain one basis function's coefficient."""
        if isinstance(self.field_covariates, dict):
            return self.field_covariates.get(field, ())
        return self.field_covariates or ()

    @property
    def named_fields(self) -> list[str]:
        """The basis functions that `field_covariates` names, or else just the constant."""
        if isinstance(self.field_covariates, dict):
            return list(self.field_covariates)
        return [CONSTANT]

    @property
    def site_covariates(self) -> list[str]:
        """Every site column that `field_covariates` names, once each."""
        names = (name for field in self.named_fields for name in self.covariates_of(field))
        return list(dict.fromkeys(names))


class FoldOptions(Settings):
    """The settings of a backtest that leaves out sites."""

    folds: Integer | None = Field(None, ge=2, examples=[5])
    """The sets of sites to leave out. By default each alone, or 10 sets of over 25 sites."""


@dataclass(frozen=True, kw_only=True)
class CalibrationVariant(Variant):
    """A variant of the calibration.

    Attributes
    ----------
    basis_from_readings
        Whether the basis functions are shaped on the readings themselves, and not on what the
        model output leaves unexplained.
    """

    basis_from_readings: bool


VARIANTS = {
    "default": CalibrationVariant(options={"method": "bayes"}, basis_from_readings=False),
    "published": CalibrationVariant(
        options={"method": "ml", "persistence": False}, basis_from_readings=True
    ),
}

SCALED = "The default is scaled to the data."


def _coefficient(description: str, dim: str) -> Parameter:
    default = Prior("Normal", mu=0, sigma=10)
    return Parameter(f"{description} {SCALED}", Support(), default, dims=(dim,))


def _positive(description: str, *dims: str) -> Parameter:
    default = Prior("LogNormal", mu=0, sigma=1.5)
    return Parameter(f"{description} {SCALED}", POSITIVE, default, dims=dims)


PARAMETERS = {
    GAMMA: _coefficient("The coefficient of each model output.", "output"),
    DELTA: _coefficient("That of each covariate that varies by site and time.", "covariate"),
    ALPHA: _coefficient("Those of each basis function's intercept and site covariates.", "term"),
    "field_range": _positive(
        "The distance over which each basis function's coefficient changes.", "field"
    ),
    "field_sill": _positive("That coefficient's spatial variance.", "field"),
    "field_nugget": _positive("Its further variance between sites that stand together.", "field"),
    "residual_range": _positive("The distance over which one time's residuals change."),
    "residual_sill": _positive("The residuals' spatial variance."),
    "residual_nugget": _positive("The variance of local noise, for each type of site.", "type"),
    TIMESCALE: _positive("The days in which the residuals' correlation falls to 1 / e."),
}

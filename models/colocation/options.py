"""What a user may set: the files or the table's columns, options and priors."""

from typing import Any, Literal, Self

from pydantic import Field, FiniteFloat, field_validator, model_validator

from envbayes.data.core.settings import IdColumns, Integer, Label, OneOrMore, Settings
from envbayes.data.core.sources import SHOWN_IN_INIT, Columns, FileOrFolder, Sources, TableSource
from envbayes.data.readers.lidar.matching import Matching, match
from envbayes.inference.core.declarations import Variant
from envbayes.inference.core.priors import Parameter, Prior
from envbayes.inference.core.support import POSITIVE, Support

# The graph's variables.
LEVEL = "mismatch_level"
RELATIVE_BIAS = "relative_bias"
RANGE = "vertical_range"
CORRELATION = "length_correlation"
SCALE = "satellite_scale"
GROUND_SCALE = "ground_scale"
SHARING = "noise_sharing"
NU = "degrees_of_freedom"
EXPONENT = "signal_exponent"
STATION_CURVE = "station_curve_spread"
EFFECT = "effect"
SAMPLING_ERROR = "sampling_error"
BIAS = "bias"
MISMATCH = "mismatch_variance"
# The sds of the effects. data/effects.py and the compiled likelihood rely on their order.
SD_NAMES = (
    "station_spread",
    "zone_spread",
    "cell_spread",
    "curve_size",
    STATION_CURVE,
    "curve_spread",
    "correlation_spread",
    "profile_spread",
    "layer_spread",
    "tilt_spread",
)


class ColocationColumns(Columns):
    """The column that has each role in a table of matched values."""

    station: IdColumns = "station"
    """The column of ground stations."""
    profile: IdColumns = "profile"
    """The column that tells a station's overpasses apart, such as their dates."""
    altitude: Label = "altitude"
    """The column of altitudes, in metres."""
    smoothing: Label = "smoothing"
    """The column of lengths over which the satellite's values were averaged, in km."""
    satellite: Label = "satellite"
    """The column of the satellite's values."""
    ground: Label = "ground"
    """The column of the ground instrument's values, in the same units."""
    satellite_uncertainty: Label = "satellite_uncertainty"
    """The column of the stated standard uncertainties of the satellite's averages."""
    ground_uncertainty: Label = "ground_uncertainty"
    """The same for the ground instrument."""


class PairsSource(ColocationColumns, TableSource):
    """A table of values that are already matched."""


class GroundSource(Settings):
    """The ground lidars' files."""

    file: OneOrMore[FileOrFolder] = Field(examples=["earlinet"])
    """A NetCDF file, a list of them, or a folder."""


class SatelliteSource(Settings):
    """The satellite's files."""

    file: OneOrMore[FileOrFolder] = Field(examples=["caliop"])
    """An HDF4 file, a list of them, or a folder."""


class ColocationSources(Sources):
    """A matched table, or the two instruments' files with the rules that match them."""

    pairs: PairsSource | None = Field(None, json_schema_extra=SHOWN_IN_INIT)
    """Values that are already matched: a row for each profile, altitude and smoothing length."""
    ground: GroundSource | None = None
    """In place of `pairs`: EARLINET's optical profiles."""
    satellite: SatelliteSource | None = None
    """With `ground`: CALIOP's level-2 aerosol profiles. They need the extra `lidar`."""
    matching: Matching | None = None
    """How `ground` and `satellite` are paired."""

    @model_validator(mode="after")
    def _one_route(self) -> Self:
        table_alone = self.pairs and not (self.ground or self.satellite or self.matching)
        files_alone = self.ground and self.satellite and not self.pairs
        if not (table_alone or files_alone):
            raise ValueError("give [data.pairs] alone, or else [data.ground] and [data.satellite].")
        return self

    @classmethod
    def argument_names(cls) -> list[str]:
        # Files are matched before the constructor, where `ground` and `satellite` name columns.
        return ["pairs"]

    def read(self) -> dict[str, Any]:
        if self.pairs:
            return {"pairs": self.pairs.table(self.pairs.headers())} | self.pairs.named()
        assert self.ground and self.satellite
        rules = self.matching or Matching.parse({}, "matching")
        return {"pairs": match(self.ground.file, self.satellite.file, rules)}


class ColocationOptions(Settings):
    """The zones, the resampling, and the way to fit."""

    zones: tuple[FiniteFloat, ...] = (2500, 5500)
    """The altitudes at which a new zone starts, in metres. With none, there is one zone."""
    units: str | None = Field(None, examples=["m-1 sr-1"])
    """The values' units, for the report. Lidar files supply them."""
    n_bootstrap: Integer = Field(2000, ge=100, le=100_000)
    """How often each station's profiles are resampled, for the intervals of the RMSE."""
    variant: Literal["default", "published"] = "default"
    """It chooses `method`: "bayes" for "default", and "rmse" for "published"."""
    method: Literal["bayes", "rmse"] | None = Field(None, examples=["rmse"])
    """"bayes" fits the model; "rmse" gives the paper's RMSE and budget alone."""

    @field_validator("zones")
    @classmethod
    def _rising(cls, zones: tuple[float, ...]) -> tuple[float, ...]:
        if list(zones) != sorted(set(zones)):
            raise ValueError("should rise, as in [2500, 5500].")
        return zones


VARIANTS = {
    "default": Variant(options={"method": "bayes"}),
    "published": Variant(options={"method": "rmse"}),
}


def _sd(of: str, scale: float) -> Parameter:
    return Parameter(f"The sd {of}.", Support(0, closed=(0,)), Prior("HalfNormal", sigma=scale))


PARAMETERS = {
    RELATIVE_BIAS: Parameter(
        "Satellite less ground, by station and zone, in multiples of the typical difference.",
        Support(),
        Prior("Normal", mu=0, sigma=2),
        dims=("station", "zone"),
    ),
    LEVEL: Parameter(
        "The mean log mismatch variance, with the typical difference as the unit.",
        Support(),
        Prior("Normal", mu=0, sigma=2),
    ),
    "station_spread": _sd("of the log mismatch variance between stations", 1),
    "zone_spread": _sd("of the log mismatch variance between zones", 2),
    "cell_spread": _sd("of what is peculiar to one station's zone", 1),
    "curve_size": _sd("over lengths of the curve that all stations and zones share", 1),
    STATION_CURVE: _sd("of each station's departures from that curve, in all its zones", 0.5),
    "curve_spread": _sd("of each zone's departures from that curve", 0.5),
    "profile_spread": _sd("of the log mismatch variance between profiles", 1),
    "layer_spread": _sd("of what is peculiar to one profile's zone", 1),
    "tilt_spread": _sd("of its slope over lengths, by which profiles' best lengths differ", 0.5),
    EXPONENT: Parameter(
        "The mismatch's sd grows as this power of the signal: 0 is not at all, 1 in proportion.",
        Support(),
        Prior("Normal", mu=0.5, sigma=0.5),
    ),
    RANGE: Parameter(
        "By zone, the height in metres over which the mismatch's correlation falls to 1/e.",
        POSITIVE,
        Prior("LogNormal", mu=5.7, sigma=1.5),
        dims=("zone",),
    ),
    CORRELATION: Parameter(
        "The mismatch's correlation between each length and the next.",
        Support(0, 1),
        Prior("Beta", alpha=1.5, beta=1.5),
        dims=("gap",),
    ),
    "correlation_spread": _sd("of its logit between stations and zones", 0.5),
    SCALE: Parameter(
        "The factor by which the satellite's stated uncertainty is to be multiplied.",
        POSITIVE,
        Prior("LogNormal", mu=0, sigma=1),
    ),
    GROUND_SCALE: Parameter(
        "The factor by which the ground's stated uncertainty is to be multiplied.",
        POSITIVE,
        Prior("LogNormal", mu=0, sigma=0.5),
    ),
    SHARING: Parameter(
        "How far the satellite's errors are shared between lengths. It is 1 for nested averages.",
        Support(0, 1, closed=(0, 1)),
        Prior("Uniform", lower=0, upper=1),
    ),
    NU: Parameter(
        "The Student-t's degrees of freedom. Below about 10, outliers are common.",
        Support(2),
        Prior("Pareto", alpha=1, m=3),  # near 2, the data would allow any variance however large
    ),
}

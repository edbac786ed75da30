"""What a user may set: data tables, options and priors."""

from dataclasses import dataclass
from typing import Annotated, Any, Literal, Self

import xarray as xr
from pydantic import Field, FiniteFloat, model_validator

from envbayes.data.core.settings import Integer, OneOrMore, Settings
from envbayes.data.core.sources import SHOWN_IN_INIT, Columns, Sources, TableSource
from envbayes.data.space.edges import read_edges
from envbayes.data.tables.formulas import FormulaText
from envbayes.data.tables.tables import Table
from envbayes.inference.core.declarations import Variant
from envbayes.inference.core.priors import Parameter, Prior
from envbayes.inference.core.support import POSITIVE, Support
from envbayes.inference.distributions.family import Family
from envbayes.inference.mcmc.settings import Sampler

type FamilyName = Literal["poisson_lognormal", "negative_binomial", "poisson", "presence"]

NOISE = "noise_precision"


def noise_params[T](family: Family, precision: T) -> dict[str, T]:
    """The family's auxiliary parameter, if it has one. That is always the noise's precision."""
    return dict.fromkeys(family.parameters, precision)


class AbundanceColumns(Columns):
    """The cells' columns. A role that is not set takes the column of its name, if there is one."""

    count: str = "count"
    """The column of animals counted, or of 0 and 1 for presence. Blank means not surveyed."""
    cell: str | None = Field(None, examples=["cell"], json_schema_extra=SHOWN_IN_INIT)
    """The column of ids. Without it, the rows are numbered from 1."""
    effort: str | None = Field(None, examples=["effort"], json_schema_extra=SHOWN_IN_INIT)
    """The share of the cell's habitat that was surveyed, up to 1. Without it, all of it was."""
    surveyed_area: str | None = Field(None, examples=["km2_seen"])
    """Or the area surveyed, in the units of `area`."""
    area: str | None = Field(None, examples=["area"], json_schema_extra=SHOWN_IN_INIT)
    """The cell's area of habitat, in any unit. Without it, each has 1."""
    region: str | None = Field(None, examples=["region"])
    """The column of regions, each of which gets a total. A blank is in none."""
    x: str | None = Field(None, examples=["x"], json_schema_extra=SHOWN_IN_INIT)
    """With `y`, the cell's projected position, for maps and neighbours."""
    y: str | None = Field(None, examples=["y"], json_schema_extra=SHOWN_IN_INIT)
    """The position's other coordinate."""
    lon: str | None = Field(None, examples=["lon"])
    """Or, with `lat`, its position in degrees."""
    lat: str | None = Field(None, examples=["lat"])
    """The column of latitudes."""


class CellsSource(AbundanceColumns, TableSource):
    """A table file with a row for every cell."""

    def read(self) -> Table:
        """Read the file as a table."""
        return self.table(self.headers())


class NeighboursSource(TableSource):
    """A table of pairs of neighbouring cells, or a GAL file."""

    first: str = Field("from", alias="from")
    """In a table, the column with one cell of each pair. A GAL file needs no columns."""
    to: str = "to"
    """The column with the other."""

    def read(self) -> xr.DataArray:
        """Read the file with `read_edges`."""
        return read_edges(self.file, self.first, self.to, **self.file_format())


class AbundanceSources(Sources):
    """The abundance model's data files."""

    cells: CellsSource
    """A row for every cell of the map, surveyed or not, with the formula's columns."""
    neighbours: NeighboursSource | None = None
    """Pairs of neighbouring cells or a GAL file, if their positions do not give them."""

    def read(self) -> dict[str, Any]:
        return super().read() | self.cells.named()


class AbundanceOptions(Settings):
    """The abundance model's options."""

    family: FamilyName = "poisson_lognormal"
    """"poisson_lognormal", "negative_binomial", "poisson" or "presence"."""
    link: Literal["logit", "cloglog"] | None = Field(None, examples=["cloglog"])
    """For presence: "logit", the default, or "cloglog"."""
    formula: FormulaText = "1"
    """The covariates, as in "depth + ice + I(ice**2)". An intercept is implied."""
    smooth: OneOrMore[str] | None = Field(None, examples=[["depth", "ice"]])
    """Columns that each get a smooth effect."""
    n_knots: Integer = Field(8, ge=2, le=100)
    """A smooth's knots, evenly spaced over its column's range in all cells."""
    knots: dict[str, OneOrMore[FiniteFloat]] | None = Field(None, examples=[{"ice": [0, 0.5, 1]}])
    """Or their places, by column."""
    bandwidth: dict[str, Annotated[FiniteFloat, Field(gt=0)]] | None = Field(
        None, examples=[{"ice": 0.3}]
    )
    """The sd of a smooth's kernels, by column. By default, the mean gap between its knots."""
    spatial: Literal["none", "rsr"] = "none"
    """"rsr" adds a spatial effect, by restricted spatial regression."""
    n_vectors: Integer | None = Field(None, ge=1, examples=[100])
    """The Moran vectors that it uses. By default 50, or a tenth of the cells if that is fewer."""
    moran_threshold: float | None = Field(None, ge=0, allow_inf_nan=False, examples=[0.5])
    """Or it uses all those whose Moran's I is above this."""
    neighbour_distance: float | None = Field(None, gt=0, allow_inf_nan=False, examples=[30.0])
    """Cells this close are neighbours: km for lon and lat, or else the units of x and y."""
    lattice: Literal["rook", "queen"] | None = Field(None, examples=["queen"])
    """Or a grid's cells that share a side ("rook"), or also a corner ("queen", the default)."""
    hull: Literal["delta", "variance"] = "delta"
    """What decides `inside_hull`: the "delta" method, or the posterior "variance"."""
    variant: Literal["default", "published"] = "default"
    """"published" has the paper's priors, Moran threshold and sampler as its defaults."""
    method: Literal["nuts", "gibbs"] | None = Field(None, examples=["gibbs"])
    """"nuts" integrates out each cell's noise; "gibbs" is the paper's sampler."""

    @model_validator(mode="after")
    def _check_together(self) -> Self:
        for pair in (("n_vectors", "moran_threshold"), ("neighbour_distance", "lattice")):
            if all(getattr(self, name) is not None for name in pair):
                raise ValueError(f"give `{pair[0]}` or `{pair[1]}`, not both.")
        if self.link and self.family != "presence":
            raise ValueError('`link` is only for family = "presence". Remove it.')
        method = self.method or VARIANTS[self.variant].options["method"]
        if method == "gibbs" and self.family != "poisson_lognormal":
            raise ValueError(
                'the Gibbs sampler is only for family = "poisson_lognormal". Set method = "nuts".'
            )
        stray = {*(self.knots or ()), *(self.bandwidth or ())} - set(self.smooth or ())
        if stray:
            raise ValueError(f"'{min(stray)}' has knots or a bandwidth. List it under `smooth`.")
        return self


class AbundanceSampler(Sampler):
    """The sampler's settings, with the Gibbs sampler's sweeps."""

    sweeps: Integer = Field(150, ge=1, examples=[150])
    """Under method = "gibbs", the updates of everything for each draw. By default 150 or 600."""


PARAMETERS = {
    "coefficient_precision": Parameter(
        "The coefficients' prior precision, as a multiple of X'X. By default it is fixed, and "
        "scaled to the number of cells surveyed.",
        POSITIVE,
        1e-5,
    ),
    "coefficients": Parameter(
        "The formula's coefficients. A prior given here replaces `coefficient_precision`.",
        Support(),
        Prior("Normal", mu=0, sigma=10),
        dims=("term",),
    ),
    NOISE: Parameter(
        "One over the variance of a cell's own noise: lognormal on the log scale, or gamma for the "
        "negative binomial, whose size it is.",
        POSITIVE,
        Prior("LogNormal", mu=1.5, sigma=1.5),
    ),
    "smooth_precision": Parameter(
        "One over the variance of a smooth's weights. By default it is scaled to the basis.",
        POSITIVE,
        Prior("LogNormal", mu=-1, sigma=1.5),
        dims=("smooth",),
    ),
    "spatial_precision": Parameter(
        "How alike the spatial effect is in neighbours. By default it is scaled to the basis.",
        POSITIVE,
        Prior("LogNormal", mu=0, sigma=1.5),
    ),
}


@dataclass(frozen=True, kw_only=True)
class AbundanceVariant(Variant):
    """A variant's defaults.

    Attributes
    ----------
    scales_priors
        Whether the default priors of the weights' precisions are scaled to the survey and bases.
    moran_threshold
        Chooses the Moran vectors if neither option for them is set. None takes a fixed number.
    """

    scales_priors: bool = True
    moran_threshold: float | None = None


VARIANTS = {
    "default": AbundanceVariant(options={"method": "nuts"}),
    "published": AbundanceVariant(
        options={"method": "gibbs"},
        priors={
            "coefficient_precision": 0.01,
            NOISE: Prior("Gamma", alpha=1, beta=0.01),
            "smooth_precision": 0.01,
            "spatial_precision": Prior("Gamma", alpha=1, beta=0.01),
        },
        scales_priors=False,
        moran_threshold=0.5,
    ),
}

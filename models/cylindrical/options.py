"""What a user may set: data tables, options and priors."""

from typing import Annotated, Literal, Self

import xarray as xr
from pydantic import Field, model_validator

from envbayes.data.core.settings import IdColumns, Integer, OneOrMore, Settings, default_is
from envbayes.data.core.sources import Sources, TableSource
from envbayes.data.readers.vectors import VectorsSource
from envbayes.data.space.circular import TURN
from envbayes.data.space.edges import read_edges
from envbayes.inference.core.declarations import Variant
from envbayes.inference.core.priors import Parameter, Prior
from envbayes.inference.core.support import POSITIVE, Support
from envbayes.inference.mcmc.settings import Sampler

MAX_CLASSES = 20
SPATIAL = "spatial_dependence"
CLASS_PARAMETERS = ("location", "concentration", "shape", "scale", "dependence")

DirectionFamily = Literal["wrapped_cauchy", "von_mises"]
SpeedFamily = Literal["weibull", "gamma"]
Criterion = Literal["cross_validation", "bic"]
type Families = tuple[DirectionFamily, SpeedFamily]


class NeighboursSource(TableSource):
    """A table of pairs of neighbouring sites, or a GAL file."""

    site: IdColumns = "site"
    """The column with one site of each pair."""
    neighbour: IdColumns = "neighbour"
    """The column with the other."""

    def read(self) -> xr.DataArray:
        """Read the pairs of ids. See `read_edges`."""
        return read_edges(**self.model_dump())


class CylindricalSources(Sources):
    """The cylindrical model's data."""

    vectors: VectorsSource
    """One map: each site's position, and u and v or a direction and a speed."""
    neighbours: NeighboursSource | None = None
    """Pairs of neighbouring sites, if distance or a lattice does not give them."""


class CylindricalOptions(Settings):
    """The cylindrical model's options."""

    n_classes: OneOrMore[Annotated[Integer, Field(ge=1, le=MAX_CLASSES)]] = (2, 3, 4, 5)
    """The numbers of classes among which `criterion` chooses. A single number fixes it."""
    neighbour_distance: float | None = Field(None, gt=0, allow_inf_nan=False, examples=[4.5])
    """Sites this close are neighbours: km for lon and lat, or else the units of x and y."""
    lattice: Literal["rook", "queen"] | None = Field(None, examples=["queen"])
    """Or a grid's cells that share a side ("rook"), or also a corner ("queen")."""
    direction_family: DirectionFamily = "wrapped_cauchy"
    """"wrapped_cauchy" or "von_mises"."""
    speed_family: SpeedFamily = "weibull"
    """"weibull" or "gamma"."""
    calm: float | None = Field(None, gt=0, allow_inf_nan=False, examples=[0.005])
    """Speeds below this are known only to be so. By default, half the smallest that is not zero."""
    variant: Annotated[Literal["bayesian", "published"], default_is("bayesian")] = "bayesian"
    """"bayesian", or "published" for the paper's estimator. It chooses the next two."""
    method: Literal["bayes", "em"] | None = Field(None, examples=["em"])
    """"bayes" samples the posterior; "em" is EM with a bootstrap. By default, the variant's."""
    criterion: Criterion | None = Field(None, examples=["bic"])
    """"cross_validation" in spatial blocks, or the paper's "bic". By default, the variant's."""
    n_layouts: Integer | None = Field(None, ge=1, le=1000, examples=[40])
    """Random layouts of cross-validation's blocks. By default 20, or fewer on a large map."""
    n_starts: Integer = Field(50, ge=1)
    """Short EM runs from random starts, for each number of classes."""
    n_bootstrap: Integer = Field(200, ge=0)
    """For "em", the refits to simulated maps, which give its intervals."""
    path_effort: float = Field(1.0, gt=0, le=1000)
    """Scales the simulation behind the field's normalising constant."""

    @model_validator(mode="after")
    def _one_neighbour_rule(self) -> Self:
        if self.neighbour_distance and self.lattice:
            raise ValueError("give `neighbour_distance` or `lattice`, not both.")
        return self

    @property
    def families(self) -> Families:
        """The direction's family, and the speed's."""
        return self.direction_family, self.speed_family


class CylindricalSampler(Sampler):
    """The settings of a run, with the length of the Gibbs sampler's steps."""

    draws: Integer = Field(400, ge=10, examples=[1000])
    """Draws kept from each chain."""
    sweeps: Integer = Field(5, ge=1, examples=[20])
    """Updates of everything for each draw. With this and `draws` unset, it rises as needed."""


VARIANTS = {
    "bayesian": Variant(options={"method": "bayes", "criterion": "cross_validation"}),
    "published": Variant(options={"method": "em", "criterion": "bic"}),
}

PARAMETERS = {
    "location": Parameter(
        "A class's commonest direction: radians towards, clockwise from north.",
        Support(),
        Prior("Uniform", lower=0, upper=TURN),
        dims=("class",),
        angle=True,
    ),
    "concentration": Parameter(
        "How closely its directions keep to that: below 1 for the wrapped Cauchy, and kappa for "
        "the von Mises.",
        Support(lower=0, closed=(0,)),
        Prior("Beta", alpha=1, beta=1),
        dims=("class",),
    ),
    "shape": Parameter(
        "The shape of its speeds: the larger, the more alike they are.",
        POSITIVE,
        Prior("LogNormal", mu=1, sigma=0.75),
        dims=("class",),
    ),
    "scale": Parameter(
        "The scale of its speeds. By default it is scaled to the data.",
        POSITIVE,
        Prior("LogNormal", mu=0, sigma=1),
        dims=("class",),
    ),
    "dependence": Parameter(
        "How its speeds and directions are bound together, with a sign.",
        Support(-1, 1),
        Prior("Uniform", lower=-1, upper=1),
        dims=("class",),
    ),
    SPATIAL: Parameter(
        "How much each neighbour in a class adds to its log odds. By default it is scaled to the "
        "number of neighbours.",
        Support(lower=0, closed=(0,)),
        Prior("HalfNormal", sigma=1),
    ),
}

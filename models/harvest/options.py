"""What a user may set: the table's columns, options and priors."""

from dataclasses import dataclass
from typing import Annotated, Any, Literal

from pydantic import Field, FiniteFloat

from envbayes.data.core.settings import Integer, Label, OneOrMore, Settings
from envbayes.data.core.sources import SHOWN_IN_INIT, Columns, Sources, TableSource
from envbayes.data.tables.tables import Table
from envbayes.inference.core.declarations import Variant
from envbayes.inference.core.priors import Parameter, Prior
from envbayes.inference.core.support import POSITIVE, Support

type Rate = Annotated[FiniteFloat, Field(gt=0.2, lt=5)]

ALPHA, BETA = "survivorship_alpha", "survivorship_beta"
JUVENILE, ADULT = "juvenile_harvest", "adult_harvest"
RATES = (ALPHA, BETA, JUVENILE, ADULT)
VARIANCE, EFFECT = "year_variance", "year_effect"
SHARES, RATIO = "age_distribution", "harvest_ratio"


class HarvestColumns(Columns):
    """A role that is not set takes the column of its own name, if there is one."""

    year: Label | None = Field(None, examples=["year"], json_schema_extra=SHOWN_IN_INIT)
    """The column of years or seasons (2009-10). Leave it out if each year has its own column."""
    age: Label | None = Field(None, examples=["age"], json_schema_extra=SHOWN_IN_INIT)
    """The column of age classes. Leave it out if each class has its own column."""
    count: Label | None = Field(None, examples=["count"], json_schema_extra=SHOWN_IN_INIT)
    """In a long table, the column of animals aged. Blank means not known."""
    ages: OneOrMore[Label] | None = Field(None, examples=[["0.5", "1.5", "2.5", "3.5+"]])
    """In a wide table, the classes' columns, youngest first. By default, those that name an age."""
    group: OneOrMore[Label] | None = Field(None, examples=[["unit", "sex"]])
    """The columns that tell populations apart. Each population gets its own estimates."""


class HarvestSource(HarvestColumns, TableSource):
    """The table [data.harvest] of a spec."""

    def read(self) -> Table:
        """Read the file, with its header found by the named columns."""
        return self.table(self.headers())


class HarvestSources(Sources):
    """The data of a harvest spec."""

    harvest: HarvestSource
    """How many of each year's aged animals were in each class."""

    def read(self) -> dict[str, Any]:
        return super().read() | self.harvest.named()


class HarvestOptions(Settings):
    """The options of the harvest model."""

    age_order: OneOrMore[Label] | None = Field(None, examples=[["Fawn", "Yearling", "Adult"]])
    """The classes, youngest first, if their names do not give it. Each spans one year."""
    unaged: OneOrMore[Label] | None = Field(None, examples=[["Unknown"]])
    """Labels of animals that were not aged, which are left out."""
    plus_group: bool | None = Field(None, examples=[True])
    """Whether the oldest class pools all older animals. By default, if its name says so (4+)."""
    max_age: Integer | None = Field(None, ge=3, le=200, examples=[12])
    """The longest life, in years. A pooled class needs it; otherwise the oldest class ends it."""
    juvenile_classes: Integer = Field(1, ge=1)
    """How many of the youngest classes are hunted as juveniles."""
    absent: Literal["missing", "zero"] | None = Field(None, examples=["zero"])
    """What it means if a year does not list a class: "missing", the default, or "zero"."""
    variance: Literal["shared", "by_age"] = "shared"
    """The year effects have one variance ("shared"), or one for each class ("by_age")."""
    growth_rate: Rate | dict[Label, Rate] = 1.0
    """The population's known factor of growth in a year, or a table of them by population."""
    design_effect: FiniteFloat = Field(1.0, ge=1, le=1000)
    """How many aged animals are worth one independent one, if they were sampled in clusters."""
    variant: Literal["default", "published"] = "default"
    """"published" has the paper's priors, and takes the kill from the animals that outlive it."""


PARAMETERS = {
    ALPHA: Parameter(
        "The first shape of the Beta distribution of natural lifespans. Below 1, many die young.",
        POSITIVE,
        Prior("LogNormal", mu=0, sigma=1),
        dims=("group",),
    ),
    BETA: Parameter(
        "Its second shape. Above 1, few come near the longest life.",
        POSITIVE,
        Prior("LogNormal", mu=0, sigma=1),
        dims=("group",),
    ),
    JUVENILE: Parameter(
        "A juvenile's probability of being killed in a year's hunt.",
        Support(0, 1),
        Prior("Uniform", lower=0, upper=1),
        dims=("group",),
    ),
    ADULT: Parameter(
        "An adult's probability of being killed in a year's hunt.",
        Support(0, 1),
        Prior("Uniform", lower=0, upper=1),
        dims=("group",),
    ),
    VARIANCE: Parameter(
        "The variance, between years, of the logit of a class's share of the population.",
        POSITIVE,
        Prior("Gamma", alpha=0.5, beta=2),  # its root is half-normal, with a scale of 0.5
        dims=("group",),
    ),
}


@dataclass(frozen=True, kw_only=True)
class HarvestVariant(Variant):
    """Says how a class's kill follows from its harvest probability p.

    Attributes
    ----------
    odds
        For each animal that outlives the hunt, p / (1 - p) were killed. If false, p were, as the
        paper has it.
    """

    odds: bool


VARIANTS = {
    "default": HarvestVariant(odds=True),
    # The paper puts Gamma(0.01, 0.01) on the precision.
    "published": HarvestVariant(
        odds=False, priors={VARIANCE: Prior("InverseGamma", alpha=0.01, beta=0.01)}
    ),
}

"""What a user may set: data tables, options and priors."""

from typing import Any, Literal

from pydantic import Field, field_validator

from envbayes.data.core.settings import IdColumns, OneOrMore, Settings
from envbayes.data.core.sources import Columns, Sources, TableSource
from envbayes.data.tables.formulas import Formula
from envbayes.data.tables.tables import Table
from envbayes.inference.core.priors import Parameter, Prior
from envbayes.inference.core.support import POSITIVE, Support

type FamilyName = Literal["normal", "poisson", "negative_binomial", "binomial"]
type Method = Literal["two-stage", "joint"]

LOG_DISPERSION = "log_dispersion"  # its name as a pooled term
UNPOOLED_DIM, SHARED_DIM, PAIR_DIM = "own_term", "shared_term", "pair"
GROUP_PARAMETERS = ("unpooled", "dispersion")  # those of a group's graph, not the population's


class GroupedColumns(Columns):
    """The roles of the table's columns."""

    group: IdColumns = "group"
    """The column that names each row's group: an animal, a site or a study."""
    response: str = "response"
    """The column to model. Rows where it is blank are left out."""
    trials: str | None = Field(None, examples=["examined"])
    """For the binomial family, the column of trials. Without it, each row is one."""
    exposure: str | None = Field(None, examples=["area"])
    """For counts, a column to which they are proportional. Its log is an offset."""
    offset: str | None = Field(None, examples=["log_area"])
    """A column to add to the linear predictor as it is."""
    standard_error: str | None = Field(None, examples=["se"])
    """For the normal family, a column of known standard errors, as in a meta-analysis."""


class ObservationsSource(GroupedColumns, TableSource):
    """A file of observations, with its columns' roles."""

    def read(self) -> Table:
        """Read the file as a table."""
        return self.table(self.headers())


class GroupedSources(Sources):
    """The data of a grouped model."""

    observations: ObservationsSource
    """A row for each observation, with its group, its response and the formula's columns."""

    def read(self) -> dict[str, Any]:
        return super().read() | self.observations.named()


class GroupedOptions(Settings):
    """The options of a grouped model."""

    family: FamilyName = "normal"
    """"normal", "poisson", "negative_binomial" or "binomial"."""
    formula: str = "1"
    """Each group's covariates, as in "depth + I((year - 2000) / 10)". An intercept is implied."""
    pooled: OneOrMore[str] | None = Field(None, examples=[["Intercept", "depth"]])
    """The terms that come from a population; by default, all that are not shared."""
    shared: OneOrMore[str] | None = Field(None, examples=[["depth"]])
    """The terms that are the same in every group, as a mixed model's fixed slopes are."""
    correlated: bool = False
    """Whether a group's pooled terms may be correlated, as its intercept and slope often are."""
    method: Method | None = Field(None, examples=["joint"])
    """"two-stage" or "joint". By default, the quicker one for the model and the data."""

    @field_validator("formula")
    @classmethod
    def _check_formula(cls, text: str) -> str:
        Formula(text)
        return text


# The scales here suit a covariate with an sd of one. `default_priors` fits them to the data.
PARAMETERS = {
    "population_mean": Parameter(
        "A pooled term's mean over all groups. By default it is scaled to the data.",
        Support(),
        Prior("Normal", mu=0, sigma=5),
        dims=("term",),
    ),
    "population_sd": Parameter(
        "How much a pooled term differs between groups. By default it is scaled to the data.",
        POSITIVE,
        Prior("HalfNormal", sigma=1),
        dims=("term",),
    ),
    "lkj_eta": Parameter(
        "The shape of the correlations' LKJ prior: 1 is flat, and more draws them to zero.",
        POSITIVE,
        2.0,
    ),
    "shared": Parameter(
        "The coefficients that all groups have in common. By default it is scaled to the data.",
        Support(),
        Prior("Normal", mu=0, sigma=5),
        dims=(SHARED_DIM,),
    ),
    "unpooled": Parameter(
        "Each group's coefficients that are not pooled. By default it is scaled to the data.",
        Support(),
        Prior("Normal", mu=0, sigma=10),
        dims=(UNPOOLED_DIM,),
        shared=True,
    ),
    "dispersion": Parameter(
        "The residual sd (normal), or the coefficient of variation of counts beyond the Poisson's "
        "(negative binomial): each group's, or one for all if terms are shared.",
        POSITIVE,
        Prior("LogNormal", mu=-1, sigma=1),
        shared=True,
    ),
}

"""What a user may set: data tables, options and priors."""

from typing import Annotated, Literal

from pydantic import Field

from envbayes.data.bases.embedding import Distance
from envbayes.data.bases.manifolds import Manifold
from envbayes.data.core.settings import Integer, OneOrMore, Period, default_is
from envbayes.data.core.sources import (
    SHOWN_IN_INIT,
    CountsSource,
    CovariatesSource,
    ForcingSource,
    Sources,
)
from envbayes.data.tables.formulas import FormulaText
from envbayes.inference.core.priors import Parameter, Prior
from envbayes.inference.core.support import POSITIVE, Support
from envbayes.inference.distributions.family import Family
from envbayes.inference.forecast.split import ForecastOptions

FamilyName = Literal[
    "poisson", "negative_binomial", "zero_inflated_poisson", "zero_inflated_negative_binomial"
]
ForcingBasis = Literal["eof", Manifold]

PAPER_N_EOFS, PAPER_MAX_ANALOGS = 16, 15
MAX_COURSE_LAGS = 60
PAPER_NEIGHBOURS = tuple(range(6, 37, 3))
SHARE = Support(0, 1, closed=(0,))
FRACTION = Support(0, 1, closed=(0, 1))
SCALE = Support(lower=0, closed=(0,))


class AnalogSources(Sources):
    """The data tables of a spec."""

    counts: CountsSource
    """Counts by site and time."""
    forcing: ForcingSource | None = Field(None, json_schema_extra=SHOWN_IN_INIT)
    """A monthly field, such as sea surface temperature, or climate indices. It may be left out."""
    covariates: CovariatesSource | None = None
    """Covariates of the counts, by site or by site and time. The file may be that of the counts."""


class AnalogOptions(ForecastOptions):
    """The options of `AnalogForecast`."""

    variant: Annotated[Literal["memory", "calibrated", "published"], default_is("memory")] = (
        "memory"
    )
    """Analogs with "memory"; the "published" model; or that one with "calibrated" intervals."""
    family: FamilyName | None = Field(None, examples=["negative_binomial"])
    """Or "poisson"; either may start "zero_inflated_". The paper's variants default to Poisson."""
    n_basis: Integer | None = Field(None, ge=1, examples=[14])
    """Spatial patterns of the counts. By default 16 with memory and 14 without, or fewer."""
    formula: FormulaText | None = Field(None, examples=["habitat + log(ponds)"])
    """The covariates' terms in the log of a count's mean. By default, each column as it is."""
    forcing_basis: OneOrMore[ForcingBasis] = ("eof",)
    """One or more of "eof", "laplacian", "lle", "diffusion", "kernel_pca". The data weigh them."""
    n_eofs: Integer | None = Field(None, ge=1, examples=[PAPER_N_EOFS])
    """Modes of each forcing basis. By default 16, or fewer if the forcing is small."""
    n_neighbours: OneOrMore[Annotated[Integer, Field(ge=2)]] = PAPER_NEIGHBOURS
    """The neighbour counts over which the "laplacian" and "lle" bases are sampled."""
    distance: OneOrMore[Distance] | None = Field(None, examples=["procrustes"])
    """Compare by shape ("procrustes") or position ("euclidean"). With memory, both by default."""
    base_period: Period | None = Field(None, examples=[["1970-01", "1999-12"]])
    """The months that define the normal climate. By default, all of them up to the origin."""
    method: Literal["hmc", "metropolis"] = "hmc"
    """The sampler: "hmc", or the paper's much slower "metropolis". The posterior is the same."""


DISPERSION = ("dispersion_linear", "dispersion_quadratic")
# These inverse gammas allow any dispersion, but none so slight that it is Poisson by another name.
# A chain would spend its time on that plateau.
FAMILY_PARAMETERS = {
    "dispersion_linear": Parameter(
        "Negative binomial variance beyond Poisson, for each unit of a site's typical count.",
        SCALE,
        Prior("InverseGamma", alpha=0.5, beta=0.05),
    ),
    "dispersion_quadratic": Parameter(
        "Negative binomial variance beyond Poisson, for each unit of its square.",
        POSITIVE,
        Prior("InverseGamma", alpha=0.5, beta=0.001),
    ),
    "zero_inflation": Parameter(
        "Under a zero-inflated family, the share of counts that are extra zeros.",
        Support(0, 1),
        Prior("Beta", alpha=1, beta=3),
    ),
}

PARAMETERS = {
    "analog_weight": Parameter(
        "The analogs' share of a forecast, beside that of the sites' levels. 0 ignores them.",
        FRACTION,
        Prior("Beta", alpha=1, beta=1),
    ),
    "course_fraction": Parameter(
        "The part of the analogs' share that comes from the counts' own course, not the forcing.",
        FRACTION,
        Prior("Beta", alpha=1, beta=1),
    ),
    "course_lags": Parameter(
        "Periods of the counts' own course that are compared.",
        Support(1, MAX_COURSE_LAGS, whole=True),
        Prior("DiscreteUniform", lower=1, upper=6),
    ),
    "n_lags": Parameter(
        "Months of forcing in a trajectory. The paper's variants default to 30 to 60.",
        Support(lower=1, whole=True),
        Prior("DiscreteUniform", lower=3, upper=60),
    ),
    "n_analogs": Parameter(
        "Surveys averaged as analogs. The default's upper end falls if there are few.",
        Support(lower=1, whole=True),
        Prior("DiscreteUniform", lower=1, upper=PAPER_MAX_ANALOGS),
    ),
    "bandwidth": Parameter(
        "How slowly an analog's weight falls with its squared distance.",
        POSITIVE,
        Prior("InverseGamma", alpha=2.02, beta=0.102),
    ),
    "basis_index": Parameter(
        "Which of several forcing bases and distances finds the analogs, counting from 0.",
        Support(lower=0, whole=True),
        Prior("DiscreteUniform", lower=0, upper=1),
    ),
    "neighbour_index": Parameter(
        'For the "laplacian" and "lle" bases, which of `n_neighbours`, counting from 0.',
        Support(lower=0, whole=True),
        Prior("DiscreteUniform", lower=0, upper=len(PAPER_NEIGHBOURS) - 1),
    ),
    "process_variance": Parameter(
        "The regional anomalies' variance on the log scale; without memory, in squared counts.",
        POSITIVE,
        Prior("Gamma", alpha=0.5, beta=0.5),  # its root is half-normal
    ),
    "common_variance": Parameter(
        "The same for the anomaly that all sites share.",
        POSITIVE,
        Prior("Gamma", alpha=0.5, beta=0.5),
    ),
    "persistence": Parameter(
        "The share of an anomaly that lasts to the next period.",
        SHARE,
        Prior("Beta", alpha=1, beta=1),
    ),
    "momentum": Parameter(
        "How far the shared anomaly carries on its latest change. Near 1, it cycles.",
        SHARE,
        Prior("Beta", alpha=1, beta=2),
    ),
    "regional_momentum": Parameter(
        "The same for the regional anomalies.", SHARE, Prior("Beta", alpha=1, beta=2)
    ),
    "smoothness": Parameter(
        "How much of the anomaly lies in broad patterns. At 1 it has the basis's own spectrum.",
        POSITIVE,
        Prior("LogNormal", mu=0, sigma=0.5),
    ),
    "level_decay": Parameter(
        "The weight of each of a site's counts in its level, relative to the next one's.",
        FRACTION,
        Prior("Beta", alpha=1, beta=1),
    ),
    "level_shrinkage": Parameter(
        "The weight, in surveys, of the average over sites in each site's level.",
        POSITIVE,
        Prior("LogNormal", mu=-1, sigma=2),
    ),
    "initial_level": Parameter(
        "The level expected before any count. By default, the mean of the training counts.",
        POSITIVE,
        1.0,
    ),
    "site_spread": Parameter(
        "How much sites differ: the squared coefficient of variation of their first counts.",
        POSITIVE,
        Prior("LogNormal", mu=0, sigma=1),
    ),
    "site_gain": Parameter(
        "The share of a site's own surprise that goes into its own anomaly.",
        SHARE,
        0.5,  # the counts identify little more than its product with `site_persistence`
    ),
    "site_persistence": Parameter(
        "The share of a site's own anomaly that lasts to the next period.",
        SHARE,
        Prior("Beta", alpha=1, beta=2),
    ),
    "trend_sd": Parameter(
        "The typical size of the trend that all sites share, as a change in the log a year.",
        SCALE,
        Prior("Exponential", lam=100),
    ),
    "site_trend_sd": Parameter(
        "The same for each site's own trend.", SCALE, Prior("HalfNormal", sigma=0.05)
    ),
    "trend_damping": Parameter("The share of a trend that lasts a year.", SHARE, 0.9),
    "season_sd": Parameter(
        "The typical size of the yearly cycle that all sites share, relative to the level.",
        SCALE,
        Prior("LogNormal", mu=-1, sigma=1),
    ),
    "site_season_sd": Parameter(
        "The same for each site's departure from that cycle.",
        SCALE,
        Prior("LogNormal", mu=-1, sigma=1),
    ),
    "season_decay": Parameter(
        "The weight of each year in a site's own cycle, relative to the next one's.",
        FRACTION,
        Prior("Beta", alpha=8, beta=2),
    ),
    "effects": Parameter(
        "The covariates' effects on the log count, each for one sd or category.",
        Support(),
        Prior("Normal", mu=0, sigma=1),
        dims=("covariate",),
    ),
    **FAMILY_PARAMETERS,
    "dispersion_shrinkage": Parameter(
        "The weight, in surveys, of the shared dispersion in each site's own.",
        POSITIVE,
        Prior("LogNormal", mu=2, sigma=1),
    ),
}


def family_parameter_names(family: Family) -> list[str]:
    """The model's parameters that a family of counts needs."""
    needs = {"size": DISPERSION, "zero_share": ("zero_inflation",)}
    return [name for parameter in family.parameters for name in needs[parameter]]

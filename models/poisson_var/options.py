"""What a user may set: data tables, options and priors."""

from pydantic import Field

from envbayes.data.core.settings import Integer
from envbayes.data.core.sources import CountsSource, CovariatesSource, ForcingSource, Sources
from envbayes.inference.core.priors import Parameter, Prior
from envbayes.inference.core.support import POSITIVE, Support
from envbayes.inference.forecast.split import ForecastOptions


class VARSources(Sources):
    """The data tables of a spec."""

    counts: CountsSource
    """Counts by site and time."""
    covariates: CovariatesSource | None = None
    """Covariates of the sites' means. The file may be that of the counts."""
    forcing: ForcingSource | None = None
    """Not used. It is allowed so that an analog spec runs with only its model changed."""


class VAROptions(ForecastOptions):
    """The options of `PoissonVAR`."""

    n_basis: Integer | None = Field(None, ge=1, examples=[6])
    """Spatial patterns, the constant one included. By default 6, or fewer if the data are few."""
    limit_growth: bool = True
    """Whether to damp a transition under which the patterns would grow over the record."""


PARAMETERS = {
    "intercept": Parameter(
        "The log count at an average site. The default is centred on the counts' own.",
        Support(),
        Prior("Normal", mu=0, sigma=2),
    ),
    "effect_sd": Parameter(
        "The size of the covariates' effects on the log count, each for one sd or category.",
        POSITIVE,
        1.0,
    ),
    "site_sd": Parameter(
        "How much the sites' log means differ, beyond any covariates.",
        POSITIVE,
        Prior("HalfNormal", sigma=2),
    ),
    "persistence": Parameter(
        "The mean share of its own value that a pattern keeps to the next period.",
        Support(-1, 1),
        Prior("Uniform", lower=-1, upper=1),
    ),
    "transition_sd": Parameter(
        "How far the transition matrix strays from that share on its diagonal, and zero off it.",
        Support(lower=0, closed=(0,)),
        0.2,
    ),
    "innovation_sd": Parameter(
        "The typical size of a pattern's fresh change, on the log scale. The default's scale is "
        "divided by the root of the number of patterns.",
        POSITIVE,
        Prior("HalfNormal", sigma=0.5),
    ),
    "noise_sd": Parameter(
        "The scatter of a single count's log intensity about the patterns.",
        POSITIVE,
        Prior("HalfNormal", sigma=1),
    ),
}

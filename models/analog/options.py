"""What a user may set: data tables, options and priors."""

from typing import Literal

from pydantic import Field

from envbayes.data.settings import Period, Settings, Whole
from envbayes.data.sources import CountsSource, GridSource, Sources
from envbayes.inference.priors import Parameter, Prior
from envbayes.inference.support import POSITIVE, Support

PAPER_N_BASIS, PAPER_N_EOFS, PAPER_MOST_ANALOGS = 14, 16, 15
COUNTS_PER_COEFFICIENT = 10  # with fewer, a year's coefficients are mostly the process stage's


class AnalogSources(Sources):
    counts: CountsSource
    """Counts by site and year."""
    forcing: GridSource
    """A monthly field, such as sea surface temperature, raw or as anomalies."""


class AnalogOptions(Settings):
    target: Whole | None = Field(None, ge=1000, le=2999, examples=[2009])
    """The year to predict. By default, the first that can be forecast from all the counts."""
    survey_month: Whole = Field(5, ge=1, le=12)
    """The month of the survey."""
    lead: Whole = Field(12, ge=0)
    """Months from the forecast's origin to the survey. Nothing after the origin is used."""
    hindcast: bool = False
    """Also learn from the years after the target."""
    variant: Literal["calibrated", "published"] = "calibrated"
    """Either "calibrated", or "published" for the paper's EOFs and Poisson-only intervals."""
    n_basis: Whole | None = Field(None, ge=1, examples=[PAPER_N_BASIS])
    """Spatial patterns of the counts. By default 14, or fewer if the data are few."""
    n_eofs: Whole | None = Field(None, ge=1, examples=[PAPER_N_EOFS])
    """EOFs of the forcing. By default 16, or fewer if the field is small."""
    distance: Literal["procrustes", "euclidean"] = "procrustes"
    """Compare trajectories by shape ("procrustes") or by position ("euclidean")."""
    base_period: Period | None = Field(None, examples=[["1970-01", "1999-12"]])
    """The months that define the normal climate. By default, all of them up to the origin."""
    method: Literal["hmc", "metropolis"] = "hmc"
    """The sampler: "hmc", or the paper's much slower "metropolis". The posterior is the same."""


PARAMETERS = {
    "n_lags": Parameter(
        "Months of forcing in a trajectory.",
        Support(lower=1, whole=True),
        Prior("DiscreteUniform", lower=30, upper=60),
    ),
    "n_analogs": Parameter(
        "Years averaged as analogs. The default's upper end falls if there are few years.",
        Support(lower=1, whole=True),
        Prior("DiscreteUniform", lower=1, upper=PAPER_MOST_ANALOGS),
        adapts=True,
    ),
    "bandwidth": Parameter(
        "How slowly an analog's weight falls with its squared distance.",
        POSITIVE,
        Prior("InverseGamma", alpha=2.02, beta=0.102),
    ),
    "process_variance": Parameter(
        "How far a year's coefficients stray from its analogs', in squared counts per site.",
        POSITIVE,
        Prior("InverseGamma", alpha=0.001, beta=0.001),
    ),
}

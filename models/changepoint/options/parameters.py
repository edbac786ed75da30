"""The names of the graph's variables, and the parameters whose priors a user may swap."""

from envbayes.inference.core.priors import Parameter, Prior
from envbayes.inference.core.support import POSITIVE, Support

RHO = "spatial_dependence"
PARTIAL = "partial_autocorrelation"
GAMMA = "autoregression"
SIGMA = "noise_scale"
NU = "degrees_of_freedom"
MISSING = "missing"
VALUE = "value"
MEAN_LEVEL = "mean_level"

# The terms of the mean that are drawn apart from the coefficients below, with their parameters.
SHARED = "shared_signal"
SHARED_SD = "shared_sd"
SHARED_CORRELATION = "shared_correlation"
STATION_DRIFT = "station_drift"
INNOVATIONS = "station_innovations"
STATION_DRIFT_SD = "station_drift_sd"
STATION_DRIFT_CORRELATION = "station_drift_correlation"
COVARIATE = "covariate_effect"
COVARIATE_SD = "covariate_sd"
# An sd of zero leaves its term out of the model, and the term's correlation with it.
OPTIONAL_TERMS = {SHARED_SD: SHARED_CORRELATION, STATION_DRIFT_SD: STATION_DRIFT_CORRELATION}

# The coefficients of the mean, and the parameter that is the sd of each one's normal prior.
LEVEL = "level"
SINE = "sine"
COSINE = "cosine"
TYPE = "type_effect"
STATION = "station_effect"
STATION_SD = "station_sd"
PRIOR_SD = {
    LEVEL: "level_sd",
    SINE: "cycle_sd",
    COSINE: "cycle_sd",
    TYPE: "type_sd",
    STATION: STATION_SD,
}

# Those of the model of the change points, in the order in which its sampler holds them.
CHANGE_PARAMETERS = (
    "change_probability",
    "odd_season_probability",
    "shift_sd",
    "drift_sd",
    "drift_correlation",
)
# Those of the model of an intervention's counterfactual, likewise.
EFFECT = "effect"
EFFECT_PARAMETERS = (
    "residual_sd",
    "residual_correlation",
    "swing_ratio",
    "swing_days",
    "trend_ratio",
    "trend_multiple",
)
# Those whose default is a constant or a HalfNormal, in units of the readings' sd.
SCALED_TO_DATA = (
    SIGMA,
    "level_sd",
    "cycle_sd",
    "type_sd",
    STATION_SD,
    SHARED_SD,
    STATION_DRIFT_SD,
    COVARIATE_SD,
    "shift_sd",
    "drift_sd",
    "residual_sd",
)

IN_UNITS = " The default is in units of the transformed readings' sd; yours is in their own."
PARAMETERS = {
    RHO: Parameter(
        "How far a station's departure follows its neighbours' on the same day.",
        Support(-1, 1),
        Prior("Uniform", lower=-1, upper=1),
    ),
    PARTIAL: Parameter(
        "The partial autocorrelation at each lag, which keeps the autoregression stationary.",
        Support(-1, 1),
        Prior("Uniform", lower=-1, upper=1),
        dims=("lag",),
    ),
    SIGMA: Parameter(
        "The scale of each area's daily errors." + IN_UNITS,
        POSITIVE,
        Prior("HalfNormal", sigma=1),
        dims=("area",),
    ),
    NU: Parameter(
        "The errors' degrees of freedom. Below 5, their tails are very heavy.",
        POSITIVE,
        Prior("Gamma", alpha=2, beta=0.1),
    ),
    "level_sd": Parameter("The prior sd of the seasons' levels." + IN_UNITS, POSITIVE, 3),
    "cycle_sd": Parameter("The prior sd of the cycle within a season." + IN_UNITS, POSITIVE, 0.5),
    "type_sd": Parameter("The prior sd of the station types' effects." + IN_UNITS, POSITIVE, 1),
    STATION_SD: Parameter(
        "The sd between stations of one type and area." + IN_UNITS,
        POSITIVE,
        Prior("HalfNormal", sigma=1),
    ),
    SHARED_SD: Parameter(
        "The sd of the innovations of a daily signal that all stations share. 0 leaves it out."
        + IN_UNITS,
        Support(0, closed=(0,)),
        Prior("HalfNormal", sigma=1),
    ),
    SHARED_CORRELATION: Parameter(
        "The shared signal's correlation from one day to the next.",
        Support(-1, 1),
        Prior("Beta", alpha=3, beta=3),
    ),
    STATION_DRIFT_SD: Parameter(
        "The sd of a station's own change between seasons. 0 leaves it out." + IN_UNITS,
        Support(0, closed=(0,)),
        Prior("HalfNormal", sigma=0.25),
    ),
    STATION_DRIFT_CORRELATION: Parameter(
        "The share of a station's own drift that lasts into the next season.",
        Support(-1, 1, closed=(1,)),
        Prior("Uniform", lower=0, upper=1),
    ),
    COVARIATE_SD: Parameter(
        "The prior sd of the effect of one sd of a covariate." + IN_UNITS, POSITIVE, 1
    ),
    "change_probability": Parameter(
        "The probability of a change at a season's start. By default, the record expects one.",
        Support(0, 1),
        Prior("Beta", alpha=1, beta=40),
    ),
    "odd_season_probability": Parameter(
        "The probability that one season alone stands out, which is no change.",
        Support(0, 1, closed=(0,)),
        0.02,
    ),
    "shift_sd": Parameter("The prior sd of a shift." + IN_UNITS, POSITIVE, 0.5),
    "drift_sd": Parameter(
        "The sd of the difference's drift between changes." + IN_UNITS,
        Support(0, closed=(0,)),
        Prior("HalfNormal", sigma=0.2),
    ),
    "drift_correlation": Parameter(
        "The drift's correlation from one season to the next.",
        Support(-1, 1),
        Prior("Uniform", lower=0, upper=0.9),
    ),
    "residual_sd": Parameter(
        "The daily sd of the treated stations about their counterfactual." + IN_UNITS,
        POSITIVE,
        Prior("HalfNormal", sigma=1),
    ),
    "residual_correlation": Parameter(
        "The correlation of that residual's noise from one day to the next.",
        Support(-1, 1),
        Prior("Uniform", lower=0, upper=0.9),
    ),
    "swing_ratio": Parameter(
        "The sd of that residual's slower swings, over the sd of its noise.",
        Support(0, closed=(0,)),
        Prior("LogNormal", mu=-0.7, sigma=1),
    ),
    "swing_days": Parameter(
        "The days in which a swing fades by a factor of e.",
        POSITIVE,
        Prior("LogNormal", mu=3.4, sigma=0.7),
    ),
    "trend_ratio": Parameter(
        "The sd of the counterfactual's lasting drift over a year, in residual sds.",
        Support(0, closed=(0,)),
        Prior("LogNormal", mu=-0.9, sigma=0.6),
    ),
    "trend_multiple": Parameter(
        "How many times as fast that drift runs during the intervention. No data bear on it.",
        Support(0, closed=(0,)),
        Prior("LogNormal", mu=0, sigma=0.7),
    ),
}

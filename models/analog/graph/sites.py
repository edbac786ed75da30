"""What each site remembers, and how a period's counts update it.

    mean[i] = exposure[i] * level[i] * season[i] * exp(anomaly[i] + trend[i] * lag[i])

This is the mean before any regional anomaly. The states follow from the counts, as in exponential
smoothing's innovations form (Hyndman et al. 2008). `xp` is `pytensor.tensor` in the graph, and
`numpy` in a forecast, where every array has a leading axis of draws.
"""

from types import ModuleType
from typing import NamedTuple

import numpy as np

from envbayes.data.bases.nmf import PSEUDO_COUNT
from envbayes.models.analog.data.panel import Panel, Period
from envbayes.models.analog.graph.noise import Numeric

TINY = 1e-12  # keeps a ratio finite where nothing was counted
MAX_SIZE = 1e9  # a negative binomial of this size is a Poisson
PRIOR_INFORMATION = 0.5  # in counts: keeps the log of a measured ratio finite
MAX_DEVIANCE = 9.0  # three sds: one wild count should not decide a site's dispersion
MAX_TREND_ERROR = 2.0  # nor its trend
MAX_SEASON_RATIO = 10.0  # nor a survey the season
SPARSE_INFORMATION = 0.1  # with this little, a count's expected deviance is about a half
FOLLOWING_SITES = 10.0  # with this many counted, the others follow half of their change


class SiteParams(NamedTuple):
    """The parameters that the sites' states depend on. Each default switches its term off."""

    initial_level: Numeric
    site_spread: Numeric
    level_decay: Numeric
    trend_damping: Numeric
    level_shrinkage: Numeric = 1.0
    dispersion_linear: Numeric = 0.0
    dispersion_quadratic: Numeric = 0.0
    dispersion_shrinkage: Numeric = 1e12
    site_gain: Numeric = 0.0
    site_persistence: Numeric = 0.0
    site_trend_sd: Numeric = 0.0
    season_sd: Numeric = 0.0
    site_season_sd: Numeric = 0.0
    season_decay: Numeric = 1.0


class Sites(NamedTuple):
    """The state. Arrays are (site,) unless they say otherwise."""

    total: Numeric  # of the discounted counts
    exposure: Numeric  # likewise
    weight: Numeric  # likewise, of the number of surveys
    gap: Numeric  # periods since the last count
    age: Numeric  # the mean age of the level's counts at that time, in periods
    anomaly: Numeric
    trend: Numeric  # a year
    trend_variance: Numeric
    deviance: Numeric  # discounted, and on the scale of the shared dispersion
    deviance_weight: Numeric
    season_total: Numeric  # (season, site)
    season_exposure: Numeric  # (season, site)
    shared_total: Numeric  # (season,)
    shared_expected: Numeric  # (season,)
    ratio: Numeric  # (1,): of the latest counts to their means
    survey_weight: Numeric  # (1,): the `weight` of a site that is counted in every survey
    survey_lag: Numeric  # (1,): the mean age of its counts, in periods


class Expected(NamedTuple):
    """What the state says of a period, before its counts."""

    mean: Numeric
    size: Numeric  # of the negative binomial
    level: Numeric
    exposure: Numeric  # effort, times the covariates' and the seasons' factors
    overall: Numeric  # (1,): the level of all sites together
    cycle: Numeric  # (season,): the shared factors
    shared: Numeric  # (1,): this period's
    own_season: Numeric
    dispersion: Numeric  # each site's, relative to the shared one


class Measured(NamedTuple):
    """A period's regional anomalies (1 + zone,): that of all sites, and each zone's from that."""

    value: Numeric  # the log ratio of counts to their means, shrunk by PRIOR_INFORMATION
    information: Numeric  # its precision
    shrinkage: Numeric  # the score that undoes the shrinking


def start(xp: ModuleType, params: SiteParams, panel: Panel, batch: tuple[int, ...] = ()) -> Sites:
    """The state before any count."""
    n_sites, n_seasons = len(panel.zone), panel.periods.season.shape[1]
    site = xp.zeros((*batch, n_sites))
    by_season = xp.zeros((*batch, n_seasons, n_sites))
    season = xp.zeros((*batch, n_seasons))
    one = xp.ones((*batch, 1))
    return Sites(
        *(site, site, site, site + 1, site, site, site, site + params.site_trend_sd**2),
        *(site, site, by_season, by_season, season, season, one, 0 * one, one),
    )


def expect(
    xp: ModuleType, state: Sites, params: SiteParams, panel: Panel, period: Period, effort: Numeric
) -> Expected:
    """Each count's mean and size. `effort` includes the covariates' factor."""
    total, weight = _sum(state.total), _sum(state.exposure)
    overall = (total + PSEUDO_COUNT) / (weight + PSEUDO_COUNT / params.initial_level)
    level = _level(state.total, state.exposure, overall, params)

    variance = params.season_sd**2
    cycle = (1 + variance * state.shared_total) / (1 + variance * state.shared_expected)
    cycle = cycle / cycle.mean(axis=-1, keepdims=True)
    shared = xp.exp(_sum(xp.log(cycle) * period.season_weights))

    prior_weight = params.dispersion_shrinkage
    dispersion = (state.deviance + prior_weight) / (state.deviance_weight + prior_weight)

    def variance_ratio(mean: Numeric) -> Numeric:
        return 1 + dispersion * (params.dispersion_linear + params.dispersion_quadratic * mean)

    noise, variance = variance_ratio(level * shared), params.site_season_sd**2
    # A month's counts, against what the site's rate over all months would have given.
    rate = state.season_total.sum(axis=-2) / (state.season_exposure.sum(axis=-2) + TINY)
    season_weight = noise + variance * rate * (period.season @ state.season_exposure)
    own_season = (noise + variance * (period.season @ state.season_total)) / season_weight
    exposure = effort * shared * own_season
    lag = (state.age + state.gap) * panel.period_years
    mean = exposure * level * xp.exp(state.anomaly + state.trend * lag) + TINY

    # The level is a random walk, so it is less sure after few counts or a long gap.
    decay = params.level_decay
    widening = decay * (1 + 1 / xp.maximum(state.weight, 1)) + state.gap * (1 - decay) ** 2
    excess = xp.maximum(variance_ratio(mean) * widening - 1, 0) / mean
    excess += variance * noise / season_weight  # the season's own uncertainty
    excess *= float(panel.overdispersed)
    size = 1 / xp.where(state.weight > 0, excess + 1 / MAX_SIZE, params.site_spread)
    return Expected(mean, size, level, exposure, overall, cycle, shared, own_season, dispersion)


def update(
    xp: ModuleType,
    state: Sites,
    params: SiteParams,
    panel: Panel,
    period: Period,
    expected: Expected,
    counts: Numeric,
) -> tuple[Sites, Measured]:
    """The next period's state, and what the counts measure. They are zero where there is none."""
    seen, decay, size = period.seen, params.level_decay, expected.size
    returning = seen * (state.weight > 0)
    measured = _measure(xp, state.ratio, panel, expected, returning, counts)
    ratio = xp.exp(measured.value[..., :1])

    # What is left of each count's surprise, once its region's is taken out.
    fitted = expected.mean * ratio * (xp.exp(measured.value[..., 1:]) @ panel.membership.T)
    information = returning / (1 / fitted + 1 / size)
    error = returning * (counts / fitted - 1)

    # The Kalman filter of a random walk. Without gaps, each count is discounted by `decay`.
    kept = xp.where(
        seen > 0, decay / (decay + state.weight * state.gap * (1 - decay) ** 2 + TINY), 1
    )
    total = kept * state.total + counts
    exposure = kept * state.exposure + seen * expected.exposure
    weight = kept * state.weight + seen
    level = _level(total, exposure, expected.overall, params)
    change = xp.where(returning > 0, level / expected.level, 1)

    # Sites that were not counted follow the levels of those that were.
    shares = returning * expected.mean
    n_effective = _sum(shares) ** 2 / (_sum(shares**2) + TINY)
    shared_change = (_sum(shares * change) + TINY) / (_sum(shares) + TINY)
    following = shared_change ** (n_effective / (n_effective + FOLLOWING_SITES))

    periods = state.age + state.gap
    lag, damping = periods * panel.period_years, params.trend_damping**panel.period_years
    variance = state.trend_variance / (1 + state.trend_variance * lag**2 * information)
    trend = state.trend + variance * lag * information * xp.minimum(error, MAX_TREND_ERROR)

    deviance = 2 * (
        counts * xp.log(xp.maximum(counts, 1) / fitted)
        - (counts + size) * xp.log((counts + size) / (fitted + size))
    )
    deviance = returning * expected.dispersion * xp.clip(deviance, 0, MAX_DEVIANCE)
    fading = xp.where(returning > 0, decay, 1)

    in_season = period.season[:, None] * seen
    season_step = min(len(panel.periods.season[0]) * panel.period_years, 1)
    season_kept = 1 - in_season * (1 - params.season_decay**season_step)[..., None]
    unseasoned = expected.exposure / expected.own_season
    sureness = measured.information[..., :1] / (1 + measured.information[..., :1])
    shared = period.season_weights * sureness * expected.shared

    surveyed = seen.max()
    survey_weight = decay * state.survey_weight + surveyed
    following_state = Sites(
        total=total * xp.where(seen > 0, 1, following),
        exposure=exposure,
        weight=weight,
        gap=1 + (1 - seen) * state.gap,
        age=xp.where(seen > 0, periods * (1 - 1 / xp.maximum(weight, 1)), state.age),
        anomaly=params.site_persistence
        * (state.anomaly + xp.log((1 + params.site_gain * error) / change)),
        trend=damping * trend,
        trend_variance=damping**2 * variance + (1 - damping**2) * params.site_trend_sd**2,
        deviance=fading * state.deviance + deviance,
        deviance_weight=fading * state.deviance_weight
        + information / (information + SPARSE_INFORMATION),
        season_total=season_kept * state.season_total + in_season * counts[..., None, :],
        season_exposure=season_kept * state.season_exposure + in_season * unseasoned[..., None, :],
        shared_total=state.shared_total + shared * xp.minimum(ratio, MAX_SEASON_RATIO),
        shared_expected=state.shared_expected + shared / expected.cycle,
        ratio=ratio,
        survey_weight=survey_weight,
        survey_lag=1 + state.survey_lag * (1 - surveyed / xp.maximum(survey_weight, 1)),
    )
    return following_state, measured


def _measure(
    xp: ModuleType,
    last_ratio: Numeric,
    panel: Panel,
    expected: Expected,
    returning: Numeric,
    counts: Numeric,
) -> Measured:
    """The total count over its mean: at all sites that were counted before, and in each zone.

    The family's own weights would let the many small and noisy sites speak for the large ones.
    """
    means = returning * expected.mean

    def measure(groups: np.ndarray, prior: Numeric) -> tuple[Numeric, Numeric]:
        observed, usual = (returning * counts) @ groups, means @ groups
        extra = (means**2 / expected.size) @ groups

        def information(ratio: Numeric) -> Numeric:
            return usual**2 / (usual / ratio + extra + TINY**3)

        surprise = observed / (usual * prior + TINY**3)
        change = (PRIOR_INFORMATION + information(prior) * surprise) / (
            PRIOR_INFORMATION + information(prior)
        )
        return xp.log(change), information(prior * change)

    step, information = measure(np.ones((len(panel.zone), 1)), last_ratio)
    common = xp.log(last_ratio) + step
    zone_steps, zone_information = measure(panel.membership, xp.exp(common))
    return Measured(
        xp.concatenate([common, zone_steps], axis=-1),
        xp.concatenate([information, zone_information], axis=-1),
        PRIOR_INFORMATION * xp.concatenate([step, zone_steps], axis=-1),
    )


def _level(total: Numeric, exposure: Numeric, overall: Numeric, params: SiteParams) -> Numeric:
    return (total + params.level_shrinkage * overall) / (exposure + params.level_shrinkage)


def _sum(values: Numeric) -> Numeric:
    return values.sum(axis=-1, keepdims=True)

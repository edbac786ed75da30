"""The sites' recursions of graph/sites.py, compiled. The sites are in order of their zones.

Each loop over the sites is kept short and free of sums, so that it runs on vector instructions.
"""

import math
from typing import NamedTuple

import numpy as np

from envbayes.data.bases.nmf import PSEUDO_COUNT
from envbayes.inference.distributions.jit import inlined, kernel
from envbayes.inference.distributions.math_kernels import dot, exp, log
from envbayes.models.analog.graph.sites import (
    FOLLOWING_SITES,
    MAX_DEVIANCE,
    MAX_SEASON_RATIO,
    MAX_SIZE,
    MAX_TREND_ERROR,
    PRIOR_INFORMATION,
    SPARSE_INFORMATION,
    TINY,
    SiteParams,
)

OBSERVED, USUAL, EXTRA = range(3)  # the sums that measure an anomaly


class SortedPanel(NamedTuple):
    """A `Panel`, as the kernel reads it."""

    counts: np.ndarray  # (period, site)
    seen: np.ndarray  # (period, site)
    zone_starts: np.ndarray  # (zone + 1,): where each zone's sites begin
    season_weights: np.ndarray  # (period, season)
    season: np.ndarray  # (period,): the nearest
    n_counts: int
    period_years: float
    overdispersed: float


class Filtered(NamedTuple):
    """What the rest of the model needs of the sites."""

    mean: np.ndarray  # (count,), by period and then by zone
    size: np.ndarray  # (count,)
    value: np.ndarray  # (period, 1 + zone): this and the next two are those of `Measured`
    information: np.ndarray
    shrinkage: np.ndarray
    lag: np.ndarray  # (period,), in years


@inlined
def _information(sums: np.ndarray, group: int, ratio: float) -> float:
    return sums[group, USUAL] ** 2 / (sums[group, USUAL] / ratio + sums[group, EXTRA] + TINY**3)


@kernel
def _measure(sums: np.ndarray, last_ratio: float, out: Filtered, time: int) -> float:
    """Fill in a period's `Measured` from its sums (1 + zone, 3), and return the common ratio."""
    prior = last_ratio
    for group in range(len(sums)):
        information = _information(sums, group, prior)
        surprise = sums[group, OBSERVED] / (sums[group, USUAL] * prior + TINY**3)
        change = (PRIOR_INFORMATION + information * surprise) / (PRIOR_INFORMATION + information)
        out.value[time, group] = math.log(change)
        out.information[time, group] = _information(sums, group, prior * change)
        out.shrinkage[time, group] = PRIOR_INFORMATION * out.value[time, group]
        if group == 0:
            out.value[time, 0] += math.log(last_ratio)
            prior *= change
    return prior


@kernel
def filter_sites(panel: SortedPanel, effort: np.ndarray, params: SiteParams) -> Filtered:
    """Run the sites' states through every period. `effort` is (period, site)."""
    n_periods, n_sites = panel.counts.shape
    n_zones, n_seasons = len(panel.zone_starts) - 1, panel.season_weights.shape[1]
    shape = n_periods, 1 + n_zones
    out = Filtered(
        np.empty(panel.n_counts),
        np.empty(panel.n_counts),
        np.empty(shape),
        np.empty(shape),
        np.empty(shape),
        np.empty(n_periods),
    )
    decay, shrinkage = params.level_decay, params.level_shrinkage
    linear, quadratic = params.dispersion_linear, params.dispersion_quadratic
    drift, years = (1 - decay) ** 2, panel.period_years
    damping = params.trend_damping**years
    fresh_trend = (1 - damping**2) * params.site_trend_sd**2
    season_kept = params.season_decay ** min(n_seasons * years, 1.0)
    own_variance, shared_variance = params.site_season_sd**2, params.season_sd**2

    # The state.
    total, exposure, weight = np.zeros(n_sites), np.zeros(n_sites), np.zeros(n_sites)
    gap, age, anomaly = np.ones(n_sites), np.zeros(n_sites), np.zeros(n_sites)
    trend, trend_variance = np.zeros(n_sites), np.full(n_sites, params.site_trend_sd**2)
    deviance, deviance_weight = np.zeros(n_sites), np.zeros(n_sites)
    season_total, season_exposure = np.zeros((n_seasons, n_sites)), np.zeros((n_seasons, n_sites))
    year_total, year_exposure = np.zeros(n_sites), np.zeros(n_sites)  # their sums over the seasons
    shared_total, shared_expected = np.zeros(n_seasons), np.zeros(n_seasons)
    ratio, survey_weight, survey_lag = 1.0, 0.0, 1.0

    # Each period's working values.
    ones, own_season, cycle = np.ones(n_sites), np.ones(n_sites), np.ones(n_seasons)
    level, dispersion, mean = np.empty(n_sites), np.empty(n_sites), np.empty(n_sites)
    inverse_size, returning = np.empty(n_sites), np.empty(n_sites)
    fitted, change, shares = np.empty(n_sites), np.empty(n_sites), np.empty(n_sites)
    information, error = np.empty(n_sites), np.empty(n_sites)
    season_variance = np.zeros(n_sites)
    sums = np.empty((1 + n_zones, 3))
    n_written = 0

    for t in range(n_periods):
        counts, seen, efforts = panel.counts[t], panel.seen[t], effort[t]
        own_total, own_exposure = season_total[panel.season[t]], season_exposure[panel.season[t]]
        out.lag[t] = survey_lag * years

        # What is expected.
        overall = (dot(total, ones) + PSEUDO_COUNT) / (
            dot(exposure, ones) + PSEUDO_COUNT / params.initial_level
        )
        shared = 1.0
        if n_seasons > 1:
            for m in range(n_seasons):
                cycle[m] = (1 + shared_variance * shared_total[m]) / (
                    1 + shared_variance * shared_expected[m]
                )
            cycle *= n_seasons / cycle.sum()
            for m in range(n_seasons):
                if panel.season_weights[t, m] > 0:
                    shared *= cycle[m] ** panel.season_weights[t, m]
        for i in range(n_sites):
            level[i] = (total[i] + shrinkage * overall) / (exposure[i] + shrinkage)
        for i in range(n_sites):
            dispersion[i] = (deviance[i] + params.dispersion_shrinkage) / (
                deviance_weight[i] + params.dispersion_shrinkage
            )
        if n_seasons > 1:
            for i in range(n_sites):
                noise = 1 + dispersion[i] * (linear + quadratic * level[i] * shared)
                rate = year_total[i] / (year_exposure[i] + TINY)
                inverse = 1 / (noise + own_variance * rate * own_exposure[i])
                own_season[i] = (noise + own_variance * own_total[i]) * inverse
                season_variance[i] = own_variance * noise * inverse
        for i in range(n_sites):
            departure = exp(anomaly[i] + trend[i] * (age[i] + gap[i]) * years)
            mean[i] = efforts[i] * shared * own_season[i] * level[i] * departure + TINY
        for i in range(n_sites):
            widening = decay * (1 + 1 / max(weight[i], 1.0)) + gap[i] * drift
            excess = (1 + dispersion[i] * (linear + quadratic * mean[i])) * widening - 1
            later = (
                max(excess, 0.0) / mean[i] + season_variance[i]
            ) * panel.overdispersed + 1 / MAX_SIZE
            inverse_size[i] = later if weight[i] > 0 else params.site_spread
        for i in range(n_sites):
            returning[i] = seen[i] if weight[i] > 0 else 0.0
            shares[i] = returning[i] * mean[i]

        # What is measured.
        sums[0] = 0
        first_written = n_written
        for zone in range(n_zones):
            observed = usual = extra = 0.0
            for i in range(
                np.uint64(panel.zone_starts[zone]), np.uint64(panel.zone_starts[zone + 1])
            ):
                observed += returning[i] * counts[i]
                usual += shares[i]
                extra += shares[i] * shares[i] * inverse_size[i]
                if seen[i] > 0:
                    out.mean[n_written], out.size[n_written] = mean[i], inverse_size[i]
                    n_written += 1
            for which, value in enumerate((observed, usual, extra)):
                sums[1 + zone, which] = value
                sums[0, which] += value
        ratio = _measure(sums, ratio, out, t)
        for zone in range(n_zones):
            factor = ratio * math.exp(out.value[t, 1 + zone])
            for i in range(
                np.uint64(panel.zone_starts[zone]), np.uint64(panel.zone_starts[zone + 1])
            ):
                fitted[i] = mean[i] * factor

        # The next state.
        for i in range(n_sites):
            information[i] = returning[i] * fitted[i] / (1 + fitted[i] * inverse_size[i])
            error[i] = returning[i] * (counts[i] / fitted[i] - 1)
        for i in range(n_sites):
            kept = decay / (decay + weight[i] * gap[i] * drift + TINY) if seen[i] > 0 else 1.0
            total[i] = kept * total[i] + counts[i]
            exposure[i] = kept * exposure[i] + seen[i] * efforts[i] * shared * own_season[i]
            weight[i] = kept * weight[i] + seen[i]
        for i in range(n_sites):
            updated = (total[i] + shrinkage * overall) / (exposure[i] + shrinkage)
            change[i] = updated / level[i] if returning[i] > 0 else 1.0
            level[i] = updated
        for i in range(n_sites):
            moved = anomaly[i] + log((1 + params.site_gain * error[i]) / change[i])
            anomaly[i] = params.site_persistence * moved
        for i in range(n_sites):
            lag = (age[i] + gap[i]) * years
            variance = trend_variance[i] / (1 + trend_variance[i] * lag * lag * information[i])
            move = variance * lag * information[i] * min(error[i], MAX_TREND_ERROR)
            trend[i] = damping * (trend[i] + move)
            trend_variance[i] = damping * damping * variance + fresh_trend
        for i in range(n_sites):
            size = 1 / inverse_size[i]
            half = counts[i] * log(max(counts[i], 1.0) / fitted[i])
            half -= (counts[i] + size) * log((counts[i] + size) / (fitted[i] + size))
            error[i] = returning[i] * dispersion[i] * min(max(2 * half, 0.0), MAX_DEVIANCE)
        for i in range(n_sites):
            fading = decay if returning[i] > 0 else 1.0
            deviance[i] = fading * deviance[i] + error[i]
            deviance_weight[i] = fading * deviance_weight[i] + information[i] / (
                information[i] + SPARSE_INFORMATION
            )
        usual = sums[0, USUAL]
        n_effective = usual * usual / (dot(shares, shares) + TINY)
        following = ((dot(shares, change) + TINY) / (usual + TINY)) ** (
            n_effective / (n_effective + FOLLOWING_SITES)
        )
        for i in range(n_sites):
            counted_age = (age[i] + gap[i]) * (1 - 1 / max(weight[i], 1.0))
            total[i] *= 1.0 if seen[i] > 0 else following
            age[i] = counted_age if seen[i] > 0 else age[i]
            gap[i] = 1 + (1 - seen[i]) * gap[i]
        if n_seasons > 1:
            for i in range(n_sites):
                added = counts[i] - seen[i] * (1 - season_kept) * own_total[i]
                own_total[i] += added
                year_total[i] += added
            for i in range(n_sites):
                added = seen[i] * (efforts[i] * shared - (1 - season_kept) * own_exposure[i])
                own_exposure[i] += added
                year_exposure[i] += added
            sureness = out.information[t, 0] / (1 + out.information[t, 0])
            for m in range(n_seasons):
                share = panel.season_weights[t, m] * sureness * shared
                shared_total[m] += share * min(ratio, MAX_SEASON_RATIO)
                shared_expected[m] += share / cycle[m]
        surveyed = 1.0 if n_written > first_written else 0.0
        survey_weight = decay * survey_weight + surveyed
        survey_lag = 1 + survey_lag * (1 - surveyed / max(survey_weight, 1.0))

    for n in range(panel.n_counts):
        out.size[n] = 1 / out.size[n]
    return out

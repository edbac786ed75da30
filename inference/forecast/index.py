"""A survey's past totals with its gaps filled in, and their trend.

As in TRIM (Pannekoek and van Strien 2005), a count that was made stands as it is, and one that was
not is the site's level times that time's factor. Here the level is local in time.
"""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from envbayes.data.bases.nmf import PSEUDO_COUNT
from envbayes.inference.distributions.dispersion import Dispersion
from envbayes.inference.forecast.split import Split

DRAWS, ROUNDS = 1000, 50
LEVEL_DECAY = 0.75  # a year, as for the weighted mean
MAX_FITTED = 10_000  # counts, from which the dispersion is learnt
MIN_YEARS = 4  # of a frequent survey, for its trend to go by whole years


def past_totals(
    split: Split, regions: Sequence[np.ndarray], rng: np.random.Generator
) -> np.ndarray:
    """Draw the total (region, training time, draw) of each mask of sites, at their usual effort."""
    seen = split.training.notnull().to_numpy()
    season = split.season
    usual = np.nanmean(split.effort, axis=1, keepdims=True)
    counts = np.nan_to_num(split.training.to_numpy() / split.effort * usual)
    fitted, apart, n_near = _site_by_time(counts, seen, season, split.timeline.years(split.times))

    tried = np.flatnonzero(seen & np.isfinite(apart))
    tried = tried[:: len(tried) // MAX_FITTED + 1]
    dispersion = Dispersion(quadratic=1.0)
    if len(tried) and not seen.all():
        expected = apart.flat[tried]
        dispersion = Dispersion.learn(counts.flat[tried].round(), expected + 0.01 * expected.mean())
    variance = fitted * (1 + dispersion.linear + dispersion.quadratic * fitted)

    totals = np.empty((len(regions), len(split.times), DRAWS))
    for total, sites in zip(totals, regions, strict=True):
        made, lacking = seen[sites], ~seen[sites]
        observed, expected = counts[sites].sum(axis=0), (made * fitted[sites]).sum(axis=0)
        missing = (lacking * fitted[sites]).sum(axis=0)
        # The region's own ratio is weighed against 1, as if that came from one typical site.
        noise = (made * variance[sites]).sum(axis=0)
        prior_variance = (variance[sites].sum(axis=0) / fitted[sites].sum(axis=0) ** 2) * len(made)
        prior_variance = prior_variance.clip(max=1)
        gain = prior_variance * expected**2 / (prior_variance * expected**2 + noise + 1e-300)
        ratio = 1 + gain * (observed / expected.clip(1e-300) - 1)
        mean = missing * ratio.clip(1e-6)
        own_noise = (lacking * variance[sites] * (1 + 1 / n_near[sites])).sum(axis=0)
        scale = (mean**2 * (1 - gain) * prior_variance + own_noise * ratio) / mean.clip(1e-300)
        scale = scale.clip(1e-12)
        total[:] = observed[:, None] + rng.gamma(mean / scale, scale, (DRAWS, len(mean))).T
    return totals


def yearly_change(
    split: Split, totals: np.ndarray, sites: np.ndarray, first: int, rng: np.random.Generator
) -> np.ndarray:
    """Draw the relative change a year, from a line through the log totals (time, draw).

    The line starts at the tick `first`. Its error allows for autocorrelation by an effective sample
    size (Santer et al. 2000). With fewer than three points, the draws are NaN.
    """
    kept = split.times >= first
    years, totals = split.timeline.years(split.times[kept]), totals[kept]
    season = np.average(
        split.season[sites][:, kept],
        axis=0,
        weights=np.nanmean(split.training.to_numpy()[sites], axis=1) + PSEUDO_COUNT,
    )
    if len(years) < 3:
        return np.full(totals.shape[1], np.nan)
    groups = np.arange(len(years))
    if np.ptp(years) >= MIN_YEARS and split.timeline.is_seasonal:
        age = np.floor(years[-1] - years + 1e-6).astype(int)  # whole years, back from the origin
        groups = np.unique(-age.clip(max=int(np.ptp(years)) - 1), return_inverse=True)[1]
    sums = np.zeros((groups.max() + 1, totals.shape[1]))
    np.add.at(sums, groups, totals)
    logs = np.log((sums + PSEUDO_COUNT) / np.bincount(groups, season)[:, None])
    years = np.bincount(groups, years) / np.bincount(groups)
    years -= years.mean()
    n = len(years)
    if n < 3:
        return np.full(totals.shape[1], np.nan)

    slopes = years @ logs / (years @ years)
    residuals = logs.mean(axis=1) - logs.mean() - slopes.mean() * years
    squares = float(residuals @ residuals)
    correlation = float(residuals[1:] @ residuals[:-1]) / max(squares, 1e-300)
    correlation = float(np.clip(correlation + (2 + 4 * correlation) / n, 0, 0.95))  # less its bias
    degrees = max(n * (1 - correlation) / (1 + correlation) - 2, min(n - 2, 2))
    error = np.sqrt(squares / degrees / (years @ years))
    return np.expm1((slopes + error * rng.standard_t(degrees, len(slopes))).clip(max=10))


def _site_by_time(
    counts: np.ndarray, seen: np.ndarray, season: np.ndarray, years: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each count's fitted mean; the same without that count; and the surveys behind its level."""
    exposure, factors = seen * season, np.ones(len(years))
    for _ in range(ROUNDS):  # the Poisson estimates of site rates and time factors, in turn
        rates = counts.sum(axis=1) / (exposure @ factors)
        factors = (counts.sum(axis=0) + PSEUDO_COUNT) / (rates @ exposure + PSEUDO_COUNT)
    own = np.array([counts, exposure * factors, seen])
    others = np.zeros_like(own)
    kept = (LEVEL_DECAY ** np.diff(years)).clip(1e-3)
    for order in (range(len(years)), range(len(years) - 1, -1, -1)):
        running = np.zeros(own.shape[:2])
        for last, time in pairwise(order):
            running = (running + own[:, :, last]) * kept[min(last, time)]
            others[:, :, time] += running
    total, weight, n_near = own + others
    floor = PSEUDO_COUNT / (exposure @ factors)[:, None]
    fitted = (total / weight.clip(1e-300) + floor) * season * factors
    with np.errstate(invalid="ignore"):
        apart = (others[0] / others[1] + floor) * season * factors
    return fitted, apart, n_near.clip(1)

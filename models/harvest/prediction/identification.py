"""How much of each estimate comes from the counts, and how much from the priors."""

import numpy as np
import pandas as pd
from scipy import special

from envbayes.inference.diagnostics.summary import describe_draws, interval
from envbayes.models.harvest.options import RATES, RATIO, SHARES
from envbayes.models.harvest.prediction.population import Population
from envbayes.models.harvest.sampler import kernels
from envbayes.models.harvest.sampler.density import life_table

IDENTIFIED, WEAKLY_IDENTIFIED = "identified", "weakly identified"
NOT_IDENTIFIED, FIXED = "not identified", "fixed"
N_PRIOR_DRAWS = 4000
# The posterior interval's width over the prior's, and the priors' share of the variance left.
NARROW, WIDE, MAX_PRIOR_SHARE = 1 / 3, 2 / 3, 1 / 2
TINY = 1e-15

# The quantities are the classes' shares, the harvest ratio, and then the four rates.
AT_RATIO, AT_RATES, AT_SHAPES, AT_ADULT = -5, slice(-4, None), slice(-4, -2), -1
ON_LOG_SCALE = slice(-5, -2)


def identification_table(
    population: Population, prior_rates: np.ndarray, prob: float
) -> pd.DataFrame:
    """Set each quantity's posterior beside its prior, with a verdict.

    `prior_rates` is (draw, 4). `prob` sets the intervals that are shown, and not the verdict.
    """
    classes = population.classes
    shapes, probabilities = np.split(prior_rates, 2, axis=1)
    rates = np.hstack([shapes.clip(1e-6, 1e6), probabilities.clip(TINY, 1 - TINY)])
    shares = kernels.stable_shares(rates, population.growth, life_table(classes))
    ratio = rates[:, kernels.JUVENILE] / rates[:, kernels.ADULT]
    prior = np.column_stack([shares, ratio, rates])
    posterior = np.column_stack([population.shares, population.ratio, population.rates])
    names = [*(f"{SHARES}[{label}]" for label in classes.labels), RATIO, *RATES]
    table, prior_table = describe_draws(posterior, names, prob), describe_draws(prior, names, prob)

    prior, posterior = _unbounded(prior), _unbounded(posterior)
    free = np.ptp(prior, axis=0) > 0
    prior_width = np.where(free, np.ptp(interval(prior), axis=0), np.nan)
    width_ratio = np.ptp(interval(posterior), axis=0) / prior_width
    prior_share = np.where(free, _prior_share(prior, posterior, free), np.nan)
    return table.assign(
        prior_lower=prior_table.lower,
        prior_upper=prior_table.upper,
        width_ratio=width_ratio,
        prior_share=prior_share,
        verdict=_verdicts(width_ratio, prior_share, free, int((~classes.juvenile).sum())),
    ).reset_index(names="quantity")


def _verdicts(
    width_ratio: np.ndarray, prior_share: np.ndarray, free: np.ndarray, n_adult_classes: int
) -> np.ndarray:
    verdict = np.select(
        [~free, width_ratio > WIDE, (width_ratio > NARROW) | (prior_share > MAX_PRIOR_SHARE)],
        [FIXED, NOT_IDENTIFIED, WEAKLY_IDENTIFIED],
        IDENTIFIED,
    )
    if free[AT_SHAPES].any():
        # The juveniles' number is the adults' curve carried back, and two classes show no bend.
        first = 0 if n_adult_classes <= 2 else AT_RATIO
        extrapolated = verdict[first : AT_RATIO + 1]
        extrapolated[extrapolated == IDENTIFIED] = WEAKLY_IDENTIFIED
        # Deaths in the hunt and natural deaths leave the same ages, whatever the counts.
        if free[AT_ADULT]:
            verdict[AT_RATES] = np.where(free[AT_RATES], NOT_IDENTIFIED, FIXED)
    return verdict


def _unbounded(values: np.ndarray) -> np.ndarray:
    """The logs of the ratio and the two shapes, and the logits of the rest."""
    transformed = special.logit(values.clip(TINY, 1 - TINY))
    transformed[:, ON_LOG_SCALE] = np.log(values[:, ON_LOG_SCALE])
    return transformed


def _prior_share(prior: np.ndarray, posterior: np.ndarray, free: np.ndarray) -> np.ndarray:
    """The share by which each variance would grow for each share that the rates' priors widened.

    In a normal model, that is 1 along a direction that the data leave open, and 0 across it.
    """
    free_rates = np.flatnonzero(free[AT_RATES]) + AT_RATES.start
    covariance = np.cov(posterior.T)
    explained = (covariance[:, free_rates] ** 2 / prior[:, free_rates].var(axis=0)).sum(axis=1)
    return np.minimum(explained / np.diag(covariance).clip(min=1e-300), 1)

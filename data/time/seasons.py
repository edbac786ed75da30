"""The yearly cycle of counts that are made several times a year."""

import numpy as np

from envbayes.data.bases.nmf import PSEUDO_COUNT


def seasonal_factors(counts: np.ndarray, effort: np.ndarray, months: np.ndarray) -> np.ndarray:
    """Estimate each site's rate in each calendar month, relative to its average rate.

        factor[s, m] = shared[m] * (1 + shrinkage[s, m] * (site_factor[s, m] - 1))
        shrinkage = between_variance / (between_variance + noise_variance)

    A site's cycle is shrunk towards the survey's shared one, as far as its overdispersion from year
    to year calls for. A month seen in only one year keeps a factor of one, since a season cannot
    then be told from a change.

    Parameters
    ----------
    counts
        Shape (site, time), with NaN where there was no survey.
    effort
        Shape (site, time).
    months
        The month number of each time, shape (time,).

    Returns
    -------
    numpy.ndarray
        The factors, shape (site, 12).
    """
    month = np.eye(12)[months % 12]
    repeated = np.bincount(np.unique(months) % 12, minlength=12) > 1
    observed = np.isfinite(counts)
    counts, effort = np.nan_to_num(counts), np.where(observed, effort, 0)
    totals, efforts, visits = counts @ month, effort @ month, observed @ month

    shared = np.ones(12)
    for _ in range(20):  # alternate the Poisson estimates of site rates and month factors
        rates = (totals.sum(axis=1) + PSEUDO_COUNT) / (efforts @ shared)
        estimate = (totals.sum(axis=0) + PSEUDO_COUNT) / (rates @ efforts + PSEUDO_COUNT)
        shared = np.where(repeated, estimate, 1)

    expected = rates[:, None] * shared * efforts
    site_factors = np.divide(totals, expected, out=np.ones_like(totals), where=visits > 0)
    fitted = effort * (rates[:, None] * shared * site_factors @ month.T)
    dof = (visits - 1).clip(0).sum(axis=1)
    dispersion = ((counts - fitted) ** 2 / fitted.clip(1e-12)).sum(axis=1) / dof.clip(1)
    informative = (visits > 1) & repeated
    if not informative.any():
        return np.tile(shared, (len(counts), 1))
    noise_variance = dispersion.clip(1)[:, None] / expected.clip(1e-12)
    precision = (
        informative / (1 + noise_variance) ** 2
    )  # so that sparse sites do not swamp the estimate
    between_variance = max(
        (precision * ((site_factors - 1) ** 2 - noise_variance)).sum() / precision.sum(), 0
    )
    return shared * (
        1
        + informative * between_variance / (between_variance + noise_variance) * (site_factors - 1)
    )

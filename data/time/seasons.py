"""The yearly cycle of counts that are made several times a year."""

import numpy as np

from envbayes.data.bases.nmf import PSEUDO_COUNT


def seasonal_factors(counts: np.ndarray, effort: np.ndarray, months: np.ndarray) -> np.ndarray:
    """How a site's rate in each calendar month compares with its average, as (site, 12).

    `counts` and `effort` are (site, time). A site's own cycle is shrunk towards the survey's, as
    far as its scatter from year to year calls for. A month seen in only one year keeps a factor of
    one, since a season cannot then be told from a change.
    """
    month = np.eye(12)[months % 12]
    repeated = np.bincount(np.unique(months) % 12, minlength=12) > 1
    seen = np.isfinite(counts)
    counts, effort = np.nan_to_num(counts), np.where(seen, effort, 0)
    totals, efforts, visits = counts @ month, effort @ month, seen @ month

    shared = np.ones(12)
    for _ in range(20):
        rates = (totals.sum(axis=1) + PSEUDO_COUNT) / (efforts @ shared)
        found = (totals.sum(axis=0) + PSEUDO_COUNT) / (rates @ efforts + PSEUDO_COUNT)
        shared = np.where(repeated, found, 1)

    expected = rates[:, None] * shared * efforts
    own = np.divide(totals, expected, out=np.ones_like(totals), where=visits > 0)
    fitted = effort * (rates[:, None] * shared * own @ month.T)
    spare = (visits - 1).clip(0).sum(axis=1)
    scatter = ((counts - fitted) ** 2 / fitted.clip(1e-12)).sum(axis=1) / spare.clip(1)
    useful = (visits > 1) & repeated
    if not useful.any():
        return np.tile(shared, (len(counts), 1))
    noise = scatter.clip(1)[:, None] / expected.clip(1e-12)
    precision = useful / (1 + noise) ** 2  # so that sparse sites do not swamp the estimate
    between = max((precision * ((own - 1) ** 2 - noise)).sum() / precision.sum(), 0)
    return shared * (1 + useful * between / (between + noise) * (own - 1))

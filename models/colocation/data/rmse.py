"""The paper's statistics, which both methods report.

Arrays are (n_stations, n_zones + 1, n_lengths). The last zone is the whole column.
"""

import numpy as np
import pandas as pd
import xarray as xr

from envbayes.inference.diagnostics.summary import DEFAULT_PROB, interval_levels
from envbayes.models.colocation.data.pairs import WHOLE, Pairs

BATCH_SIZE = 500  # resamples whose weights are in memory at once


def bootstrap_rmse(
    pairs: Pairs, n_bootstrap: int, seed: int | None, prob: float = DEFAULT_PROB
) -> xr.Dataset:
    """The RMSE, with its interval from resampling each station's whole profiles.

    Parameters
    ----------
    pairs
        The matched values.
    n_bootstrap
        The number of resamples.
    seed
        Sets the resamples.
    prob
        The probability of the intervals.

    Returns
    -------
    xarray.Dataset
        `rmse`, `lower`, `upper`, and `share_least`: the share of resamples in which each length
        has the least RMSE. The last three are NaN where there is only one profile to resample.
    """
    levels = list(interval_levels(prob))
    squares = with_whole_column(pairs.sums(pairs.rows.difference**2))
    counts = with_whole_column(pairs.sums(1.0))
    rng = np.random.default_rng(seed)
    by_station = []
    for station in range(len(pairs.stations)):
        here = pairs.overpass_station == station
        sums = np.array([squares[here], counts[here]]).swapaxes(0, 1)
        resampled = _resample(sums, n_bootstrap, rng)
        # pandas skips the resamples that have no value in a zone.
        ends = pd.DataFrame(resampled.reshape(n_bootstrap, -1)).quantile(levels).to_numpy()
        several = (counts[here] > 0).sum(axis=0) > 1
        lower, upper = np.where(several, ends.reshape(2, *resampled.shape[1:]), np.nan)
        least = np.where(several.any(axis=1, keepdims=True), share_least(resampled), np.nan)
        by_station.append([_root_mean(sums.sum(axis=0)), lower, upper, least])
    coords = {"station": pairs.stations, "part": [*pairs.zones, WHOLE], "smoothing": pairs.lengths}
    names = "rmse", "lower", "upper", "share_least"
    columns = zip(names, np.swapaxes(by_station, 0, 1), strict=True)
    return xr.Dataset({name: (list(coords), values) for name, values in columns}, coords)


def budget(pairs: Pairs) -> dict[str, np.ndarray]:
    """The uncertainty budget, as means over levels and profiles.

    mismatch_variance = mean(difference^2) - the means of the two stated variances
    """
    rows = pairs.rows
    counts = with_whole_column(pairs.sums(1.0))
    n_pairs = pairs.by_station(counts)

    def mean(values: pd.Series) -> np.ndarray:
        return pairs.by_station(with_whole_column(pairs.sums(values))) / n_pairs

    columns = {
        "n_profiles": pairs.by_station((counts > 0).astype(int)),
        "n_pairs": n_pairs.astype(int),
    }
    with np.errstate(all="ignore"):
        columns["mean_difference"] = mean(rows.difference)
        columns["total_variance"] = mean(rows.difference**2)
        for instrument in ("satellite", "ground"):
            stated = rows[f"{instrument}_uncertainty"]
            columns[f"{instrument}_uncertainty"] = mean(stated)
            columns[f"{instrument}_variance"] = mean(stated**2)
            # A ratio of means, since clean air would swamp a mean of ratios.
            columns[f"{instrument}_relative"] = mean(stated) / mean(rows[instrument].abs())
    columns["mismatch_variance"] = (
        columns["total_variance"] - columns["satellite_variance"] - columns["ground_variance"]
    )
    return columns


def with_whole_column(sums: np.ndarray) -> np.ndarray:
    """Append the sum over the zones to (..., n_zones, n_lengths)."""
    return np.concatenate([sums, sums.sum(axis=-2, keepdims=True)], axis=-2)


def share_least(values: np.ndarray) -> np.ndarray:
    """How often each length has the least of (n_draws, ..., n_lengths). Those that tie share it."""
    least = values == np.fmin.reduce(values, axis=-1, keepdims=True)
    shares = (least / least.sum(axis=-1, keepdims=True).clip(1)).sum(axis=0)
    return shares / shares.sum(axis=-1, keepdims=True).clip(1e-300)


def _resample(sums: np.ndarray, n_bootstrap: int, rng: np.random.Generator) -> np.ndarray:
    """The RMSE of each resample of the profiles, which are the first axis of `sums`."""
    n_profiles = len(sums)
    batches = []
    for size in np.diff([*range(0, n_bootstrap, BATCH_SIZE), n_bootstrap]):
        weights = rng.multinomial(n_profiles, np.full(n_profiles, 1 / n_profiles), size)
        batches.append(_root_mean(np.tensordot(weights, sums, 1)))
    return np.vstack(batches)


def _root_mean(sums: np.ndarray) -> np.ndarray:
    """`sums` is (..., 2, n_zones + 1, n_lengths): the sums of squares, then the counts."""
    with np.errstate(invalid="ignore"):
        return np.sqrt(sums[..., 0, :, :] / sums[..., 1, :, :])

"""The posterior of the mismatch variance, and of the RMSE that the model expects."""

import numpy as np
import pandas as pd

from envbayes.inference.diagnostics.summary import describe_draws, interval
from envbayes.models.colocation.data.pairs import Pairs
from envbayes.models.colocation.data.rmse import share_least, with_whole_column


def mismatch_table(
    pairs: Pairs, mismatch: np.ndarray, bias: np.ndarray, scale: np.ndarray, prob: float
) -> pd.DataFrame:
    """Summarise the mismatch by station, zone and length.

    model_rmse^2 = mismatch + bias^2 + scale^2 * the satellite's stated variance + the ground's

    For the whole column, each zone counts by its number of values.

    Parameters
    ----------
    pairs
        The matched values.
    mismatch
        (n_draws, n_stations, n_zones, n_lengths): the mismatch variance.
    bias
        (n_draws, n_stations, n_zones).
    scale
        (n_draws,): the factor on the satellite's stated uncertainty.
    prob
        The probability of the intervals.

    Returns
    -------
    pandas.DataFrame
        The columns of `ColocationFit.mismatch`. They are NaN where there are no values.
    """
    mean_mismatch, mean_square = mean_squares(pairs, mismatch, bias, scale)
    summary = describe_draws(mean_mismatch.reshape(len(mismatch), -1), prob=prob)
    rmse = np.sqrt(mean_square)
    lower, upper = interval(rmse, prob)
    return pairs.table(
        {
            **dict(summary),
            "probability_least_mismatch": share_least(mean_mismatch),
            "model_rmse": rmse.mean(axis=0),
            "model_rmse_lower": lower,
            "model_rmse_upper": upper,
            "probability_best": share_least(mean_square),
        }
    )


def mean_squares(
    pairs: Pairs, mismatch: np.ndarray, bias: np.ndarray, scale: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Draws of the mismatch and of the squared RMSE, with the whole column after the zones."""
    n_pairs = pairs.by_station(pairs.sums(1.0))
    satellite = pairs.by_station(pairs.sums(pairs.rows.satellite_uncertainty**2))
    ground = pairs.by_station(pairs.sums(pairs.rows.ground_uncertainty**2))
    squares = n_pairs * (mismatch + bias[..., None] ** 2)
    squares = squares + scale[:, None, None, None] ** 2 * satellite + ground
    with np.errstate(invalid="ignore"):
        totals = with_whole_column(n_pairs)
        return with_whole_column(n_pairs * mismatch) / totals, with_whole_column(squares) / totals

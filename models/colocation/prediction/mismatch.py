"""The posterior of the mismatch variance, and of the RMSE that the model expects."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from envbayes.inference.diagnostics.summary import describe_draws, interval
from envbayes.models.colocation.data.inputs import ColocationData
from envbayes.models.colocation.data.rmse import share_least, with_whole_column
from envbayes.models.colocation.data.table import UNCERTAINTIES


class ErrorDraws(NamedTuple):
    """Draws of what makes up a difference."""

    mismatch: np.ndarray  # (n_draws, n_stations, n_zones, n_lengths): its variance
    bias: np.ndarray  # (n_draws, n_stations, n_zones)
    satellite_scale: np.ndarray  # (n_draws,): the factor on its stated uncertainty
    ground_scale: np.ndarray


def mismatch_table(data: ColocationData, draws: ErrorDraws, prob: float) -> pd.DataFrame:
    """Summarise the mismatch by station, zone and length.

    model_rmse^2 = mismatch + bias^2 + each instrument's scale^2 * its stated variance

    For the whole column, each zone counts by its number of values.

    Parameters
    ----------
    data
        The model's data.
    draws
        From the posterior.
    prob
        The probability of the intervals.

    Returns
    -------
    pandas.DataFrame
        The columns of `ColocationFit.mismatch`. They are NaN where there are no values.
    """
    mean_mismatch, mean_square = mean_squares(data, draws)
    summary = describe_draws(mean_mismatch.reshape(len(mean_mismatch), -1), prob=prob)
    rmse = np.sqrt(mean_square)
    lower, upper = interval(rmse, prob)
    return data.pairs.table(
        {
            **dict(summary),
            "probability_least_mismatch": share_least(mean_mismatch),
            "model_rmse": rmse.mean(axis=0),
            "model_rmse_lower": lower,
            "model_rmse_upper": upper,
            "probability_best": share_least(mean_square),
        }
    )


def mean_squares(data: ColocationData, draws: ErrorDraws) -> tuple[np.ndarray, np.ndarray]:
    """Draws of the mismatch and of the squared RMSE, with the whole column after the zones."""
    pairs = data.pairs
    counts = pairs.sums(1.0)
    # Where the instruments agree exactly there is no bias or error either.
    differs = ~data.bands.is_exact.reshape(pairs.shape[1], len(counts), -1).swapaxes(0, 1)
    n_pairs = pairs.by_station(counts)
    mismatch = n_pairs * draws.mismatch
    squares = mismatch + pairs.by_station(counts * differs) * draws.bias[..., None] ** 2
    for name, scale in zip(UNCERTAINTIES, (draws.satellite_scale, draws.ground_scale), strict=True):
        stated = pairs.by_station(pairs.sums(pairs.rows[name] ** 2) * differs)
        squares = squares + np.multiply.outer(scale**2, stated)
    with np.errstate(invalid="ignore"):
        totals = with_whole_column(n_pairs)
        return with_whole_column(mismatch) / totals, with_whole_column(squares) / totals

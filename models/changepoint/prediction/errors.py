"""What the daily errors show: outliers, and autocorrelation that the model has missed."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from envbayes.inference.diagnostics.checks import Check
from envbayes.models.changepoint.data.network import ChangePointData

MAD_TO_SD = 1.4826
OUTLIER_SDS = 5  # robust sds of the area's errors
MAX_CORRELATION = 0.2
EXTRA_LAGS = 7  # that are checked beyond the autoregression's order
MIN_PAIRS = 400  # a lag is checked only if it has more pairs of readings


class Dependence(NamedTuple):
    """Each area's spatial dependence `rho` (n_areas,), and its `gamma` (n_areas, order)."""

    rho: np.ndarray
    gamma: np.ndarray


def outlier_table(
    data: ChangePointData, errors: np.ndarray, dependence: Dependence
) -> pd.DataFrame:
    """Station-days that their past and their neighbours do not explain, from the largest down.

    A bad reading also upsets its neighbours' errors and those of its next days. That echo is taken
    out, so that they are not flagged for its sake.
    """
    errors = errors.astype(float)
    scale = _robust_sds(data, errors)[data.area_index]
    scores = errors / scale * data.seen
    followers = data.weights.T.tocsr()  # row i has the stations of which i is a neighbour
    suspects = np.argwhere(abs(scores) > OUTLIER_SDS)
    largest_first = np.argsort(-abs(scores[*suspects.T]), kind="stable")
    flagged = []
    for day, station in suspects[largest_first]:
        error = errors[day, station]
        if abs(error) <= OUTLIER_SDS * scale[station] or error * scores[day, station] < 0:
            continue  # it was the echo of a larger one
        flagged.append((day, station))
        area = data.area_index[station]
        row = slice(followers.indptr[station], followers.indptr[station + 1])
        affected = np.append(station, followers.indices[row])
        echo = error * np.append(1, -dependence.rho[area] * followers.data[row])
        lag_polynomial = np.append(1, -dependence.gamma[area])
        for lag, factor in enumerate(lag_polynomial[: len(errors) - day]):
            if data.calendar.history[day + lag] >= lag:
                errors[day + lag, affected] -= factor * echo
    days, stations = np.array(flagged, int).reshape(-1, 2).T
    return pd.DataFrame(
        {
            "station": data.ids[stations],
            "date": data.calendar.days[days],
            "value": data.readings.to_numpy()[days, stations],
            "score": scores[days, stations],
        }
    )


def autocorrelation_checks(data: ChangePointData, errors: np.ndarray) -> list[Check]:
    """The check `autocorrelation`, unless there are too few readings for it."""
    # Ranks, so that outliers neither hide a correlation nor make one. Their variance is 1 / 12.
    ranks = pd.DataFrame(np.where(data.seen, errors, np.nan)).rank(pct=True).to_numpy() - 0.5
    correlations = {}
    for lag in range(1, data.options.order + EXTRA_LAGS + 1):
        products = (ranks[lag:] * ranks[:-lag])[data.calendar.history[lag:] >= lag]
        if np.isfinite(products).sum() > MIN_PAIRS:
            correlations[lag] = 12 * np.nanmean(products)
    if not correlations:
        return []
    worst = max(correlations, key=lambda lag: abs(correlations[lag]))
    detail = (
        f"The errors' largest autocorrelation is {correlations[worst]:.2f}, at lag {worst}; it "
        f"should be within {MAX_CORRELATION} of zero."
    )
    passed = bool(abs(correlations[worst]) <= MAX_CORRELATION)
    return [Check("autocorrelation", passed, detail, "Raise `order`, or shorten the seasons.")]


def _robust_sds(data: ChangePointData, errors: np.ndarray) -> np.ndarray:
    """By area. One of zero is made infinite, so that the area has no outliers."""
    sds = []
    for area in range(len(data.areas)):
        observed = errors[data.seen & (data.area_index == area)]
        sds.append(MAD_TO_SD * np.median(abs(observed)) or np.inf)
    return np.array(sds)

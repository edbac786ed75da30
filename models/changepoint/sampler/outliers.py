"""The readings that neither their past nor their neighbours explain."""

from typing import NamedTuple

import numpy as np

from envbayes.models.changepoint.data.network import ChangePointData

MAD_TO_SD = 1.4826
OUTLIER_SDS = 5  # robust sds of the area's errors


class Dependence(NamedTuple):
    """Each area's spatial dependence `rho` (n_areas,), and its `gamma` (n_areas, order)."""

    rho: np.ndarray
    gamma: np.ndarray


class Outliers(NamedTuple):
    """Station-days, from the largest error down.

    Attributes
    ----------
    day, station
        Their indices.
    score
        Their errors, in robust sds.
    excess
        The part of each reading that lies beyond `OUTLIER_SDS`.
    """

    day: np.ndarray
    station: np.ndarray
    score: np.ndarray
    excess: np.ndarray


def find_outliers(data: ChangePointData, errors: np.ndarray, dependence: Dependence) -> Outliers:
    """Search the (n_days, n_stations) errors.

    A bad reading also upsets its neighbours' errors and those of its next days. That echo is taken
    out, so that they are not flagged for its sake.
    """
    errors = errors.astype(float)
    scale = _robust_sds(data, errors)[data.area_index]
    scores = errors / scale * data.seen
    followers = data.weights.T.tocsr()  # row i has the stations of which i is a neighbour
    suspects = np.argwhere(abs(scores) > OUTLIER_SDS)
    largest_first = np.argsort(-abs(scores[*suspects.T]), kind="stable")
    flagged, excess = [], []
    for day, station in suspects[largest_first]:
        error, limit = errors[day, station], OUTLIER_SDS * scale[station]
        if abs(error) <= limit or error * scores[day, station] < 0:
            continue  # it was the echo of a larger one
        flagged.append((day, station))
        excess.append(error - np.sign(error) * limit)
        area = data.area_index[station]
        row = slice(followers.indptr[station], followers.indptr[station + 1])
        affected = np.append(station, followers.indices[row])
        echo = error * np.append(1, -dependence.rho[area] * followers.data[row])
        lag_polynomial = np.append(1, -dependence.gamma[area])
        for lag, factor in enumerate(lag_polynomial[: len(errors) - day]):
            if data.calendar.history[day + lag] >= lag:
                errors[day + lag, affected] -= factor * echo
    days, stations = np.array(flagged, int).reshape(-1, 2).T
    return Outliers(days, stations, scores[days, stations], np.array(excess))


def _robust_sds(data: ChangePointData, errors: np.ndarray) -> np.ndarray:
    """By area. One of zero is made infinite, so that the area has no outliers."""
    sds = []
    for area in range(len(data.areas)):
        observed = errors[data.seen & (data.area_index == area)]
        sds.append(MAD_TO_SD * np.median(abs(observed)) or np.inf)
    return np.array(sds)

"""The simplest fair summary of a network with gaps: an effect for each day and for each station."""

import numpy as np

MAX_ITERATIONS = 500
TOLERANCE = 1e-7  # in the values' sds


def two_way_effects(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Fit values[t, i] = day[t] + station[i] by least squares, with stations that average zero.

    `values` is (n_days, n_stations), with NaN in the gaps. A day with no value has NaN.
    """
    seen = (~np.isnan(values)).astype(float)
    by_day, by_station = np.nansum(values, axis=1), np.nansum(values, axis=0)
    n_by_day, n_by_station = seen.sum(axis=1), seen.sum(axis=0)
    tolerance = TOLERANCE * np.nanstd(values)
    station = np.zeros(values.shape[1])
    for _ in range(MAX_ITERATIONS):
        day = (by_day - seen @ station) / n_by_day.clip(min=1)
        previous, station = station, (by_station - day @ seen) / n_by_station.clip(min=1)
        if abs(station - previous).max() <= tolerance:
            break
    return np.where(n_by_day > 0, day + station.mean(), np.nan), station - station.mean()

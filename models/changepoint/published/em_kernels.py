"""The E-step of the paper's algorithm."""

import numpy as np

from envbayes.inference.distributions.jit import kernel
from envbayes.models.changepoint.sampler.kernels import Sparse

PASSES = 2  # over a day's missing values, which start from the last iteration's


@kernel
def expect(
    y: np.ndarray,
    departures: np.ndarray,
    seen: np.ndarray,
    daily: np.ndarray,
    offsets: np.ndarray,
    gamma: np.ndarray,
    rho: float,
    weights: Sparse,
    history: np.ndarray,
) -> None:
    """Set each missing value to its mean given its past and its neighbours, day by day.

    predicted[t]     = daily[t] + offsets + sum over l of gamma[l - 1] * y[t - l]
    departures[t, i] = y[t, i] - predicted[t, i] if seen, or else rho * (W @ departures[t])[i]
    y[t, i]          = predicted[t, i] + departures[t, i] if not seen

    `y`, `departures` and `seen` are (n_days, n_stations), and the first two are updated in place.
    `daily` is (n_days,), `offsets` is (n_stations,), `gamma` is (order,) and `weights` is W.
    `history` is (n_days,): how many earlier days each can look back on. A longer lag takes the
    earliest of those, or with none, the last iteration's value for the day itself.
    """
    indptr, columns, values = weights
    for t in range(len(y)):
        predicted, row = daily[t] + offsets, departures[t]
        for i in range(len(row)):
            for lag in range(1, len(gamma) + 1):
                predicted[i] += gamma[lag - 1] * y[t - min(lag, history[t]), i]
            if seen[t, i]:
                row[i] = y[t, i] - predicted[i]
        for _ in range(PASSES):
            for i in range(len(row)):
                if not seen[t, i]:
                    total = 0.0
                    for k in range(indptr[i], indptr[i + 1]):
                        total += values[k] * row[columns[k]]
                    row[i] = rho * total
                    y[t, i] = predicted[i] + row[i]

"""The E-step of the paper's algorithm."""

import numpy as np

from envbayes.inference.distributions.jit import kernel
from envbayes.models.changepoint.kernels import Sparse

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
    """Sets each missing value to its mean given its past and its neighbours, day by day.

    Before the record begins, a lag takes the last iteration's value for the day itself.
    """
    starts, columns, values = weights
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
                    for k in range(starts[i], starts[i + 1]):
                        total += values[k] * row[columns[k]]
                    row[i] = rho * total
                    y[t, i] = predicted[i] + row[i]

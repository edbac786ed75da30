"""The likelihood of a move of the shared signal, and its prior. Arrays are as in kernels.py.

A move of (n_days,) takes move[t] * direction[t] from z[t], and so takes from the errors

    (X @ move)[t] = sum over l of lags[t, l] * move[t - l] * response[t - l]

where `response` is (n_days, n_stations): direction - rho * (the direction's neighbour means).
"""

import numpy as np

from envbayes.inference.distributions.jit import kernel
from envbayes.inference.distributions.math_kernels import dot


@kernel
def shared_precision(precisions: np.ndarray, response: np.ndarray, lags: np.ndarray) -> np.ndarray:
    """X.T @ diag(precisions) @ X, as a band of (n_days, max(order, 1) + 1)."""
    band = np.zeros((len(lags), max(lags.shape[1], 2)))
    weighted = np.empty(precisions.shape[1])
    for t in range(len(lags)):
        n_lags = min(lags.shape[1], t + 1)
        for a in range(n_lags):
            weight, row = precisions[t], response[t - a]
            for i in range(len(weighted)):
                weighted[i] = weight[i] * row[i]
            for b in range(a, n_lags):
                band[t - a, b - a] += lags[t, a] * lags[t, b] * dot(weighted, response[t - b])
    return band


@kernel
def shared_score(
    errors: np.ndarray, precisions: np.ndarray, response: np.ndarray, lags: np.ndarray
) -> np.ndarray:
    """X.T @ (precisions * errors), of shape (n_days,)."""
    score, weighted = np.zeros(len(lags)), np.empty(precisions.shape[1])
    for t in range(len(lags)):
        weight, row = precisions[t], errors[t]
        for i in range(len(weighted)):
            weighted[i] = weight[i] * row[i]
        for lag in range(min(lags.shape[1], t + 1)):
            score[t - lag] += lags[t, lag] * dot(weighted, response[t - lag])
    return score


@kernel
def day_sums(
    z: np.ndarray, near: np.ndarray, precisions: np.ndarray, lags: np.ndarray
) -> np.ndarray:
    """(3, n_days): the sums over stations of `precisions`, and of them times z and `near`.

    Those two are first filtered by `lags`.
    """
    sums = np.zeros((3, len(z)))
    for t in range(len(z)):
        sums[0, t] = precisions[t].sum()
        for lag in range(min(lags.shape[1], t + 1)):
            sums[1, t] += lags[t, lag] * dot(precisions[t], z[t - lag])
            sums[2, t] += lags[t, lag] * dot(precisions[t], near[t - lag])
    return sums


@kernel
def shift_days(values: np.ndarray, move: np.ndarray, direction: np.ndarray) -> None:
    """values[t] -= move[t] * direction[t], in place."""
    for t in range(len(values)):
        row, along, size = values[t], direction[t], move[t]
        for i in range(len(row)):
            row[i] -= size * along[i]


@kernel
def ar1_precision(n_days: int, width: int, sd: float, correlation: float) -> np.ndarray:
    """The precision of a stationary AR(1) whose innovations have this sd, as a band."""
    band = np.zeros((n_days, width))
    scale = 1 / (sd * sd)
    for t in range(n_days):
        band[t, 0] = scale if t == 0 or t == n_days - 1 else scale * (1 + correlation * correlation)
        band[t, 1] = -scale * correlation if t else 0.0
    return band

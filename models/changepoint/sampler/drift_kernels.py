"""The stations' drift, given sums of the field over each period.

A `shift` of (n_stations, n_periods) is taken from z on every day of each period. With
v = (I - rho * W) @ shift, it adds to the log likelihood

    sum over stations j of scores[j] @ v[j] - v[j] @ bands[j] @ v[j] / 2

`bands` is (n_stations, n_periods, 2), as in band_kernels.py: a period's first days also feel the
one before. `drift`, `scores` and the masks are (n_stations, n_periods).
"""

import numpy as np

from envbayes.inference.distributions.jit import kernel
from envbayes.models.changepoint.sampler.band_kernels import draw
from envbayes.models.changepoint.sampler.kernels import Sparse

DIAGONAL, BELOW = range(2)


@kernel
def period_equations(
    errors: np.ndarray, precisions: np.ndarray, lags: np.ndarray, period: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """`bands` and `scores`, but with the stations on the last axis. `period` is (n_days,)."""
    n_periods, n = period[-1] + 1, errors.shape[1]
    bands, scores = np.zeros((n_periods, 2, n)), np.zeros((n_periods, n))
    for t in range(len(errors)):
        p, within, across = period[t], 0.0, 0.0
        for lag in range(min(lags.shape[1], t + 1)):
            if period[t - lag] == p:
                within += lags[t, lag]
            else:
                across += lags[t, lag]
        weight, row, diagonal, score = precisions[t], errors[t], bands[p, DIAGONAL], scores[p]
        for i in range(n):
            diagonal[i] += within * within * weight[i]
            score[i] += within * weight[i] * row[i]
        if across:
            for i in range(n):
                bands[p - 1, DIAGONAL, i] += across * across * weight[i]
                bands[p, BELOW, i] += within * across * weight[i]
                scores[p - 1, i] += across * weight[i] * row[i]
    return bands, scores


@kernel
def shift_logp(shift: np.ndarray, bands: np.ndarray, scores: np.ndarray, spatial: Sparse) -> float:
    """What a shift adds to the log likelihood. `spatial` is I - rho * W."""
    indptr, columns, values = spatial
    total, v = 0.0, np.empty(shift.shape[1])
    for j in range(len(shift)):
        v[:] = 0
        for k in range(indptr[j], indptr[j + 1]):
            row, value = shift[columns[k]], values[k]
            for p in range(len(v)):
                v[p] += value * row[p]
        for p in range(len(v)):
            total += v[p] * (scores[j, p] - bands[j, p, DIAGONAL] * v[p] / 2)
            if p:
                total -= v[p] * bands[j, p, BELOW] * v[p - 1]
    return total


@kernel
def station_equations(
    i: int, bands: np.ndarray, scores: np.ndarray, users: Sparse, movable: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The likelihood's band and score for a shift of one station in its `movable` periods.

    `users` is the transpose of I - rho * W.
    """
    indptr, rows, values = users
    band, score = np.zeros(bands.shape[1:]), np.zeros(bands.shape[1])
    for k in range(indptr[i], indptr[i + 1]):
        j, value = rows[k], values[k]
        for p in range(len(score)):
            if movable[i, p]:
                score[p] += value * scores[j, p]
                band[p, DIAGONAL] += value * value * bands[j, p, DIAGONAL]
                if p and movable[i, p - 1]:
                    band[p, BELOW] += value * value * bands[j, p, BELOW]
    return band, score


@kernel
def take_shift(
    i: int, shift: np.ndarray, bands: np.ndarray, scores: np.ndarray, users: Sparse
) -> None:
    """Bring `scores` into step with a shift of one station, which is (n_periods,)."""
    indptr, rows, values = users
    for k in range(indptr[i], indptr[i + 1]):
        j = rows[k]
        for p in range(len(shift)):
            v = values[k] * shift[p]
            scores[j, p] -= bands[j, p, DIAGONAL] * v
            if p:
                scores[j, p - 1] -= bands[j, p, BELOW] * v
                scores[j, p] -= bands[j, p, BELOW] * values[k] * shift[p - 1]


@kernel
def take_shifts(shift: np.ndarray, bands: np.ndarray, scores: np.ndarray, users: Sparse) -> None:
    """Likewise for a shift of every station."""
    for i in range(len(shift)):
        take_shift(i, shift[i], bands, scores, users)


@kernel
def draw_moves(
    bands: np.ndarray,
    scores: np.ndarray,
    users: Sparse,
    movable: np.ndarray,
    prior_bands: np.ndarray,
    prior_scores: np.ndarray,
    noise: np.ndarray,
) -> np.ndarray:
    """Draw each station's move over all periods in turn, and keep `scores` in step.

    A move has a normal prior, with the precision `prior_bands` and the score `prior_scores`. Only
    its `movable` periods shift the field. `noise` is standard normal.
    """
    moves, shift = np.empty(noise.shape), np.empty(noise.shape[1])
    for i in range(len(moves)):
        band, score = station_equations(i, bands, scores, users, movable)
        for p in range(len(score)):
            score[p] += prior_scores[i, p]
            band[p, DIAGONAL] += prior_bands[i, p, DIAGONAL]
            band[p, BELOW] += prior_bands[i, p, BELOW]
        move = draw(band, score, noise[i])
        for p in range(len(move)):
            moves[i, p] = move[p]
            shift[p] = move[p] if movable[i, p] else 0.0
        take_shift(i, shift, bands, scores, users)
    return moves


@kernel
def lone_equations(
    shift: np.ndarray, bands: np.ndarray, scores: np.ndarray, users: Sparse, movable: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Every station's `station_equations` after a shift, joined as one band and one score."""
    scores = scores.copy()
    take_shifts(shift, bands, scores, users)
    n_periods = shift.shape[1]
    lone_band, lone_score = np.empty((shift.size, 2)), np.empty(shift.size)
    for i in range(len(shift)):
        band, score = station_equations(i, bands, scores, users, movable)
        for p in range(n_periods):
            lone_score[i * n_periods + p] = score[p]
            lone_band[i * n_periods + p, DIAGONAL] = band[p, DIAGONAL]
            lone_band[i * n_periods + p, BELOW] = band[p, BELOW]
    return lone_band, lone_score


@kernel
def drift_precision(precisions: np.ndarray, sd: float, correlation: float) -> np.ndarray:
    """The prior's `bands` for the drift, given the `precisions` of its standardised innovations."""
    n_stations, n_periods = precisions.shape
    bands, scale = np.zeros((n_stations, n_periods, 2)), 1 / (sd * sd)
    for i in range(n_stations):
        for p in range(n_periods):
            weight = scale * precisions[i, p]
            bands[i, p, DIAGONAL] = weight
            if p:
                bands[i, p, BELOW] = -correlation * weight
                bands[i, p - 1, DIAGONAL] += correlation * correlation * weight
    return bands


@kernel
def shift_periods(values: np.ndarray, shift: np.ndarray, period: np.ndarray) -> None:
    """values[t] -= shift[period[t]], in place. Here `shift` is (n_periods, n_stations)."""
    for t in range(len(values)):
        row, size = values[t], shift[period[t]]
        for i in range(len(row)):
            row[i] -= size[i]

"""The exact likelihood of a regression with ARMA errors, by the Kalman filter.

`partials` are the AR and then the MA partial autocorrelations, of which there are `p` of the first.
Any values between -1 and 1 give a stationary and invertible process (Monahan 1984).
"""

import math

import numpy as np

from envbayes.inference.distributions.jit import kernel
from envbayes.inference.distributions.math_kernels import dot

STEP = 1e-6


@kernel
def polynomials(partials: np.ndarray, p: int) -> np.ndarray:
    """(2, state): the AR coefficients, and one followed by the MA's. Both are padded with zeros."""
    q = len(partials) - p
    found = np.zeros((2, max(p, q + 1)))
    found[1, 0] = 1
    for row in range(2):
        own, sign = found[row, row:], 2.0 * row - 1
        for k in range(q if row else p):
            own[k], old = partials[row * p + k], own.copy()
            for j in range(k):
                own[j] += sign * own[k] * old[k - 1 - j]
    return found


@kernel
def _stationary(ar: np.ndarray, ma: np.ndarray) -> np.ndarray:
    """The state's covariance, by doubling the sum of its past shocks until it is whole."""
    r = len(ar)
    total, power, work, square = np.zeros((4, r, r))
    for i in range(r):
        power[i, 0] = ar[i]
        for j in range(r):
            total[i, j] = ma[i] * ma[j]
            power[i, j] += j == i + 1
    for _ in range(60):
        largest = 0.0
        for i in range(r):
            for j in range(r):
                work[i, j] = square[i, j] = 0
                for k in range(r):
                    work[i, j] += power[i, k] * total[k, j]
                    square[i, j] += power[i, k] * power[k, j]
        for i in range(r):
            for j in range(r):
                for k in range(r):
                    total[i, j] += work[i, k] * power[j, k]
                largest = max(largest, abs(square[i, j]))
        power, square = square, power
        if largest < 1e-9:
            break
    return total


@kernel
def whiten(
    partials: np.ndarray, p: int, columns: np.ndarray
) -> tuple[np.ndarray, float, np.ndarray, np.ndarray]:
    """The standardised innovations of (time, column) values, and the log determinant.

    Then the next state's mean for each column, and its covariance. All are for unit noise.
    """
    both = polynomials(partials, p)
    ar, ma, r = both[0], both[1], both.shape[1]
    first, white = _stationary(ar, ma), np.empty(columns.shape)
    state, spread, gain = (
        np.zeros((r + 1, columns.shape[1])),
        np.zeros((r + 1, r + 1)),
        np.zeros(r + 1),
    )
    for i in range(r):
        for j in range(r):
            spread[i, j] = first[i, j]
    size, scale, settled = 0.0, 1.0, False
    for t in range(len(columns)):
        if not settled:
            variance = spread[0, 0]
            if not variance > 0:
                return white, np.inf, state, spread
            size, scale = size + math.log(variance), 1 / math.sqrt(variance)
            for i in range(r):
                gain[i] = spread[i + 1, 0] / variance
            left = 0.0
            for i in range(r):
                for j in range(r):
                    spread[i, j] = (
                        spread[i + 1, j + 1] - variance * gain[i] * gain[j] + ma[i] * ma[j]
                    )
                left += spread[i, i] - ma[i] ** 2
            settled = t >= r and left < 1e-14 and variance < 1 + 1e-14
        for c in range(columns.shape[1]):
            error = columns[t, c] - state[0, c]
            white[t, c] = error * scale
            for i in range(r):
                state[i, c] = ar[i] * columns[t, c] + state[i + 1, c] + gain[i] * error
    return white, size, state, spread


@kernel
def _deviance(partials: np.ndarray, p: int, residuals: np.ndarray, variance: float) -> float:
    white, size, _, _ = whiten(partials, p, residuals)
    return size + dot(white.ravel(), white.ravel()) / variance


@kernel
def density(
    given: np.ndarray, series: np.ndarray, design: np.ndarray, p: int, q: int
) -> tuple[float, np.ndarray]:
    """Over all modes, with its gradient. `given` is their coefficients, AR, MA and sds, in turn."""
    (m, n), k = series.shape, design.shape[1]
    total, gradient = -m * n * math.log(2 * math.pi) / 2, np.zeros(len(given))
    columns, residuals = np.empty((n, k + 1)), np.empty((n, 1))
    at, partials = np.empty(p + q, np.int64), np.empty(p + q)
    for mode in range(m):
        for j in range(p + q):
            at[j] = m * k + (mode * p + j if j < p else m * p + mode * q + j - p)
            partials[j] = given[at[j]]
        sd, weights = given[len(given) - m + mode], given[mode * k : (mode + 1) * k]
        for t in range(n):
            columns[t, k] = residuals[t, 0] = series[mode, t] - dot(design[t], weights)
            for c in range(k):
                columns[t, c] = design[t, c]
        white, size, _, _ = whiten(partials, p, columns)
        squares = 0.0
        for t in range(n):
            squares += (white[t, k] / sd) ** 2
            for c in range(k):
                gradient[mode * k + c] += white[t, c] * white[t, k] / sd**2
        total -= (size + squares) / 2 + n * math.log(sd)
        gradient[len(given) - m + mode] = (squares - n) / sd
        # Only the leapfrog's path, and not the density, rests on these differences.
        for j in range(p + q):
            centre = partials[j]
            step = min(STEP, (1 - abs(centre)) / 10)
            for sign in (-1, 1):
                partials[j] = centre + sign * step
                gradient[at[j]] -= sign * _deviance(partials, p, residuals, sd**2) / (4 * step)
            partials[j] = centre
    return total, gradient

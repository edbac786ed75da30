"""The exact likelihood of a regression with ARMA errors, by the Kalman filter.

An ARMA(p, q) process x with unit noise e is the first element of a state of r = max(p, q + 1):

    state[t + 1] = T state[t] + ma * e[t + 1],    x[t] = state[t][0]

T has `ar` as its first column and ones above its diagonal, and `ma` starts with a one.

`partials` is (p + q,): the AR partial autocorrelations, and then the MA's. Any values between -1
and 1 give a stationary and invertible process (Monahan 1984).
"""

import math

import numpy as np

from envbayes.inference.distributions.jit import kernel
from envbayes.inference.distributions.math_kernels import dot

AR_ROW, MA_ROW = 0, 1  # of `polynomials`
DIFFERENCE_STEP = 1e-6
MAX_DOUBLINGS = 60


@kernel
def polynomials(partials: np.ndarray, p: int) -> np.ndarray:
    """The rows `ar` and `ma` of a (2, r) array, each padded with zeros.

    They come from the Durbin-Levinson recursion, with a minus for the AR and a plus for the MA:

        c[k] = partial[k],    c[j] = c[j] -+ partial[k] * c[k - 1 - j]  for j < k
    """
    q = len(partials) - p
    rows = np.zeros((2, max(p, q + 1)))
    rows[MA_ROW, 0] = 1
    for row in range(2):
        if row == AR_ROW:
            coefficients, first, order, sign = rows[row, 0:], 0, p, -1.0
        else:
            coefficients, first, order, sign = rows[row, 1:], p, q, 1.0
        for k in range(order):
            previous = coefficients.copy()
            coefficients[k] = partials[first + k]
            for j in range(k):
                coefficients[j] += sign * coefficients[k] * previous[k - 1 - j]
    return rows


@kernel
def _stationary_cov(ar: np.ndarray, ma: np.ndarray) -> np.ndarray:
    """The state's (r, r) covariance: the sum over k of T^k ma ma' T'^k.

    Each pass doubles the number of terms: cov += power cov power', and power = power power.
    """
    r = len(ar)
    cov, power, power_cov, power_squared = np.zeros((4, r, r))
    for i in range(r):
        power[i, 0] = ar[i]
        if i + 1 < r:
            power[i, i + 1] = 1
        for j in range(r):
            cov[i, j] = ma[i] * ma[j]
    for _ in range(MAX_DOUBLINGS):
        for i in range(r):
            for j in range(r):
                power_cov[i, j] = 0
                power_squared[i, j] = 0
                for k in range(r):
                    power_cov[i, j] += power[i, k] * cov[k, j]
                    power_squared[i, j] += power[i, k] * power[k, j]
        largest = 0.0
        for i in range(r):
            for j in range(r):
                for k in range(r):
                    cov[i, j] += power_cov[i, k] * power[j, k]
                largest = max(largest, abs(power_squared[i, j]))
        power, power_squared = power_squared, power
        if largest < 1e-9:
            break
    return cov


@kernel
def whiten(
    partials: np.ndarray, p: int, columns: np.ndarray
) -> tuple[np.ndarray, float, np.ndarray, np.ndarray]:
    """Run the Kalman filter down each of the (time, column) `columns`, for unit noise.

        white[t] = (columns[t] - its one-step prediction) / sqrt(variance[t])
        log_det = sum(log(variance[t]))

    Returns
    -------
    white : numpy.ndarray
        (time, column): the standardised innovations.
    log_det : float
        The log determinant of a column's covariance. It is infinite if the filter breaks down.
    state, cov : numpy.ndarray
        The next state's mean, (r + 1, column), and its covariance, (r + 1, r + 1). Their last
        rows, and the last column of `cov`, are zeros that save the loops a special case.
    """
    return _filter(partials, p, columns, np.empty((0, 0)))


@kernel
def _filter(
    partials: np.ndarray, p: int, columns: np.ndarray, history: np.ndarray
) -> tuple[np.ndarray, float, np.ndarray, np.ndarray]:
    """`whiten`. Any rows of `history`, (time, r + 1), get that month's gain and then 1 / sd."""
    rows = polynomials(partials, p)
    ar, ma = rows[AR_ROW], rows[MA_ROW]
    r = len(ar)
    white = np.empty(columns.shape)
    state = np.zeros((r + 1, columns.shape[1]))
    gain = np.zeros(r + 1)
    cov = np.zeros((r + 1, r + 1))
    stationary = _stationary_cov(ar, ma)
    for i in range(r):
        for j in range(r):
            cov[i, j] = stationary[i, j]

    log_det = 0.0
    inverse_sd = 1.0
    steady = False  # once the past fixes the state, the covariance and the gain stop changing
    for t in range(len(columns)):
        if not steady:
            variance = cov[0, 0]
            if not variance > 0:
                return white, np.inf, state, cov
            log_det += math.log(variance)
            inverse_sd = 1 / math.sqrt(variance)
            for i in range(r):
                gain[i] = cov[i + 1, 0] / variance
            excess = 0.0  # the state's variance beyond that of the new shock
            for i in range(r):
                for j in range(r):
                    cov[i, j] = cov[i + 1, j + 1] - variance * gain[i] * gain[j] + ma[i] * ma[j]
                excess += cov[i, i] - ma[i] ** 2
            steady = t >= r and excess < 1e-14 and variance < 1 + 1e-14
        if t < len(history):
            history[t, :r] = gain[:r]
            history[t, r] = inverse_sd
        for c in range(columns.shape[1]):
            innovation = columns[t, c] - state[0, c]
            white[t, c] = innovation * inverse_sd
            for i in range(r):
                state[i, c] = ar[i] * columns[t, c] + state[i + 1, c] + gain[i] * innovation
    return white, log_det, state, cov


@kernel
def month_terms(
    partials: np.ndarray, p: int, errors: np.ndarray, sd: float
) -> tuple[np.ndarray, np.ndarray]:
    """Each month's log density given the earlier ones, and the gradient of their sum in `errors`.

        logp[t] = log Normal(errors[t] | its one-step prediction, sd^2 * variance[t])

    All three arrays are (time,). The gradient comes from running the filter backwards.
    """
    ar = polynomials(partials, p)[AR_ROW]
    r, n_times = len(ar), len(errors)
    history = np.zeros((n_times, r + 1))
    white = _filter(partials, p, errors.copy().reshape(n_times, 1), history)[0]
    logp, grad, grad_state = np.empty(n_times), np.empty(n_times), np.zeros(r)
    for t in range(n_times - 1, -1, -1):
        z, inverse_sd = white[t, 0] / sd, history[t, r] / sd
        logp[t] = np.log(inverse_sd) - (z * z + math.log(2 * math.pi)) / 2
        grad_innovation = dot(history[t, :r], grad_state) - z * inverse_sd
        grad[t] = grad_innovation + dot(ar, grad_state)
        for i in range(r - 1, 0, -1):
            grad_state[i] = grad_state[i - 1]
        grad_state[0] = -grad_innovation
    return logp, grad


@kernel
def _deviance(partials: np.ndarray, p: int, errors: np.ndarray, noise_variance: float) -> float:
    """log_det + sum(white^2) / noise_variance, for (time, 1) errors."""
    white, log_det, _, _ = whiten(partials, p, errors)
    return log_det + dot(white.ravel(), white.ravel()) / noise_variance


@kernel
def logp_and_grad(
    params: np.ndarray, series: np.ndarray, design: np.ndarray, p: int, q: int
) -> tuple[float, np.ndarray]:
    """The log likelihood of all the modes, and its gradient in `params`.

    With `white` and `log_det` from a mode's errors, series - design @ coefficients, it adds

        -(log_det + sum((white / sd)^2)) / 2 - n_times * log(sd * sqrt(2 pi))

    `series` is (mode, time) and `design` is (time, term). `params` joins, each in C order, the
    coefficients (mode, term), the AR partials (mode, p), the MA's (mode, q) and the sds (mode,).
    """
    n_modes, n_times = series.shape
    n_terms = design.shape[1]
    ar_start = n_modes * n_terms
    ma_start = ar_start + n_modes * p
    sd_start = ma_start + n_modes * q

    logp = -n_modes * n_times * math.log(2 * math.pi) / 2
    grad = np.zeros(len(params))
    # The design is whitened beside the errors, which gives the coefficients' gradient.
    columns = np.empty((n_times, n_terms + 1))
    error_column = n_terms
    errors = np.empty((n_times, 1))
    partials = np.empty(p + q)
    partial_index = np.empty(p + q, np.int64)  # where each lies in `params`
    for mode in range(n_modes):
        for j in range(p + q):
            partial_index[j] = ar_start + mode * p + j if j < p else ma_start + mode * q + j - p
            partials[j] = params[partial_index[j]]
        coefficients = params[mode * n_terms : (mode + 1) * n_terms]
        sd = params[sd_start + mode]
        for t in range(n_times):
            errors[t, 0] = series[mode, t] - dot(design[t], coefficients)
            columns[t, error_column] = errors[t, 0]
            for term in range(n_terms):
                columns[t, term] = design[t, term]

        white, log_det, _, _ = whiten(partials, p, columns)
        squares = 0.0
        for t in range(n_times):
            squares += (white[t, error_column] / sd) ** 2
            for term in range(n_terms):
                grad[mode * n_terms + term] += white[t, term] * white[t, error_column] / sd**2
        logp -= (log_det + squares) / 2 + n_times * math.log(sd)
        grad[sd_start + mode] = (squares - n_times) / sd

        # Central differences will do: only the leapfrog's path rests on them, not the density.
        for j in range(p + q):
            centre = partials[j]
            step = min(DIFFERENCE_STEP, (1 - abs(centre)) / 10)
            for sign in (-1, 1):
                partials[j] = centre + sign * step
                grad[partial_index[j]] -= sign * _deviance(partials, p, errors, sd**2) / (4 * step)
            partials[j] = centre
    return logp, grad

"""A Kalman filter for the model in graph/effect.py, in units of the residual sd.

The state is the trend, the swing and the noise. A day's value is

    trend + noise_scale * (swing + noise)

`days` counts from the first, and may skip some. `params` holds the residual's correlation, and then
`swing_ratio`, `swing_days` and the trend's variance for each day.
"""

import math

import numpy as np

from envbayes.inference.distributions.jit import kernel

TREND, SWING, NOISE = range(3)


@kernel
def transition(gap: float, params: np.ndarray, factors: np.ndarray, variances: np.ndarray) -> None:
    """Set what multiplies each part of the state over some days, and the variance that is added."""
    correlation, swing_ratio, swing_days, daily_variance = params
    factors[TREND], variances[TREND] = 1.0, daily_variance * gap
    factors[SWING] = math.exp(-gap / swing_days)
    variances[SWING] = swing_ratio**2 * (1 - factors[SWING] ** 2)
    factors[NOISE] = correlation**gap
    variances[NOISE] = 1 - factors[NOISE] ** 2


@kernel
def whiten(
    days: np.ndarray, noise_scale: np.ndarray, columns: np.ndarray, params: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, float]:
    """Filter each of (n_days, n_columns) series. They share their gains, as the filter is linear.

    Returns
    -------
    white, trends
        Each day's standardised innovations, and its trend as the earlier days predict it.
    state, cov
        The last day's state for each series, of (3, n_columns), and its covariance.
    log_det
        Half the log determinant of a series' covariance.
    """
    n_columns = columns.shape[1]
    white, trends = np.empty(columns.shape), np.empty(columns.shape)
    state, cov = np.zeros((3, n_columns)), np.zeros((3, 3))
    cov[SWING, SWING], cov[NOISE, NOISE] = params[1] ** 2, 1.0
    factors, variances, gain = np.ones(3), np.zeros(3), np.empty(3)
    gap, log_det = 0.0, 0.0
    for t in range(len(days)):
        if t and days[t] - days[t - 1] != gap:
            gap = days[t] - days[t - 1]
            transition(gap, params, factors, variances)
        scale = noise_scale[t]
        for a in range(3):
            for b in range(3):
                cov[a, b] *= factors[a] * factors[b]
            cov[a, a] += variances[a]
            gain[a] = cov[a, TREND] + scale * (cov[a, SWING] + cov[a, NOISE])
        variance = gain[TREND] + scale * (gain[SWING] + gain[NOISE])
        if not variance > 0:
            return white, trends, state, cov, math.nan
        inverse_sd = 1 / math.sqrt(variance)
        log_det += math.log(variance) / 2
        for a in range(3):
            gain[a] *= inverse_sd
        for a in range(3):
            for b in range(3):
                cov[a, b] -= gain[a] * gain[b]
        for k in range(n_columns):
            trend = state[TREND, k]
            swing, noise = factors[SWING] * state[SWING, k], factors[NOISE] * state[NOISE, k]
            innovation = (columns[t, k] - trend - scale * (swing + noise)) * inverse_sd
            white[t, k], trends[t, k] = innovation, trend
            state[TREND, k] = trend + gain[TREND] * innovation
            state[SWING, k] = swing + gain[SWING] * innovation
            state[NOISE, k] = noise + gain[NOISE] * innovation
    return white, trends, state, cov, log_det


@kernel
def run_on(
    start: np.ndarray, gaps: np.ndarray, params: np.ndarray, noise: np.ndarray
) -> np.ndarray:
    """(n_days, 3): the states that follow `start` at these gaps, from standard normal `noise`."""
    states, state = np.empty(noise.shape), start.copy()
    factors, variances = np.ones(3), np.zeros(3)
    for t in range(len(gaps)):
        if t == 0 or gaps[t] != gaps[t - 1]:
            transition(gaps[t], params, factors, variances)
        for a in range(3):
            state[a] = factors[a] * state[a] + math.sqrt(variances[a]) * noise[t, a]
            states[t, a] = state[a]
    return states

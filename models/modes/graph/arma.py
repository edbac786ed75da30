"""Simulation and forecasts of an ARMA process with unit noise, in the notation of `kernels`."""

import numpy as np
from scipy import signal

from envbayes.models.modes.graph import kernels


def draw_errors(partials: np.ndarray, p: int, size: int, rng: np.random.Generator) -> np.ndarray:
    """Draw `size` successive values, from a stationary start."""
    ar, ma = kernels.polynomials(partials, p)
    *_, stationary_cov = kernels.whiten(partials, p, np.empty((0, 1)))
    # The filter starts from the part of the state that comes before the first shock.
    past_cov = stationary_cov[:-1, :-1] - np.outer(ma, ma)
    start = rng.multivariate_normal(np.zeros(len(ar)), past_cov, check_valid="ignore")
    shocks = rng.normal(size=size)
    errors, _ = signal.lfilter(np.append(ma, 0), np.append(1, -ar), shocks, zi=start)
    return errors


def forecast_errors(
    errors: np.ndarray, partials: np.ndarray, p: int, horizon: int
) -> tuple[np.ndarray, np.ndarray]:
    """Forecast each draw's errors, given all their past.

    Parameters
    ----------
    errors
        (draw, time).
    partials
        (draw, p + q).
    p
        The AR order.
    horizon
        The number of months to forecast.

    Returns
    -------
    mean, sd : numpy.ndarray
        Each is (draw, horizon). The sd is for unit noise.
    """
    states, covs = [], []
    for draw_partials, past in zip(partials, errors, strict=True):
        _, _, state, cov = kernels.whiten(draw_partials, p, past[:, None].copy())
        states.append(state[:-1, 0])
        covs.append(cov[:-1, :-1])
    state, cov = np.array(states), np.array(covs)

    ar, ma = np.array([kernels.polynomials(row, p) for row in partials]).swapaxes(0, 1)
    transition = np.tile(np.eye(ar.shape[1], k=1), (len(ar), 1, 1))
    transition[..., 0] = ar
    shock_cov = ma[:, :, None] * ma[:, None]
    mean, sd = np.empty((2, horizon, len(errors)))
    for month in range(horizon):
        mean[month] = state[:, 0]
        sd[month] = np.sqrt(cov[:, 0, 0])
        state = np.matvec(transition, state)
        cov = transition @ cov @ transition.mT + shock_cov
    return mean.T, sd.T

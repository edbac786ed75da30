"""The vector autoregression, run forwards from its posterior."""

from collections.abc import Callable

import numpy as np

from envbayes.inference.diagnostics.scores import Prediction
from envbayes.inference.distributions.families import PoissonLognormal
from envbayes.models.poisson_var.data import VARData

type DrawsOf = Callable[[str], np.ndarray]  # a parameter's draws (draw, ...), by its name

SITES_AT_ONCE = 200
MAX_LOG_RATE = 40  # an unstable transition would otherwise overflow


def transition_matrices(draws: DrawsOf, damping: np.ndarray) -> np.ndarray:
    """The transition matrix of each draw, given its `damping`: (draw, component, source)."""
    deviation = draws("transition_deviation")
    persistence = draws("persistence")[:, None, None]
    sd = draws("transition_sd")[:, None, None]
    return damping[:, None, None] * (persistence * np.eye(deviation.shape[1]) + sd * deviation)


def predict_counts(
    data: VARData,
    basis: np.ndarray,
    draws: DrawsOf,
    transition: np.ndarray,
    tick: int,
    rng: np.random.Generator,
) -> Prediction:
    """Draw one time's counts at the training sites, on a `basis` of shape (site, component)."""
    surveyed = np.isin(data.ticks, data.split.times)
    average = draws("coefficients")[:, surveyed].mean(axis=1)
    departure = _coefficients_at(data, draws, transition, tick, rng) - average
    family = PoissonLognormal()
    params = {"sd": draws("noise_sd")}
    exposure = data.split.exposure_at(tick)
    mean = np.empty(len(basis))
    counts = np.empty((len(basis), len(departure)), dtype=np.int64)
    for first in range(0, len(basis), SITES_AT_ONCE):
        sites = slice(first, first + SITES_AT_ONCE)
        mu = draws("site_level")[:, sites].T + basis[sites] @ departure.T
        mu = np.minimum(mu + np.log(exposure[sites, None]), MAX_LOG_RATE)
        mean[sites] = family.mean(mu, params).mean(axis=1)
        counts[sites] = family.draw(mu, params, rng)
    return Prediction(mean, counts)


def _coefficients_at(
    data: VARData, draws: DrawsOf, transition: np.ndarray, tick: int, rng: np.random.Generator
) -> np.ndarray:
    """Coefficients (draw, component): the posterior's, or simulated on from its last."""
    coefficients = draws("coefficients")
    if tick <= data.ticks[-1]:
        return coefficients[:, np.searchsorted(data.ticks, tick)]
    current = coefficients[:, -1]
    n_basis = current.shape[1]
    links = np.zeros_like(transition)
    if n_basis > 1:
        links[:, *np.tril_indices(n_basis, -1)] = draws("innovation_link")
    sd = draws("innovation_sd")[:, None] * draws("innovation_scale")
    cholesky = sd[:, :, None] * np.linalg.inv(np.eye(n_basis) - links)
    for _ in range(data.ticks[-1], tick, data.split.timeline.step):
        current = np.einsum("djk,dk->dj", transition, current)
        current += np.einsum("djk,dk->dj", cholesky, rng.standard_normal(current.shape))
    return current

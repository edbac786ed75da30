"""Compiled levels of the sites, and the likelihood of the counts about them."""

from typing import NamedTuple

import numpy as np

from envbayes.data.bases.nmf import PSEUDO_COUNT
from envbayes.inference.distributions.count_kernels import log_density, score
from envbayes.inference.distributions.jit import kernel
from envbayes.inference.distributions.math_kernels import exp, log
from envbayes.models.analog.legacy.history import Basis, History


class Level(NamedTuple):
    """The sites' levels before each survey."""

    expected: np.ndarray  # (time, site): exposure times level
    coefficients: np.ndarray  # (time, component): of the log level


class Noise(NamedTuple):
    """The parameters of the counts' family."""

    size: np.ndarray  # (time * site,), and empty for Poisson counts
    zero_share: float
    constant: float  # the part of the log-likelihood that the mean does not touch


@kernel
def compute_level(history: History, basis: Basis, decay: float, shrinkage: float) -> Level:
    """Each site's level before each survey, and the coefficients of its log.

        level[t, i] = (counts[i] + shrinkage * overall_rate) / (exposure[i] + shrinkage)

    `counts` and `exposure` sum the site's earlier surveys, each weighted by `decay` to the power
    of the number of later ones. `overall_rate` is their ratio over all sites.
    """
    counts = history.first_counts.copy()
    exposure = history.first_exposure.copy()
    level = np.empty_like(history.counts)
    for t in range(len(level)):
        now = level[t]
        seen = history.seen[t]
        new = history.counts[t]
        effort = history.exposure[t]
        prior = shrinkage * (counts.sum() + PSEUDO_COUNT) / exposure.sum()
        for i in range(len(now)):
            now[i] = (counts[i] + prior) / (exposure[i] + shrinkage)
        for i in range(len(now)):
            keep = decay if seen[i] > 0 else 1.0
            counts[i] = keep * counts[i] + new[i]
            exposure[i] = keep * exposure[i] + seen[i] * effort[i]
    logs = np.empty(level.size)
    flat_level = level.ravel()
    flat_exposure = history.exposure.ravel()
    for n in range(len(flat_level)):
        logs[n] = log(flat_level[n])
        flat_level[n] *= flat_exposure[n]
    return Level(level, logs.reshape(level.shape) @ basis.projector)


@kernel
def mean_counts(basis: Basis, level: Level, coefficients: np.ndarray) -> np.ndarray:
    """The mean of every count, of shape (time * site,), with sites running fastest.

    mean = exposure * level * exp((coefficients - log level's coefficients) @ patterns)
    """
    mean = ((coefficients - level.coefficients) @ basis.patterns).ravel()
    expected = level.expected.ravel()
    for n in range(len(mean)):
        mean[n] = expected[n] * exp(min(max(mean[n], -200.0), 200.0))
    return mean


@kernel
def log_likelihood(
    history: History, basis: Basis, level: Level, noise: Noise, coefficients: np.ndarray
) -> float:
    """The graph's `counts` term at coefficients (time, component), less the log factorials."""
    mean = mean_counts(basis, level, coefficients)
    counts = history.counts.ravel()
    seen = history.seen.ravel()
    return noise.constant + log_density(counts, seen, mean, noise.size, noise.zero_share)


@kernel
def likelihood_grad(
    history: History, basis: Basis, level: Level, noise: Noise, coefficients: np.ndarray
) -> np.ndarray:
    """The gradient (time, component) of `log_likelihood`: its score in log(mean) @ patterns'."""
    mean = mean_counts(basis, level, coefficients)
    grad_log_mean = score(
        history.counts.ravel(), history.seen.ravel(), mean, noise.size, noise.zero_share
    )
    return grad_log_mean.reshape(history.counts.shape) @ basis.patterns.T

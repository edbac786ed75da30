"""The counts' likelihood in the regional anomalies, and a normal approximation to their posterior.

Given the parameters, the periods are independent. Small matrices are held as (row, column, period),
so that each step of a factorisation runs over all the periods at once.
"""

import math
from typing import NamedTuple

import numpy as np

from envbayes.inference.distributions.count_kernels import score, size_terms
from envbayes.inference.distributions.jit import kernel
from envbayes.inference.distributions.math_kernels import dot, exp, log
from envbayes.models.analog.sampler.region_kernels import Prior

NODES, NODE_WEIGHTS = (0.0, -math.sqrt(3), math.sqrt(3)), (2 / 3, 1 / 6, 1 / 6)  # Gauss-Hermite
MIN_SPREAD = 0.3  # below it the middle node is enough


class Counts(NamedTuple):
    """The counts, by period and then by zone, and their distribution before the anomalies."""

    observed: np.ndarray  # (count,)
    positive: np.ndarray  # the positions of those above zero
    cell_starts: np.ndarray  # (period * zone + 1,): where each period's zone begins
    patterns: np.ndarray  # (component, zone)
    mean: np.ndarray  # (count,)
    size: np.ndarray  # (count,)
    zero_share: float


class Surrogate(NamedTuple):
    """The log-likelihood of anomalies x, as about linear @ x - x @ precision @ x / 2."""

    linear: np.ndarray  # (component, period)
    precision: np.ndarray  # (component, component, period)


class Normal(NamedTuple):
    """The coefficients' posterior under a surrogate: solve(root.T, shift + white)."""

    root: np.ndarray  # (component, component, period): the Cholesky factor of its precision
    shift: np.ndarray  # (component, period)
    log_jacobian: float  # from the white coordinates to the coefficients
    marginal: float  # the surrogate likelihood, with the coefficients integrated out


@kernel
def _means(counts: Counts, zone_anomalies: np.ndarray) -> np.ndarray:
    """Each count's mean, given the anomalies (period, zone)."""
    logs = zone_anomalies.ravel()
    means = np.empty(len(counts.mean))
    for cell in range(len(logs)):
        factor = exp(logs[cell])
        for n in range(
            np.uint64(counts.cell_starts[cell]), np.uint64(counts.cell_starts[cell + 1])
        ):
            means[n] = counts.mean[n] * factor
    return means


@kernel
def _cell_sums(counts: Counts, values: np.ndarray) -> np.ndarray:
    """Sum a value for each count into (period, zone)."""
    sums = np.empty(len(counts.cell_starts) - 1)
    for cell in range(len(sums)):
        total = 0.0
        for n in range(
            np.uint64(counts.cell_starts[cell]), np.uint64(counts.cell_starts[cell + 1])
        ):
            total += values[n]
        sums[cell] = total
    return sums.reshape(-1, len(counts.patterns))


@kernel
def _scores(counts: Counts, means: np.ndarray) -> np.ndarray:
    return score(counts.observed, np.ones(len(means)), means, counts.size, counts.zero_share)


@kernel
def fixed_terms(counts: Counts) -> float:
    """The part of the log-likelihood that the anomalies do not change, up to a constant."""
    n_positive = len(counts.positive)  # a zero has no such terms
    observed, size, logs = np.empty(n_positive), np.empty(n_positive), np.empty(n_positive)
    for n in range(n_positive):
        at = np.uint64(counts.positive[n])
        observed[n], size[n], logs[n] = counts.observed[at], counts.size[at], counts.mean[at]
    scale = 1 / (1 - counts.zero_share)
    for n in range(n_positive):
        logs[n] = log(logs[n] * scale)
    total = dot(observed, logs) + n_positive * math.log1p(-counts.zero_share)
    return total + size_terms(observed, np.ones(n_positive), size)


@kernel
def log_likelihood(counts: Counts, totals: np.ndarray, anomalies: np.ndarray) -> np.ndarray:
    """Each period's log-likelihood, less `fixed_terms`.

    `totals` (period, component) is the sum of each period's counts times their patterns.
    """
    terms, observed, size = (
        _means(counts, anomalies @ counts.patterns),
        counts.observed,
        counts.size,
    )
    zero_share = counts.zero_share
    for n in range(len(terms)):
        terms[n] = -(observed[n] + size[n]) * log(1 + terms[n] / (size[n] * (1 - zero_share)))
    if zero_share > 0:
        for n in range(len(terms)):
            zero = log(zero_share + (1 - zero_share) * exp(terms[n]))
            terms[n] = terms[n] if observed[n] > 0 else zero
    return (_cell_sums(counts, terms) + totals * anomalies).sum(axis=1)


@kernel
def approximate_likelihood(counts: Counts, centre: np.ndarray, spread: np.ndarray) -> Surrogate:
    """Match the log-likelihood's mean slope and curvature about some anomalies (period, component).

    The means are over normals with sds `spread` (period, zone), as in a variational approximation.
    Where zones have few animals, an expansion at the mode would misjudge the anomalies' variance.
    """
    patterns = counts.patterns
    middle = centre @ patterns
    slope, curvature = np.zeros(middle.shape), np.zeros(middle.shape)
    n_nodes = len(NODES) if spread.max() > MIN_SPREAD else 1
    for node in range(n_nodes):
        weight = NODE_WEIGHTS[node] if n_nodes > 1 else 1.0
        means = _means(counts, middle + NODES[node] * spread)
        scores = _scores(counts, means)
        for n in range(len(means)):
            size = counts.size[n]
            means[n] = (counts.observed[n] - scores[n]) * size / (size + means[n])
        slope += weight * _cell_sums(counts, scores)
        curvature += weight * _cell_sums(counts, means)
    linear = (slope + curvature * middle) @ patterns.T

    n_components = len(patterns)
    products = np.empty((n_components * n_components, n_components))
    for i in range(n_components):
        for j in range(n_components):
            for zone in range(n_components):
                products[i * n_components + j, zone] = patterns[i, zone] * patterns[j, zone]
    precision = (products @ curvature.T).reshape(n_components, n_components, -1)
    return Surrogate(linear.T.copy(), precision)


@kernel
def approximate_posterior(prior: Prior, surrogate: Surrogate) -> Normal:
    """The normal posterior of the coefficients, where anomalies = mean + sd * coefficients."""
    mean, sd = prior.mean.T.copy(), prior.sd.T.copy()
    n_components, n_periods = mean.shape
    root, shift = np.empty_like(surrogate.precision), surrogate.linear.copy()
    inverse, terms = np.empty(n_periods), np.zeros(n_periods)
    for i in range(n_components):
        for j in range(n_components):
            for t in range(n_periods):
                shift[i, t] -= surrogate.precision[i, j, t] * mean[j, t]
        for t in range(n_periods):
            terms[t] += mean[i, t] * (surrogate.linear[i, t] + shift[i, t]) / 2
            shift[i, t] *= sd[i, t]

    logs, column = np.zeros(n_periods), np.empty(n_periods)
    for j in range(n_components):
        for i in range(j, n_components):
            for t in range(n_periods):
                column[t] = sd[i, t] * surrogate.precision[i, j, t] * sd[j, t]
            for k in range(j):
                for t in range(n_periods):
                    column[t] -= root[i, k, t] * root[j, k, t]
            if i == j:
                for t in range(n_periods):
                    column[t] += 1
                    inverse[t] = 1 / math.sqrt(column[t])
                    shift[j, t] *= inverse[t]
                for t in range(n_periods):
                    logs[t] -= log(column[t]) / 2
                    terms[t] += shift[j, t] ** 2 / 2
            for t in range(n_periods):
                root[i, j, t] = column[t] * inverse[t]
            if i > j:
                for t in range(n_periods):
                    shift[i, t] -= root[i, j, t] * shift[j, t]
    return Normal(root, shift, logs.sum(), logs.sum() + terms.sum())


@kernel
def unwhiten(normal: Normal, white: np.ndarray) -> np.ndarray:
    """The coefficients (period, component) at some white coordinates (component, period)."""
    values = normal.shift + white
    for j in range(len(values) - 1, -1, -1):
        for t in range(values.shape[1]):
            values[j, t] /= normal.root[j, j, t]
        for i in range(j):
            for t in range(values.shape[1]):
                values[i, t] -= normal.root[j, i, t] * values[j, t]
    return values.T.copy()


@kernel
def whiten(normal: Normal, coefficients: np.ndarray) -> np.ndarray:
    """The inverse of `unwhiten`."""
    white = -normal.shift
    for j in range(len(white)):
        for i in range(j, len(white)):
            for t in range(white.shape[1]):
                white[j, t] += normal.root[i, j, t] * coefficients[t, i]
    return white


@kernel
def residual_grad(counts: Counts, prior: Prior, normal: Normal, white: np.ndarray) -> np.ndarray:
    """The gradient in `white` of the log posterior, less that of a standard normal."""
    coefficients = unwhiten(normal, white)
    means = _means(counts, (prior.mean + prior.sd * coefficients) @ counts.patterns)
    by_anomaly = _cell_sums(counts, _scores(counts, means)) @ counts.patterns.T
    grad = (prior.sd * by_anomaly - coefficients).T.copy()
    for j in range(len(grad)):
        for t in range(grad.shape[1]):
            grad[j, t] /= normal.root[j, j, t]
        for i in range(j + 1, len(grad)):
            for t in range(grad.shape[1]):
                grad[i, t] -= normal.root[i, j, t] * grad[j, t]
    return grad + white

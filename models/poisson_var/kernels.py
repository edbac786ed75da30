"""The Poisson-lognormal log density and its gradient, by adaptive Gauss-Hermite quadrature."""

import math

import numpy as np

from envbayes.inference.count_kernels import exp, kernel, log


def _rule(n_nodes: int) -> np.ndarray:
    nodes, weights = np.polynomial.hermite_e.hermegauss(n_nodes)
    return np.column_stack([nodes, np.log(weights / math.sqrt(math.tau)) + nodes**2 / 2])


# A larger count makes the integrand more nearly normal, so fewer nodes are as exact.
FINE, COARSE, LARGE_COUNT = _rule(12), _rule(7), 8
CHUNK = 512  # its working arrays stay in the processor's nearest cache


@kernel
def _omega(x: np.ndarray) -> np.ndarray:
    """Wright's omega function, the w at which w + log(w) = x, by Newton's method."""
    w = np.empty_like(x)
    for i in range(len(x)):
        guess = log(1 + exp(x[i])) + max(x[i] - 700, 0.0) + 1e-17
        w[i] = min(guess * (1 - log(1 + guess) / (2 + guess)), exp(x[i]))
    for _ in range(2):
        for i in range(len(x)):
            w[i] *= (1 + max(x[i], -700.0) - log(w[i])) / (1 + w[i])
    return w


@kernel
def _integrate(counts: np.ndarray, mu: np.ndarray, sd: float) -> np.ndarray:
    """Over the noise, in standard units and about the integrand's mode."""
    n, log_variance = len(counts), 2 * math.log(sd)
    w = _omega(mu + sd * sd * counts + log_variance)
    rate, width, centre = w / (sd * sd), 1 / np.sqrt(1 + w), np.empty(n)
    for i in range(n):
        centre[i] = (log(rate[i]) - mu[i]) / sd
    slope, growth, term = centre - sd * counts, np.empty(n), np.empty(n)
    mass, first, second = np.zeros(n), np.zeros(n), np.zeros(n)
    rule = COARSE if counts.min() >= LARGE_COUNT else FINE
    # Each loop touches few arrays, or the compiler would not vectorise it.
    for node in range(len(rule)):
        at, log_weight = rule[node, 0], rule[node, 1]
        for i in range(n):
            growth[i] = rate[i] * (exp(sd * at * width[i]) - 1)
        for i in range(n):
            step = at * width[i]
            term[i] = exp(log_weight - step * (slope[i] + step / 2) - growth[i])
        for i in range(n):
            mass[i] += term[i]
        for i in range(n):
            growth[i] = term[i] * (counts[i] - rate[i] - growth[i])
        for i in range(n):
            first[i] += growth[i]
            second[i] += at * growth[i]
    for i in range(n):
        term[i] = log(mass[i] * width[i])
    logp = term + counts * (mu + sd * centre) - rate - centre * centre / 2
    return np.stack((logp, first / mass, (centre * first + width * second) / mass))


@kernel
def poisson_lognormal(counts: np.ndarray, mu: np.ndarray, sd: float) -> np.ndarray:
    """Rows for the log density (less the counts' factorials) and its slopes in mu and sd."""
    result = np.full((3, len(counts)), np.nan)
    if 1e-100 < sd < 1e3 and np.abs(mu).max() < 300:
        for start in range(0, len(counts), CHUNK):
            stop = start + CHUNK
            part = _integrate(counts[start:stop].copy(), mu[start:stop].copy(), sd)
            for row in range(3):
                for i in range(part.shape[1]):
                    result[row, start + i] = part[row, i]
    return result

"""Compiled likelihoods of counts, over flat arrays.

A count has mean `mean`. It is an extra zero with probability `zero_share`, and otherwise has mean
rate = mean / (1 - zero_share). It is then negative binomial with `size`, or Poisson if that array
is empty. `observed` is 1 for a count that was observed and 0 for one that is missing.
"""

import math

import numpy as np

from envbayes.inference.distributions.jit import inlined, kernel
from envbayes.inference.distributions.math_kernels import dot, exp, log


@kernel
def log_density(
    counts: np.ndarray, observed: np.ndarray, mean: np.ndarray, size: np.ndarray, zero_share: float
) -> float:
    """The log-likelihood, less `size_terms` and the log factorials of the counts.

    Without extra zeros, it is the sum over the observed counts of

        count * log(rate) - rate                                     (Poisson)
        count * log(rate) - (count + size) * log(1 + rate / size)    (negative binomial)

    Every array is (n,), or `size` is (0,).
    """
    terms, scale = np.empty_like(mean), 1 / (1 - zero_share)
    if len(size):
        for i in range(len(mean)):
            rate = scale * mean[i]
            terms[i] = counts[i] * log(rate) - (counts[i] + size[i]) * log(1 + rate / size[i])
    else:
        for i in range(len(mean)):
            terms[i] = counts[i] * log(scale * mean[i]) - scale * mean[i]
    if zero_share > 0:
        log_sampled = math.log1p(-zero_share)
        for i in range(len(mean)):
            logp_zero = log(zero_share + (1 - zero_share) * exp(terms[i]))
            terms[i] = terms[i] + log_sampled if counts[i] > 0 else logp_zero
    return dot(observed, terms)


@kernel
def score(
    counts: np.ndarray, observed: np.ndarray, mean: np.ndarray, size: np.ndarray, zero_share: float
) -> np.ndarray:
    """The log-likelihood's gradient in the log of each mean, of shape (n,).

        count - rate                             (Poisson)
        (count - rate) * size / (size + rate)    (negative binomial)

    A zero's is multiplied by the probability that it is not an extra zero. Every array is (n,), or
    `size` is (0,).
    """
    grad, scale = np.empty_like(mean), 1 / (1 - zero_share)
    if len(size):
        for i in range(len(mean)):
            rate = scale * mean[i]
            grad[i] = observed[i] * (counts[i] - rate) * size[i] / (size[i] + rate)
    else:
        for i in range(len(mean)):
            grad[i] = observed[i] * (counts[i] - scale * mean[i])
    if zero_share > 0:
        logp_zero = -scale * mean
        for i in range(len(size)):
            logp_zero[i] = -size[i] * log(1 - logp_zero[i] / size[i])
        for i in range(len(mean)):
            sampled_zero = (1 - zero_share) * exp(logp_zero[i])
            grad[i] *= 1.0 if counts[i] > 0 else sampled_zero / (zero_share + sampled_zero)
    return grad


@inlined
def _stirling_tail(x: float) -> float:
    """What Stirling's formula leaves of log Gamma(x), to 1e-11 for x of 6 or more."""
    u = 1 / x
    q = u * u
    return u * (1 / 12 - q * (1 / 360 - q * (1 / 1260 - q * (1 / 1680 - q * (1 / 1188)))))


@inlined
def _six_rising(x: float) -> float:
    """The rising factorial x (x + 1) ... (x + 5)."""
    ends = x * (x + 5)
    return ends * (ends + 4) * (ends + 6)


@kernel
def size_terms(counts: np.ndarray, observed: np.ndarray, size: np.ndarray) -> float:
    """The negative binomial's terms that hold the size but not the mean.

    They are the sum over the observed counts of

        log Gamma(count + size) - log Gamma(size) - count * log(size)

    Every array is (n,).
    """
    terms = np.empty_like(size)
    for i in range(len(size)):
        y, r = counts[i], size[i]
        low, high = r + 6, y + r + 6
        terms[i] = (low - 0.5) * log(high / low) + y * (log(high / r) - 1)
        terms[i] += _stirling_tail(high) - _stirling_tail(low)
        terms[i] += log(_six_rising(r) / _six_rising(y + r))
    return dot(terms, observed)

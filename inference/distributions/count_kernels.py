"""Compiled likelihoods of counts, over flat arrays.

They use their own exp and log, which are exact to about 1e-15 and have no branch or call. The
compiler can then work on several counts at once, which is most of these kernels' speed.
"""

import math

import numpy as np
from numba import njit

# No fastmath: with it, freshly compiled and cached code round differently, and a seed's draws
# would change between the first run and the second. It would also undo `exp`'s rounding. It has
# to be refused, as a kernel otherwise inherits it from its first caller, and is cached so.
kernel = njit(cache=True, error_model="numpy", fastmath=False, no_cfunc_wrapper=True)
inlined = njit(cache=True, error_model="numpy", fastmath=False, inline="always")

LN2_HIGH, LN2_LOW = 0.693147180369123816490, 1.90821492927058770002e-10
ROUNDER = 1.5 * 2**52  # adding it leaves the nearest whole number in the low bits
ROOT_HALF_BITS = 0x3FE6A09E667F3BCD


@inlined
def exp(x: float) -> float:
    x = min(max(x, -700.0), 700.0)
    shifted = x * (1 / math.log(2)) + ROUNDER
    n = shifted - ROUNDER
    r = x - n * LN2_HIGH - n * LN2_LOW
    q = r * r
    even = 1 / 24 + q * (1 / 720 + q * (1 / 40320 + q * (1 / 3628800 + q / 479001600)))
    odd = 1 / 6 + q * (1 / 120 + q * (1 / 5040 + q * (1 / 362880 + q * (1 / 39916800))))
    power = np.int64((np.float64(shifted).view(np.int64) + 1023) << 52).view(np.float64)
    return (1 + (r + q * (0.5 + q * even + r * odd))) * power


@inlined
def log(x: float) -> float:
    """For positive, finite x."""
    bits = np.float64(x).view(np.int64)
    n = (bits - ROOT_HALF_BITS) >> 52
    mantissa = np.int64(bits - (n << 52)).view(np.float64)
    s = (mantissa - 1) / (mantissa + 1)
    q = s * s
    w = q * q
    odd = 2 / 3 + w * (2 / 7 + w * (2 / 11 + w * (2 / 15)))
    even = 2 / 5 + w * (2 / 9 + w * (2 / 13 + w * (2 / 17)))
    return np.int32(n) * math.log(2) + s * (2 + q * odd + w * even)


@inlined
def dot(x: np.ndarray, y: np.ndarray) -> float:
    """Four running sums overlap in the processor. BLAS's rounding would depend on its threads."""
    a = b = c = d = 0.0
    whole = len(x) // 4
    for n in range(whole):
        a += x[4 * n] * y[4 * n]
        b += x[4 * n + 1] * y[4 * n + 1]
        c += x[4 * n + 2] * y[4 * n + 2]
        d += x[4 * n + 3] * y[4 * n + 3]
    for i in range(4 * whole, len(x)):
        a += x[i] * y[i]
    return (a + b) + (c + d)


@kernel
def copy_into(target: np.ndarray, values: np.ndarray) -> None:
    """Fills the start of `target`. Assigning to a slice takes Numba seconds to compile."""
    for n in range(len(values)):
        target[n] = values[n]


# In the next three, a count has the given `mean`. It is negative binomial with the given `size`,
# or Poisson if that array is empty, and a share `zero` of counts are extra zeros.


@kernel
def log_density(
    counts: np.ndarray, seen: np.ndarray, mean: np.ndarray, size: np.ndarray, zero: float
) -> float:
    """The log-likelihood, less `size_terms` and the factorials of the counts."""
    terms, scale = np.empty_like(mean), 1 / (1 - zero)
    if len(size):
        for i in range(len(mean)):
            rate = scale * mean[i]
            terms[i] = counts[i] * log(rate) - (counts[i] + size[i]) * log(1 + rate / size[i])
    else:
        for i in range(len(mean)):
            terms[i] = counts[i] * log(scale * mean[i]) - scale * mean[i]
    if zero > 0:
        rest = math.log1p(-zero)
        for i in range(len(mean)):
            either = log(zero + (1 - zero) * exp(terms[i]))
            terms[i] = terms[i] + rest if counts[i] > 0 else either
    return dot(seen, terms)


@kernel
def score(
    counts: np.ndarray, seen: np.ndarray, mean: np.ndarray, size: np.ndarray, zero: float
) -> np.ndarray:
    """The log-likelihood's derivative in the log of each mean."""
    result, scale = np.empty_like(mean), 1 / (1 - zero)
    if len(size):
        for i in range(len(mean)):
            rate = scale * mean[i]
            result[i] = seen[i] * (counts[i] - rate) * size[i] / (size[i] + rate)
    else:
        for i in range(len(mean)):
            result[i] = seen[i] * (counts[i] - scale * mean[i])
    if zero > 0:
        empty = -scale * mean
        for i in range(len(size)):
            empty[i] = -size[i] * log(1 - empty[i] / size[i])
        for i in range(len(mean)):
            chance = (1 - zero) * exp(empty[i])
            result[i] *= 1.0 if counts[i] > 0 else chance / (zero + chance)
    return result


@inlined
def _stirling_tail(x: float) -> float:
    """What Stirling's formula leaves of log Gamma(x), to 1e-11 for x of 6 or more."""
    u = 1 / x
    q = u * u
    return u * (1 / 12 - q * (1 / 360 - q * (1 / 1260 - q * (1 / 1680 - q * (1 / 1188)))))


@inlined
def _six_rising(x: float) -> float:
    ends = x * (x + 5)
    return ends * (ends + 4) * (ends + 6)


@kernel
def size_terms(counts: np.ndarray, seen: np.ndarray, size: np.ndarray) -> float:
    """The sum of log Gamma(count + size) - log Gamma(size) - count log(size)."""
    terms = np.empty_like(size)
    for i in range(len(size)):
        y, r = counts[i], size[i]
        low, high = r + 6, y + r + 6
        terms[i] = (low - 0.5) * log(high / low) + y * (log(high / r) - 1)
        terms[i] += _stirling_tail(high) - _stirling_tail(low)
        terms[i] += log(_six_rising(r) / _six_rising(y + r))
    return dot(terms, seen)

"""Elementary functions for kernels.

`exp` and `log` are exact to about 1e-15 and have no branch or call. The compiler can then vectorise
a loop that uses them, which is most of a likelihood's speed.
"""

import math

import numpy as np

from envbayes.inference.distributions.jit import inlined, kernel

LN2_HIGH, LN2_LOW = 0.693147180369123816490, 1.90821492927058770002e-10
ROUNDER = 1.5 * 2**52  # adding it leaves the nearest whole number in the low bits
ROOT_HALF_BITS = 0x3FE6A09E667F3BCD


@inlined
def exp(x: float) -> float:
    """The exponential of x, which is first clipped to [-700, 700].

    exp(x) = 2**n * exp(r), where n = round(x / log 2), with a Taylor series for exp(r).
    """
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
    """The natural logarithm of a positive, finite x.

    log(2**n * m) = n * log 2 + 2 * atanh(s), where s = (m - 1) / (m + 1), with a series for atanh.
    """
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
    """The sum of x[i] * y[i], for two arrays of shape (n,).

    Four running sums overlap in the processor. BLAS's rounding would depend on its threads.
    """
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
    """Set target[:n] = values, for `values` of shape (n,).

    Assigning to a slice takes Numba seconds to compile.
    """
    for n in range(len(values)):
        target[n] = values[n]

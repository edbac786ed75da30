"""The Tweedie density and its gradient, by the series of Dunn and Smyth (2005)."""

import math

import numpy as np

from envbayes.inference.distributions.jit import kernel
from envbayes.inference.distributions.math_kernels import exp, log

LOGP, GRAD_LOG_MEAN, GRAD_PRECISION, GRAD_POWER = range(4)  # the rows of `tweedie`
LOG_DIVISOR, GRAD_SHAPE = range(2)  # the rows of `table`
MAX_TABULATED = 400  # terms whose gamma functions all the observations share
MAX_TERMS = 500  # on each side of the largest. About 50 are ever needed.
MAX_MODE = 1e12
NEGLIGIBLE = 1e-13  # of the largest term


@kernel
def _digamma(x: float) -> float:
    """The derivative of log Gamma(x), to 1e-12 for x above zero."""
    shifted = 0.0
    while x < 10:
        shifted -= 1 / x
        x += 1
    q = 1 / (x * x)
    tail = q * (1 / 12 - q * (1 / 120 - q * (1 / 252 - q * (1 / 240 - q / 132))))
    return shifted + math.log(x) - 0.5 / x - tail


@kernel
def _divisor(j: float, shape: float) -> tuple[float, float]:
    """log(j! Gamma(j * shape)), and its derivative in the shape."""
    return math.lgamma(j + 1) + math.lgamma(j * shape), j * _digamma(j * shape)


@kernel
def _series(
    log_z: float, mode: float, shape: float, table: np.ndarray
) -> tuple[float, float, float]:
    """log W, and its derivatives in log z and in the shape.

    W = sum(z**j / (j! Gamma(j * shape)) for j = 1, 2, ...)

    The terms are log-concave in j, and largest near `mode`. Where they make a wide bell, every
    `stride`-th is as good as all. `table` is (2, n), and holds `_divisor` for each j below n.
    """
    first = max(int(mode + 0.5), 1)
    stride = max(int(math.sqrt(mode / (1 + shape)) / 3), 1)
    top = total = grad_log_z = grad_shape = 0.0
    for step in (stride, -stride):
        j = first if step > 0 else first - stride
        for _ in range(MAX_TERMS):
            if j < 1:
                break
            if j < table.shape[1]:
                log_divisor, grad_divisor = table[LOG_DIVISOR, j], table[GRAD_SHAPE, j]
            else:
                log_divisor, grad_divisor = _divisor(float(j), shape)
            if j == first:
                top = j * log_z - log_divisor
            term = exp(j * log_z - log_divisor - top)
            total += term
            grad_log_z += term * j
            grad_shape -= term * grad_divisor
            if not term > NEGLIGIBLE:
                break
            j += step
    return top + log(total * stride), grad_log_z / total, grad_shape / total


@kernel
def tweedie(y: np.ndarray, log_mean: np.ndarray, precision: float, power: float) -> np.ndarray:
    """Each observation's log density and its gradient, for a power between 1 and 2.

    y is the sum of a Poisson number of gamma variables, with variance mean**power / precision:

    rate  = precision * mean**(2 - power) / (2 - power)      of the Poisson
    scale = (power - 1) * mean**(power - 1) / precision      of each gamma
    shape = (2 - power) / (power - 1)                        of each gamma
    logp  = -rate                                            if y is zero
    logp  = -rate - y / scale - log(y) + log W(z)            with z = rate * (y / scale)**shape

    `y` and `log_mean` are (n,). The result is (4, n), with the rows named above.
    """
    rows = np.zeros((4, len(y)))
    if not (0 < precision < np.inf and 1 < power < 2):
        for i in range(len(y)):
            rows[LOGP, i] = -np.inf
        return rows
    below, above = power - 1, 2 - power
    shape, grad_shape = above / below, -1 / below**2
    largest = 0.0
    for i in range(len(y)):
        rate = precision * exp(above * log_mean[i]) / above
        scaled = precision * y[i] * exp(-below * log_mean[i]) / below
        rows[LOGP, i] = -rate - scaled
        rows[GRAD_LOG_MEAN, i] = below * scaled - above * rate
        rows[GRAD_PRECISION, i] = -(rate + scaled) / precision
        rows[GRAD_POWER, i] = (rate + scaled) * log_mean[i] - rate / above + scaled / below
        largest = max(largest, y[i])

    largest_mode = precision * largest**above / above
    table = np.zeros((2, int(min(2 * largest_mode + 30, MAX_TABULATED))))
    for j in range(1, table.shape[1]):
        table[LOG_DIVISOR, j], table[GRAD_SHAPE, j] = _divisor(float(j), shape)
    log_rate, log_scale = math.log(precision / above), math.log(below / precision)  # at a mean of 1
    for i in range(len(y)):
        if y[i] > 0:
            log_y = log(y[i])
            mode = min(exp(log_rate + above * log_y), MAX_MODE)
            log_z = log_rate + shape * (log_y - log_scale)
            log_sum, by_log_z, by_shape = _series(log_z, mode, shape, table)
            log_z_by_power = 1 / above + grad_shape * (log_y - log_scale) - shape / below
            rows[LOGP, i] += log_sum - log_y
            rows[GRAD_PRECISION, i] += by_log_z * (1 + shape) / precision
            rows[GRAD_POWER, i] += by_log_z * log_z_by_power + by_shape * grad_shape
    return rows

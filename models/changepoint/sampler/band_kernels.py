"""Normal distributions whose precision is a band matrix, in time that is linear in their size.

A band is (n, width): band[t, l] = matrix[t, t - l]. Its Cholesky factor L has the same layout, with
the inverse of each diagonal element. With `score` = precision @ mean, a draw is

    backward(factor, forward(factor, score) + standard normal noise)
"""

import math

import numpy as np

from envbayes.inference.distributions.jit import kernel
from envbayes.inference.distributions.math_kernels import log

TRIDIAGONAL = 2  # the usual width, which has faster loops of its own


@kernel
def _factorise_tridiagonal(band: np.ndarray) -> float:
    """The pivots come first, so that no row waits for the root and logarithm of the one before."""
    pivots, pivot = np.empty(len(band)), math.inf
    for t in range(len(band)):
        pivots[t] = pivot = band[t, 0] - band[t, 1] ** 2 / pivot
        if not 0 < pivot < math.inf:
            return math.nan
    log_det = root = 0.0
    for t in range(len(band)):
        band[t, 1] *= root
        band[t, 0] = root = 1 / math.sqrt(pivots[t])
    for t in range(len(band)):
        pivots[t] = log(pivots[t])
    for t in range(len(band)):
        log_det += pivots[t]
    return log_det / 2


@kernel
def factorise(band: np.ndarray) -> float:
    """Overwrite a band with its Cholesky factor L, and return log |L|.

    That is NaN if the matrix is not positive definite.
    """
    if band.shape[1] == TRIDIAGONAL:
        return _factorise_tridiagonal(band)
    log_det = 0.0
    for t in range(len(band)):
        width = min(band.shape[1], t + 1)
        square = band[t, 0]
        for lag in range(width - 1, 0, -1):
            total = band[t, lag]
            for further in range(lag + 1, width):
                total -= band[t, further] * band[t - lag, further - lag]
            band[t, lag] = total * band[t - lag, 0]
            square -= band[t, lag] ** 2
        if not 0 < square < math.inf:
            return math.nan
        band[t, 0] = 1 / math.sqrt(square)
        log_det += log(square)
    return log_det / 2


@kernel
def forward(factor: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Solve L @ x = right, for a vector of shape (n,)."""
    x = np.empty(len(right))
    if factor.shape[1] == TRIDIAGONAL:
        last = 0.0
        for t in range(len(x)):
            x[t] = last = (right[t] - factor[t, 1] * last) * factor[t, 0]
        return x
    for t in range(len(x)):
        total = right[t]
        for lag in range(1, min(factor.shape[1], t + 1)):
            total -= factor[t, lag] * x[t - lag]
        x[t] = total * factor[t, 0]
    return x


@kernel
def backward(factor: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Solve L.T @ x = right, for a vector of shape (n,)."""
    x = np.empty(len(right))
    if factor.shape[1] == TRIDIAGONAL:
        pull = 0.0
        for t in range(len(x) - 1, -1, -1):
            x[t] = last = (right[t] - pull) * factor[t, 0]
            pull = factor[t, 1] * last
        return x
    for t in range(len(x) - 1, -1, -1):
        total = right[t]
        for lag in range(1, min(factor.shape[1], len(x) - t)):
            total -= factor[t + lag, lag] * x[t + lag]
        x[t] = total * factor[t, 0]
    return x


@kernel
def draw(band: np.ndarray, score: np.ndarray, noise: np.ndarray) -> np.ndarray:
    """Turn standard normal `noise`, of shape (n,), into a draw. The band is overwritten."""
    factorise(band)
    white = forward(band, score)
    for t in range(len(white)):
        white[t] += noise[t]
    return backward(band, white)


@kernel
def times(band: np.ndarray, x: np.ndarray) -> np.ndarray:
    """The product of a symmetric band matrix and a vector."""
    product = np.empty(len(x))
    for t in range(len(x)):
        product[t] = band[t, 0] * x[t]
        for lag in range(1, min(band.shape[1], t + 1)):
            product[t] += band[t, lag] * x[t - lag]
            product[t - lag] += band[t, lag] * x[t]
    return product

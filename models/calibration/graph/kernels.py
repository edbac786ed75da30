"""Work on the residual covariance of each pattern of missing sites, once for all its times.

R is the (site, site) covariance of one time's residuals, and R[p] its rows and columns at the
sites of pattern p. `blocks` is one flat array that holds a square matrix for each pattern: R[p]
after `gather`, and its inverse Q[p] from then on. `products` is (pattern, field, field): the sum
of f[i](t) * f[j](t) over the pattern's times, for the basis functions f.
"""

import math
from typing import NamedTuple

import numpy as np

from envbayes.inference.distributions.jit import kernel

TILE = 32  # columns that `mirror` copies at once, for the cache's sake


class Patterns(NamedTuple):
    """The distinct sets of sites that report together. Each `*_starts` is (pattern + 1,)."""

    sites: np.ndarray  # each pattern's sites, end to end
    site_starts: np.ndarray
    times: np.ndarray  # each pattern's times, end to end
    time_starts: np.ndarray
    block_starts: np.ndarray  # in `blocks`


@kernel
def unpack(
    patterns: Patterns, blocks: np.ndarray, p: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Views of pattern p's sites, its times, and its (site, site) block."""
    sites = patterns.sites[patterns.site_starts[p] : patterns.site_starts[p + 1]]
    times = patterns.times[patterns.time_starts[p] : patterns.time_starts[p + 1]]
    block = blocks[patterns.block_starts[p] : patterns.block_starts[p + 1]]
    return sites, times, block.reshape(len(sites), len(sites))


@kernel
def gather(patterns: Patterns, covariance: np.ndarray, blocks: np.ndarray) -> None:
    """Write each R[p] to `blocks`, from the (site, site) `covariance` R."""
    for p in range(len(patterns.site_starts) - 1):
        sites, _, block = unpack(patterns, blocks, p)
        for a in range(len(sites)):
            for b in range(len(sites)):
                block[a, b] = covariance[sites[a], sites[b]]


@kernel
def sweep(block: np.ndarray) -> float:
    """Invert a matrix in place by the sweep operator.

    Returns its log determinant, or NaN if it is not positive definite.
    """
    log_det, size = 0.0, len(block)
    row = np.empty(size)
    for k in range(size):
        pivot = block[k, k]
        if not pivot > 0:
            return np.nan
        log_det += math.log(pivot)
        block[k, k] = 1
        for b in range(size):
            row[b] = block[k, b] / pivot
        for a in range(size):
            factor = block[a, k]
            block[a, k] = 0
            for b in range(size):
                block[a, b] -= factor * row[b]
        for b in range(size):
            block[k, b] = row[b]
    return log_det


@kernel
def invert_small(patterns: Patterns, blocks: np.ndarray) -> float:
    """Replace each R[p] by its inverse, and return the sum of n_times[p] * log det R[p]."""
    log_det = 0.0
    for p in range(len(patterns.site_starts) - 1):
        _, times, block = unpack(patterns, blocks, p)
        log_det += len(times) * sweep(block)
    return log_det


@kernel
def mirror(matrix: np.ndarray) -> None:
    """Copy a square matrix's lower triangle to its upper one."""
    for first in range(0, len(matrix), TILE):
        for a in range(first, len(matrix)):
            for b in range(first, min(first + TILE, a)):
                matrix[b, a] = matrix[a, b]


@kernel
def add_information(
    patterns: Patterns, blocks: np.ndarray, products: np.ndarray, precision: np.ndarray
) -> None:
    """Add the readings' information to the fields' (field, site, field, site) `precision`.

    precision[i, :, j, :] += the sum over p of products[p, i, j] * Q[p], for j <= i
    """
    for p in range(len(products)):
        sites, _, block = unpack(patterns, blocks, p)
        for i in range(len(precision)):
            for j in range(i + 1):
                factor = products[p, i, j]
                for a in range(len(sites)):
                    row = precision[i, sites[a], j]
                    for b in range(len(sites)):
                        row[sites[b]] += factor * block[a, b]


@kernel
def multiply(patterns: Patterns, blocks: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Multiply (column, time, site) values by the residuals' precision.

    result[k, t] = values[k, t] @ Q[the pattern of t], and zero at the missing sites
    """
    result = np.zeros(values.shape)
    for p in range(len(patterns.site_starts) - 1):
        sites, times, block = unpack(patterns, blocks, p)
        packed = np.empty((len(values) * len(times), len(sites)))
        for k in range(len(values)):
            for t in range(len(times)):
                for a in range(len(sites)):
                    packed[k * len(times) + t, a] = values[k, times[t], sites[a]]
        packed = packed @ block
        for k in range(len(values)):
            for t in range(len(times)):
                for a in range(len(sites)):
                    result[k, times[t], sites[a]] = packed[k * len(times) + t, a]
    return result


@kernel
def subtract_precision(
    patterns: Patterns,
    blocks: np.ndarray,
    products: np.ndarray,
    field_cov: np.ndarray,
    total: np.ndarray,
) -> None:
    """Subtract each time's diagonal block of the readings' precision from (site, site) `total`.

    total -= the sum over p of n_times[p] * Q[p] - Q[p] @ C[p] @ Q[p]
    C[p] = the sum over i and j of products[p, i, j] * field_cov[i, :, j, :]

    `field_cov` is the fields' (field, site, field, site) posterior covariance.
    """
    for p in range(len(products)):
        sites, times, block = unpack(patterns, blocks, p)
        cov = np.zeros(block.shape)
        for i in range(len(field_cov)):
            for j in range(len(field_cov)):
                factor = products[p, i, j]
                for a in range(len(sites)):
                    row = field_cov[i, sites[a], j]
                    for b in range(len(sites)):
                        cov[a, b] += factor * row[sites[b]]
        correction = block @ cov @ block
        for a in range(len(sites)):
            for b in range(len(sites)):
                total[sites[a], sites[b]] += correction[a, b] - len(times) * block[a, b]

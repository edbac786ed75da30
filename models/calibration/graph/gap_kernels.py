"""Work on the missing cells of a (time, site) table whose residuals persist in time.

The whole table's precision is P[t, u] * Q[s, r], for a tridiagonal P between times and a dense Q
between sites. Its part at the missing cells, G, is therefore block tridiagonal, with a block for
each time's gaps. A `Blocks` holds such a matrix.
"""

from typing import NamedTuple

import numpy as np

from envbayes.inference.distributions.jit import inlined, kernel
from envbayes.inference.distributions.math_kernels import dot
from envbayes.models.calibration.graph.kernels import sweep

MIN_BLAS_WORK = 250  # multiplications, below which a call to BLAS costs more than loops
MAX_LOOPED = 3  # gaps at one time, likewise


class Gaps(NamedTuple):
    """The missing cells, in order of time. Each `*starts` is (time + 1,)."""

    times: np.ndarray
    sites: np.ndarray
    starts: np.ndarray  # of each time's cells
    within_starts: np.ndarray  # in `Blocks.within`
    across_starts: np.ndarray  # in `Blocks.across`


class Blocks(NamedTuple):
    """Matrices between missing cells, flat and end to end."""

    within: np.ndarray  # between each time's cells
    across: np.ndarray  # between those and the next time's


class Tridiagonal(NamedTuple):
    """A symmetric (time, time) matrix."""

    diagonal: np.ndarray
    off_diagonal: np.ndarray


@inlined
def _span(gaps: Gaps, t: int) -> tuple[int, int, int]:
    """Where time t's cells start, where the next time's start, and where those end."""
    return gaps.starts[t], gaps.starts[t + 1], gaps.starts[min(t + 2, len(gaps.starts) - 1)]


@inlined
def _block(flat: np.ndarray, start: int, n_rows: int, n_columns: int) -> np.ndarray:
    return flat[start : start + n_rows * n_columns].reshape(n_rows, n_columns)


@kernel
def _add_product(total: np.ndarray, left: np.ndarray, right: np.ndarray) -> None:
    """total += left @ right"""
    if total.size * len(right) >= MIN_BLAS_WORK:
        product = left @ right
        for a in range(total.shape[0]):
            for b in range(total.shape[1]):
                total[a, b] += product[a, b]
        return
    for a in range(total.shape[0]):
        for k in range(len(right)):
            factor = left[a, k]
            for b in range(total.shape[1]):
                total[a, b] += factor * right[k, b]


@kernel
def multiply(matrix: Tridiagonal, values: np.ndarray) -> np.ndarray:
    """matrix @ values, for (time, column) values."""
    result, last = np.empty(values.shape), len(values) - 1
    for t in range(len(values)):
        before, after = max(t - 1, 0), min(t + 1, last)
        lower = matrix.off_diagonal[before] if t > 0 else 0.0
        upper = matrix.off_diagonal[t] if t < last else 0.0
        for k in range(values.shape[1]):
            own = matrix.diagonal[t] * values[t, k]
            result[t, k] = own + lower * values[before, k] + upper * values[after, k]
    return result


@kernel
def correlate(decay: np.ndarray, values: np.ndarray) -> np.ndarray:
    """C @ values, for (time, column) values. C[t, u] is the product of `decay` from t to u."""
    result, later = values.copy(), np.zeros(values.shape[1])
    for t in range(1, len(values)):
        for k in range(len(later)):
            result[t, k] += decay[t - 1] * result[t - 1, k]
    for t in range(len(values) - 2, -1, -1):
        for k in range(len(later)):
            later[k] = decay[t] * (later[k] + values[t + 1, k])
            result[t, k] += later[k]
    return result


@kernel
def factorise(
    gaps: Gaps, time_precision: Tridiagonal, site_precision: np.ndarray, factor: Blocks
) -> float:
    """Write G's block LDL' factors to `factor`, which must be zero, and return log det G.

    within[t] = inv(G[t, t] + G[t, t - 1] @ across[t - 1])
    across[t] = -within[t] @ G[t, t + 1]
    """
    log_det = 0.0
    for t in range(len(gaps.starts) - 1):
        first, middle, end = _span(gaps, t)
        n, n_next = middle - first, end - middle
        if n == 0:
            continue
        # Until now, the block has held what the previous time takes from it.
        within = _block(factor.within, gaps.within_starts[t], n, n)
        for a in range(n):
            for b in range(n):
                between = site_precision[gaps.sites[first + a], gaps.sites[first + b]]
                within[a, b] = time_precision.diagonal[t] * between - within[a, b]
        log_det += sweep(within)
        if n_next == 0:
            continue
        link = np.empty((n, n_next))
        for a in range(n):
            for b in range(n_next):
                between = site_precision[gaps.sites[first + a], gaps.sites[middle + b]]
                link[a, b] = -time_precision.off_diagonal[t] * between
        across = _block(factor.across, gaps.across_starts[t], n, n_next)
        _add_product(across, within, link)
        following = _block(factor.within, gaps.within_starts[t + 1], n_next, n_next)
        _add_product(following, link.T, across)
    return log_det


@kernel
def solve(gaps: Gaps, factor: Blocks, values: np.ndarray) -> np.ndarray:
    """inv(G) @ values, for (cell, column) values, which are overwritten."""
    n_times = len(gaps.starts) - 1
    for t in range(n_times):
        first, middle, end = _span(gaps, t)
        if first < middle < end:
            across = _block(factor.across, gaps.across_starts[t], middle - first, end - middle)
            _add_product(values[middle:end], across.T, values[first:middle])
    result = np.zeros(values.shape)
    for t in range(n_times - 1, -1, -1):
        first, middle, end = _span(gaps, t)
        if first < middle:
            within = _block(factor.within, gaps.within_starts[t], middle - first, middle - first)
            _add_product(result[first:middle], within, values[first:middle])
        if first < middle < end:
            across = _block(factor.across, gaps.across_starts[t], middle - first, end - middle)
            _add_product(result[first:middle], across, result[middle:end])
    return result


@kernel
def add_inverse(gaps: Gaps, factor: Blocks, inverse: Blocks) -> None:
    """Complete the tridiagonal blocks of inv(G), given `factor.within` and zeros as `inverse`.

    inverse.across[t] = factor.across[t] @ inverse.within[t + 1]
    inverse.within[t] += inverse.across[t] @ factor.across[t]'
    """
    for t in range(len(gaps.starts) - 2, -1, -1):
        first, middle, end = _span(gaps, t)
        n, n_next = middle - first, end - middle
        if n and n_next:
            gain = _block(factor.across, gaps.across_starts[t], n, n_next)
            across = _block(inverse.across, gaps.across_starts[t], n, n_next)
            following = _block(inverse.within, gaps.within_starts[t + 1], n_next, n_next)
            _add_product(across, gain, following)
            _add_product(_block(inverse.within, gaps.within_starts[t], n, n), across, gain.T)


@kernel
def add_outer(gaps: Gaps, left: np.ndarray, right: np.ndarray, total: Blocks) -> None:
    """Add the tridiagonal blocks of left @ right' to `total`. Both are (cell, column)."""
    for t in range(len(gaps.starts) - 1):
        first, middle, end = _span(gaps, t)
        n, n_next = middle - first, end - middle
        if n <= MAX_LOOPED:
            within_at, across_at = gaps.within_starts[t], gaps.across_starts[t]
            for a in range(n):
                for b in range(n):
                    total.within[within_at + a * n + b] += dot(left[first + a], right[first + b])
                for b in range(n_next):
                    product = dot(left[first + a], right[middle + b])
                    total.across[across_at + a * n_next + b] += product
            continue
        within = _block(total.within, gaps.within_starts[t], n, n)
        _add_product(within, left[first:middle], right[first:middle].T)
        if n_next:
            across = _block(total.across, gaps.across_starts[t], n, n_next)
            _add_product(across, left[first:middle], right[middle:end].T)


@kernel
def sum_by_site(gaps: Gaps, functions: np.ndarray, values: np.ndarray, n_sites: int) -> np.ndarray:
    """Weigh (cell, column) values by (time, field) functions, and sum them at each site.

    result[i, s] = the sum over site s's cells of functions[the cell's time, i] * values[cell]
    """
    result = np.zeros((functions.shape[1], n_sites, values.shape[1]))
    for cell in range(len(values)):
        for i in range(functions.shape[1]):
            factor, site = functions[gaps.times[cell], i], gaps.sites[cell]
            for k in range(values.shape[1]):
                result[i, site, k] += factor * values[cell, k]
    return result


@kernel
def add_by_sites(gaps: Gaps, cov: Blocks, weights: Tridiagonal, total: np.ndarray) -> None:
    """total[s, r] += the sum over times t and u of weights[t, u] * cov[(t, s), (u, r)]"""
    for t in range(len(gaps.starts) - 1):
        first, middle, end = _span(gaps, t)
        within, across = gaps.within_starts[t], gaps.across_starts[t]
        for a in range(first, middle):
            for b in range(first, middle):
                total[gaps.sites[a], gaps.sites[b]] += weights.diagonal[t] * cov.within[within]
                within += 1
            for b in range(middle, end):
                term = weights.off_diagonal[t] * cov.across[across]
                total[gaps.sites[a], gaps.sites[b]] += term
                total[gaps.sites[b], gaps.sites[a]] += term
                across += 1


@kernel
def weighted_covariances(
    gaps: Gaps, cov: Blocks, weights: np.ndarray, times: np.ndarray
) -> np.ndarray:
    """(2, time, place): the variance of h[t] at some times, and its covariance with h[t + 1].

    h[t] is the sum over time t's cells of their values, times their (cell, place) `weights`.
    """
    result = np.zeros((2, len(times), weights.shape[1]))
    for row, t in enumerate(times):
        first, middle, end = _span(gaps, t)
        n = middle - first
        if n == 0:
            continue
        products = np.zeros((2, n, weights.shape[1]))
        within = _block(cov.within, gaps.within_starts[t], n, n)
        _add_product(products[0], within, weights[first:middle])
        across = _block(cov.across, gaps.across_starts[t], n, end - middle)
        _add_product(products[1], across, weights[middle:end])
        for lag in range(2):
            for a in range(n):
                for p in range(weights.shape[1]):
                    result[lag, row, p] += weights[first + a, p] * products[lag, a, p]
    return result

"""Work on the residual covariance of each pattern of missing sites, once for all its times.

`Patterns` is five arrays: each pattern's sites end to end and where they start, the same for its
times, and where its square block starts in one flat array.
"""

import math

import numpy as np

from envbayes.inference.distributions.jit import kernel

type Patterns = tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, np.ndarray]


@kernel
def parts(
    patterns: Patterns, blocks: np.ndarray, p: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    sites, starts, times, firsts, corners = patterns
    at = sites[starts[p] : starts[p + 1]]
    block = blocks[corners[p] : corners[p + 1]].reshape(len(at), len(at))
    return at, times[firsts[p] : firsts[p + 1]], block


@kernel
def gather(patterns: Patterns, matrix: np.ndarray, blocks: np.ndarray) -> None:
    for p in range(len(patterns[1]) - 1):
        at, _, block = parts(patterns, blocks, p)
        for a in range(len(at)):
            for b in range(len(at)):
                block[a, b] = matrix[at[a], at[b]]


@kernel
def invert_small(patterns: Patterns, blocks: np.ndarray) -> float:
    """In place, by the sweep operator. Returns the log determinant over all times."""
    total = 0.0
    for p in range(len(patterns[1]) - 1):
        at, times, block = parts(patterns, blocks, p)
        row = np.empty(len(at))
        for k in range(len(at)):
            pivot = block[k, k]
            if not pivot > 0:
                return np.nan
            total += len(times) * math.log(pivot)
            block[k, k] = 1
            for b in range(len(at)):
                row[b] = block[k, b] / pivot
            for a in range(len(at)):
                factor, block[a, k] = block[a, k], 0
                for b in range(len(at)):
                    block[a, b] -= factor * row[b]
            for b in range(len(at)):
                block[k, b] = row[b]
    return total


@kernel
def mirror(matrix: np.ndarray) -> None:
    """Copies the lower triangle to the upper, a tile at a time for the cache's sake."""
    for first in range(0, len(matrix), 32):
        for a in range(first, len(matrix)):
            for b in range(first, min(first + 32, a)):
                matrix[b, a] = matrix[a, b]


@kernel
def add_information(
    patterns: Patterns, blocks: np.ndarray, products: np.ndarray, into: np.ndarray
) -> None:
    """What the readings say of the fields, in the lower blocks of (field, site, field, site)."""
    for p in range(len(products)):
        at, _, block = parts(patterns, blocks, p)
        for i in range(len(into)):
            for j in range(i + 1):
                factor = products[p, i, j]
                for a in range(len(at)):
                    row = into[i, at[a], j]
                    for b in range(len(at)):
                        row[at[b]] += factor * block[a, b]


@kernel
def multiply(patterns: Patterns, blocks: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Each time's block into (column, time, site) values. The result is zero at missing sites."""
    found = np.zeros(values.shape)
    for p in range(len(patterns[1]) - 1):
        at, times, block = parts(patterns, blocks, p)
        packed = np.empty((len(values) * len(times), len(at)))
        for k in range(len(values)):
            for t in range(len(times)):
                for a in range(len(at)):
                    packed[k * len(times) + t, a] = values[k, times[t], at[a]]
        packed = packed @ block
        for k in range(len(values)):
            for t in range(len(times)):
                for a in range(len(at)):
                    found[k, times[t], at[a]] = packed[k * len(times) + t, a]
    return found


@kernel
def subtract_precision(
    patterns: Patterns,
    blocks: np.ndarray,
    products: np.ndarray,
    fields: np.ndarray,
    into: np.ndarray,
) -> None:
    """Takes away the whole precision's block at each time, given the fields' covariance."""
    for p in range(len(products)):
        at, times, block = parts(patterns, blocks, p)
        spread = np.zeros(block.shape)
        for i in range(len(fields)):
            for j in range(len(fields)):
                factor = products[p, i, j]
                for a in range(len(at)):
                    row = fields[i, at[a], j]
                    for b in range(len(at)):
                        spread[a, b] += factor * row[at[b]]
        spread = block @ spread @ block
        for a in range(len(at)):
            for b in range(len(at)):
                into[at[a], at[b]] += spread[a, b] - len(times) * block[a, b]

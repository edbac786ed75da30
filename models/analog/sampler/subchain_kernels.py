"""A compiled chain on the process's parameters, under the normal approximation.

It takes many cheap steps, with the coefficients integrated out, and its end is then offered to one
test against the exact density (a surrogate transition; Liu 2001). Each step is reversible and is
picked at random, so the whole run is reversible too.
"""

import math
from typing import NamedTuple

import numpy as np

from envbayes.inference.distributions.jit import kernel
from envbayes.inference.distributions.math_kernels import copy_into
from envbayes.models.analog.sampler.process_kernels import VECTOR, Setting, Surrogate, marginal_logp

DEGREES = 8
FIRST_OF_MEMORY = 1 + VECTOR.index("persistence")  # the slots before it are the analogs'


class Scalars(NamedTuple):
    """The continuous parameters, on the graph's scale, each tabulated at evenly spaced knots."""

    slots: np.ndarray  # where each goes in the process's vector
    low: np.ndarray
    spacing: np.ndarray
    values: np.ndarray  # (parameter, knot)
    priors: np.ndarray  # the same: log densities
    centre: np.ndarray  # of a Student t that was fitted while tuning
    root: np.ndarray  # it ties no parameter of the analogs to one of the memory
    inverse: np.ndarray


class Cells(NamedTuple):
    """Every combination of the whole-number parameters."""

    entries: np.ndarray  # (cell, 2): the first two of the process's vector
    priors: np.ndarray
    chances: np.ndarray  # of being proposed
    cumulative: np.ndarray


class Part(NamedTuple):
    """The forced components, or the others. Only the forced ones depend on the analogs."""

    level: np.ndarray
    surrogate: Surrogate
    first: int


@kernel
def _fill(vector: np.ndarray, scalars: Scalars, cells: Cells, x: np.ndarray, cell: int) -> float:
    """Put the parameters that move into the vector, and return their log prior."""
    copy_into(vector, cells.entries[cell])
    total = cells.priors[cell]
    for j in range(len(x)):
        position = (x[j] - scalars.low[j]) / scalars.spacing[j]
        if not 0 <= position < scalars.values.shape[1] - 1:
            return -math.inf
        n, s = int(position), position % 1
        vector[scalars.slots[j]] = (1 - s) * scalars.values[j, n] + s * scalars.values[j, n + 1]
        total += (1 - s) * scalars.priors[j, n] + s * scalars.priors[j, n + 1]
    return total if math.isfinite(total) else -math.inf


@kernel
def _logp(setting: Setting, part: Part, vector: np.ndarray) -> float:
    if not part.level.size:
        return 0.0
    total = marginal_logp(setting, part.level, part.surrogate, vector, part.first)
    return total if math.isfinite(total) else -math.inf


@kernel
def over_cells(setting: Setting, forced: Part, cells: Cells, vector: np.ndarray) -> np.ndarray:
    """The approximate log posterior of every cell."""
    result = cells.priors.copy()
    for cell in range(len(result)):
        copy_into(vector, cells.entries[cell])
        result[cell] += _logp(setting, forced, vector)
    return result


@kernel
def _redraw(
    x: np.ndarray, chosen: np.ndarray, scalars: Scalars, rng: np.random.Generator
) -> tuple[np.ndarray, float]:
    """Draw some whitened coordinates from their own t. Also returns the log proposal ratio."""
    white, change = scalars.inverse @ (x - scalars.centre), 0.0
    for j in range(len(x)):
        if chosen[j]:
            new = rng.standard_t(DEGREES)
            change += (DEGREES + 1) / 2 * math.log((DEGREES + new**2) / (DEGREES + white[j] ** 2))
            white[j] = new
    return scalars.centre + scalars.root @ white, change


@kernel
def _pick(cumulative: np.ndarray, uniform: float) -> int:
    """By bisection, as `np.searchsorted` takes seconds to compile."""
    low, high = 0, len(cumulative) - 1
    while low < high:
        middle = (low + high) // 2
        low, high = (middle + 1, high) if cumulative[middle] <= uniform else (low, middle)
    return low


@kernel
def run(
    setting: Setting,
    forced: Part,
    free: Part,
    scalars: Scalars,
    cells: Cells,
    vector: np.ndarray,
    x: np.ndarray,
    cell: int,
    n_steps: int,
    rng: np.random.Generator,
) -> tuple[np.ndarray, int, float]:
    """The last point and cell, and how much the approximate log posterior rose on the way."""
    current = _fill(vector, scalars, cells, x, cell)
    if current == -math.inf:
        return x, cell, 0.0
    of_free = _logp(setting, free, vector)
    start = current = current + _logp(setting, forced, vector) + of_free
    of_analogs = scalars.slots < FIRST_OF_MEMORY
    for _ in range(n_steps):
        # New cells, new weights and bandwidths, or both; else the memory's parameters.
        trial, other, change, kind = x, cell, 0.0, rng.random()
        chosen = of_analogs & (kind > 0.2) if kind < 0.45 else ~of_analogs
        if kind < 0.3:
            other = _pick(cells.cumulative, rng.random())
            change = math.log(cells.chances[cell] / cells.chances[other])
        if kind > 0.75 and len(x):  # a random walk, which brings a chain back from the t's tails
            j = int(rng.random() * len(x))
            chosen = of_analogs == of_analogs[j]
            trial = x + scalars.root[:, j] * 2.5 * rng.standard_normal()
        elif chosen.any():
            trial, ratio = _redraw(x, chosen, scalars, rng)
            change += ratio
        found = _fill(vector, scalars, cells, trial, other)
        if found > -math.inf:
            rest = _logp(setting, free, vector) if (chosen & ~of_analogs).any() else of_free
            found += _logp(setting, forced, vector) + rest
            if found - current + change > -rng.standard_exponential():
                x, cell, current, of_free = trial, other, found, rest
    return x, cell, current - start

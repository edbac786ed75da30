"""Compiled Metropolis moves among stored draws.

The groups' stored draws lie end to end in `stored`, a row each, and group j has the rows from
`starts[j]` to `starts[j + 1]`. A row's `log_weight` is minus its log working prior, plus the
log-likelihood of any data that came after it was drawn.

`density(psi, theta)` is a population graph's own compiled log density: a term for each group, then
the rest. Where the groups are `coupled`, as by a spatial prior, all of it is in the rest.
"""

import math
from collections.abc import Callable
from typing import Any

import numba
import numpy as np

from envbayes.inference.distributions.jit import kernel

type Density = Callable[[np.ndarray, np.ndarray], np.ndarray]

SIGNATURE = numba.float64[::1](numba.float64[::1], numba.float64[:, ::1])
# Stands for a zero density, so that a chain which starts at one can still find its way out.
IMPOSSIBLE = -1e12
MAX_SHRINKS = 100
USUAL_SHRINKS = 2.2  # slices this wide leave successive values almost independent

threaded = numba.njit(cache=True, error_model="numpy", fastmath=False, nogil=True)


def call(function: Any, density: Any, *arguments: Any) -> Any:
    """Call a kernel with `density` as a pointer, so that one cached kernel serves every graph."""
    types = (numba.types.FunctionType(SIGNATURE), *map(numba.typeof, arguments))
    return function.compile(types)(density, *arguments)


@kernel
def _terms(density: Density, psi: np.ndarray, theta: np.ndarray) -> np.ndarray:
    terms = density(psi, theta)
    for j in range(len(terms)):
        if not IMPOSSIBLE < terms[j] < math.inf:
            terms[j] = IMPOSSIBLE
    return terms


@kernel
def _put(theta: np.ndarray, j: int, stored: np.ndarray, row: int) -> None:
    for k in range(theta.shape[1]):
        theta[j, k] = stored[row, k]


@kernel
def _propose(
    density: Density,
    stored: np.ndarray,
    log_weight: np.ndarray,
    starts: np.ndarray,
    first: int,
    last: int,
    psi: np.ndarray,
    theta: np.ndarray,
    rows: np.ndarray,
    terms: np.ndarray,
    rng: np.random.Generator,
) -> int:
    """One proposal for each of some groups that are independent. Returns how many are accepted."""
    trial = np.empty_like(rows)
    for j in range(first, last):
        trial[j] = starts[j] + int(rng.random() * (starts[j + 1] - starts[j]))
        _put(theta, j, stored, trial[j])
    new, accepted = _terms(density, psi, theta), 0
    for j in range(first, last):
        gain = (new[j] - terms[j]) + (new[-1] - terms[-1])
        if gain + log_weight[trial[j]] - log_weight[rows[j]] > -rng.standard_exponential():
            rows[j], terms[j], terms[-1] = trial[j], new[j], new[-1]
            accepted += 1
        else:
            _put(theta, j, stored, rows[j])
    return accepted


@kernel
def _slice(
    density: Density,
    psi: np.ndarray,
    theta: np.ndarray,
    terms: np.ndarray,
    axis: np.ndarray,
    width: float,
    rng: np.random.Generator,
) -> int:
    """Slice sampling along an axis, by shrinkage alone (Neal 2003). Returns the shrinks."""
    level = terms.sum() - rng.standard_exponential()
    left = -width * rng.random()
    right, trial = left + width, np.empty_like(psi)
    for shrinks in range(MAX_SHRINKS):
        distance = left + (right - left) * rng.random()
        for k in range(len(psi)):
            trial[k] = psi[k] + distance * axis[k]
        new = _terms(density, trial, theta)
        if new.sum() >= level:
            for k in range(len(psi)):
                psi[k] = trial[k]
            for j in range(len(terms)):
                terms[j] = new[j]
            return shrinks
        if distance < 0:
            left = distance
        else:
            right = distance
    return MAX_SHRINKS


@threaded
def run(
    density: Density,
    stored: np.ndarray,
    log_weight: np.ndarray,
    starts: np.ndarray,
    coupled: bool,
    psi: np.ndarray,
    rows: np.ndarray,
    axes: np.ndarray,
    widths: np.ndarray,
    tuning_rate: float,
    proposals: int,
    sweeps: int,
    draws: int,
    rng: np.random.Generator,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Draws of `psi` and `rows`, and each draw's share of accepted proposals.

    A sweep makes `proposals` for each group, then moves `psi` along each of `axes`. The arrays
    `psi`, `rows` and `widths` are updated in place.
    """
    n_groups = len(rows)
    block = 1 if coupled else n_groups
    theta = np.empty((n_groups, stored.shape[1]))
    for j in range(n_groups):
        _put(theta, j, stored, rows[j])
    terms = _terms(density, psi, theta)
    all_psi, all_rows = np.empty((draws, len(psi))), np.empty((draws, n_groups), np.int64)
    accepted = np.zeros(draws)
    for draw in range(draws):
        for _ in range(sweeps):
            for _ in range(proposals):
                for j in range(0, n_groups, block):
                    accepted[draw] += _propose(
                        density,
                        stored,
                        log_weight,
                        starts,
                        j,
                        j + block,
                        psi,
                        theta,
                        rows,
                        terms,
                        rng,
                    ) / (sweeps * proposals * n_groups)
            for k in range(len(axes)):
                shrinks = _slice(density, psi, theta, terms, axes[k], widths[k], rng)
                widths[k] *= math.exp(tuning_rate * (USUAL_SHRINKS - min(shrinks, 8)))
        for k in range(len(psi)):
            all_psi[draw, k] = psi[k]
        for j in range(n_groups):
            all_rows[draw, j] = rows[j]
    return all_psi, all_rows, accepted


@threaded
def conditionals(
    density: Density,
    stored: np.ndarray,
    log_weight: np.ndarray,
    starts: np.ndarray,
    coupled: bool,
    psi: np.ndarray,
    current: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """Each stored draw's probability given `psi` and the other groups, and each acceptance rate."""
    n_groups = len(current)
    block = 1 if coupled else n_groups
    weights, acceptance = np.empty(len(stored)), np.zeros(n_groups)
    for first in range(0, n_groups, block):
        theta, longest = current.copy(), 0
        for j in range(first, first + block):
            longest = max(longest, starts[j + 1] - starts[j])
        for i in range(longest):
            for j in range(first, first + block):
                _put(theta, j, stored, min(starts[j] + i, starts[j + 1] - 1))
            terms = _terms(density, psi, theta)
            for j in range(first, first + block):
                row = starts[j] + i
                if row < starts[j + 1]:
                    weights[row] = terms[j] + terms[-1] + log_weight[row]
    for j in range(n_groups):
        acceptance[j] = normalise(weights[starts[j] : starts[j + 1]])
    return weights, acceptance


@kernel
def normalise(weights: np.ndarray) -> float:
    """Turn log weights into probabilities, in place, and return the sampler's acceptance rate.

    That rate is the mean over pairs of the smaller weight, times their number. Draws half a run
    apart stand for all pairs.
    """
    n, best, total, rate = len(weights), weights.max(), 0.0, 0.0
    for i in range(n):
        weights[i] = math.exp(weights[i] - best)
        total += weights[i]
    for i in range(n):
        weights[i] /= total
    for i in range(n):
        rate += min(weights[i], weights[i - n // 2])
    return rate


@kernel
def independence_chain(log_weight: np.ndarray, thin: int, rng: np.random.Generator) -> np.ndarray:
    """As many rows as there are weights, from a chain that proposes each row alike."""
    n = len(log_weight)
    rows, row = np.empty(n, np.int64), int(np.argmax(log_weight))
    for draw in range(-n // 10, n):
        for _ in range(thin):
            trial = int(rng.random() * n)
            if log_weight[trial] - log_weight[row] > -rng.standard_exponential():
                row = trial
        rows[max(draw, 0)] = row
    return rows

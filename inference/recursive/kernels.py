"""Compiled Metropolis moves among stored draws.

The target is p(psi, theta) * prod_j exp(log_weight[rows[j]]), where p is the population's density
and theta[j] = stored[rows[j]]. All the kernels use these names:

stored : (n_stored, n_pooled)
    The groups' first-stage draws of the pooled variables, end to end.
starts : (n_groups + 1,)
    Group j has the rows from `starts[j]` up to `starts[j + 1]`.
log_weight : (n_stored,)
    Minus a row's log working prior, plus the log-likelihood of any data that came after it.
rows : (n_groups,)
    Each group's current row of `stored`.
theta : (n_groups, n_pooled)
    The values in those rows.
psi : (n_psi,)
    The population's parameters, on their unconstrained scale.
terms : (n_groups + 1,)
    `density(psi, theta)`, which sums to log p: a term for each group, then the shared term.
coupled : bool
    Whether the groups depend on each other given `psi`, as under a spatial prior. All of log p is
    then in the shared term, and the groups move one at a time.
"""

import math
from collections.abc import Callable
from typing import Any

import numba
import numpy as np
from numba.core.dispatcher import Dispatcher

from envbayes.inference.distributions.jit import kernel

type Density = Callable[[np.ndarray, np.ndarray], np.ndarray]

SIGNATURE = numba.float64[::1](numba.float64[::1], numba.float64[:, ::1])
SHARED = -1  # the position of the term that belongs to no single group
# Stands for a zero density, so that a chain which starts at one can still find its way out.
IMPOSSIBLE = -1e12
MAX_SHRINKS = 100
TARGET_SHRINKS = 2.2  # slices this wide leave successive values almost independent

# Releases the GIL, so that chains can run in threads.
threaded = numba.njit(cache=True, error_model="numpy", fastmath=False, nogil=True)


def call(function: Dispatcher, density: Density, *arguments: object) -> Any:
    """Call a kernel with `density` as a pointer, so that one cached kernel serves every graph."""
    types = (numba.types.FunctionType(SIGNATURE), *map(numba.typeof, arguments))
    return function.compile(types)(density, *arguments)


@kernel
def _logp_terms(density: Density, psi: np.ndarray, theta: np.ndarray) -> np.ndarray:
    """`density(psi, theta)`, with `IMPOSSIBLE` for any term that is lower or is not finite."""
    terms = density(psi, theta)
    for j in range(len(terms)):
        if not IMPOSSIBLE < terms[j] < math.inf:
            terms[j] = IMPOSSIBLE
    return terms


@kernel
def _copy_row(theta: np.ndarray, j: int, stored: np.ndarray, row: int) -> None:
    """theta[j] = stored[row], without the cost of making two views."""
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
    """One independence Metropolis move for each of the groups from `first` up to `last`.

    Group j proposes one of its rows uniformly, and accepts it with probability min(1, r), where

    log r = log p(psi, theta') - log p(psi, theta) + log_weight[row'] - log_weight[row].

    The groups must be independent given `psi`, as one call of `density` serves them all. `theta`,
    `rows` and `terms` are updated in place. Returns the number of proposals accepted.
    """
    trial = np.empty_like(rows)
    for j in range(first, last):
        trial[j] = starts[j] + int(rng.random() * (starts[j + 1] - starts[j]))
        _copy_row(theta, j, stored, trial[j])
    proposed, accepted = _logp_terms(density, psi, theta), 0
    for j in range(first, last):
        log_ratio = (proposed[j] - terms[j]) + (proposed[SHARED] - terms[SHARED])
        if log_ratio + log_weight[trial[j]] - log_weight[rows[j]] > -rng.standard_exponential():
            rows[j], terms[j], terms[SHARED] = trial[j], proposed[j], proposed[SHARED]
            accepted += 1
        else:
            _copy_row(theta, j, stored, rows[j])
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
    """One slice move of `psi` along `axis`, (n_psi,), by shrinkage alone (Neal 2003).

    The slice is {d: log p(psi + d * axis, theta) >= log p(psi, theta) - e}, where e is standard
    exponential. The first interval for d has the given `width`, and lies at random about 0.
    `psi` and `terms` are updated in place. Returns the number of times that the interval shrank.
    """
    level = terms.sum() - rng.standard_exponential()
    left = -width * rng.random()
    right, trial = left + width, np.empty_like(psi)
    for shrinks in range(MAX_SHRINKS):
        distance = left + (right - left) * rng.random()
        for k in range(len(psi)):
            trial[k] = psi[k] + distance * axis[k]
        proposed = _logp_terms(density, trial, theta)
        if proposed.sum() >= level:
            for k in range(len(psi)):
                psi[k] = trial[k]
            for j in range(len(terms)):
                terms[j] = proposed[j]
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
    """Advance a chain by `draws` draws, each of `sweeps` sweeps.

    A sweep makes `proposals` Metropolis moves for each group, and then a slice move of `psi` along
    each of `axes`, (n_axes, n_psi). After each of those, its entry of `widths`, (n_axes,), is
    tuned:

    log width += tuning_rate * (TARGET_SHRINKS - min(shrinks, 8))

    `psi`, `rows` and `widths` are updated in place.

    Returns
    -------
    psi_draws : (draws, n_psi)
    row_draws : (draws, n_groups)
    accepted : (draws,)
        The share of each draw's proposals that were accepted.
    """
    n_groups = len(rows)
    block = 1 if coupled else n_groups
    theta = np.empty((n_groups, stored.shape[1]))
    for j in range(n_groups):
        _copy_row(theta, j, stored, rows[j])
    terms = _logp_terms(density, psi, theta)
    psi_draws, row_draws = np.empty((draws, len(psi))), np.empty((draws, n_groups), np.int64)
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
                widths[k] *= math.exp(tuning_rate * (TARGET_SHRINKS - min(shrinks, 8)))
        for k in range(len(psi)):
            psi_draws[draw, k] = psi[k]
        for j in range(n_groups):
            row_draws[draw, j] = rows[j]
    return psi_draws, row_draws, accepted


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
    """Each stored draw's probability, given `psi` and the other groups' values in `current`.

    `current` is (n_groups, n_pooled). For a row of group j, theta is `current` with
    theta[j] = stored[row], and

    weights[row] is proportional to p(psi, theta) * exp(log_weight[row])

    Returns
    -------
    weights : (n_stored,)
        They sum to 1 within each group.
    acceptance : (n_groups,)
        The expected acceptance rate of each group's proposals.
    """
    n_groups = len(current)
    block = 1 if coupled else n_groups
    weights, acceptance = np.empty(len(stored)), np.zeros(n_groups)
    for first in range(0, n_groups, block):
        theta, longest = current.copy(), 0
        for j in range(first, first + block):
            longest = max(longest, starts[j + 1] - starts[j])
        for i in range(longest):
            for j in range(first, first + block):
                _copy_row(theta, j, stored, min(starts[j] + i, starts[j + 1] - 1))
            terms = _logp_terms(density, psi, theta)
            for j in range(first, first + block):
                row = starts[j] + i
                if row < starts[j + 1]:
                    weights[row] = terms[j] + terms[SHARED] + log_weight[row]
    for j in range(n_groups):
        acceptance[j] = normalise(weights[starts[j] : starts[j + 1]])
    return weights, acceptance


@kernel
def normalise(weights: np.ndarray) -> float:
    """Turn log weights, (n,), into probabilities w in place, and return the acceptance rate.

    An independence sampler that proposes uniformly accepts at the rate sum_ik min(w[i], w[k]) / n.
    Draws half a run apart stand for all pairs, which gives sum_i min(w[i], w[i - n // 2]).
    """
    n, peak, total, rate = len(weights), weights.max(), 0.0, 0.0
    for i in range(n):
        weights[i] = math.exp(weights[i] - peak)
        total += weights[i]
    for i in range(n):
        weights[i] /= total
    for i in range(n):
        rate += min(weights[i], weights[i - n // 2])
    return rate


@kernel
def independence_chain(log_weight: np.ndarray, thin: int, rng: np.random.Generator) -> np.ndarray:
    """Draw n rows with probabilities proportional to exp(`log_weight`), (n,), by Metropolis moves.

    A move proposes a row uniformly, and accepts it with probability
    min(1, exp(log_weight[row'] - log_weight[row])). The chain starts at the heaviest row, warms up
    for n / 10 draws, and makes `thin` moves for each draw. Returns the rows, (n,).
    """
    n = len(log_weight)
    rows, row = np.empty(n, np.int64), int(np.argmax(log_weight))
    for draw in range(-n // 10, n):
        for _ in range(thin):
            trial = int(rng.random() * n)
            if log_weight[trial] - log_weight[row] > -rng.standard_exponential():
                row = trial
        rows[max(draw, 0)] = row
    return rows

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
from envbayes.models.analog.legacy.sampler.approximation_kernels import Surrogate, marginal_logp
from envbayes.models.analog.legacy.sampler.process_kernels import PROCESS_PARAMS, ProcessData

T_DEGREES = 8
FIRST_MEMORY_SLOT = 1 + PROCESS_PARAMS.index("persistence")  # the slots before it are the analogs'


class Continuous(NamedTuple):
    """The continuous parameters, on the graph's scale, each tabulated at evenly spaced knots."""

    slots: np.ndarray  # where each goes in the process's vector
    low: np.ndarray  # (parameter,): the first knot
    spacing: np.ndarray
    values: np.ndarray  # (parameter, knot)
    priors: np.ndarray  # the same: log densities
    centre: np.ndarray  # of a Student t that was fitted while tuning
    cholesky: np.ndarray  # it ties no parameter of the analogs to one of the memory
    inverse: np.ndarray  # of `cholesky`


class Cells(NamedTuple):
    """Every combination of the whole-number parameters."""

    entries: np.ndarray  # (cell, 2): the first two of the process's vector
    priors: np.ndarray  # (cell,): log probabilities
    probabilities: np.ndarray  # of being proposed
    cumulative: np.ndarray  # their running sum


class Part(NamedTuple):
    """The forced components, or the others. Only the forced ones depend on the analogs."""

    level: np.ndarray  # (time, component)
    surrogate: Surrogate
    first: int  # the position of its first component among all


@kernel
def _fill_params(
    params: np.ndarray, continuous: Continuous, cells: Cells, point: np.ndarray, cell: int
) -> float:
    """Write the parameters that move into `params`, and return their log prior.

    Values and log priors are interpolated linearly between knots. Beyond them the prior is -inf.
    """
    copy_into(params, cells.entries[cell])
    total = cells.priors[cell]
    values, priors = continuous.values, continuous.priors
    for j in range(len(point)):
        position = (point[j] - continuous.low[j]) / continuous.spacing[j]
        if not 0 <= position < values.shape[1] - 1:
            return -math.inf
        knot, fraction = int(position), position % 1
        slot = continuous.slots[j]
        params[slot] = (1 - fraction) * values[j, knot] + fraction * values[j, knot + 1]
        total += (1 - fraction) * priors[j, knot] + fraction * priors[j, knot + 1]
    return total if math.isfinite(total) else -math.inf


@kernel
def _logp(process_data: ProcessData, part: Part, params: np.ndarray) -> float:
    """The `marginal_logp` of one part, or -inf where that is not finite."""
    if not part.level.size:
        return 0.0
    total = marginal_logp(process_data, part.level, part.surrogate, params, part.first)
    return total if math.isfinite(total) else -math.inf


@kernel
def cell_logps(
    process_data: ProcessData, forced: Part, cells: Cells, params: np.ndarray
) -> np.ndarray:
    """The approximate log posterior (cell,): log prior + `marginal_logp` of the forced part."""
    result = cells.priors.copy()
    for cell in range(len(result)):
        copy_into(params, cells.entries[cell])
        result[cell] += _logp(process_data, forced, params)
    return result


@kernel
def _redraw(
    point: np.ndarray, chosen: np.ndarray, continuous: Continuous, rng: np.random.Generator
) -> tuple[np.ndarray, float]:
    """Draw some whitened coordinates from their own t. Also returns the log proposal ratio."""
    white = continuous.inverse @ (point - continuous.centre)
    change = 0.0
    for j in range(len(point)):
        if chosen[j]:
            new = rng.standard_t(T_DEGREES)
            change += (
                (T_DEGREES + 1) / 2 * math.log((T_DEGREES + new**2) / (T_DEGREES + white[j] ** 2))
            )
            white[j] = new
    return continuous.centre + continuous.cholesky @ white, change


@kernel
def _pick(cumulative: np.ndarray, uniform: float) -> int:
    """The cell that `uniform` falls in. `np.searchsorted` would take seconds to compile."""
    low, high = 0, len(cumulative) - 1
    while low < high:
        middle = (low + high) // 2
        if cumulative[middle] <= uniform:
            low = middle + 1
        else:
            high = middle
    return low


@kernel
def run_subchain(
    process_data: ProcessData,
    forced: Part,
    free: Part,
    continuous: Continuous,
    cells: Cells,
    params: np.ndarray,
    point: np.ndarray,
    cell: int,
    n_steps: int,
    rng: np.random.Generator,
) -> tuple[np.ndarray, int, float]:
    """Take `n_steps` Metropolis steps on log prior + marginal_logp(forced) + marginal_logp(free).

    `point` (parameter,) holds the continuous parameters, and `params` is overwritten. Returns the
    last point and cell, and how much that log density rose on the way.
    """
    current_logp = _fill_params(params, continuous, cells, point, cell)
    if current_logp == -math.inf:
        return point, cell, 0.0
    free_logp = _logp(process_data, free, params)
    start_logp = current_logp = current_logp + _logp(process_data, forced, params) + free_logp
    is_analog = continuous.slots < FIRST_MEMORY_SLOT
    for _ in range(n_steps):
        # New cells, new weights and bandwidths, or both; else the memory's parameters.
        trial = point
        trial_cell = cell
        change = 0.0
        move = rng.random()
        chosen = is_analog & (move > 0.2) if move < 0.45 else ~is_analog
        if move < 0.3:
            trial_cell = _pick(cells.cumulative, rng.random())
            change = math.log(cells.probabilities[cell] / cells.probabilities[trial_cell])
        if move > 0.75 and len(point):
            # A random walk, which brings a chain back from the t's tails.
            j = int(rng.random() * len(point))
            chosen = is_analog == is_analog[j]
            trial = point + continuous.cholesky[:, j] * 2.5 * rng.standard_normal()
        elif chosen.any():
            trial, ratio = _redraw(point, chosen, continuous, rng)
            change += ratio
        trial_logp = _fill_params(params, continuous, cells, trial, trial_cell)
        if trial_logp > -math.inf:
            trial_free_logp = free_logp
            if (chosen & ~is_analog).any():
                trial_free_logp = _logp(process_data, free, params)
            trial_logp += _logp(process_data, forced, params) + trial_free_logp
            if trial_logp - current_logp + change > -rng.standard_exponential():
                point = trial
                cell = trial_cell
                current_logp = trial_logp
                free_logp = trial_free_logp
    return point, cell, current_logp - start_logp

"""Compiled loops: the weights' coordinates for NUTS, and each cell's own noise."""

import numpy as np

from envbayes.inference.distributions.jit import inlined, kernel
from envbayes.inference.distributions.lognormal_kernels import draw_noise
from envbayes.inference.distributions.math_kernels import dot, exp

ACCEPTANCE = 0.44

# In the next two, weight j has the prior precision `given[owner[j]]`. With `curvature[j]` that
# makes the diagonal of a system whose upper triangle is `system`.


@kernel
def place(
    slope: np.ndarray,
    white: np.ndarray,
    given: np.ndarray,
    owner: np.ndarray,
    curvature: np.ndarray,
    system: np.ndarray,
) -> np.ndarray:
    """The weights that the standard normal values `white` stand for."""
    weights = np.empty_like(white)
    for j in range(len(white) - 1, -1, -1):
        diagonal = curvature[j] + given[owner[j]]
        centre = slope[j] - dot(system[j, j + 1 :], weights[j + 1 :])
        weights[j] = centre / diagonal + white[j] / np.sqrt(diagonal)
    return weights


@kernel
def pull_back(
    score: np.ndarray,
    weights: np.ndarray,
    white: np.ndarray,
    given: np.ndarray,
    owner: np.ndarray,
    curvature: np.ndarray,
    system: np.ndarray,
) -> tuple[float, np.ndarray, np.ndarray, np.ndarray]:
    """The weights' log prior with its Jacobian, and gradients in `white`, `given` and the slope.

    They include the likelihood's, whose gradient in the weights is `score`.
    """
    logp = 0.0
    by_white = np.empty_like(white)
    by_given = np.zeros_like(given)
    by_slope = score.copy()
    for j in range(len(white)):
        precision, weight = given[owner[j]], weights[j]
        diagonal = curvature[j] + precision
        root, back = np.sqrt(diagonal), (by_slope[j] - precision * weight) / diagonal
        logp += (np.log(precision / diagonal) - precision * weight * weight) / 2
        by_slope[j], by_white[j] = back, back * root
        by_given[owner[j]] += (curvature[j] / (precision * diagonal) - weight * weight) / 2
        by_given[owner[j]] += back * (white[j] / (2 * root) - weight)
        for k in range(j + 1, len(white)):
            by_slope[k] -= system[j, k] * back
    return logp, by_white, by_given, by_slope


@inlined
def log_conditional(
    value: float, count: float, exposure: float, mean: float, precision: float
) -> float:
    return count * value - exposure * exp(value) - precision * (value - mean) ** 2 / 2


@kernel
def walk(
    values: np.ndarray,
    survey: np.ndarray,
    mean: np.ndarray,
    precision: float,
    scales: np.ndarray,
    jumps: np.ndarray,
    levels: np.ndarray,
    gain: float,
) -> np.ndarray:
    """A Metropolis move of each cell, given standard normal `jumps` and exponential `levels`.

    `survey` has rows of counts and exposures. A `gain` above zero tunes the `scales` in place.
    """
    moved, ratios = np.empty_like(values), np.empty_like(values)
    for i in range(len(values)):
        moved[i] = values[i] + scales[i] * jumps[i] / np.sqrt(precision + survey[0, i])
    for i in range(len(values)):
        count, exposure = survey[0, i], survey[1, i]
        ratios[i] = log_conditional(moved[i], count, exposure, mean[i], precision)
        ratios[i] -= log_conditional(values[i], count, exposure, mean[i], precision)
    for i in range(len(values)):
        moved[i] = moved[i] if ratios[i] > -levels[i] else values[i]
    if gain > 0:
        for i in range(len(values)):
            scales[i] *= exp(gain * (exp(min(ratios[i], 0.0)) - ACCEPTANCE))
    return moved


@kernel
def noise_given(
    counts: np.ndarray, predictor: np.ndarray, sd: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """Each (cell, draw)'s noise, given the cell's count."""
    noise = np.empty_like(predictor)
    for draw in range(len(sd)):
        noise[:, draw] = draw_noise(counts, predictor[:, draw].copy(), sd[draw], rng)
    return noise

"""Compiled loops: the weights' coordinates for NUTS, and the Gibbs sampler's move of each cell."""

import numpy as np

from envbayes.inference.distributions.jit import inlined, kernel
from envbayes.inference.distributions.math_kernels import dot, exp

TARGET_ACCEPTANCE = 0.44  # the best for a random walk in one dimension
COUNT, EXPOSURE = 0, 1  # the rows of `survey`


@kernel
def unwhiten(
    linear: np.ndarray,
    latent: np.ndarray,
    params: np.ndarray,
    block_index: np.ndarray,
    curvature: np.ndarray,
    coupling: np.ndarray,
) -> np.ndarray:
    """Map standard normal coordinates to weights, by back substitution.

    diagonal[j] = curvature[j] + params[block_index[j]]
    weights[j] = (linear[j] - sum(coupling[j, k] * weights[k] for k > j)) / diagonal[j]
                 + latent[j] / sqrt(diagonal[j])

    `params` starts with each block's prior precision. `coupling` is (n, n), and only its strict
    upper triangle is read. The other arrays, and the result, are (n,).
    """
    weights = np.empty_like(latent)
    for j in range(len(latent) - 1, -1, -1):
        diagonal = curvature[j] + params[block_index[j]]
        centre = linear[j] - dot(coupling[j, j + 1 :], weights[j + 1 :])
        weights[j] = centre / diagonal + latent[j] / np.sqrt(diagonal)
    return weights


@kernel
def pull_back(
    grad_weights: np.ndarray,
    weights: np.ndarray,
    latent: np.ndarray,
    params: np.ndarray,
    block_index: np.ndarray,
    curvature: np.ndarray,
    coupling: np.ndarray,
) -> tuple[float, np.ndarray, np.ndarray, np.ndarray]:
    """The weights' log prior with the log Jacobian of `unwhiten`, and the gradients through it.

    precision[j] = params[block_index[j]]
    logp = sum(log(precision / diagonal) - precision * weights**2) / 2

    `grad_weights` is the likelihood's (n,) gradient at `weights`, which `unwhiten` made from the
    other arguments. It returns logp, then the gradients of logp plus the likelihood in `latent`,
    in `params` and in the `linear` of `unwhiten`.
    """
    logp = 0.0
    grad = np.empty_like(latent)
    grad_params = np.zeros_like(params)
    grad_linear = grad_weights.copy()  # element j is the gradient in weight j until its turn
    for j in range(len(latent)):
        block = block_index[j]
        precision = params[block]
        weight = weights[j]
        diagonal = curvature[j] + precision
        root = np.sqrt(diagonal)
        grad_centre = (grad_linear[j] - precision * weight) / diagonal
        logp += (np.log(precision / diagonal) - precision * weight * weight) / 2
        grad_linear[j] = grad_centre
        grad[j] = grad_centre * root
        grad_params[block] += (curvature[j] / (precision * diagonal) - weight * weight) / 2
        grad_params[block] += grad_centre * (latent[j] / (2 * root) - weight)
        for k in range(j + 1, len(latent)):
            grad_linear[k] -= coupling[j, k] * grad_centre
    return logp, grad, grad_params, grad_linear


@inlined
def log_conditional(
    value: float, count: float, exposure: float, mean: float, precision: float
) -> float:
    """The conditional logp of one cell's log density `value`, up to a constant.

    value ~ Normal(mean, precision), count ~ Poisson(exposure * exp(value))
    """
    return count * value - exposure * exp(value) - precision * (value - mean) ** 2 / 2


@kernel
def metropolis_move(
    values: np.ndarray,
    survey: np.ndarray,
    mean: np.ndarray,
    precision: float,
    scales: np.ndarray,
    normals: np.ndarray,
    exponentials: np.ndarray,
    gain: float,
) -> np.ndarray:
    """A random-walk Metropolis move of each cell's log density, under `log_conditional`.

    proposal = values + scales * normals / sqrt(precision + count)

    A proposal is accepted where its log ratio exceeds -exponentials. A `gain` above zero tunes
    `scales` in place. `survey` is (2, cell), with the rows COUNT and EXPOSURE. The other arrays,
    and the result, are (cell,).
    """
    moved = np.empty_like(values)
    log_ratios = np.empty_like(values)
    for i in range(len(values)):
        moved[i] = values[i] + scales[i] * normals[i] / np.sqrt(precision + survey[COUNT, i])
    for i in range(len(values)):
        count, exposure = survey[COUNT, i], survey[EXPOSURE, i]
        log_ratios[i] = log_conditional(moved[i], count, exposure, mean[i], precision)
        log_ratios[i] -= log_conditional(values[i], count, exposure, mean[i], precision)
    for i in range(len(values)):
        moved[i] = moved[i] if log_ratios[i] > -exponentials[i] else values[i]
    if gain > 0:
        for i in range(len(values)):
            scales[i] *= exp(gain * (exp(min(log_ratios[i], 0.0)) - TARGET_ACCEPTANCE))
    return moved

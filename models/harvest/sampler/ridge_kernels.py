"""Coordinates along and across the ridge that the four rates' posterior lies on.

The counts tell the adults' total mortality, and not how it divides between nature and the hunt. So
(log alpha, log beta, logit juvenile harvest, logit adult harvest) are sampled as log alpha, the
logit of nature's share, the juveniles' surplus in the kill, and the log of that total.
"""

import math
from typing import NamedTuple

import numpy as np

from envbayes.inference.distributions.jit import inlined, kernel
from envbayes.models.harvest.sampler.kernels import (
    ADULT,
    ALPHA,
    BETA,
    GRAD_ALPHA,
    GRAD_BETA,
    JUVENILE,
    N_RATES,
    VALUE,
    log_survivorship,
)

FLOOR = 0.002  # a mortality for each unit of beta, which keeps the map tame where nearly none die
STEP = 1e-6  # of a finite difference
MIN_LOG_SHAPE, MAX_LOG_SHAPE = -50, 12.0

# The ridge's coordinates, which take the places of ALPHA, BETA, JUVENILE and ADULT.
LOG_ALPHA, SPLIT, SURPLUS, LOG_TOTAL = range(N_RATES)
# The row of `to_graph`'s derivatives that follows those of the four rates.
LOG_JACOBIAN = N_RATES
# The rows of `weights`, which has a column for each year of life.
LIFE_FRACTION, MORTALITY_WEIGHT, HEIGHT_WEIGHT = range(3)


class WithGrad(NamedTuple):
    """A function of the survivorship's shapes, with its gradient in their logs."""

    value: float
    grad_log_alpha: float
    grad_log_beta: float


@inlined
def _contrast(weight: np.ndarray, log_alive: np.ndarray, alpha: float, beta: float) -> WithGrad:
    """The sum of weight[i] * log survivorship[i], for arrays of (n,) and (3, n)."""
    value = grad_log_alpha = grad_log_beta = 0.0
    for i in range(len(weight)):
        value += weight[i] * log_alive[VALUE, i]
        grad_log_alpha += weight[i] * log_alive[GRAD_ALPHA, i] * alpha
        grad_log_beta += weight[i] * log_alive[GRAD_BETA, i] * beta
    return WithGrad(value, grad_log_alpha, grad_log_beta)


@kernel
def _catch_curve(
    log_alpha: float, log_beta: float, weights: np.ndarray
) -> tuple[WithGrad, WithGrad]:
    """The log natural mortality of the adults, and their catch curve's height over the juveniles.

    mortality = sum(mortality_weight * log survivorship) + FLOOR * beta
    height    = sum(height_weight * log survivorship)

    `weights` is (3, n_years_of_life).
    """
    alpha, beta = math.exp(log_alpha), math.exp(log_beta)
    log_alive = log_survivorship(weights[LIFE_FRACTION], alpha, beta)
    decline = _contrast(weights[MORTALITY_WEIGHT], log_alive, alpha, beta)
    mortality = decline.value + FLOOR * beta
    log_mortality = WithGrad(
        math.log(mortality),
        decline.grad_log_alpha / mortality,
        (decline.grad_log_beta + FLOOR * beta) / mortality,
    )
    return log_mortality, _contrast(weights[HEIGHT_WEIGHT], log_alive, alpha, beta)


@kernel
def _solve_log_beta(
    log_alpha: float, target: float, weights: np.ndarray
) -> tuple[float, WithGrad, WithGrad]:
    """The log beta at which the log mortality is `target`, or NaN, and `_catch_curve` there.

    It is Newton's method, which bisects when a step leaves the bracket.
    """
    log_beta, low, high = 0.0, -np.inf, np.inf
    for _ in range(100):
        log_mortality, height = _catch_curve(log_alpha, log_beta, weights)
        gap = target - log_mortality.value
        if abs(gap) < 1e-10:
            return log_beta, log_mortality, height
        low, high = (log_beta, high) if gap > 0 else (low, log_beta)
        log_beta += min(gap / log_mortality.grad_log_beta, 3.0)
        log_beta = log_beta if low < log_beta < high else (low + high) / 2
        if not MIN_LOG_SHAPE < log_beta < MAX_LOG_SHAPE:
            break
    return np.nan, log_mortality, height


@kernel
def to_graph(
    position: np.ndarray, places: np.ndarray, weights: np.ndarray
) -> tuple[np.ndarray, float, np.ndarray]:
    """Map the ridge's coordinates to the graph's. For each group,

    mortality(log alpha, log beta) = exp(log_total) * expit(split), which is solved for log beta
    hunting           = exp(log_total) * (1 - expit(split))
    p_adult           = 1 - exp(-hunting)
    logit(p_juvenile) = surplus + logit(p_adult) + height(log alpha, log beta)
    |Jacobian|        = hunting / p_adult / (d log mortality / d log beta)

    Parameters
    ----------
    position
        (n,): the sampler's whole position.
    places
        (n_groups, N_RATES): the indices of the rates in it.
    weights
        (n_groups, 3, n_years_of_life), with the rows from LIFE_FRACTION to HEIGHT_WEIGHT.

    Returns
    -------
    graph_position : numpy.ndarray
        (n,), with the rates as logs and logits.
    log_jacobian : float
        Minus infinity where the position is out of range.
    derivatives : numpy.ndarray
        (n_groups, N_RATES + 1, N_RATES): of the graph's four coordinates and then the log
        Jacobian, in the ridge's four.
    """
    graph_position, log_jacobian = position.copy(), 0.0
    derivatives = np.zeros((len(places), N_RATES + 1, N_RATES))
    for g in range(len(places)):
        log_alpha, split, surplus, log_total = position[places[g]]
        if not max(abs(log_alpha), abs(log_total), abs(split) / 4) < MAX_LOG_SHAPE:
            return graph_position, -np.inf, derivatives
        natural_share = 1 / (1 + math.exp(-split))
        target = log_total + math.log(natural_share)
        log_beta, log_mortality, height = _solve_log_beta(log_alpha, target, weights[g])
        if math.isnan(log_beta):
            return graph_position, -np.inf, derivatives
        hunting = math.exp(log_total) / (1 + math.exp(split))
        p_adult = -math.expm1(-hunting)
        logit_adult = hunting + math.log(p_adult)
        graph_position[places[g, BETA]] = log_beta
        graph_position[places[g, JUVENILE]] = surplus + logit_adult + height.value
        graph_position[places[g, ADULT]] = logit_adult
        elasticity = log_mortality.grad_log_beta
        log_jacobian += math.log(hunting / (p_adult * elasticity))

        # Only the leapfrog's path, and not the density, rests on these two finite differences.
        shifted, _ = _catch_curve(log_alpha, log_beta + STEP, weights[g])
        elasticity_grad_alpha = (shifted.grad_log_alpha - log_mortality.grad_log_alpha) / STEP
        elasticity_grad_beta = (shifted.grad_log_beta - elasticity) / STEP
        # Derivatives in (LOG_ALPHA, SPLIT, SURPLUS, LOG_TOTAL).
        d_log_hunting = (0.0, -natural_share, 0.0, 1.0)
        d_log_beta = (
            -log_mortality.grad_log_alpha / elasticity,
            (1 - natural_share) / elasticity,
            0.0,
            1 / elasticity,
        )
        for k in range(N_RATES):
            d_logit_adult = d_log_hunting[k] * hunting / p_adult
            derivatives[g, BETA, k] = d_log_beta[k]
            derivatives[g, JUVENILE, k] = d_logit_adult + height.grad_log_beta * d_log_beta[k]
            derivatives[g, ADULT, k] = d_logit_adult
            derivatives[g, LOG_JACOBIAN, k] = (
                d_log_hunting[k] * (1 - hunting * (1 - p_adult) / p_adult)
                - elasticity_grad_beta / elasticity * d_log_beta[k]
            )
        derivatives[g, ALPHA, LOG_ALPHA] = derivatives[g, JUVENILE, SURPLUS] = 1
        derivatives[g, JUVENILE, LOG_ALPHA] += height.grad_log_alpha
        derivatives[g, LOG_JACOBIAN, LOG_ALPHA] -= elasticity_grad_alpha / elasticity
    return graph_position, log_jacobian, derivatives


@kernel
def pull_back(grad: np.ndarray, places: np.ndarray, derivatives: np.ndarray) -> None:
    """Turn the gradient at the graph's position into that in the ridge's coordinates, in place.

    grad[k] = derivatives[LOG_JACOBIAN, k] + sum over rates of grad[rate] * derivatives[rate, k]

    `grad` is (n,). `places` and `derivatives` are as in `to_graph`.
    """
    for g in range(len(places)):
        graph_grad = grad[places[g]]
        for k in range(N_RATES):
            grad[places[g, k]] = derivatives[g, LOG_JACOBIAN, k]
            for rate in range(N_RATES):
                grad[places[g, k]] += graph_grad[rate] * derivatives[g, rate, k]

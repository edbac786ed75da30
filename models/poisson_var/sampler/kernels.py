"""The patterns' autoregression with its gradient, and the coordinates that its states take.

A change to the model must also be made in graph.py. The tests compare the two.
"""

import math
from typing import NamedTuple

import numpy as np

from envbayes.inference.distributions.jit import kernel
from envbayes.models.poisson_var.graph import FIRST_SD, TINY


class Guide(NamedTuple):
    """A normal approximation to the counts' likelihood, by row and component.

    The surveys' states are rotated, so that row 0 is their centre and the other rows make up their
    departures from it. A row follows for each time with no survey.
    """

    estimate: np.ndarray
    information: np.ndarray
    mirror: np.ndarray  # (survey,): that of Householder's reflection, which does the rotating
    times: np.ndarray  # (row,): those of the surveys, and then the others


class States(NamedTuple):
    """What some latent values stand for, with the intermediate values that their gradient needs."""

    state: np.ndarray  # (time, component)
    centre: np.ndarray  # (component,)
    departures: np.ndarray  # (survey, component)
    prior_share: np.ndarray  # (row, component): of each value's precision
    scale: np.ndarray  # (row, component): its approximate posterior sd
    log_jacobian: float


@kernel
def to_states(
    guide: Guide, latent: np.ndarray, sd: np.ndarray, centre_precision: np.ndarray, intercept: float
) -> States:
    """Map (row, component) latent values to the states.

    value = estimate + prior_share * (prior mean - estimate) + scale * latent
    scale = (prior precision + information) ** -0.5

    The prior precision is 1 / sd^2, times the component's `centre_precision` in row 0. The prior
    mean is zero, but for the constant pattern's centre, where it is the intercept.
    """
    n_rows, n_basis = latent.shape
    n_surveys, log_jacobian = len(guide.mirror), 0.0
    state, values = np.empty(latent.shape), np.empty(n_rows)
    prior_share, scale = np.empty(latent.shape), np.empty(latent.shape)
    centre, departures = np.empty(n_basis), np.empty((n_surveys, n_basis))
    for k in range(n_basis):
        for row in range(n_rows):
            precision = (centre_precision[k] if row == 0 else 1.0) / sd[k] ** 2
            variance = 1 / (precision + guide.information[row, k])
            prior_share[row, k], scale[row, k] = precision * variance, math.sqrt(variance)
            values[row] = guide.estimate[row, k] * (1 - prior_share[row, k])
            values[row] += scale[row, k] * latent[row, k]
            log_jacobian += math.log(variance) / 2
        centre[k] = values[0] + (prior_share[0, 0] * intercept if k == 0 else 0.0)
        values[0] = 0
        reflect(guide.mirror, values)
        for row in range(n_rows):
            state[guide.times[row], k] = centre[k] + values[row]
        for row in range(n_surveys):
            departures[row, k] = values[row]
    return States(state, centre, departures, prior_share, scale, log_jacobian)


@kernel
def pull_back(
    guide: Guide,
    latent: np.ndarray,
    intercept: float,
    states: States,
    grad_state: np.ndarray,
    grad_centre: np.ndarray,
    grad_departures: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, float, float]:
    """Carry the gradients in three fields of `states` back through `to_states`, with its Jacobian.

    Returns those in `latent`, in the logs of `sd` and `centre_precision`, and in the intercept.
    """
    n_rows, n_basis = latent.shape
    grad_latent, grad_log_sd, grad = np.empty(latent.shape), np.zeros(n_basis), np.empty(n_rows)
    grad_log_centre_precision = grad_intercept = 0.0
    for k in range(n_basis):
        total = grad_centre[k]
        for row in range(n_rows):
            grad[row] = grad_state[guide.times[row], k]
            total += grad[row]
        for row in range(len(guide.mirror)):
            grad[row] += grad_departures[row, k]
        reflect(guide.mirror, grad)
        grad[0] = total
        for row in range(n_rows):
            share, scale = states.prior_share[row, k], states.scale[row, k]
            offset = -guide.estimate[row, k]
            if row == 0 and k == 0:
                offset += intercept
                grad_intercept = total * share
            grad_latent[row, k] = grad[row] * scale
            moved = offset * (1 - share) - latent[row, k] * scale / 2
            grad_log_precision = share * (grad[row] * moved - 0.5)
            grad_log_sd[k] -= 2 * grad_log_precision
            if row == 0:
                grad_log_centre_precision += grad_log_precision
    return grad_latent, grad_log_sd, grad_log_centre_precision, grad_intercept


@kernel
def reflect(mirror: np.ndarray, values: np.ndarray) -> None:
    """values -= mirror * (mirror @ values), for as many values as `mirror` has."""
    along = 0.0
    for n in range(len(mirror)):
        along += mirror[n] * values[n]
    for n in range(len(mirror)):
        values[n] -= mirror[n] * along


@kernel
def growth(transition: np.ndarray, n_powers: int) -> tuple[float, np.ndarray]:
    """Minus the log of `graph.damping`, and its gradient in the (component, source) transition.

    It takes `n_powers` powers, each the square of the last, and each scaled to a gain of one.
    """
    size, log_growth = len(transition), 0.0
    powers, gains = np.zeros((n_powers + 1, size, size)), np.empty(n_powers)
    for i in range(size):
        for j in range(size):
            powers[0, i, j] = transition[i, j]
    for n in range(n_powers):
        squares = 0.0
        for i in range(size):
            for j in range(size):
                squares += powers[n, i, j] ** 2
        gains[n] = math.sqrt(squares / size + TINY)
        log_growth += math.log(gains[n]) * 0.5**n
        for i in range(size):
            for k in range(size):
                factor = powers[n, i, k] / gains[n] ** 2
                for j in range(size):
                    powers[n + 1, i, j] += factor * powers[n, k, j]
    grad = np.zeros((size, size))
    if not log_growth > 0:
        return 0.0, grad

    # The gains cancel but for the last, so the others count as constants.
    last = n_powers - 1
    for i in range(size):
        for j in range(size):
            grad[i, j] = powers[last, i, j] / (gains[last] ** 2 * size) * 0.5**last
    for n in range(last - 1, -1, -1):
        later, grad = grad, np.zeros((size, size))
        for i in range(size):
            for j in range(size):
                for k in range(size):
                    grad[i, j] += later[i, k] * powers[n, j, k] + powers[n, k, i] * later[k, j]
                grad[i, j] /= gains[n] ** 2
    return log_growth, grad


@kernel
def autoregression_logp(
    coefficients: np.ndarray, transition: np.ndarray, sd: np.ndarray, links: np.ndarray
) -> tuple[float, np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """The log density of (time, component) coefficients, up to a constant.

    scaled[t] = (coefficients[t] - transition @ coefficients[t - 1]) / sd
    scaled[t, k] ~ Normal(links of k @ scaled[t, :k], 1)

    The first time has `FIRST_SD` times the sd. `links` is a lower triangle, row by row. The
    gradients follow the density: in the coefficients, the transition, log sd and the links.
    """
    n_times, n_basis = coefficients.shape
    grad, grad_transition = np.zeros(coefficients.shape), np.zeros(transition.shape)
    grad_log_sd, grad_links = np.zeros(n_basis), np.zeros(len(links))
    scaled, grad_scaled, logp = np.empty(n_basis), np.empty(n_basis), 0.0
    for k in range(n_basis):
        logp -= n_times * math.log(sd[k])
    for t in range(n_times):
        n_sources, width = (n_basis, 1.0) if t else (0, float(FIRST_SD))
        for k in range(n_basis):
            innovation, first = coefficients[t, k], k * (k - 1) // 2
            for j in range(n_sources):
                innovation -= transition[k, j] * coefficients[t - 1, j]
            white = scaled[k] = innovation / (width * sd[k])
            for j in range(k):
                white -= links[first + j] * scaled[j]
            logp -= white**2 / 2
            grad_scaled[k] = -white
            for j in range(k):
                grad_scaled[j] += white * links[first + j]
                grad_links[first + j] += white * scaled[j]
        for k in range(n_basis):
            grad_log_sd[k] -= 1 + grad_scaled[k] * scaled[k]
            grad_innovation = grad_scaled[k] / (width * sd[k])
            grad[t, k] += grad_innovation
            for j in range(n_sources):
                grad[t - 1, j] -= grad_innovation * transition[k, j]
                grad_transition[k, j] -= grad_innovation * coefficients[t - 1, j]
    return logp, grad, grad_transition, grad_log_sd, grad_links

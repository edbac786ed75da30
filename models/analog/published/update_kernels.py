"""Compiled updates of the paper's coefficients. Each is pure, apart from its generator."""

import math
from typing import NamedTuple

import numpy as np

from envbayes.inference.distributions.jit import kernel
from envbayes.models.analog.published.density_kernels import (
    Survey,
    analog_means,
    location_floor,
    log_likelihood_change,
    matvec,
    process_terms,
    site_intensity,
    year_terms,
)

MAX_BOUNCES = 10_000
GIBBS_ROUNDS = 2


class NormalApproximation(NamedTuple):
    """A normal approximation to each year's conditional, before truncation at zero."""

    centre: np.ndarray  # (year, component)
    precision: np.ndarray  # (year, component, component), as are the next two
    covariance: np.ndarray
    cholesky: np.ndarray  # Cholesky factor of the covariance


@kernel
def _assign(
    t: int, j: int, value: float, coefficients: np.ndarray, means: np.ndarray, weights: np.ndarray
) -> None:
    """Set coefficient (t, j) in place, and keep the analog means in step with it."""
    for other in range(len(weights)):
        means[other, j] += weights[other, t] * (value - coefficients[t, j])
    coefficients[t, j] = value


@kernel
def orbit(
    x: np.ndarray, v: np.ndarray, centre: np.ndarray, covariance: np.ndarray, time: float
) -> bool:
    """Follow a normal's exact Hamiltonian flow, in place, bouncing off the walls at zero.

        x(time) = centre + (x - centre) * cos(time) + v * sin(time)

    The position `x` and velocity `v` are (component,). The flow is Pakman and Paninski's (2014).
    In terms of tan(time / 2), the moment that a wall is hit solves a quadratic, so no bounce needs
    trigonometry. Returns False if there were too many.
    """
    remaining = math.tan(time / 2)
    for _ in range(MAX_BOUNCES):
        step, wall = remaining, -1
        for j in range(len(x)):
            curve = 2 * centre[j] - x[j]
            discriminant = v[j] * v[j] - curve * x[j]
            if discriminant > 0 and (v[j] < 0 or curve < 0):
                sqrt_discriminant = math.sqrt(discriminant)
                if v[j] < 0:
                    hit = x[j] / (sqrt_discriminant - v[j])
                else:
                    hit = -(sqrt_discriminant + v[j]) / curve
                if hit < step:
                    step, wall = hit, j
        cos = (1 - step * step) / (1 + step * step)
        sin = 2 * step / (1 + step * step)
        for j in range(len(x)):
            away = x[j] - centre[j]
            x[j] = max(centre[j] + away * cos + v[j] * sin, 0.0)
            v[j] = v[j] * cos - away * sin
        if wall < 0:
            return True
        push = 2 * v[wall] / covariance[wall, wall]
        for j in range(len(x)):
            v[j] -= push * covariance[wall, j]
        remaining = (remaining - step) / (1 + remaining * step)
    return False


@kernel
def _positive_normal(mean: float, sd: float, rng: np.random.Generator) -> float:
    """A normal truncated at zero. For a negative mean, by Robert's (1995) method."""
    edge = -mean / sd
    while edge < 0:
        z = rng.standard_normal()
        if z > edge:
            return mean + sd * z
    rate = (edge + math.sqrt(edge * edge + 4)) / 2
    while True:
        excess = rng.standard_exponential() / rate
        if not (edge + excess - rate) ** 2 > 2 * rng.standard_exponential():
            return sd * excess


@kernel
def _gibbs(
    x: np.ndarray, centre: np.ndarray, precision: np.ndarray, rng: np.random.Generator
) -> None:
    """Gibbs scans of the truncated normal, in place: up and back down, which is reversible."""
    last = len(x) - 1
    for position in range(2 * last * GIBBS_ROUNDS + 1):
        j = abs(position % max(2 * last, 1) - last)
        pull = 0.0
        for k in range(len(x)):
            pull += precision[j, k] * (x[k] - centre[k])
        variance = 1 / precision[j, j]
        x[j] = _positive_normal(x[j] - pull * variance, math.sqrt(variance), rng)


@kernel
def _velocity(cholesky: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """A draw (component,) from Normal(0, cholesky @ cholesky')."""
    noise = np.empty(len(cholesky))
    for j in range(len(noise)):
        noise[j] = rng.standard_normal()
    return matvec(cholesky, noise)


@kernel
def surrogate_sweep(
    coefficients: np.ndarray,
    survey: Survey,
    weights: np.ndarray,
    sd: float,
    normal: NormalApproximation,
    rng: np.random.Generator,
) -> tuple[np.ndarray, np.ndarray]:
    """Move each year under its normal approximation q, then correct by one Metropolis test.

        acceptance = min(1, p(new) q(old) / (p(old) q(new)))

    An orbit crosses correlated directions, and Gibbs scans loosen coefficients that lie against
    zero. Placed symmetrically they are reversible, so the test needs only the densities' ratio.
    Returns the coefficients (year, component) and the acceptance probabilities (year,).
    """
    coefficients = coefficients.copy()
    means = analog_means(weights, coefficients)
    floor = location_floor(sd)
    acceptance = np.zeros(len(coefficients))
    for t in range(len(coefficients)):
        old = coefficients[t]
        centre = normal.centre[t]
        precision = normal.precision[t]
        x = old.copy()
        _gibbs(x, centre, precision, rng)
        valid = orbit(
            x, _velocity(normal.cholesky[t], rng), centre, normal.covariance[t], math.pi / 2
        )
        _gibbs(x, centre, precision, rng)
        change = _half_square(x - centre, precision) - _half_square(old - centre, precision)
        change += log_likelihood_change(
            survey, t, site_intensity(survey, old), site_intensity(survey, x)
        )
        for j in range(len(x)):
            change += process_terms(t, j, x[j], coefficients, means, weights, sd, floor)[0]
            change -= process_terms(t, j, old[j], coefficients, means, weights, sd, floor)[0]
        if valid:
            acceptance[t] = _accept_or_reject(t, x, change, coefficients, means, weights, rng)
    return coefficients, acceptance


@kernel
def _accept_or_reject(
    t: int,
    x: np.ndarray,
    change: float,
    coefficients: np.ndarray,
    means: np.ndarray,
    weights: np.ndarray,
    rng: np.random.Generator,
) -> float:
    """The Metropolis test of `x` for year t. Returns its probability."""
    probability = math.exp(min(change, 0.0)) if math.isfinite(change) and x.min() > 0 else 0.0
    if rng.random() < probability:
        for j in range(len(x)):
            _assign(t, j, x[j], coefficients, means, weights)
    return probability


@kernel
def _kick(
    v: np.ndarray, x: np.ndarray, grad: np.ndarray, normal: NormalApproximation, t: int, time: float
) -> None:
    """Apply the part of the force that the normal approximation misses."""
    pull = matvec(normal.covariance[t], grad)
    for j in range(len(v)):
        v[j] += time * (pull[j] + x[j] - normal.centre[t, j])


@kernel
def _half_square(v: np.ndarray, precision: np.ndarray) -> float:
    """v' @ precision @ v / 2."""
    return (v * matvec(precision, v)).sum() / 2


@kernel
def hmc_sweep(
    coefficients: np.ndarray,
    survey: Survey,
    weights: np.ndarray,
    sd: float,
    normal: NormalApproximation,
    step_sizes: np.ndarray,
    n_steps: np.ndarray,
    rng: np.random.Generator,
) -> tuple[np.ndarray, np.ndarray]:
    """Split HMC (Shahbaba and others 2014) for the years whose `n_steps` is not zero.

    The normal approximation is integrated exactly, and the remainder by leapfrog kicks, so this
    keeps moving where sparse counts make the approximation poor. `step_sizes` and `n_steps` are
    (year,). Returns the coefficients (year, component) and the acceptance probabilities (year,).
    """
    coefficients = coefficients.copy()
    means = analog_means(weights, coefficients)
    acceptance = np.zeros(len(coefficients))
    for t in range(len(coefficients)):
        if n_steps[t] == 0:
            continue
        x = coefficients[t].copy()
        v = _velocity(normal.cholesky[t], rng)
        before, process, grad = year_terms(survey, t, x, coefficients, means, weights, sd)
        start = process - _half_square(v, normal.precision[t])
        after = before
        valid = True
        for _ in range(n_steps[t]):
            _kick(v, x, grad, normal, t, step_sizes[t] / 2)
            valid = valid and orbit(x, v, normal.centre[t], normal.covariance[t], step_sizes[t])
            after, process, grad = year_terms(survey, t, x, coefficients, means, weights, sd)
            _kick(v, x, grad, normal, t, step_sizes[t] / 2)
        change = process - _half_square(v, normal.precision[t]) - start
        change += log_likelihood_change(survey, t, before, after)
        if valid:
            acceptance[t] = _accept_or_reject(t, x, change, coefficients, means, weights, rng)
    return coefficients, acceptance


@kernel
def metropolis_sweep(
    coefficients: np.ndarray,
    survey: Survey,
    weights: np.ndarray,
    sd: float,
    scales: np.ndarray,
    rng: np.random.Generator,
) -> tuple[np.ndarray, np.ndarray]:
    """The paper's update, with its Jacobian: coefficient *= exp(Normal(0, scale)), one at a time.

    Returns the coefficients and their acceptance probabilities. Both are (year, component), as is
    `scales`.
    """
    coefficients = coefficients.copy()
    means = analog_means(weights, coefficients)
    floor = location_floor(sd)
    acceptance = np.zeros_like(coefficients)
    for t in range(len(coefficients)):
        intensity = site_intensity(survey, coefficients[t])
        trial = np.empty_like(intensity)
        for j in range(coefficients.shape[1]):
            jump = scales[t, j] * rng.standard_normal()
            old = coefficients[t, j]
            pattern = survey.basis[j]
            new = old * math.exp(jump)
            for i in range(len(trial)):
                trial[i] = intensity[i] + (new - old) * pattern[i]
            change = jump + log_likelihood_change(survey, t, intensity, trial)
            change += process_terms(t, j, new, coefficients, means, weights, sd, floor)[0]
            change -= process_terms(t, j, old, coefficients, means, weights, sd, floor)[0]
            if math.isfinite(change) and new > 0:
                acceptance[t, j] = math.exp(min(change, 0.0))
            if rng.random() < acceptance[t, j]:
                _assign(t, j, new, coefficients, means, weights)
                intensity, trial = trial, intensity
    return coefficients, acceptance
